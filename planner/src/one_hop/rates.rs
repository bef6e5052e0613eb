//! Shares a number of transmissions among the senders.

use super::assignment::Assignment;
use super::by_cost;
use crate::holdings::Holdings;

/// Each node's transmissions in a cheapest schedule of `total`, which must be feasible.
///
/// Nodes of equal cost share the work, and those with the least `load` so far go first.
pub(crate) fn rates(holdings: &Holdings, costs: &[f64], total: u64, load: &[u64]) -> Vec<u64> {
    let order = by_cost(costs, load);
    let spare = (holdings.packets() - total) as i64;
    let mut assignment = Assignment::new(holdings, 1);
    let (mut rates, mut left) = (vec![0; holdings.nodes()], total);
    for tier in order.chunk_by(|&a, &b| costs[a] == costs[b]) {
        let mut open = tier.to_vec();
        while left > 0 && !open.is_empty() {
            let step = (left / open.len() as u64).max(1);
            open.retain(|&node| {
                let wanted = step.min(left).min(total - holdings.missing()[node] - rates[node]);
                if wanted == 0 {
                    return false;
                }
                let raise = (assignment.pull(node, spare + wanted as i64) - spare) as u64;
                assignment.release(node, spare);
                rates[node] += raise;
                left -= raise;
                raise == wanted
            });
        }
    }
    rates
}
