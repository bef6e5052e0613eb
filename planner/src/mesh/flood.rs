//! Plain broadcast without coding: a baseline, and the plan to fall back on.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::Mesh;
use crate::row::Row;
use crate::schedule::TransmissionSchedule;

/// Which holder of a packet sends next.
#[derive(Clone, Copy, PartialEq)]
enum Priority {
    /// The one that reaches the most lackers for its cost.
    Cheapest,
    /// The same among those that got the packet first, so that it takes only shortest paths.
    Earliest,
}

pub(crate) fn schedule(mesh: Mesh) -> TransmissionSchedule {
    schedule_by(mesh, Priority::Cheapest)
}

/// A schedule in the fewest rounds that any can take.
pub(super) fn fastest(mesh: Mesh) -> TransmissionSchedule {
    schedule_by(mesh, Priority::Earliest)
}

fn schedule_by(mesh: Mesh, priority: Priority) -> TransmissionSchedule {
    TransmissionSchedule::from_counts(mesh.holdings.shares().into_iter().flat_map(
        |(class, size)| {
            let rows = broadcasts(mesh, class, priority);
            rows.into_iter().map(move |row| (row.round as usize, row.sender, size))
        },
    ))
}

/// Sorted by round, with packets numbered consecutively through the classes.
pub(crate) fn rows(mesh: Mesh) -> Vec<Row> {
    let (mut rows, mut packets) = (Vec::new(), 0..);
    for (class, size) in mesh.holdings.shares() {
        let broadcasts = broadcasts(mesh, class, Priority::Cheapest);
        for packet in packets.by_ref().take(size as usize) {
            rows.extend(
                broadcasts.iter().map(|row| Row { terms: vec![(packet, 1)], ..row.clone() }),
            );
        }
    }
    rows.sort_by_key(|row| row.round);
    rows
}

/// Rows without terms that bring one packet of `class` to everyone, chosen greedily.
fn broadcasts(mesh: Mesh, class: usize, priority: Priority) -> Vec<Row> {
    let Mesh { links, holdings, costs } = mesh;
    let mut lackers = holdings.lackers(class).clone();
    let worth = |sender: usize, reach: usize, round: u32| {
        let delay = Reverse(if priority == Priority::Earliest { round } else { 0 });
        // The bits of non-negative floats sort as the floats do.
        (delay, (reach as f64 / costs[sender].abs()).to_bits(), reach, sender)
    };
    let mut reach = vec![0; costs.len()];
    lackers.ones().flat_map(|node| links.speakers(node)).for_each(|&sender| reach[sender] += 1);
    let useful =
        lackers.zeroes().flat_map(|node| links.senders_of(node)).filter(|&&s| reach[s] > 0);
    let mut holders: BinaryHeap<_> =
        useful.map(|&sender| worth(sender, reach[sender], 0)).collect();
    let (mut ready, mut rows) = (vec![0; links.nodes()], Vec::new());
    while let Some((_, _, counted, sender)) = holders.pop() {
        let mut changed = vec![sender];
        if counted == reach[sender] {
            let round = ready[links.owner(sender)];
            let receivers: Vec<usize> =
                links.hearers(sender).iter().copied().filter(|&n| lackers[n]).collect();
            for &receiver in &receivers {
                lackers.remove(receiver);
                ready[receiver] = round + 1;
                links.speakers(receiver).iter().for_each(|&speaker| reach[speaker] -= 1);
            }
            changed = receivers.iter().flat_map(|&node| links.senders_of(node)).copied().collect();
            rows.push(Row { round, sender, receivers, terms: Vec::new() });
        }
        changed.retain(|&sender| reach[sender] > 0);
        holders.extend(changed.into_iter().map(|s| worth(s, reach[s], ready[links.owner(s)])));
    }
    rows
}
