//! The cheapest counts for a set of slots, as a program whose constraints are found by max-flow.

use microlp::{
    ComparisonOp, OptimizationDirection, Problem, Solution, SolutionStatus, SolveOptions, Variable,
};
use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;

use super::cover::Cover;
use super::estimate::{Relaxation, estimate};
use crate::effort::Allowance;
use crate::flow::{Cut, Flows};
use crate::noise::is_below;

/// The solver's error, relative to the largest need.
const TOLERANCE: f64 = 1e-7;
/// How far from the feasible point towards the relaxation cuts are sought.
const PULL: f64 = 0.7;
/// The solver cannot weigh prices further apart. Capping the dearest keeps its optimum a bound.
const MAX_PRICE_RATIO: f64 = 1e9;
/// Beyond this many slots, one solve by the simplex method would take minutes.
const MAX_SIMPLEX_SLOTS: usize = 2_048;
/// Branch and bound is tried on up to this many slots.
const MAX_EXACT_SLOTS: usize = 64;
/// A cut that has had room to spare for this many solves in a row is dropped.
const MAX_IDLE: u32 = 4;

pub(super) struct Program<'a> {
    pub flows: Flows<'a>,
    /// By sender.
    costs: &'a [f64],
    /// By slot.
    prices: Vec<f64>,
    /// The least and the greatest positive price that the solver sees.
    price_range: [f64; 2],
    cuts: Vec<Cut>,
    sinks: Vec<usize>,
    rng: Xoshiro256PlusPlus,
}

impl<'a> Program<'a> {
    pub fn new(flows: Flows<'a>, costs: &'a [f64], cuts: Vec<Cut>) -> Self {
        let prices = flows.slots().iter().map(|slot| costs[slot.sender]).collect();
        let positive = costs.iter().copied().filter(|&cost| cost > 0.0);
        let cheapest = positive.clone().reduce(f64::min).unwrap_or(1.0);
        let price_range =
            [cheapest, positive.fold(cheapest, f64::max).min(cheapest * MAX_PRICE_RATIO)];
        let rng = Xoshiro256PlusPlus::seed_from_u64(0);
        Self { sinks: flows.sinks(), flows, costs, prices, price_range, cuts, rng }
    }

    pub fn cost(&self, counts: &[u64]) -> f64 {
        counts.iter().zip(&self.prices).map(|(&count, price)| count as f64 * price).sum()
    }

    /// The cost as the solver sees it.
    fn capped_cost(&self, rates: &[f64]) -> f64 {
        rates
            .iter()
            .zip(&self.prices)
            .map(|(rate, price)| rate * price.min(self.price_range[1]))
            .sum()
    }

    /// The optimum under the cuts known so far, or failing that an estimate.
    fn relax_known(&self, allowance: Allowance) -> Relaxation {
        let is_small = self.prices.len() <= MAX_SIMPLEX_SLOTS;
        let most = self.flows.most_useful().max(1) as f64;
        let exact = is_small.then(|| self.simplex(allowance)).flatten();
        exact.unwrap_or_else(|| estimate(&self.prices, &self.cuts, most, allowance))
    }

    fn simplex(&self, allowance: Allowance) -> Option<Relaxation> {
        let unit = self.flows.most_useful().max(1) as f64;
        let (problem, variables) =
            self.model(unit, |problem, price| problem.add_var(price, (0.0, 1.0)));
        let solution = self.run(&problem, SolveOptions::default(), allowance)?;
        let rates: Vec<f64> =
            variables.iter().map(|&v| solution.var_value(v).max(0.0) * unit).collect();
        let is_exact = rates
            .iter()
            .zip(&self.prices)
            .all(|(&rate, &price)| rate == 0.0 || price <= self.price_range[1]);
        Some(Relaxation { cost: self.capped_cost(&rates), rates, is_optimum: is_exact })
    }

