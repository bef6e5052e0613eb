//! The largest inputs that the planner accepts.

use crate::Error;
use crate::holdings::Holdings;

/// Nodes in a network.
pub const NODES: u64 = 8_192;
/// Packets, or pieces of packets after splitting.
pub const PACKETS: u64 = 1_000_000_000;
/// Nodes times classes, where a class is the packets that share one set of holders.
pub const NODE_CLASS_PAIRS: u64 = 1 << 30;
/// The cost of one transmission.
pub const COST: f64 = 1e15;
/// Packets that one node lacks, when one code covers them all.
pub const CODED_UNKNOWNS: u64 = 8_192;

pub(crate) fn check(what: &'static str, found: u64, limit: u64) -> Result<(), Error> {
    if found > limit { Err(Error::TooLarge { what, found, limit }) } else { Ok(()) }
}

pub(crate) fn check_cost(cost: f64, place: impl FnOnce() -> String) -> Result<f64, Error> {
    let cause = match cost {
        // Adding zero turns -0 into 0.
        0.0..=COST => return Ok(cost + 0.0),
        ..0.0 => format!("the cost {cost} is negative; use 0 or more"),
        _ => format!("the cost {cost:e} is not between 0 and {COST:e}; scale all costs down"),
    };
    Err(Error::invalid(place(), cause))
}

pub(crate) fn check_classes(nodes: usize, classes: usize) -> Result<(), Error> {
    check("nodes times distinct sets of holders", nodes as u64 * classes as u64, NODE_CLASS_PAIRS)
}

pub(crate) fn check_unknowns(holdings: &Holdings) -> Result<(), Error> {
    let most = holdings.missing().iter().copied().max().unwrap_or(0);
    check("packets missing at one node for a single code", most, CODED_UNKNOWNS)
}
