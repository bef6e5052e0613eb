//! The network coding graph of Theorem 1: a node can decode exactly when a flow as large as what
//! it lacks reaches it.
//!
//! Arcs point upstream, from a node towards the packets, so that searches stay near the node.

mod graph;
mod prune;

use graph::{Arc, Graph, UNLIMITED, Vertex};

use crate::effort::Effort;
use crate::holdings::Holdings;
use crate::schedule::TransmissionSchedule;
use crate::topology::Links;

/// Where all flows end.
const ORIGIN: Vertex = 0;
/// Fractional rates count in steps of one over this.
const FINE: i64 = 1 << 24;

/// A chance to transmit, with a count that limits the flow through it.
#[derive(Clone, Copy)]
pub(crate) struct Slot {
    pub round: usize,
    pub sender: usize,
    arc: Arc,
}

/// These slots must make at least `need` transmissions together.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Cut {
    pub slots: Vec<usize>,
    pub need: u64,
}

/// Packets of one class on their way to one node.
pub(crate) struct Route {
    pub amount: u64,
    pub class: usize,
    /// From the holder's slot to the one that the node hears.
    pub slots: Vec<usize>,
}

pub(crate) struct Flows<'a> {
    graph: Graph<'a>,
    holdings: &'a Holdings,
    effort: &'a Effort,
    /// By ascending arc.
    slots: Vec<Slot>,
    /// For each class, its arc to the origin. They ascend in steps of two from 0.
    supplies: Vec<Arc>,
    /// For each node, what it knows over time: the rounds heard so far, and a vertex.
    states: Vec<Vec<(usize, Vertex)>>,
    /// Only without rounds: for each node, an arc to the origin that `visit` opens once the node's
    /// cuts are known to hold.
    shortcuts: Vec<Arc>,
    /// The flow that stands for one packet.
    unit: i64,
}

impl<'a> Flows<'a> {
    /// Each sender has one slot and time plays no part. The cuts are the paper's cut-set bounds.
    pub fn steady(holdings: &'a Holdings, links: &Links, effort: &'a Effort) -> Self {
        let mut flows = Self::new(holdings, effort);
        for (sender, &(node, _)) in links.ends().iter().enumerate() {
            let broadcast = flows.add_slot(0, sender, node);
            for &hearer in links.hearers(sender) {
                flows.graph.add_arc(flows.latest(hearer), broadcast, UNLIMITED, true);
            }
            if sender == node {
                flows.shortcuts.push(flows.graph.add_arc(flows.latest(node), ORIGIN, 0, true));
            }
        }
        flows
    }

    /// The slots and counts of a schedule.
    pub fn timed(
        holdings: &'a Holdings,
        links: &Links,
        schedule: &TransmissionSchedule,
        effort: &'a Effort,
    ) -> Self {
        let mut flows = Self::new(holdings, effort);
        for (round, senders) in schedule.rounds.iter().enumerate() {
            let broadcasts: Vec<Vertex> =
                senders.iter().map(|s| flows.add_slot(round, s.0, links.owner(s.0))).collect();
            for (&(sender, _), broadcast) in senders.iter().zip(broadcasts) {
                for &hearer in links.hearers(sender) {
                    let state = flows.state_after(round, hearer);
                    flows.graph.add_arc(state, broadcast, UNLIMITED, true);
                }
            }
        }
        flows.set_counts(&schedule.counts().map(|(_, _, count)| count).collect::<Vec<_>>());
        flows
    }

    /// One round in which everyone hears every node's `rates`.
    pub fn one_hop(holdings: &'a Holdings, rates: &[u64], effort: &'a Effort) -> Self {
        let mut flows = Self::new(holdings, effort);
        let medium = flows.graph.add_vertex();
        for node in 0..holdings.nodes() {
            let broadcast = flows.add_slot(0, node, node);
            flows.graph.add_arc(medium, broadcast, UNLIMITED, true);
            let state = flows.state_after(0, node);
            flows.graph.add_arc(state, medium, UNLIMITED, true);
        }
        flows.set_counts(rates);
        flows
    }

