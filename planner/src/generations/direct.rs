//! Generations where everyone hears everyone.

use rand::Rng;

use super::Draft;
use super::deal::{Budget, MAX_PACKETS, Shares, deal, within};
use crate::Error;
use crate::holdings::Holdings;
use crate::one_hop::{self, Optimum};

/// Transmissions in a generation: the first size whose plan is within [`TOLERANCE`] is used.
const SIZES: [u64; 4] = [32, 64, 128, 256];
/// The cost of all generations over the cost of one code for everything.
const TOLERANCE: f64 = 1.015;

/// Some of the packets, and the optimum for them alone.
#[derive(Clone)]
struct Part {
    shares: Shares,
    holdings: Holdings,
    optimum: Optimum,
}

impl Part {
    fn new(whole: &Holdings, costs: &[f64], shares: Shares) -> Self {
        let holdings = whole.portion(&shares);
        Self { optimum: one_hop::solve(&holdings, costs), shares, holdings }
    }
}

pub(super) fn plan(
    holdings: &Holdings,
    costs: &[f64],
    rng: &mut impl Rng,
) -> Result<Vec<Draft>, Error> {
    let whole = Part::new(holdings, costs, holdings.shares());
    let mut best = (f64::INFINITY, Vec::new());
    for size in SIZES {
        let parts = divide(&whole, costs, size);
        let cost: f64 = parts.iter().map(|part| part.optimum.cost).sum();
        let total: u64 = parts.iter().map(|part| part.optimum.total).sum();
        // Free senders make the cost say little, so the count has to be close as well.
        let excess = f64::max(cost / whole.optimum.cost, total as f64 / whole.optimum.total as f64);
        if best.1.is_empty() || excess < best.0 {
            best = (excess, parts);
        }
        if excess <= TOLERANCE || whole.optimum.total <= size {
            break;
        }
    }
    let mut load = vec![0; costs.len()];
    let code = |Part { shares, holdings, optimum }| {
        let rates = one_hop::rates(&holdings, costs, optimum.total, &load);
        load.iter_mut().zip(&rates).for_each(|(load, rate)| *load += rate);
        Ok((shares, one_hop::code(&holdings, &rates, rng)?))
    };
    best.1.into_iter().map(code).collect()
}

/// Deals all packets, the leftovers of each deal into further generations.
fn divide(whole: &Part, costs: &[f64], size: u64) -> Vec<Part> {
    let (mut rest, mut parts) = (whole.clone(), Vec::new());
    while rest.optimum.total > size || rest.holdings.packets() > MAX_PACKETS {
        let (dealt, leftovers) =
            deal(&rest.holdings, &Budget::one_hop(&rest.holdings, &rest.optimum, size));
        let part = |shares| Part::new(&whole.holdings, costs, within(&rest.shares, shares));
        parts.extend(dealt.into_iter().map(part));
        rest = part(leftovers);
    }
    parts.extend((rest.optimum.total > 0).then_some(rest));
    parts
}
