//! What the planner is told of each host's connection to the network.

use std::time::Duration;

use potluck_planner::forwarding::Host;

use super::Participant;

/// Hosts whose round trips to the leader differ by this much are at different sites.
const SITE_GAP: Duration = Duration::from_millis(8);

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Port {
    /// Its `--max-rate`.
    pub max_rate: Option<u64>,
    /// The most bytes a second that it has been seen to send.
    pub seen_rate: u64,
    /// It has been too slow to forward, or cannot tell when it is.
    pub is_leaf: bool,
    /// To the leader.
    pub round_trip: Duration,
}

/// `islands` has a number for each host.
pub(super) fn forwarding_hosts(hosts: &[Participant], islands: &[usize]) -> Vec<Host> {
    // A host without a cap is taken to be as fast as any has shown itself, or may be.
    let known = hosts.iter().map(|host| host.port.max_rate.unwrap_or(host.port.seen_rate));
    let uncapped = known.max().unwrap_or(0);
    let mut round_trips: Vec<Duration> = hosts.iter().map(|host| host.port.round_trip).collect();
    round_trips.sort_unstable();
    let gaps = round_trips.windows(2).filter(|pair| pair[1] - pair[0] >= SITE_GAP);
    let nearest_of_sites: Vec<Duration> = gaps.map(|pair| pair[1]).collect();
    let host = |(Participant { member, port, .. }, &island): (&Participant, &usize)| {
        let mut host = Host::on_island(island);
        host.rate = port.max_rate.unwrap_or(uncapped).max(1) as f64;
        host.site = nearest_of_sites.partition_point(|&nearest| nearest <= port.round_trip);
        (host.cost, host.forwards) = (member.cost, !port.is_leaf);
        host
    };
    hosts.iter().zip(islands).map(host).collect()
}
