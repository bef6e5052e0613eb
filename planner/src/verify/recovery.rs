//! Theorem 1, decided by max-flow, with a violated inequality read from the minimum cut.

use std::fmt;

use fixedbitset::FixedBitSet;

use crate::effort::Effort;
use crate::flow::Flows;
use crate::holdings::Holdings;
use crate::schedule::TransmissionSchedule;
use crate::text::printable;
use crate::{Error, Instance, limits};

/// A node that cannot decode, and the inequality of Theorem 1 that shows it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Starvation {
    /// Its id.
    pub node: String,
    /// The nested sets S_0 to S_r, which run backwards in time from the node alone. Each is given
    /// by the ids that it adds to the one before.
    pub additions: Vec<Vec<String>>,
    /// The transmissions that enter the sets: the inequality's left side.
    pub heard: u64,
    /// The packets that all of the last set lacks at the start: its right side.
    pub lacking: u64,
}

pub(super) fn find_starved(
    instance: &Instance,
    holdings: &Holdings,
    schedule: &TransmissionSchedule,
) -> Result<Option<Starvation>, Error> {
    let effort = Effort::default();
    let mut flows = match &instance.links {
        Some(links) => {
            limits::check_mesh(holdings)?;
            Flows::timed(holdings, links, schedule, &effort)
        }
        // On one hop the order of transmissions makes no difference (Theorem 2).
        None => Flows::one_hop(holdings, &schedule.rates(holdings.nodes()), &effort),
    };
    let Some(sink) = flows.sinks().into_iter().find(|&sink| flows.shortfall(sink) > 0) else {
        return Ok(None);
    };
    let mut set = FixedBitSet::with_capacity(holdings.nodes());
    set.insert(sink);
    let mut additions = vec![vec![instance.ids[sink].clone()]];
    let mut heard = 0;
    for (round, senders) in schedule.rounds.iter().enumerate().rev() {
        let mut boundary = FixedBitSet::with_capacity(holdings.nodes());
        match &instance.links {
            Some(links) => {
                boundary.extend(set.ones().flat_map(|node| links.neighbours(node)).copied())
            }
            None => boundary.insert_range(..),
        }
        boundary.difference_with(&set);
        let before = if instance.links.is_some() { round } else { 0 };
        let added: Vec<usize> =
            boundary.ones().filter(|&node| flows.is_starved(node, before)).collect();
        let is_heard = |sender: usize| match &instance.links {
            Some(links) => links.hearers(sender).iter().any(|&node| set[node]),
            None => true,
        };
        let mut entering: Vec<_> =
            senders.iter().filter(|&&(sender, _)| is_heard(sender)).collect();
        set.extend(added.iter().copied());
        entering.retain(|&&(sender, _)| !set[instance.owner(sender)]);
        heard += entering.into_iter().map(|&(_, count)| count).sum::<u64>();
        additions.push(added.into_iter().map(|node| instance.ids[node].clone()).collect());
    }
    let lacking = holdings.lacked_by(set.ones());
    Ok(Some(Starvation { node: instance.ids[sink].clone(), additions, heard, lacking }))
}

impl fmt::Display for Starvation {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Self { node, additions, heard, lacking } = self;
        let last = additions.len() - 1;
        writeln!(
            out,
            "node {node:?} is starved. These sets, from the last round back, violate Theorem 1:"
        )?;
        let mut first = 0;
        for equal in additions.chunk_by(|_, next| next.is_empty()) {
            write!(out, "  S{first}")?;
            if equal.len() > 1 {
                write!(out, " to S{}", first + equal.len() - 1)?;
            }
            let earlier =
                first.checked_sub(1).map_or(String::new(), |earlier| format!("S{earlier} + "));
            writeln!(out, " = {earlier}{{{}}}", printable(&equal[0].join(", ")))?;
            first += equal.len();
        }
        write!(
            out,
            "S{last} lacks {lacking} packet(s), and only {heard} transmission(s) enter the sets"
        )
    }
}
