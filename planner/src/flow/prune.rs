//! Removes the transmissions that nobody needs.

use super::Flows;
use super::graph::Arc;
use crate::effort::Allowance;

/// One sink's flow, by ascending arc.
struct Stored {
    sink: usize,
    arcs: Vec<(Arc, i64)>,
}

impl Stored {
    fn through(&self, arc: Arc) -> i64 {
        self.arcs.binary_search_by_key(&arc, |entry| entry.0).map_or(0, |at| self.arcs[at].1)
    }
}

impl Flows<'_> {
    /// Lowers feasible, whole counts as far as they go, the dearest and latest slots first.
    pub fn prune(&mut self, costs: &[f64], allowance: Allowance) {
        let mut stored = Vec::new();
        let (sinks, steps) = (self.sinks(), allowance.steps_left());
        for &sink in &sinks {
            // No count can be lowered until every sink has a flow, so give up as soon as finding
            // them all looks likely to exceed the allowance.
            if allowance.is_over() || allowance.is_behind(steps, stored.len(), sinks.len()) {
                return;
            }
            self.shortfall(sink);
            stored.push(Stored { sink, arcs: self.graph.take_flow() });
        }
        let cost = |slot: usize| costs[self.slots[slot].sender];
        let mut order: Vec<usize> = (0..self.slots.len()).rev().collect();
        order.sort_by(|&a, &b| cost(b).total_cmp(&cost(a)));
        // Counts only fall, so a slot in a tight cut stays needed.
        let mut is_tight = vec![false; self.slots.len()];
        for slot in order {
            let arc = self.slots[slot].arc;
            let count = self.graph.capacity(arc);
            if is_tight[slot] || count == 0 {
                continue;
            }
            allowance.spend(8 * stored.len());
            let mut needed = 0;
            for flow in &mut stored {
                if needed < count && flow.through(arc) > needed {
                    if allowance.is_over() {
                        return;
                    }
                    self.divert(flow, arc, needed)
                        .into_iter()
                        .for_each(|slot| is_tight[slot] = true);
                    needed = needed.max(flow.through(arc));
                }
            }
            self.graph.set_capacity(arc, needed);
        }
    }

    /// Moves one sink's flow off `arc`, down to `target`. Returns the cut that prevents that, if any.
    fn divert(&mut self, flow: &mut Stored, arc: Arc, target: i64) -> Vec<usize> {
        self.start(flow.sink);
        flow.arcs.iter().for_each(|&(arc, amount)| self.graph.carry(arc, amount));
        let (count, carried) = (self.graph.capacity(arc), self.graph.flow(arc));
        self.graph.set_capacity(arc, carried);
        let moved = self.graph.push(self.graph.tail(arc), self.graph.head(arc), carried - target);
        let tight = if moved < carried - target { self.bottleneck() } else { Vec::new() };
        self.graph.carry(arc ^ 1, moved);
        self.graph.set_capacity(arc, count);
        flow.arcs = self.graph.take_flow();
        tight
    }
}
