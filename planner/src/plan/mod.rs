//! Planning an [`Instance`].

mod output;

use std::time::Instant;

pub use output::{Bounds, Plan, Transmission};
use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;

use crate::effort::Effort;
use crate::holdings::Holdings;
use crate::mesh::{self, Mesh};
use crate::noise::{is_below, tidy};
use crate::row::Row;
use crate::schedule::TransmissionSchedule;
use crate::topology::Links;
use crate::{Certificate, Error, Instance, limits, one_hop};

/// What to plan for. Start from [`Options::default`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// Cut each packet into this many pieces; 1 by default.
    pub split: u32,
    /// Use at most this many rounds.
    pub rounds: Option<usize>,
    /// Ids of nodes that the key of a one-hop plan must be kept from.
    pub compromised: Vec<String>,
    /// When to stop improving a plan over many hops. Without it, the planner reads no clock and
    /// equal inputs give equal plans.
    pub deadline: Option<Instant>,
    /// Whether to work out each transmission's coefficients.
    pub code: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self { split: 1, rounds: None, compromised: Vec::new(), deadline: None, code: false }
    }
}

/// The cheapest plan on one hop and on small networks, and one near the bound on large ones.
pub fn plan(instance: &Instance, options: &Options) -> Result<Plan, Error> {
    let holdings = instance.pieces(options.split)?;
    let node = |id: &String| instance.node(id, || "compromised".to_owned());
    let compromised = options.compromised.iter().map(node).collect::<Result<Vec<_>, _>>()?;
    if let Some(allowed) = options.rounds {
        check_rounds(instance, allowed)?;
    }
    match &instance.links {
        Some(links) => plan_many_hops(instance, links, &holdings, options),
        None => plan_one_hop(instance, &holdings, &compromised, options),
    }
}

fn plan_one_hop(
    instance: &Instance,
    holdings: &Holdings,
    compromised: &[usize],
    options: &Options,
) -> Result<Plan, Error> {
    if options.code {
        limits::check_code(holdings)?;
    }
    let costs = &instance.costs;
    let optimum = one_hop::solve(holdings, costs);
    let rates = one_hop::rates(holdings, costs, optimum.total, holdings.missing());
    let bounds = Bounds {
        neighbourhood: Some(tidy(one_hop::neighbourhood_bound(holdings, costs))),
        cut_set: Some(tidy(one_hop::cut_set_bound(holdings, costs, &optimum))),
    };
    let schedule = TransmissionSchedule::one_round(&rates);
    let mut plan = assemble(instance, options.split, &schedule, schedule.cost(costs), bounds);
    plan.key_packets = Some(key_packets(holdings, &optimum, compromised));
    plan.certificate = Some(Certificate::new(&optimum, instance));
    if options.code {
        let rows = one_hop::code(holdings, &rates, &mut fixed_rng())?;
        plan.code = Some(transmissions(instance, options.split, rows));
    }
    Ok(plan)
}

fn plan_many_hops(
    instance: &Instance,
    links: &Links,
    holdings: &Holdings,
    options: &Options,
) -> Result<Plan, Error> {
    if options.code {
        limits::check_mesh_code(holdings)?;
    }
    if !options.compromised.is_empty() {
        let cause = "keys are defined only where everyone hears everyone; leave out the links";
        return Err(Error::invalid("compromised", cause));
    }
    let mesh = Mesh::new(links, holdings, &instance.senders.costs)?;
    let found = mesh::solve(mesh, options.rounds, &Effort::until(options.deadline));
    let bounds =
        Bounds { neighbourhood: found.neighbourhood.map(tidy), cut_set: found.cut_set.map(tidy) };
    let mut plan = assemble(instance, options.split, &found.schedule, found.lower_bound, bounds);
    if options.code {
        let rows = mesh::code(mesh, &found.schedule, limits::CODED_TERMS, &mut fixed_rng())?;
        plan.code = Some(transmissions(instance, options.split, rows));
    }
    Ok(plan)
}

/// Equal inputs are to give equal codes.
fn fixed_rng() -> Xoshiro256PlusPlus {
    Xoshiro256PlusPlus::seed_from_u64(0)
}

fn assemble(
    instance: &Instance,
    split: u32,
    schedule: &TransmissionSchedule,
    bound: f64,
    bounds: Bounds,
) -> Plan {
    let cost = schedule.cost(&instance.senders.costs);
    let optimal = !is_below(bound, cost);
    let named = |&(sender, count): &(usize, u64)| (instance.senders.names[sender].clone(), count);
    Plan {
        transmissions: schedule.transmissions(),
        cost,
        lower_bound: if optimal { cost } else { tidy(bound) },
        optimal,
        split,
        rounds: schedule.rounds.iter().map(|round| round.iter().map(named).collect()).collect(),
        bounds,
        key_packets: None,
        certificate: None,
        code: None,
    }
}

/// Theorem 7, which is Theorem 6 when nobody is compromised.
fn key_packets(holdings: &Holdings, optimum: &one_hop::Optimum, compromised: &[usize]) -> u64 {
    if compromised.is_empty() {
        return holdings.packets() - optimum.partition.least_total(1) as u64;
    }
    let rest = holdings.without(compromised);
    rest.packets() - one_hop::solve(&rest, &vec![1.0; rest.nodes()]).total
}

/// Flooding works as soon as each packet has time to reach each node, and nothing works sooner.
fn check_rounds(instance: &Instance, allowed: usize) -> Result<(), Error> {
    let holdings = &instance.holdings;
    let farthest = match &instance.links {
        Some(links) => Mesh::new(links, holdings, &instance.senders.costs)?.farthest(),
        None => (0..holdings.sizes().len())
            .find_map(|class| Some((1, holdings.lackers(class).minimum()?, class))),
    };
    match farthest {
        Some((needed, node, class)) if needed > allowed => Err(Error::TooFewRounds {
            allowed,
            needed,
            node: instance.ids[node].clone(),
            packet: instance.pieces_by_class(1)[class][0].start,
        }),
        _ => Ok(()),
    }
}

/// Renumbers terms from the order of classes to the instance's own.
fn transmissions(instance: &Instance, split: u32, rows: Vec<Row>) -> Vec<Transmission> {
    let pieces: Vec<u32> =
        instance.pieces_by_class(split).into_iter().flatten().flatten().collect();
    let transmission = |Row { round, sender, mut terms, .. }| {
        terms.iter_mut().for_each(|term: &mut (u32, u8)| term.0 = pieces[term.0 as usize]);
        terms.sort_unstable();
        Transmission { round, sender: instance.senders.names[sender].clone(), terms }
    };
    rows.into_iter().map(transmission).collect()
}