    /// The optimum under the cuts known at first, if found, and the best relaxation after more.
    pub fn relax(&mut self, ceiling: f64, allowance: Allowance) -> (Option<f64>, Relaxation) {
        let first = self.relax_known(allowance);
        (first.is_optimum.then_some(first.cost), self.tighten(first, ceiling, allowance))
    }

    /// Adds violated cuts to `relaxation` until there are none, or its cost passes `ceiling`.
    ///
    /// Cuts are sought between the relaxation and a point known to be feasible. They are deeper
    /// than those of the relaxation itself, which would jump about for many more solves.
    fn tighten(
        &mut self,
        mut relaxation: Relaxation,
        ceiling: f64,
        allowance: Allowance,
    ) -> Relaxation {
        let most = self.flows.most_useful() as f64;
        let mut feasible = vec![most; self.prices.len()];
        let mut idle = Vec::new();
        while !allowance.is_over() && relaxation.cost <= ceiling * (1.0 + 1e-6) {
            let mut found = Vec::new();
            for pull in [PULL, PULL, PULL, 1.0] {
                let blend = |(rate, safe): (&f64, &f64)| pull * rate + (1.0 - pull) * safe;
                let point: Vec<f64> = relaxation.rates.iter().zip(&feasible).map(blend).collect();
                self.flows
                    .set_rates(&point.iter().map(|x| x + TOLERANCE * most).collect::<Vec<_>>());
                found = self.violated_cuts();
                if !found.is_empty() {
                    break;
                }
                feasible = point;
            }
            if found.is_empty() {
                return relaxation;
            }
            self.drop_idle(&mut idle, &relaxation.rates);
            self.cuts.extend(found);
            let next = self.relax_known(allowance);
            // An estimate never quite meets its cuts, so it goes on only while it gains.
            if !next.is_optimum && next.cost <= relaxation.cost * 1.001 {
                break;
            }
            relaxation = next;
        }
        Relaxation { is_optimum: false, ..relaxation }
    }

    fn drop_idle(&mut self, idle: &mut Vec<u32>, rates: &[f64]) {
        idle.resize(self.cuts.len(), 0);
        for (cut, idle) in self.cuts.iter().zip(idle.iter_mut()) {
            let heard: f64 = cut.slots.iter().map(|&slot| rates[slot]).sum();
            *idle = if heard > cut.need as f64 * 1.001 { *idle + 1 } else { 0 };
        }
        let mut ages = idle.iter();
        self.cuts.retain(|_| ages.next().is_some_and(|&age| age < MAX_IDLE));
        idle.retain(|&age| age < MAX_IDLE);
    }

    fn violated_cuts(&mut self) -> Vec<Cut> {
        // Visiting the sinks in another order finds other cuts.
        self.sinks.shuffle(&mut self.rng);
        self.flows.violated_cuts(&self.sinks)
    }

    /// Feasible whole counts at or above `rates`.
    pub fn round_up(&mut self, rates: &[f64]) -> Vec<u64> {
        let noise = TOLERANCE * self.flows.most_useful() as f64;
        let counts: Vec<u64> =
            rates.iter().map(|rate| (rate - noise.min(0.01)).ceil() as u64).collect();
        self.flows.set_counts(&counts);
        self.flows.repair(self.costs);
        self.flows.counts()
    }

    /// The cheapest whole counts found, starting from the feasible `counts`. May raise `bound`.
    pub fn solve_whole(
        &mut self,
        counts: &[u64],
        bound: &mut f64,
        allowance: Allowance,
    ) -> Vec<u64> {
        let mut best =
            self.improve(counts, 1, *bound, allowance.at_most(allowance.steps_left() / 4 * 3));
        *bound = self.settle(&mut best, *bound, allowance);
        best
    }

