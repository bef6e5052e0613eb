//! Who hears whom.

use std::collections::{BTreeMap, VecDeque};

/// One end of a link: a node, and the number of its interface, from 0.
pub(crate) type End = (usize, usize);

/// Undirected links of a network in which not every transmission reaches everyone.
///
/// A *sender* is one interface of a node. Each node's first has the node's own number, and further
/// ones are numbered on from the last node.
#[derive(Clone, Debug)]
pub(crate) struct Links {
    /// For each node. Like all lists here, it ascends and leaves out the node itself.
    neighbours: Vec<Vec<usize>>,
    /// For each node, the senders that it hears.
    speakers: Vec<Vec<usize>>,
    /// For each node, its own senders.
    interfaces: Vec<Vec<usize>>,
    /// For each sender, which interface it is, and the nodes that hear it.
    ends: Vec<End>,
    hearers: Vec<Vec<usize>>,
}

impl Links {
    /// Drops repeats and self-links. Gives `None` if everyone hears everyone, on one interface each.
    pub fn new(nodes: usize, pairs: impl IntoIterator<Item = [End; 2]>) -> Option<Self> {
        let mut links = Self {
            neighbours: vec![Vec::new(); nodes],
            speakers: vec![Vec::new(); nodes],
            interfaces: (0..nodes).map(|node| vec![node]).collect(),
            ends: (0..nodes).map(|node| (node, 0)).collect(),
            hearers: vec![Vec::new(); nodes],
        };
        let mut further = BTreeMap::new();
        for [a, b] in pairs.into_iter().filter(|[a, b]| a.0 != b.0) {
            for (end @ (node, interface), (hearer, _)) in [(a, b), (b, a)] {
                let sender = match interface {
                    0 => node,
                    _ => *further.entry(end).or_insert_with(|| links.add_sender(end)),
                };
                links.neighbours[node].push(hearer);
                links.hearers[sender].push(hearer);
                links.speakers[hearer].push(sender);
            }
        }
        for list in links.neighbours.iter_mut().chain(&mut links.hearers).chain(&mut links.speakers)
        {
            list.sort_unstable();
            list.dedup();
        }
        let is_one_hop =
            further.is_empty() && links.hearers.iter().all(|list| list.len() + 1 == nodes);
        (!is_one_hop).then_some(links)
    }

    fn add_sender(&mut self, end: End) -> usize {
        let sender = self.ends.len();
        self.interfaces[end.0].push(sender);
        self.ends.push(end);
        self.hearers.push(Vec::new());
        sender
    }

    /// Each sender's node and interface.
    pub fn ends(&self) -> &[End] {
        &self.ends
    }

    pub fn owner(&self, sender: usize) -> usize {
        self.ends[sender].0
    }

    pub fn senders_of(&self, node: usize) -> &[usize] {
        &self.interfaces[node]
    }

    pub fn hearers(&self, sender: usize) -> &[usize] {
        &self.hearers[sender]
    }

    pub fn speakers(&self, node: usize) -> &[usize] {
        &self.speakers[node]
    }

    /// Each sender has its node's cost.
    pub fn sender_costs(&self, costs: &[f64]) -> Vec<f64> {
        self.ends.iter().map(|&(node, _)| costs[node]).collect()
    }

    pub fn nodes(&self) -> usize {
        self.neighbours.len()
    }

    pub fn neighbours(&self, node: usize) -> &[usize] {
        &self.neighbours[node]
    }

    /// Each link once.
    pub fn pairs(&self) -> impl Iterator<Item = (usize, usize)> {
        let from = |a| self.neighbours(a).iter().filter(move |&&b| a < b).map(move |&b| (a, b));
        (0..self.nodes()).flat_map(from)
    }

    /// Each node's hops from the nearest of `sources`, or `usize::MAX` if there is no path.
    pub fn distances(&self, sources: impl IntoIterator<Item = usize>) -> Vec<usize> {
        let mut distances = vec![usize::MAX; self.nodes()];
        let mut queue: VecDeque<usize> = sources.into_iter().collect();
        queue.iter().for_each(|&source| distances[source] = 0);
        while let Some(node) = queue.pop_front() {
            for &next in &self.neighbours[node] {
                if distances[next] == usize::MAX {
                    distances[next] = distances[node] + 1;
                    queue.push_back(next);
                }
            }
        }
        distances
    }

    /// A node that has no path to node 0.
    pub fn unreachable(&self) -> Option<usize> {
        self.distances([0]).into_iter().position(|distance| distance == usize::MAX)
    }
}
