//! Schedules within a given number of rounds.

use super::Mesh;
use super::program::Program;
use crate::effort::Allowance;
use crate::flow::Flows;
use crate::noise::is_below;
use crate::schedule::TransmissionSchedule;

/// With more slots than this, a program over all of them is too slow to be of use.
const MAX_PROGRAM_SLOTS: usize = 1_024;

/// The cheapest schedule found in `rounds`, which must be enough for some schedule, and a bound on
/// any such schedule. The search starts from `longer`, and gives up once the bound passes `ceiling`.
pub(super) fn fit(
    mesh: Mesh,
    longer: &TransmissionSchedule,
    rounds: usize,
    mut bound: f64,
    ceiling: f64,
    allowance: Allowance,
) -> (TransmissionSchedule, f64) {
    let senders = mesh.costs.len();
    let everyone = TransmissionSchedule {
        rounds: vec![(0..senders).map(|sender| (sender, 0)).collect(); rounds],
    };
    let mut flows = Flows::timed(mesh.holdings, mesh.links, &everyone, allowance.effort());
    let mut counts = vec![0; senders * rounds];
    for (round, sender, count) in longer.counts() {
        counts[round * rounds / longer.rounds.len().max(rounds) * senders + sender] += count;
    }
    flows.set_counts(&counts);
    flows.repair(mesh.costs);
    flows.prune(mesh.costs, allowance);
    counts = flows.counts();
    let mut program = Program::new(flows, mesh.costs, Vec::new());
    if counts.len() <= MAX_PROGRAM_SLOTS && is_below(bound, program.cost(&counts)) {
        let (_, relaxation) = program.relax(ceiling, allowance.at_most(allowance.steps_left() / 2));
        bound = bound.max(mesh.round_up(relaxation.cost));
        if !is_below(ceiling, bound) {
            let rounded = program.round_up(&relaxation.rates);
            if is_below(program.cost(&rounded), program.cost(&counts)) {
                counts = rounded;
            }
            counts = program.solve_whole(
                &counts,
                &mut bound,
                allowance.at_most(allowance.steps_left() / 4 * 3),
            );
            program.flows.set_counts(&counts);
            program.flows.prune(mesh.costs, allowance);
            counts = program.flows.counts();
        }
    }
    (program.flows.schedule(&counts), bound)
}

/// Takes `best` down to as few rounds as the search can without raising its cost.
pub(super) fn shorten(
    mesh: Mesh,
    best: &mut TransmissionSchedule,
    bound: f64,
    allowance: Allowance,
) {
    let mut too_few = mesh.farthest().map_or(0, |(hops, ..)| hops - 1);
    while best.rounds.len() > too_few + 1 {
        let rounds = (too_few + best.rounds.len()) / 2;
        // `fit` cannot be interrupted while it repairs the flows, so it needs steps enough for that.
        if allowance.is_over() || mesh.work_of_flows(rounds) > allowance.steps_left() {
            return;
        }
        let cost = best.cost(mesh.costs);
        let attempt = allowance.at_most(allowance.steps_left() / 2);
        let (shorter, _) = fit(mesh, best, rounds, bound, cost, attempt);
        if is_below(cost, shorter.cost(mesh.costs)) {
            too_few = rounds;
        } else {
            *best = shorter;
        }
    }
}
