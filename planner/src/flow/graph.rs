//! Maximum flow by Dinic's method, made for many small flows in one large graph.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use crate::effort::Effort;

/// A capacity that no flow reaches.
pub(super) const UNLIMITED: i64 = i64::MAX / 4;
const UNSEEN: u32 = u32::MAX;

pub(super) type Vertex = u32;
/// Forward arcs are even, and `arc ^ 1` is the reverse of `arc`.
pub(super) type Arc = u32;

#[derive(Clone, Copy)]
struct Edge {
    head: Vertex,
    /// Whether it counts towards a path's length.
    is_hop: bool,
    /// Whether it is among its tail's outgoing arcs.
    is_listed: bool,
    residual: i64,
}

pub(super) struct Graph<'a> {
    edges: Vec<Edge>,
    /// A reverse arc is listed only once it has been of use, since most never are.
    outgoing: Vec<Vec<Arc>>,
    /// The forward arcs whose reverses are listed.
    used: Vec<Arc>,
    levels: Vec<u32>,
    /// The vertices that have a level.
    seen: Vec<Vertex>,
    /// For each vertex, how many of its arcs the current walk has ruled out.
    cursors: Vec<u32>,
    on_path: Vec<bool>,
    effort: &'a Effort,
}

impl<'a> Graph<'a> {
    pub fn new(effort: &'a Effort) -> Self {
        Self {
            edges: Vec::new(),
            outgoing: Vec::new(),
            used: Vec::new(),
            levels: Vec::new(),
            seen: Vec::new(),
            cursors: Vec::new(),
            on_path: Vec::new(),
            effort,
        }
    }

    pub fn add_vertex(&mut self) -> Vertex {
        self.outgoing.push(Vec::new());
        self.levels.push(UNSEEN);
        self.cursors.push(0);
        self.on_path.push(false);
        self.outgoing.len() as Vertex - 1
    }

    pub fn add_arc(&mut self, tail: Vertex, head: Vertex, capacity: i64, is_hop: bool) -> Arc {
        let arc = self.edges.len() as Arc;
        self.edges.push(Edge { head, is_hop, is_listed: true, residual: capacity });
        self.edges.push(Edge { head: tail, is_hop, is_listed: false, residual: 0 });
        self.outgoing[tail as usize].push(arc);
        self.effort.spend(8);
        arc
    }

    pub fn head(&self, arc: Arc) -> Vertex {
        self.edges[arc as usize].head
    }

    pub fn tail(&self, arc: Arc) -> Vertex {
        self.head(arc ^ 1)
    }

    fn residual(&self, arc: Arc) -> i64 {
        self.edges[arc as usize].residual
    }

    pub fn flow(&self, arc: Arc) -> i64 {
        self.residual(arc ^ 1)
    }

    pub fn capacity(&self, arc: Arc) -> i64 {
        self.residual(arc) + self.flow(arc)
    }

    /// Keeps the flow, which must fit.
    pub fn set_capacity(&mut self, arc: Arc, capacity: i64) {
        self.edges[arc as usize].residual = capacity - self.flow(arc);
    }

    /// Adds to one arc's flow; the caller keeps the vertices in balance.
    pub fn carry(&mut self, arc: Arc, amount: i64) {
        if !std::mem::replace(&mut self.edges[arc as usize ^ 1].is_listed, true) {
            self.outgoing[self.edges[arc as usize].head as usize].push(arc ^ 1);
            self.used.push(arc);
        }
        self.edges[arc as usize].residual -= amount;
        self.edges[arc as usize ^ 1].residual += amount;
    }

    /// Removes all flow, and returns what each arc carried, by ascending arc.
    pub fn take_flow(&mut self) -> Vec<(Arc, i64)> {
        self.used.sort_unstable();
        let flows = self.used.iter().map(|&arc| (arc, self.flow(arc)));
        let flows = flows.filter(|&(_, flow)| flow != 0).collect();
        self.effort.spend(16 * self.used.len());
        self.clear();
        flows
    }

    pub fn clear(&mut self) {
        self.forget_walk();
        for arc in self.used.drain(..) {
            let flow = std::mem::take(&mut self.edges[arc as usize ^ 1].residual);
            self.edges[arc as usize].residual += flow;
            self.edges[arc as usize ^ 1].is_listed = false;
            self.outgoing[self.edges[arc as usize].head as usize].pop();
        }
    }

    /// Keeps searches out of a dead end, or lets them in again. There must be no flow.
    pub fn set_dead_end(&mut self, vertex: Vertex, is_dead_end: bool) {
        // No search improves on level 0.
        self.levels[vertex as usize] = if is_dead_end { 0 } else { UNSEEN };
    }

    /// After a push that fell short: whether `vertex` is on the source's side of a minimum cut.
    pub fn is_reached(&self, vertex: Vertex) -> bool {
        self.levels[vertex as usize] != UNSEEN
    }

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
        self.levels[from as usize] = 0;
        self.seen.push(from);
        let mut queue = VecDeque::from([from]);
        while let Some(vertex) = queue.pop_front() {
            let level = self.levels[vertex as usize];
            self.effort.spend(self.outgoing[vertex as usize].len());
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

    fn forget_walk(&mut self) {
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
        self.effort.spend(skipped + 1);
        self.cursors[vertex as usize] += skipped as u32;
        rest.get(skipped).copied()
    }

    /// The cheapest path, where full arcs cost their `price` or are closed if they have none.
    /// Returns its full arcs, and how much the others can take.
    pub fn cheapest_opening(
        &self,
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
            self.effort.spend(self.outgoing[vertex as usize].len() + 16);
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
