//! Turns steady flows into a schedule of a given span.
//!
//! Each sink's packets follow its steady flow, and one transmission moves one packet of every sink
//! that has any waiting at the sender. Nodes send at an even pace until nothing waits. A second
//! pass, backwards in time, moves every packet as late as those transmissions allow, which empties
//! the early ones. Each sink ends with a full flow, so the schedule meets Theorem 1 by construction.

use std::collections::BTreeMap;

use crate::effort::Effort;
use crate::flow::Flows;
use crate::schedule::Schedule;

/// The steps that finding the routes may take, and those that it may take even past a deadline.
const MAX_STEPS: u64 = 1_500_000_000;
const GRACE: u64 = 100_000_000;

/// One sink's packets at one node.
struct Lane {
    node: usize,
    /// Those that start here.
    own: u64,
    /// Where they go from here.
    exits: Vec<Exit>,
}

#[derive(Clone, Copy)]
struct Exit {
    /// `None` is the sink itself.
    lane: Option<usize>,
    amount: u64,
}

pub(super) struct Traffic<'a> {
    lanes: Vec<Lane>,
    /// For each node, its lanes.
    lanes_at: Vec<Vec<usize>>,
    /// What each node would send if every transmission could serve every sink.
    rates: Vec<u64>,
    effort: &'a Effort,
}

/// For each lane, the lanes that its packets came from and how many, earliest first.
type Arrivals = Vec<Vec<(usize, u64)>>;

impl<'a> Traffic<'a> {
    /// Follows steady flows whose counts suffice, unless that would take too long.
    pub fn new(flows: &mut Flows, effort: &'a Effort) -> Option<Self> {
        let (allowance, sinks) = (effort.allow(MAX_STEPS), flows.sinks());
        let nodes = flows.slots().len();
        let mut traffic = Self {
            lanes: Vec::new(),
            lanes_at: vec![Vec::new(); nodes],
            rates: vec![0; nodes],
            effort,
        };
        for (done, &sink) in sinks.iter().enumerate() {
            let is_hopeless = allowance.is_behind(MAX_STEPS, done, sinks.len());
            if is_hopeless || allowance.is_over() && allowance.steps_left() < MAX_STEPS - GRACE {
                return None;
            }
            let mut lanes: BTreeMap<usize, usize> = BTreeMap::new();
            for route in flows.routes(sink) {
                let mut next = None;
                for &node in route.slots.iter().rev() {
                    let lane = *lanes.entry(node).or_insert_with(|| traffic.add_lane(node));
                    let exits = &mut traffic.lanes[lane].exits;
                    match exits.iter_mut().find(|exit| exit.lane == next) {
                        Some(exit) => exit.amount += route.amount,
                        None => exits.push(Exit { lane: next, amount: route.amount }),
                    }
                    next = Some(lane);
                }
                next.into_iter().for_each(|first| traffic.lanes[first].own += route.amount);
            }
        }
        for Lane { node, exits, .. } in &traffic.lanes {
            traffic.rates[*node] =
                traffic.rates[*node].max(exits.iter().map(|exit| exit.amount).sum());
        }
        Some(traffic)
    }

    fn add_lane(&mut self, node: usize) -> usize {
        self.lanes_at[node].push(self.lanes.len());
        self.lanes.push(Lane { node, own: 0, exits: Vec::new() });
        self.lanes.len() - 1
    }

    pub fn rates(&self) -> &[u64] {
        &self.rates
    }

    /// A schedule in which each node takes about `span` rounds over its rate. A longer span wastes
    /// less while the pipelines fill and drain.
    pub fn schedule(&self, span: u64) -> Schedule {
        let (mut schedule, arrivals) = self.forwards(span);
        self.backwards(&mut schedule, arrivals);
        schedule.rounds.retain(|senders| !senders.is_empty());
        schedule
    }

