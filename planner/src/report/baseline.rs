//! What the exchange would take without coding.

use std::collections::BinaryHeap;

use fixedbitset::FixedBitSet;

use crate::Instance;
use crate::topology::Links;

/// Each node gets each packet that it lacks from a neighbour, addressed to it alone.
pub(super) fn unicast(instance: &Instance) -> u64 {
    instance.holdings.missing().iter().sum()
}

/// Each packet is broadcast as it is: once on one hop, and on many by relays chosen greedily.
pub(super) fn broadcast(instance: &Instance) -> u64 {
    let of_class = |(class, size): (usize, u64)| {
        let lackers = instance.holdings.lackers(class);
        size * instance
            .links
            .as_ref()
            .map_or(u64::from(!lackers.is_clear()), |links| flood(links, lackers.clone()))
    };
    instance.holdings.shares().into_iter().map(of_class).sum()
}

/// Broadcasts until nobody lacks the packet, each by the holder that reaches the most who do.
fn flood(links: &Links, mut lackers: FixedBitSet) -> u64 {
    // Reach only shrinks, so an entry is an upper bound until it is counted again.
    let entry = |node| (links.neighbours(node).len(), node);
    let mut holders: BinaryHeap<(usize, usize)> = lackers.zeroes().map(entry).collect();
    let mut broadcasts = 0;
    while let Some((bound, node)) = holders.pop() {
        let reached: Vec<usize> =
            links.neighbours(node).iter().copied().filter(|&n| lackers[n]).collect();
        if reached.len() < bound {
            holders.extend((!reached.is_empty()).then_some((reached.len(), node)));
            continue;
        }
        broadcasts += 1;
        for hearer in reached {
            lackers.remove(hearer);
            holders.push(entry(hearer));
        }
    }
    broadcasts
}
