//! The exact planner for networks where everyone hears everyone (Theorem 2 and appendix A).

mod assignment;
mod bounds;
mod chain;
mod code;
mod rates;
mod search;

pub(crate) use bounds::{cut_set_bound, neighbourhood_bound};
pub(crate) use chain::{Chain, Partition, Step};
pub(crate) use code::code;
pub(crate) use rates::rates;
pub(crate) use search::{Optimum, solve};

/// The nodes from cheapest to dearest, and of equal cost by ascending `tie_break`.
fn by_cost(costs: &[f64], tie_break: &[u64]) -> Vec<usize> {
    let mut order: Vec<usize> = (0..costs.len()).collect();
    order.sort_by(|&a, &b| costs[a].total_cmp(&costs[b]).then(tie_break[a].cmp(&tie_break[b])));
    order
}