    fn new(holdings: &'a Holdings, effort: &'a Effort) -> Self {
        let mut graph = Graph::new(effort);
        graph.add_vertex();
        let classes: Vec<Vertex> = holdings.sizes().iter().map(|_| graph.add_vertex()).collect();
        let supplies = classes.iter().map(|&class| graph.add_arc(class, ORIGIN, 0, true)).collect();
        let mut states = Vec::new();
        for node in 0..holdings.nodes() {
            let state = graph.add_vertex();
            for class in holdings.held(node).ones() {
                graph.add_optional_arc(state, classes[class]);
            }
            states.push(vec![(0, state)]);
        }
        let (slots, shortcuts) = (Vec::new(), Vec::new());
        Self { graph, holdings, effort, slots, supplies, states, shortcuts, unit: 1 }
    }

    fn latest(&self, node: usize) -> Vertex {
        self.states[node][self.states[node].len() - 1].1
    }

    fn state_after(&mut self, round: usize, node: usize) -> Vertex {
        if self.states[node].last().is_some_and(|&(heard, _)| heard <= round) {
            let state = self.graph.add_vertex();
            self.graph.add_arc(state, self.latest(node), UNLIMITED, false);
            self.states[node].push((round + 1, state));
        }
        self.latest(node)
    }

    fn add_slot(&mut self, round: usize, sender: usize, node: usize) -> Vertex {
        let broadcast = self.graph.add_vertex();
        let arc = self.graph.add_arc(broadcast, self.latest(node), 0, true);
        self.slots.push(Slot { round, sender, arc });
        broadcast
    }

    pub fn slots(&self) -> &[Slot] {
        &self.slots
    }

    /// The nodes that lack something.
    pub fn sinks(&self) -> Vec<usize> {
        (0..self.holdings.nodes()).filter(|&node| self.holdings.missing()[node] > 0).collect()
    }

    /// No slot is of use beyond this many transmissions.
    pub fn most_useful(&self) -> u64 {
        self.holdings.most_missing()
    }

    pub fn set_counts(&mut self, counts: &[u64]) {
        let most = self.most_useful();
        self.set_capacities(1, counts.iter().map(|&count| count.min(most) as i64));
    }

    /// Fractional counts, rounded up.
    pub fn set_rates(&mut self, rates: &[f64]) {
        self.set_capacities(FINE, rates.iter().map(|rate| (rate * FINE as f64).ceil() as i64));
    }

    fn set_capacities(&mut self, unit: i64, capacities: impl Iterator<Item = i64>) {
        self.unit = unit;
        self.graph.clear();
        for (slot, capacity) in self.slots.iter().zip(capacities) {
            self.graph.set_capacity(slot.arc, capacity);
        }
    }

    pub fn counts(&self) -> Vec<u64> {
        self.slots.iter().map(|slot| (self.graph.capacity(slot.arc) / self.unit) as u64).collect()
    }

    /// The slots with these counts.
    pub fn schedule(&self, counts: &[u64]) -> TransmissionSchedule {
        TransmissionSchedule::from_counts(
            self.slots.iter().zip(counts).map(|(s, &n)| (s.round, s.sender, n)),
        )
    }

    /// Starts an empty flow for `sink`, in which only the packets it lacks count.
    fn start(&mut self, sink: usize) {
        self.graph.clear();
        self.effort.spend(self.supplies.len());
        let held = self.holdings.held(sink);
        for (class, (&arc, &size)) in self.supplies.iter().zip(self.holdings.sizes()).enumerate() {
            self.graph.set_capacity(arc, if held[class] { 0 } else { size as i64 * self.unit });
            self.graph.set_dead_end(self.graph.tail(arc), held[class]);
        }
    }

    /// Finds a largest flow for `sink`, and returns how far it falls short.
    pub fn shortfall(&mut self, sink: usize) -> i64 {
        self.start(sink);
        self.top_up(sink, self.holdings.missing()[sink] as i64 * self.unit)
    }

    fn top_up(&mut self, sink: usize, shortfall: i64) -> i64 {
        shortfall - self.graph.push(self.latest(sink), ORIGIN, shortfall)
    }

