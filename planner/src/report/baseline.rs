//! What the exchange would take without coding.

use crate::Instance;
use crate::mesh::{Mesh, flood};

/// Each node gets each packet that it lacks from a neighbour, addressed to it alone.
pub(super) fn unicast(instance: &Instance) -> u64 {
    instance.holdings.missing().iter().sum()
}

/// Each packet is broadcast as it is: once on one hop, and on many by relays chosen greedily.
pub(super) fn broadcast(instance: &Instance) -> u64 {
    let (holdings, costs) = (&instance.holdings, &vec![1.0; instance.senders.names.len()]);
    match &instance.links {
        Some(links) => flood::schedule(Mesh { links, holdings, costs }).transmissions(),
        None => holdings
            .shares()
            .into_iter()
            .filter(|&(class, _)| !holdings.lackers(class).is_clear())
            .map(|(_, size)| size)
            .sum(),
    }
}
