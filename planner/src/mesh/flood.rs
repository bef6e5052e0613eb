//! Plain broadcast without coding: a baseline, and the plan to fall back on.

use std::collections::BinaryHeap;

use super::Mesh;
use crate::row::Row;
use crate::schedule::Schedule;

pub(crate) fn schedule(mesh: Mesh) -> Schedule {
    Schedule::from_counts(mesh.holdings.shares().into_iter().flat_map(|(class, size)| {
        broadcasts(mesh, class).into_iter().map(move |row| (row.round as usize, row.sender, size))
    }))
}

/// Sorted by round, with packets numbered consecutively through the classes.
pub(crate) fn rows(mesh: Mesh) -> Vec<Row> {
    let (mut rows, mut packets) = (Vec::new(), 0..);
    for (class, size) in mesh.holdings.shares() {
        let broadcasts = broadcasts(mesh, class);
        for packet in packets.by_ref().take(size as usize) {
            rows.extend(
                broadcasts.iter().map(|row| Row { terms: vec![(packet, 1)], ..row.clone() }),
            );
        }
    }
    rows.sort_by_key(|row| row.round);
    rows
}

/// Rows without terms that bring one packet to everyone, each from the holder that reaches the
/// most lackers for its cost.
fn broadcasts(mesh: Mesh, class: usize) -> Vec<Row> {
    let Mesh { links, holdings, costs } = mesh;
    let mut lackers = holdings.lackers(class).clone();
    // The bits of non-negative floats sort as the floats do.
    let worth =
        |node: usize, reach: usize| ((reach as f64 / costs[node].abs()).to_bits(), reach, node);
    let mut reach = vec![0; costs.len()];
    lackers.ones().flat_map(|node| links.neighbours(node)).for_each(|&node| reach[node] += 1);
    let useful = lackers.zeroes().filter(|&node| reach[node] > 0);
    let mut holders: BinaryHeap<_> = useful.map(|node| worth(node, reach[node])).collect();
    let (mut ready, mut rows) = (vec![0; costs.len()], Vec::new());
    while let Some((_, counted, sender)) = holders.pop() {
        let mut changed = vec![sender];
        if counted == reach[sender] {
            changed = links.neighbours(sender).iter().copied().filter(|&n| lackers[n]).collect();
            for &receiver in &changed {
                lackers.remove(receiver);
                ready[receiver] = ready[sender] + 1;
                links.neighbours(receiver).iter().for_each(|&node| reach[node] -= 1);
            }
            rows.push(Row {
                round: ready[sender],
                sender,
                receivers: changed.clone(),
                terms: Vec::new(),
            });
        }
        holders.extend(changed.into_iter().filter(|&n| reach[n] > 0).map(|n| worth(n, reach[n])));
    }
    rows
}