    fn forwards(&self, span: u64) -> (Schedule, Arrivals) {
        let mut queues = Queues::new(self, self.lanes.iter().map(|lane| lane.own).collect());
        let mut passed: Vec<Vec<u64>> =
            self.lanes.iter().map(|lane| vec![0; lane.exits.len()]).collect();
        let mut arrivals: Arrivals = vec![Vec::new(); self.lanes.len()];
        // In transmissions times `span`. Idle nodes save up no more than one.
        let mut credits = vec![span; self.rates.len()];
        let mut schedule = Schedule::default();
        while !queues.is_empty() {
            let mut senders = Vec::new();
            for (node, credit) in credits.iter_mut().enumerate() {
                *credit = (*credit).min(span - 1) + self.rates[node];
                let count = queues.send(node, *credit / span, |lane, amount, moves| {
                    share_out(
                        &self.lanes[lane].exits,
                        &mut passed[lane],
                        amount,
                        |next, amount| {
                            match arrivals[next].last_mut() {
                                Some((from, sum)) if *from == lane => *sum += amount,
                                _ => arrivals[next].push((lane, amount)),
                            }
                            moves.push((next, amount));
                        },
                    );
                });
                *credit -= count * span;
                senders.extend((count > 0).then_some((node, count)));
            }
            queues.end_round();
            schedule.rounds.push(senders);
        }
        (schedule, arrivals)
    }

    fn backwards(&self, schedule: &mut Schedule, mut arrivals: Arrivals) {
        let delivered =
            |lane: &Lane| lane.exits.iter().filter(|e| e.lane.is_none()).map(|e| e.amount).sum();
        let mut queues = Queues::new(self, self.lanes.iter().map(delivered).collect());
        for senders in schedule.rounds.iter_mut().rev() {
            senders.retain_mut(|(node, count)| {
                *count = queues.send(*node, *count, |lane, mut amount, moves| {
                    while amount > 0
                        && let Some((from, have)) = arrivals[lane].pop()
                    {
                        let part = amount.min(have);
                        arrivals[lane].extend((part < have).then_some((from, have - part)));
                        moves.push((from, part));
                        amount -= part;
                    }
                });
                *count > 0
            });
            queues.end_round();
        }
        assert!(queues.is_empty(), "the forward pass shows that every packet has its slots");
    }
}

/// Divides `amount` among the exits so that all keep the same pace; otherwise a relay further on
/// would wait for the last of them.
fn share_out(
    exits: &[Exit],
    passed: &mut [u64],
    mut amount: u64,
    mut forward: impl FnMut(usize, u64),
) {
    let step = if exits.len() == 1 { amount } else { amount.div_ceil(4 * exits.len() as u64) };
    while amount > 0 {
        let progress = |exit: usize| (passed[exit] as f64 + 0.5) / exits[exit].amount as f64;
        let behind =
            (0..exits.len()).min_by(|&a, &b| progress(a).total_cmp(&progress(b))).unwrap_or(0);
        let part = amount.min(step).min(exits[behind].amount - passed[behind]);
        passed[behind] += part;
        amount -= part;
        exits[behind].lane.into_iter().for_each(|next| forward(next, part));
    }
}

/// The packets that wait in each lane.
struct Queues<'a> {
    traffic: &'a Traffic<'a>,
    waiting: Vec<u64>,
    /// For each node, the sum over its lanes.
    backlog: Vec<u64>,
    /// Lanes, with the packets that reach them when the round ends.
    moves: Vec<(usize, u64)>,
}

impl<'a> Queues<'a> {
    fn new(traffic: &'a Traffic, waiting: Vec<u64>) -> Self {
        let sum = |lanes: &Vec<usize>| lanes.iter().map(|&lane| waiting[lane]).sum();
        Self {
            traffic,
            backlog: traffic.lanes_at.iter().map(sum).collect(),
            waiting,
            moves: Vec::new(),
        }
    }

    fn is_empty(&self) -> bool {
        self.backlog.iter().all(|&count| count == 0)
    }

    /// Takes up to `limit` from each of the node's lanes, and returns the most that it took.
    fn send(
        &mut self,
        node: usize,
        limit: u64,
        mut pass_on: impl FnMut(usize, u64, &mut Vec<(usize, u64)>),
    ) -> u64 {
        if limit == 0 || self.backlog[node] == 0 {
            return 0;
        }
        self.traffic.effort.spend(self.traffic.lanes_at[node].len());
        let mut most = 0;
        for &lane in &self.traffic.lanes_at[node] {
            let amount = limit.min(self.waiting[lane]);
            if amount > 0 {
                self.waiting[lane] -= amount;
                self.backlog[node] -= amount;
                pass_on(lane, amount, &mut self.moves);
                most = most.max(amount);
            }
        }
        most
    }

    fn end_round(&mut self) {
        self.traffic.effort.spend(self.backlog.len() + 8 * self.moves.len());
        for (lane, amount) in self.moves.drain(..) {
            self.waiting[lane] += amount;
            self.backlog[self.traffic.lanes[lane].node] += amount;
        }
    }
}
