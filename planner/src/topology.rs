//! Who hears whom.

use std::collections::VecDeque;

/// Undirected links of a network that is not a complete graph.
#[derive(Clone, Debug)]
pub(crate) struct Links {
    /// Ascending, and without the node itself.
    neighbours: Vec<Vec<usize>>,
}

impl Links {
    /// Drops repeats and self-links. Gives `None` if everyone hears everyone.
    pub fn new(nodes: usize, pairs: impl IntoIterator<Item = (usize, usize)>) -> Option<Self> {
        let mut neighbours = vec![Vec::new(); nodes];
        for (a, b) in pairs.into_iter().filter(|(a, b)| a != b) {
            neighbours[a].push(b);
            neighbours[b].push(a);
        }
        for list in &mut neighbours {
            list.sort_unstable();
            list.dedup();
        }
        neighbours.iter().any(|list| list.len() + 1 < nodes).then_some(Self { neighbours })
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
