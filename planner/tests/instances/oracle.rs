//! Small networks, and the paper's definitions applied to them as written.

use microlp::{ComparisonOp, OptimizationDirection, Problem};
use potluck_planner::{Findings, Instance, Options, Plan, Verdict, plan, verify};
pub use rand::rngs::Xoshiro256PlusPlus as Rng;
pub use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

/// Nodes or packets, one bit each.
pub type Set = u32;
/// For each round, each node's transmissions.
pub type Rounds = Vec<Vec<u64>>;

#[derive(Clone, Debug)]
pub struct Network {
    pub packets: usize,
    pub holds: Vec<Set>,
    pub costs: Vec<f64>,
    pub links: Vec<(usize, usize)>,
}

pub fn members(set: Set) -> impl Iterator<Item = usize> {
    (0..Set::BITS as usize).filter(move |bit| set >> bit & 1 == 1)
}

impl Network {
    /// A random tree, with each further link present at `density`; 1 gives one hop.
    pub fn random(
        rng: &mut Rng,
        nodes: usize,
        packets: usize,
        density: f64,
        costs: &[f64],
    ) -> Self {
        let share = rng.random_range(0.1..0.8);
        let mut holds = vec![0; nodes];
        for packet in 0..packets {
            holds[rng.random_range(0..nodes)] |= 1 << packet;
            holds
                .iter_mut()
                .for_each(|held| *held |= Set::from(rng.random_bool(share * share)) << packet);
        }
        let mut links = Vec::new();
        for b in 1..nodes {
            let parent = rng.random_range(0..b);
            links.extend(
                (0..b).filter(|&a| a == parent || rng.random_bool(density)).map(|a| (a, b)),
            );
        }
        let costs = (0..nodes).map(|_| costs[rng.random_range(0..costs.len())]).collect();
        Self { packets, holds, costs, links }
    }

    pub fn nodes(&self) -> usize {
        self.holds.len()
    }

    pub fn everyone(&self) -> Set {
        (1 << self.nodes()) - 1
    }

    pub fn instance(&self) -> Instance {
        let node = |id: usize| json!({"id": id, "cost": self.costs[id], "holds": members(self.holds[id]).collect::<Vec<_>>()});
        let nodes: Vec<Value> = (0..self.nodes()).map(node).collect();
        let links: Vec<Value> =
            self.links.iter().map(|(a, b)| json!({"source": a, "target": b})).collect();
        Instance::from_json(
            &json!({"packets": self.packets, "nodes": nodes, "links": links}).to_string(),
        )
        .unwrap()
    }

    /// A plan with its code, which `verify` and the listed inequalities must both accept.
    pub fn plan(&self, adjust: impl FnOnce(&mut Options)) -> (Plan, Findings) {
        let mut options = Options::default();
        options.code = true;
        adjust(&mut options);
        let plan = plan(&self.instance(), &options).unwrap();
        assert!(options.split > 1 || self.recovers(&self.rounds_of(&plan)), "{self:?}");
        match verify(&self.instance(), &plan.to_json()).unwrap() {
            Verdict::Sound(findings) => (plan, findings),
            fault => panic!("{fault}\n{self:?}"),
        }
    }

    pub fn rounds_of(&self, plan: &Plan) -> Rounds {
        let mut rounds = vec![vec![0; self.nodes()]; plan.rounds.len()];
        for (counts, senders) in rounds.iter_mut().zip(&plan.rounds) {
            senders.iter().for_each(|(id, count)| counts[id.parse::<usize>().unwrap()] = *count);
        }
        rounds
    }

    pub fn cost(&self, rates: &[u64]) -> f64 {
        rates.iter().zip(&self.costs).map(|(&count, cost)| count as f64 * cost).sum()
    }

    pub fn lacking(&self, set: Set) -> u64 {
        self.packets as u64
            - u64::from(members(set).fold(0, |held, node| held | self.holds[node]).count_ones())
    }

    pub fn boundary(&self, set: Set) -> Set {
        let across = |&(a, b): &(usize, usize)| (set >> a & 1) << b | (set >> b & 1) << a;
        self.links.iter().map(across).fold(0, |all, one| all | one) & !set
    }

    /// The transmissions of one round that count on the way from `set` to the `next`.
    pub fn entering(&self, set: Set, next: Set, counts: &[u64]) -> u64 {
        members(self.boundary(set) & !next).map(|node| counts[node]).sum()
    }

    /// Theorem 1: every inequality, over every nested sequence of sets.
    pub fn recovers(&self, rounds: &[Vec<u64>]) -> bool {
        (1..self.everyone()).all(|first| self.holds_from(first, rounds, 0))
    }

    fn holds_from(&self, set: Set, rounds: &[Vec<u64>], heard: u64) -> bool {
        // Later sets lack no more than this one, and the sum only grows.
        if heard >= self.lacking(set) {
            return true;
        }
        let Some((last, earlier)) = rounds.split_last() else { return false };
        let allowed = set | self.boundary(set);
        let mut nexts =
            (set..self.everyone()).filter(|next| next & set == set && next & !allowed == 0);
        nexts.all(|next| self.holds_from(next, earlier, heard + self.entering(set, next, last)))
    }

    /// The paper's linear program over the cuts around the sets that `include` picks.
    pub fn relaxation(&self, include: impl Fn(Set) -> bool) -> f64 {
        let mut problem = Problem::new(OptimizationDirection::Minimize);
        let rates: Vec<_> =
            self.costs.iter().map(|&c| problem.add_var(c, (0.0, f64::INFINITY))).collect();
        for set in (1..self.everyone()).filter(|&set| include(set)) {
            let terms = members(self.boundary(set)).map(|node| (rates[node], 1.0));
            problem.add_constraint(terms, ComparisonOp::Ge, self.lacking(set) as f64);
        }
        problem.solve().unwrap().into_solution().unwrap().objective()
    }

    pub fn assert_bounds(&self, plan: &Plan) {
        let found = [plan.bounds.neighbourhood.unwrap(), plan.bounds.cut_set.unwrap()];
        let listed = [self.relaxation(Set::is_power_of_two), self.relaxation(|_| true)];
        assert!(
            close(found[0], listed[0]) && close(found[1], listed[1]),
            "{found:?} {listed:?} {self:?}"
        );
    }
}

pub fn close(a: f64, b: f64) -> bool {
    (a - b).abs() < 1e-6
}

/// Every vector of `len` counts up to `most`.
pub fn all_counts(len: usize, most: u64) -> impl Iterator<Item = Vec<u64>> {
    let digits = move |number: u64| {
        (0..len as u32).map(|at| number / (most + 1).pow(at) % (most + 1)).collect()
    };
    (0..(most + 1).pow(len as u32)).map(digits)
}
