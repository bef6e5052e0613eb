//! Plain broadcast without coding: a baseline, and the plan to fall back on.

use std::collections::{BTreeMap, BinaryHeap};

use super::Mesh;
use crate::row::Row;
use crate::schedule::Schedule;

pub(crate) struct Flood<'a> {
    mesh: Mesh<'a>,
}

impl<'a> Flood<'a> {
    pub fn new(mesh: Mesh<'a>) -> Self {
        Self { mesh }
    }

    pub fn schedule(&self) -> Schedule {
        let mut counts: BTreeMap<(usize, usize), u64> = BTreeMap::new();
        for (class, size) in self.mesh.holdings.shares() {
            for row in self.broadcasts(class) {
                *counts.entry((row.round as usize, row.sender)).or_default() += size;
            }
        }
        Schedule::from_counts(counts.into_iter().map(|((round, node), count)| (round, node, count)))
    }

    /// Sorted by round, with packets numbered consecutively through the classes.
    pub fn rows(&self) -> Vec<Row> {
        let (mut rows, mut packets) = (Vec::new(), 0..);
        for (class, size) in self.mesh.holdings.shares() {
            let broadcasts = self.broadcasts(class);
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
    fn broadcasts(&self, class: usize) -> Vec<Row> {
        let Mesh { links, holdings, costs } = self.mesh;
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
                changed =
                    links.neighbours(sender).iter().copied().filter(|&n| lackers[n]).collect();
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
            holders
                .extend(changed.into_iter().filter(|&n| reach[n] > 0).map(|n| worth(n, reach[n])));
        }
        rows
    }
}
