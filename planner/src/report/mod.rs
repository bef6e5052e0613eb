//! A plan for people: a summary in words, and a drawing.

mod baseline;
mod layout;
mod summary;
mod svg;

use crate::{Instance, Plan};

impl Plan {
    /// Who sends how many, the bound, and the saving over unicast and over plain broadcast.
    pub fn summary(&self, instance: &Instance) -> String {
        summary::Summary { plan: self, instance }.to_string()
    }

    /// An SVG drawing of the network, with each node's load.
    pub fn to_svg(&self, instance: &Instance) -> String {
        svg::Drawing { plan: self, instance }.to_string()
    }

    /// Each node's transmissions over all rounds.
    fn loads(&self, instance: &Instance) -> Vec<u64> {
        let mut loads = vec![0; instance.ids.len()];
        for (id, count) in self.rounds.iter().flatten() {
            instance
                .sender(id, String::new)
                .into_iter()
                .for_each(|sender| loads[instance.owner(sender)] += count);
        }
        loads
    }
}
