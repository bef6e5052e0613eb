//! A flow graph made for many small flows in turn: each costs only by the part that it touches.

mod search;

use crate::effort::Effort;

/// A capacity that no flow reaches.
pub(super) const UNLIMITED: i64 = i64::MAX / 4;
/// Levels that no search gives.
const UNSEEN: u32 = u32::MAX;
const DEAD_END: u32 = 0;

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
    /// For each vertex, the arcs to vertices that may be dead ends.
    optional: Vec<Vec<Arc>>,
    /// For each vertex, whether the live ones among those are listed.
    is_unfolded: Vec<bool>,
    /// The vertices whose lists have grown, each time with the length before.
    grown: Vec<(Vertex, usize)>,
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
            optional: Vec::new(),
            is_unfolded: Vec::new(),
            grown: Vec::new(),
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
        self.optional.push(Vec::new());
        self.is_unfolded.push(false);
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

    /// An unlimited hop to a vertex that may be a dead end. Searches pass over those only once.
    pub fn add_optional_arc(&mut self, tail: Vertex, head: Vertex) {
        self.add_arc(tail, head, UNLIMITED, true);
        let arc = self.outgoing[tail as usize].pop();
        self.optional[tail as usize].extend(arc);
    }

    fn unfold(&mut self, vertex: Vertex) {
        let (optional, outgoing) =
            (&self.optional[vertex as usize], &mut self.outgoing[vertex as usize]);
        if !optional.is_empty() && !std::mem::replace(&mut self.is_unfolded[vertex as usize], true)
        {
            self.effort.spend(optional.len());
            self.grown.push((vertex, outgoing.len()));
            outgoing.extend(
                optional.iter().filter(|&&arc| {
                    self.levels[self.edges[arc as usize].head as usize] != DEAD_END
                }),
            );
        }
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
            let head = self.head(arc);
            self.grown.push((head, self.outgoing[head as usize].len()));
            self.outgoing[head as usize].push(arc ^ 1);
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
        }
        for (vertex, len) in self.grown.drain(..).rev() {
            self.outgoing[vertex as usize].truncate(len);
            self.is_unfolded[vertex as usize] = false;
        }
    }

    /// Keeps searches out of a dead end, or lets them in again. There must be no flow.
    pub fn set_dead_end(&mut self, vertex: Vertex, is_dead_end: bool) {
        self.levels[vertex as usize] = if is_dead_end { DEAD_END } else { UNSEEN };
    }

    /// After a push that fell short: whether `vertex` is on the source's side of a minimum cut.
    pub fn is_reached(&self, vertex: Vertex) -> bool {
        self.levels[vertex as usize] != UNSEEN
    }
}
