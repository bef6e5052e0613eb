//! The paper's two linear programs, which need no solver on one hop.

use super::chain::Partition;
use super::search::{Optimum, Search};
use crate::holdings::Holdings;

/// The cost bends only at totals whose denominator is below the number of nodes, so a search on a
/// grid this fine finds the two lines that meet at the fractional optimum.
const GRID: i64 = 1 << 27;

/// The least cost when packets divide without limit.
pub(crate) fn cut_set_bound(holdings: &Holdings, costs: &[f64], whole: &Optimum) -> f64 {
    if whole.chains.len() == 1 && whole.partition.fractional_total() == whole.total as f64 {
        return whole.cost;
    }
    let fine = Search::new(holdings, costs, GRID).run(whole.partition.clone());
    let rising = &fine.chains[fine.chains.len() - 1];
    let total = match &fine.chains[..] {
        [falling, _] => falling.crossing(rising, costs),
        _ => fine.partition.fractional_total(),
    };
    rising.cost_at(total, costs).clamp(0.0, whole.cost.max(0.0))
}

/// The least cost at which each node hears as many transmissions as it lacks packets.
///
/// Of a total M, node j may send M - missing(j). With the nodes in order of cost, the cheapest way
/// to reach M changes only where the first few can just send it all, so those totals are tried.
pub(crate) fn neighbourhood_bound(holdings: &Holdings, costs: &[f64]) -> f64 {
    let missing = holdings.missing();
    let mut nodes: Vec<(f64, f64)> =
        costs.iter().zip(missing).map(|(&c, &m)| (c, m as f64)).collect();
    nodes.sort_by(|a, b| a.0.total_cmp(&b.0));
    let emptiest = holdings.most_missing() as f64;
    let least = emptiest.max(Partition::singletons(holdings).fractional_total());
    let mut totals = vec![least];
    let mut lacking = 0.0;
    for (others, node) in nodes.iter().enumerate() {
        lacking += node.1;
        totals.extend((others > 0).then(|| lacking / others as f64).filter(|&total| total > least));
    }
    let cost_of = |total: f64| {
        let fill = |(cost, left): (f64, f64), &(price, missing): &(f64, f64)| {
            let rate = left.min(total - missing);
            (cost + price * rate, left - rate)
        };
        nodes.iter().fold((0.0, total), fill).0
    };
    totals.into_iter().map(cost_of).fold(f64::INFINITY, f64::min)
}