    /// After a shortfall: whether `node`, as it was after `rounds`, is on the sink's side of the
    /// minimum cut.
    pub fn is_starved(&self, node: usize, rounds: usize) -> bool {
        let states = &self.states[node];
        self.graph.is_reached(states[states.partition_point(|&(heard, _)| heard <= rounds) - 1].1)
    }

    /// After a push that fell short: the full slots that stopped it.
    fn bottleneck(&self) -> Vec<usize> {
        self.effort.spend(self.slots.len());
        let reaches = |vertex| self.graph.is_reached(vertex);
        let crosses = |arc| reaches(self.graph.tail(arc)) && !reaches(self.graph.head(arc));
        (0..self.slots.len()).filter(|&slot| crosses(self.slots[slot].arc)).collect()
    }

    /// After a shortfall: the cut that caused it.
    fn cut(&self) -> Cut {
        let classes = self.supplies.iter().zip(self.holdings.sizes());
        let beyond = classes.filter(|(arc, _)| !self.graph.is_reached(self.graph.tail(**arc)));
        Cut { slots: self.bottleneck(), need: beyond.map(|(_, size)| size).sum() }
    }

    /// Some cuts that the counts violate, and none only if `sinks` can all decode.
    pub fn violated_cuts(&mut self, sinks: &[usize]) -> Vec<Cut> {
        let mut cuts = Vec::new();
        self.visit(sinks, |flows, _, _| cuts.push(flows.cut()));
        cuts.sort_unstable();
        cuts.dedup();
        cuts
    }

    /// Raises counts, cheapest first, until everyone can decode. The slots must allow that.
    pub fn repair(&mut self, costs: &[f64]) {
        // Among equal costs, fewer transmissions are better.
        let nudge = costs.iter().copied().fold(f64::MIN_POSITIVE, f64::max) * 1e-6;
        self.visit(&self.sinks(), |flows, sink, mut shortfall| {
            while shortfall > 0 {
                let (from, slots) = (flows.latest(sink), &flows.slots);
                let price = |arc| Some(costs[slots[slot_of(slots, arc)?].sender] + nudge);
                let opening = flows.graph.cheapest_opening(from, ORIGIN, price);
                let (arcs, room) = opening.expect("every packet has a path of slots to every node");
                for arc in arcs {
                    flows.graph.set_capacity(arc, flows.graph.capacity(arc) + room.min(shortfall));
                }
                shortfall = flows.top_up(sink, shortfall);
            }
        });
    }

    /// Calls `starved` with each sink that falls short.
    ///
    /// Without rounds, a sink once dealt with stands in as a holder of everything: each cut around
    /// it is settled already, and later flows end there instead of crossing the network.
    fn visit(&mut self, sinks: &[usize], mut starved: impl FnMut(&mut Self, usize, i64)) {
        for &sink in sinks {
            let shortfall = self.shortfall(sink);
            if shortfall > 0 {
                starved(self, sink, shortfall);
            }
            if let Some(&shortcut) = self.shortcuts.get(sink) {
                self.graph.set_capacity(shortcut, UNLIMITED);
            }
        }
        self.graph.clear();
        self.shortcuts.iter().for_each(|&arc| self.graph.set_capacity(arc, 0));
    }

    /// How the packets that `sink` lacks can reach it. The counts must be whole and must suffice.
    pub fn routes(&mut self, sink: usize) -> Vec<Route> {
        assert_eq!(self.shortfall(sink), 0, "routes are asked of feasible counts only");
        let paths = self.graph.take_paths(self.latest(sink), ORIGIN);
        let route = |(amount, arcs): (i64, Vec<Arc>)| Route {
            amount: amount as u64,
            class: arcs[arcs.len() - 1] as usize / 2,
            slots: arcs.iter().rev().filter_map(|&arc| slot_of(&self.slots, arc)).collect(),
        };
        paths.into_iter().map(route).collect()
    }
}

fn slot_of(slots: &[Slot], arc: Arc) -> Option<usize> {
    slots.binary_search_by_key(&arc, |slot| slot.arc).ok()
}
