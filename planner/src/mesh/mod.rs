//! Planning over many hops, which is NP-hard.
//!
//! The cut-set program gives rates and a bound, [`spread`] spreads the rates over rounds, and
//! max-flow prunes what nobody needs. Small networks are then searched completely.

mod code;
mod cover;
mod estimate;
mod exact;
pub(crate) mod flood;
mod program;
mod quick;
mod rounds;
mod solve;
mod spread;
mod traffic;

pub(crate) use code::code;
use num_integer::Integer;
use program::Program;
pub(crate) use quick::WholeRates;
pub(crate) use solve::solve;

use crate::effort::{Allowance, Effort};
use crate::flow::{Cut, Flows};
use crate::holdings::Holdings;
use crate::noise::is_below;
use crate::schedule::TransmissionSchedule;
use crate::topology::Links;
use crate::{Error, limits};

/// A connected network of many hops.
#[derive(Clone, Copy)]
pub(crate) struct Mesh<'a> {
    pub links: &'a Links,
    pub holdings: &'a Holdings,
    /// By sender. Schedules and rates name senders too.
    pub costs: &'a [f64],
}

impl<'a> Mesh<'a> {
    pub fn new(links: &'a Links, holdings: &'a Holdings, costs: &'a [f64]) -> Result<Self, Error> {
        limits::check_mesh(holdings)?;
        Ok(Self { links, holdings, costs })
    }

    /// The most hops that a packet must travel, to which node, and its class.
    pub fn farthest(self) -> Option<(usize, usize, usize)> {
        let of_class = |class| {
            let distances = self.links.distances(self.holdings.lackers(class).zeroes());
            distances.into_iter().enumerate().map(move |(node, hops)| (hops, node, class))
        };
        (0..self.holdings.sizes().len()).flat_map(of_class).max().filter(|far| far.0 > 0)
    }

    /// The cut-set program, so far with the cuts around single nodes.
    fn program(self, effort: &'a Effort) -> Program<'a> {
        let cut = |(node, &need)| Cut { slots: self.links.speakers(node).to_vec(), need };
        let cuts = self.holdings.missing().iter().enumerate().map(cut).filter(|cut| cut.need > 0);
        Program::new(Flows::steady(self.holdings, self.links, effort), self.costs, cuts.collect())
    }

    /// The least cost of a schedule, given a program's optimum: whole costs have a whole sum.
    fn round_up(self, bound: f64) -> f64 {
        let whole = |cost: &f64| (cost.fract() == 0.0).then_some(*cost as u64);
        match self.costs.iter().try_fold(0, |divisor, cost| Some(whole(cost)?.gcd(&divisor))) {
            Some(divisor @ 1..) => {
                let units = bound / divisor as f64;
                (units - (units * 1e-7).min(0.1)).ceil() * divisor as f64
            }
            _ => bound,
        }
    }

    /// Roughly the steps of one flow for each node, with every node sending in each of `rounds`.
    fn work_of_flows(self, rounds: usize) -> u64 {
        let nodes = self.costs.len() as u64;
        64 * nodes * (self.timed_arcs(rounds) + nodes * self.holdings.sizes().len() as u64)
    }

    /// Roughly the arcs of a flow graph in which every node may send in each of `rounds`.
    fn timed_arcs(self, rounds: usize) -> u64 {
        rounds as u64 * (2 * self.links.pairs().count() + self.costs.len()) as u64
    }

    /// `schedule` without the transmissions that nobody needs.
    fn pruned(self, schedule: &TransmissionSchedule, allowance: Allowance) -> TransmissionSchedule {
        let mut flows = Flows::timed(self.holdings, self.links, schedule, allowance.effort());
        flows.prune(self.costs, allowance);
        flows.schedule(&flows.counts())
    }

    /// Cheaper, or as cheap in fewer rounds or transmissions.
    fn prefers(self, a: &TransmissionSchedule, b: &TransmissionSchedule) -> bool {
        let (cost_a, cost_b) = (a.cost(self.costs), b.cost(self.costs));
        let size =
            |schedule: &TransmissionSchedule| (schedule.rounds.len(), schedule.transmissions());
        is_below(cost_a, cost_b) || !is_below(cost_b, cost_a) && size(a) < size(b)
    }
}