    /// Local search among multiples of `grain`, from the feasible `start` until it reaches `bound`.
    pub fn improve(
        &mut self,
        start: &[u64],
        grain: u64,
        bound: f64,
        allowance: Allowance,
    ) -> Vec<u64> {
        // A small program has few solutions, so its search gets fewer steps.
        let allowance = allowance.at_most((self.prices.len().pow(2) * self.size() * 8) as u64);
        let grains: Vec<u64> = start.iter().map(|count| count.div_ceil(grain)).collect();
        let counts = |grains: &[u64]| grains.iter().map(|n| n * grain).collect::<Vec<u64>>();
        let coarse = |cut: Cut| Cut { need: cut.need.div_ceil(grain), ..cut };
        let mut best = counts(&grains);
        let prices = self.prices.iter().map(|price| price * grain as f64).collect();
        let mut cover = Cover::new(prices, grains, self.flows.most_useful().div_ceil(grain));
        self.cuts.iter().for_each(|cut| cover.add_cut(coarse(cut.clone())));
        while is_below(bound, self.cost(&best))
            && cover.seek(self.cost(&best), &mut self.rng, allowance)
        {
            let candidate = counts(cover.counts());
            self.flows.set_counts(&candidate);
            let found = self.violated_cuts();
            if found.is_empty() {
                best = candidate;
            }
            found.into_iter().for_each(|cut| cover.add_cut(coarse(cut)));
        }
        best
    }

    /// Branch and bound on few slots. Lowers `best` to the optimum if it can, and returns a bound.
    fn settle(&mut self, best: &mut Vec<u64>, mut bound: f64, allowance: Allowance) -> f64 {
        let most = self.flows.most_useful();
        if self.prices.len() > MAX_EXACT_SLOTS || most > 1 << 16 {
            return bound;
        }
        while is_below(bound, self.cost(best)) && !allowance.is_over() {
            let (problem, variables) =
                self.model(1.0, |problem, price| problem.add_integer_var(price, (0, most as i32)));
            let mut options = SolveOptions::default();
            options.node_limit = Some(allowance.steps_left() / (64 * self.size()) as u64);
            options.warm_start =
                Some(variables.iter().zip(&*best).map(|(&v, &n)| (v, n as f64)).collect());
            let Some(solution) = self.run(&problem, options, allowance) else { break };
            let counts: Vec<u64> =
                variables.iter().map(|&v| solution.var_value(v).round() as u64).collect();
            bound =
                bound.max(self.capped_cost(&counts.iter().map(|&n| n as f64).collect::<Vec<_>>()));
            self.flows.set_counts(&counts);
            let found = self.violated_cuts();
            if found.is_empty() {
                if is_below(self.cost(&counts), self.cost(best)) {
                    *best = counts;
                }
                break;
            }
            self.cuts.extend(found);
        }
        bound
    }

    /// The known cuts, with needs in multiples of `unit` and prices around 1, as the solver likes.
    fn model(
        &self,
        unit: f64,
        add: impl Fn(&mut Problem, f64) -> Variable,
    ) -> (Problem, Vec<Variable>) {
        let [cheapest, dearest] = self.price_range;
        let middle = cheapest.sqrt() * dearest.sqrt();
        let mut problem = Problem::new(OptimizationDirection::Minimize);
        let variables: Vec<Variable> = self
            .prices
            .iter()
            .map(|price| add(&mut problem, price.min(dearest) / middle))
            .collect();
        for cut in &self.cuts {
            let terms = cut.slots.iter().map(|&slot| (variables[slot], 1.0));
            problem.add_constraint(terms, ComparisonOp::Ge, cut.need as f64 / unit);
        }
        (problem, variables)
    }

    fn size(&self) -> usize {
        self.prices.len() + self.cuts.iter().map(|cut| cut.slots.len()).sum::<usize>()
    }

    /// A proven optimum of `problem`, or nothing.
    fn run(
        &self,
        problem: &Problem,
        mut options: SolveOptions,
        allowance: Allowance,
    ) -> Option<Solution> {
        options.time_limit = allowance.time_left();
        let outcome = problem.solve_with(options).ok()?;
        let stats = outcome.stats();
        allowance
            .spend(self.size() * (64 + 2 * stats.lp_iterations + 32 * stats.nodes_solved) as usize);
        outcome.into_solution().ok().filter(|solution| solution.status() == SolutionStatus::Optimal)
    }
}
