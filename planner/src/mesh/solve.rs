//! The stages of a thorough search, and the steps that each may take.

use super::program::Program;
use super::{Flood, Mesh, exact, rounds};
use crate::effort::Effort;
use crate::schedule::{Schedule, is_below};

const RELAX: u64 = 3_000_000_000;
const ROUND: u64 = 150_000_000;
const COARSEN: u64 = 120_000_000;
const SPREAD: u64 = 200_000_000;
const EXACT: u64 = 400_000_000;
const PRUNE: u64 = 300_000_000;
const FIT: u64 = 400_000_000;
const SHORTEN: u64 = 100_000_000;

/// A schedule this far above the bound is worth a second try with coarser rates.
const COARSEN_ABOVE: f64 = 1.02;

pub(crate) struct Solution {
    pub schedule: Schedule,
    pub lower_bound: f64,
    pub neighbourhood: Option<f64>,
    pub cut_set: Option<f64>,
}

/// A schedule within `max_rounds`, which must be enough for some schedule, and its bounds.
pub(crate) fn solve(mesh: Mesh, max_rounds: Option<usize>, effort: &Effort) -> Solution {
    let mut program = mesh.program(effort);
    let (neighbourhood, relaxation) = program.relax(f64::INFINITY, effort.allow(RELAX));
    let mut bound = mesh.round_up(relaxation.cost);
    let rates = program.round_up(&relaxation.rates);
    let rates = program.solve_whole(&rates, &mut bound, effort.allow(ROUND));

    let mut best = spread_coarser(mesh, &mut program, &rates, bound, effort);
    let flood = Flood::new(mesh).schedule();
    if mesh.prefers(&flood, &best) {
        best = flood;
    }
    let is_open = |best: &Schedule, bound| is_below(bound, best.cost(mesh.costs));
    if is_open(&best, bound) || mesh.costs.contains(&0.0) {
        best = mesh.pruned(&best, effort.allow(PRUNE));
    }
    if is_open(&best, bound) && exact::minimise(mesh, &mut best, bound, effort.allow(EXACT)) {
        bound = best.cost(mesh.costs);
    }
    if let Some(rounds) = max_rounds.filter(|&rounds| rounds < best.rounds.len()) {
        let start = mesh.spread(&mut program.flows, &rates, (rounds, 0.0), effort.allow(SPREAD));
        (best, bound) =
            rounds::fit(mesh, &start, rounds, (bound, f64::INFINITY), effort.allow(FIT));
    }
    rounds::shorten(mesh, &mut best, bound, effort.allow(SHORTEN));
    let cut_set = relaxation.is_optimum.then_some(relaxation.cost);
    Solution { schedule: best, lower_bound: bound, neighbourhood, cut_set }
}

/// Many small rates make long routes, which lose much while their pipelines fill. Rates in halves
/// or quarters of the largest cost a little more, and often less in the end.
fn spread_coarser(
    mesh: Mesh,
    program: &mut Program,
    rates: &[u64],
    bound: f64,
    effort: &Effort,
) -> Schedule {
    let mut best = mesh.spread(&mut program.flows, rates, (usize::MAX, 0.0), effort.allow(SPREAD));
    let mut tried = vec![rates.to_vec()];
    for grain in [2, 4].map(|parts| mesh.holdings.most_missing().div_ceil(parts)) {
        let allowance = effort.allow(COARSEN);
        if grain < 2 || best.cost(mesh.costs) <= COARSEN_ABOVE * bound || allowance.is_over() {
            break;
        }
        let coarse = program.improve(rates, grain, bound, allowance);
        if !tried.contains(&coarse) && program.cost(&coarse) < best.cost(mesh.costs) {
            let schedule =
                mesh.spread(&mut program.flows, &coarse, (usize::MAX, 0.0), effort.allow(SPREAD));
            if mesh.prefers(&schedule, &best) {
                best = schedule;
            }
        }
        tried.push(coarse);
    }
    best
}
