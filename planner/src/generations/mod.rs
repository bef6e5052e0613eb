//! Plans for moving real data: small generations, each with a sparse code of its own.
//!
//! Decoding a whole folder at once would take quadratic time. [`plan`] cuts it into generations
//! that decode independently and together need barely more transmissions than the whole.

mod cluster;
mod deal;

use cluster::Wanted;
pub use cluster::{Cluster, PacketClass};
use deal::Shares;
use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;

use crate::holdings::Holdings;
use crate::one_hop::{self, Optimum};
use crate::{Error, limits};

/// Transmissions in a generation: the first size whose plan is within [`TOLERANCE`] is used.
const SIZES: [u64; 4] = [32, 64, 128, 256];
/// The cost of all generations over the cost of one code for everything.
const TOLERANCE: f64 = 1.015;

/// One coded transmission.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Row {
    /// The sender can form the row from its own packets and rows of earlier rounds that list it.
    pub round: u32,
    /// The host that sends it.
    pub sender: usize,
    /// The hosts that need it, ascending. The rows that list a host are all that it needs.
    pub receivers: Vec<usize>,
    /// Packets, ascending, with their nonzero coefficients.
    pub terms: Vec<(u32, u8)>,
}

/// Packets that are coded together.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Generation {
    /// Ascending. Some host lacks each of them.
    pub packets: Vec<u32>,
    /// Sorted by round.
    pub rows: Vec<Row>,
}

/// Generations that bring every packet to every host. Equal arguments give equal plans.
///
/// A generation has at most 2,048 packets, and no host lacks more than 256 of them. It takes about
/// 32 transmissions, or more where generations that small would waste over 1.5%. Each class's
/// packets ascend through the generations.
pub fn plan(cluster: &Cluster, seed: u64) -> Result<Vec<Generation>, Error> {
    let mut wanted = Wanted::new(cluster)?;
    if cluster.links.is_some() {
        return Err(Error::invalid("links", "only one hop is planned"));
    }
    let (holdings, costs) = (wanted.holdings.clone(), &cluster.costs);
    let whole = one_hop::solve(&holdings, costs);
    let mut best: Option<(f64, Vec<Part>)> = None;
    for size in SIZES {
        let parts = divide(&holdings, costs, &whole, size);
        let cost: f64 = parts.iter().map(|part| part.optimum.cost).sum();
        let total: u64 = parts.iter().map(|part| part.optimum.total).sum();
        // Free senders make the cost say little, so the count has to be close as well.
        let excess = f64::max(cost / whole.cost, total as f64 / whole.total as f64);
        if best.as_ref().is_none_or(|best| excess < best.0) {
            best = Some((excess, parts));
        }
        if excess <= TOLERANCE || whole.total <= size {
            break;
        }
    }
    let mut coder = Coder::new(costs, seed);
    let parts = best.into_iter().flat_map(|best| best.1);
    parts
        .map(|part| Ok(wanted.take(&part.shares, coder.code(&part.holdings, &part.optimum)?)))
        .collect()
}

/// One generation over every packet that some host lacks, at the least cost.
///
/// With equal costs it has exactly the fewest rows that any scheme needs. The cluster must be one
/// hop, and no host may lack more than [`limits::CODED_UNKNOWNS`] packets.
pub fn plan_whole(cluster: &Cluster, seed: u64) -> Result<Generation, Error> {
    let mut wanted = Wanted::new(cluster)?;
    if cluster.links.is_some() {
        return Err(Error::invalid("links", "a whole plan is for one hop; leave the links out"));
    }
    let holdings = &wanted.holdings;
    limits::check_unknowns(holdings)?;
    let optimum = one_hop::solve(holdings, &cluster.costs);
    let rows = Coder::new(&cluster.costs, seed).code(holdings, &optimum)?;
    let everything: Shares = holdings.sizes().iter().copied().enumerate().collect();
    Ok(wanted.take(&everything, rows))
}

/// What no plan can beat: the optimum on one hop, and the cut-set bound on many.
pub fn least_cost(cluster: &Cluster) -> Result<f64, Error> {
    Ok(one_hop::solve(&Wanted::new(cluster)?.holdings, &cluster.costs).cost)
}

/// The packets of one generation.
struct Part {
    shares: Shares,
    holdings: Holdings,
    optimum: Optimum,
}

/// Deals all packets, the leftovers of each deal into further generations.
fn divide(holdings: &Holdings, costs: &[f64], whole: &Optimum, size: u64) -> Vec<Part> {
    let part = |mut shares: Shares| {
        shares.sort_unstable();
        let holdings = holdings.portion(&shares);
        Part { optimum: one_hop::solve(&holdings, costs), shares, holdings }
    };
    let shares = holdings.sizes().iter().copied().enumerate().collect();
    let mut rest = Part { shares, holdings: holdings.clone(), optimum: whole.clone() };
    let mut parts = Vec::new();
    while rest.optimum.total > size || rest.holdings.packets() > deal::MAX_PACKETS {
        let (dealt, leftovers) = deal::deal(&rest.holdings, &rest.optimum, size);
        let original = |shares: Shares| {
            part(shares.into_iter().map(|(class, count)| (rest.shares[class].0, count)).collect())
        };
        parts.extend(dealt.into_iter().map(original));
        rest = original(leftovers);
    }
    parts.extend((rest.optimum.total > 0).then_some(rest));
    parts
}

/// Codes one-hop generations in turn, evening out the hosts' loads across them.
struct Coder<'a> {
    costs: &'a [f64],
    load: Vec<u64>,
    rng: Xoshiro256PlusPlus,
}

impl<'a> Coder<'a> {
    fn new(costs: &'a [f64], seed: u64) -> Self {
        Self { costs, load: vec![0; costs.len()], rng: Xoshiro256PlusPlus::seed_from_u64(seed) }
    }

    fn code(&mut self, holdings: &Holdings, optimum: &Optimum) -> Result<Vec<Row>, Error> {
        let rates = one_hop::rates(holdings, self.costs, optimum.total, &self.load);
        self.load.iter_mut().zip(&rates).for_each(|(load, rate)| *load += rate);
        one_hop::code(holdings, &rates, &mut self.rng)
    }
}
