//! Maximum flow by Dinic's method, and the other walks over the graph.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use super::{Arc, Edge, Graph, UNLIMITED, UNSEEN, Vertex};

/// The steps that reaching a vertex counts for: it misses the cache, which its arcs then share.
const VISIT: usize = 10;

impl Graph<'_> {
    /// Sends up to `limit` more along the shortest paths, and returns how much went.
    pub fn push(&mut self, from: Vertex, to: Vertex, limit: i64) -> i64 {
        let mut sent = 0;
        while sent < limit && self.label(from, to) {
            sent += self.push_along_levels(from, to, limit - sent);
        }
        sent
    }

    /// Gives levels to vertices by their hops from `from`, until `to` has one.
    fn label(&mut self, from: Vertex, to: Vertex) -> bool {
        self.forget_walk();
        self.levels[from as usize] = 1;
        self.seen.push(from);
        let mut queue = VecDeque::from([from]);
        while let Some(vertex) = queue.pop_front() {
            let level = self.levels[vertex as usize];
            self.unfold(vertex);
            self.effort.spend(self.outgoing[vertex as usize].len() + VISIT);
            for &arc in &self.outgoing[vertex as usize] {
                let Edge { head, is_hop, residual, .. } = self.edges[arc as usize];
                let known = &mut self.levels[head as usize];
                if residual == 0 || *known <= level + u32::from(is_hop) {
                    continue;
                }
                if std::mem::replace(known, level + u32::from(is_hop)) == UNSEEN {
                    self.seen.push(head);
                }
                match (head == to, is_hop) {
                    (true, _) => return true,
                    (_, true) => queue.push_back(head),
                    (_, false) => queue.push_front(head),
                }
            }
        }
        false
    }

    pub(super) fn forget_walk(&mut self) {
        for vertex in self.seen.drain(..) {
            self.levels[vertex as usize] = UNSEEN;
            self.cursors[vertex as usize] = 0;
            self.on_path[vertex as usize] = false;
        }
    }

    fn push_along_levels(&mut self, from: Vertex, to: Vertex, limit: i64) -> i64 {
        let (mut path, mut at, mut sent) = (Vec::new(), from, 0);
        while sent < limit {
            // Arcs that are not hops form cycles within a level, hence the marks.
            self.on_path[at as usize] = at != to;
            let keep = if at == to {
                let amount =
                    path.iter().map(|&arc| self.residual(arc)).fold(limit - sent, i64::min);
                path.iter().for_each(|&arc| self.carry(arc, amount));
                self.effort.spend(2 * path.len());
                sent += amount;
                path.iter().position(|&arc| self.residual(arc) == 0).unwrap_or(0)
            } else if let Some(arc) = self.next_arc_up(at, self.levels[to as usize]) {
                path.push(arc);
                path.len()
            } else if let Some(&last) = path.last() {
                let tail = self.tail(last);
                self.cursors[tail as usize] += 1;
                path.len() - 1
            } else {
                break;
            };
            for arc in path.drain(keep..) {
                self.on_path[self.edges[arc as usize].head as usize] = false;
            }
            at = path.last().map_or(from, |&arc| self.head(arc));
        }
        sent
    }

    fn next_arc_up(&mut self, vertex: Vertex, top: u32) -> Option<Arc> {
        let level = self.levels[vertex as usize];
        self.advance(vertex, |graph, arc| {
            let Edge { head, is_hop, residual, .. } = graph.edges[arc as usize];
            let next = level + u32::from(is_hop);
            residual > 0
                && next <= top
                && graph.levels[head as usize] == next
                && !graph.on_path[head as usize]
        })
    }

    /// Moves the vertex's cursor to its next arc that suits.
    fn advance(&mut self, vertex: Vertex, suits: impl Fn(&Self, Arc) -> bool) -> Option<Arc> {
        let rest = &self.outgoing[vertex as usize][self.cursors[vertex as usize] as usize..];
        let skipped = rest.iter().position(|&arc| suits(self, arc)).unwrap_or(rest.len());
        self.effort.spend(skipped + VISIT);
        self.cursors[vertex as usize] += skipped as u32;
        rest.get(skipped).copied()
    }

    /// The cheapest path, where full arcs cost their `price` or are closed if they have none.
    /// Returns its full arcs, and how much the others can take.
    pub fn cheapest_opening(
        &mut self,
        from: Vertex,
        to: Vertex,
        price: impl Fn(Arc) -> Option<f64>,
    ) -> Option<(Vec<Arc>, i64)> {
        let mut best: Vec<(f64, Arc)> = vec![(f64::INFINITY, 0); self.outgoing.len()];
        best[from as usize].0 = 0.0;
        // The bits of non-negative floats sort as the floats do.
        let mut heap = BinaryHeap::from([Reverse((0, from))]);
        self.effort.spend(best.len() / 4);
        while best[to as usize].0.is_infinite() {
            let Reverse((distance, vertex)) = heap.pop()?;
            let distance = f64::from_bits(distance);
            if distance > best[vertex as usize].0 {
                continue;
            }
            self.unfold(vertex);
            self.effort.spend(self.outgoing[vertex as usize].len() + 2 * VISIT);
            for &arc in &self.outgoing[vertex as usize] {
                let step = if self.residual(arc) > 0 { Some(0.0) } else { price(arc) };
                let head = self.head(arc);
                if let Some(step) = step.filter(|step| distance + step < best[head as usize].0) {
                    best[head as usize] = (distance + step, arc);
                    heap.push(Reverse(((distance + step).to_bits(), head)));
                }
            }
        }
        let (mut full, mut room, mut at) = (Vec::new(), UNLIMITED, to);
        while at != from {
            let arc = best[at as usize].1;
            match self.residual(arc) {
                0 => full.push(arc),
                residual => room = room.min(residual),
            }
            at = self.tail(arc);
        }
        Some((full, room))
    }

    /// Removes the flow from `from` to `to`, and returns it as paths without cycles.
    pub fn take_paths(&mut self, from: Vertex, to: Vertex) -> Vec<(i64, Vec<Arc>)> {
        self.forget_walk();
        let (mut paths, mut path, mut at) = (Vec::new(), Vec::new(), from);
        loop {
            self.on_path[at as usize] = true;
            self.seen.push(at);
            let Some(arc) = self.advance(at, |graph, arc| arc & 1 == 0 && graph.flow(arc) > 0)
            else {
                self.clear();
                return paths;
            };
            path.push(arc);
            at = self.head(arc);
            if at == to || self.on_path[at as usize] {
                let start = path.iter().position(|&arc| self.tail(arc) == at).unwrap_or(0);
                let walk = path.split_off(start);
                let amount = walk.iter().map(|&arc| self.flow(arc)).min().unwrap_or(0);
                for &arc in &walk {
                    self.carry(arc ^ 1, amount);
                    self.on_path[self.edges[arc as usize].head as usize] = false;
                }
                if at == to {
                    paths.push((amount, walk));
                    at = from;
                }
            }
        }
    }
}
