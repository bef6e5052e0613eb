//! Decides whom to dial.
//!
//! Dialling every peer would cost handshakes by the square of the hosts. Instead all hosts try the
//! lowest address first, which is also the likely leader, and then keep a link to the leader.
//! Other addresses are tried only while their hosts are missing from the roster. No address is
//! given up on, since nothing may ever name it again: mDNS reports a peer only once.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use crate::HostId;
use crate::backoff::Backoff;
use crate::limits::MAX_HOSTS;

/// Beyond this, a learned address takes the place of the one that has failed most.
const MAX_ADDRESSES: usize = 4 * MAX_HOSTS;
/// The pause between dials of a host that is alone, and of a leader.
const STAGGER: Duration = Duration::from_millis(200);
/// The pause while a host that is known to be alive has not answered. It is busy, probably with
/// everyone else's handshakes, and more dials would only add to the load.
const BUSY_HOST: Duration = Duration::from_secs(2);
/// Hosts that start together all call the lowest address, which then answers late. Until a dial has
/// failed, the pause grows by one `STAGGER` for this many addresses, up to `BUSY_HOST`.
const ADDRESSES_PER_STAGGER: usize = 6;
/// Followers pause this long for each member, so the cluster as a whole dials at a fixed rate.
const STAGGER_PER_MEMBER: Duration = Duration::from_millis(100);
const RETRY: Backoff = Backoff::new(Duration::from_millis(250), Duration::from_secs(20));
/// Failures after which an address that the user did not give is dormant.
const DORMANT_AFTER_FAILURES: u32 = 30;
/// All dormant addresses together get one dial in this time, however many pile up over the years.
const DORMANT_STAGGER: Duration = Duration::from_secs(4);
/// How often a lone host dials a `--peer` that led to itself. DHCP may have given it to another.
const OWN_ADDRESS_RECHECK: Duration = Duration::from_secs(30);

#[derive(Default)]
struct Candidate {
    configured: bool,
    /// Its group datagrams arrive, so a dial is likely to work.
    heard: bool,
    host: Option<HostId>,
    dialing: bool,
    failures: u32,
    retry_at: Option<Instant>,
}

/// What the host knows of its cluster.
pub(crate) struct Situation<'a> {
    pub me: HostId,
    pub members: &'a dyn Fn(HostId) -> bool,
    pub member_count: usize,
    pub linked: &'a dyn Fn(HostId) -> bool,
    /// Members that rows could not reach. A link to one shows that they can again.
    pub doubted: &'a dyn Fn(HostId) -> bool,
    /// Neighbours that could stand in for its parent, if this turns out to be a mesh.
    pub spare: &'a dyn Fn(HostId) -> bool,
    pub leader: HostId,
    /// The host that it has been asked to take for its parent.
    pub referral: Option<HostId>,
    /// Every expected host is present.
    pub satisfied: bool,
}

#[derive(Default)]
pub(crate) struct Dialer {
    candidates: BTreeMap<SocketAddr, Candidate>,
    last_dial: Option<Instant>,
    alone_since: Option<Instant>,
    deadline: Option<Instant>,
}

/// `None` unless the address is link-local.
fn zone_of(address: SocketAddr) -> Option<u32> {
    match address {
        SocketAddr::V6(v6) if v6.ip().is_unicast_link_local() => Some(v6.scope_id()),
        _ => None,
    }
}

impl Candidate {
    fn is_dormant(&self) -> bool {
        !self.configured && self.failures >= DORMANT_AFTER_FAILURES
    }
}

impl Dialer {
    /// Replaces the addresses that the user gave.
    pub fn configure(&mut self, addresses: &[SocketAddr]) {
        let addresses: BTreeSet<_> = addresses.iter().collect();
        for (address, candidate) in &mut self.candidates {
            candidate.configured = addresses.contains(address);
        }
        for &address in addresses {
            if !address.ip().is_unspecified() {
                self.candidates.entry(address).or_default().configured = true;
            }
        }
    }

    /// Notes an address, and who is there if that is known.
    pub fn learn(&mut self, address: SocketAddr, host: Option<HostId>) {
        if let Some(candidate) = self.candidate(address)
            && host.is_some()
            && candidate.host != host
        {
            (candidate.host, candidate.failures, candidate.retry_at) = (host, 0, None);
        }
    }

    pub fn heard(&mut self, address: SocketAddr, host: HostId) {
        // Only what is heard tells the zone of a link-local address.
        if zone_of(address).is_some() {
            self.candidate(address);
        }
        if let Some(candidate) = self.candidates.get_mut(&address) {
            candidate.heard = true;
            self.learn(address, Some(host));
        }
    }

    /// Forgets the failures to dial hosts that have come back within reach.
    pub fn hurry(&mut self, is_back: impl Fn(HostId) -> bool) {
        for candidate in self.candidates.values_mut().filter(|c| c.host.is_some_and(&is_back)) {
            (candidate.heard, candidate.failures, candidate.retry_at) = (true, 0, None);
        }
    }

    /// Ends a dial. `answered_by` is `None` if it failed.
    pub fn dialed(&mut self, now: Instant, address: SocketAddr, answered_by: Option<HostId>) {
        let dormant = self.candidates.values().filter(|c| c.is_dormant()).count() as u32;
        let Some(candidate) = self.candidates.get_mut(&address) else { return };
        candidate.dialing = false;
        candidate.host = answered_by.or(candidate.host);
        candidate.heard &= answered_by.is_some();
        candidate.failures =
            if answered_by.is_some() { 0 } else { candidate.failures.saturating_add(1) };
        let least = if candidate.is_dormant() { DORMANT_STAGGER * dormant } else { Duration::ZERO };
        candidate.retry_at = Some(now + RETRY.delay(candidate.failures).max(least));
    }

    /// The next address to dial, if one is due.
    pub fn step(&mut self, now: Instant, cluster: &Situation) -> Option<SocketAddr> {
        let is_leader = cluster.leader == cluster.me;
        let stagger =
            if is_leader { STAGGER } else { STAGGER_PER_MEMBER * cluster.member_count as u32 };
        let is_promising = self.candidates.values().any(|c| c.dialing && c.heard);
        let least = if is_promising { BUSY_HOST } else { self.pause_for_crowd() };
        let next_turn = self.last_dial.map_or(now, |last| last + stagger.max(least));
        self.alone_since = (cluster.member_count <= 1).then(|| self.alone_since.unwrap_or(now));
        let may_reach_leader = is_leader
            || self.candidates.values().any(|c| c.host == Some(cluster.leader) && c.failures == 0);
        let (due, _, _, address) = (self.candidates.iter())
            .filter(|(_, candidate)| !candidate.dialing)
            .filter_map(|(&address, candidate)| {
                let turn = match candidate.host {
                    Some(host) if host == cluster.me => {
                        let since = self.alone_since.filter(|_| candidate.configured)?;
                        since.max(candidate.retry_at.unwrap_or(since)) + OWN_ADDRESS_RECHECK
                    }
                    Some(host) if (cluster.linked)(host) => return None,
                    Some(host) if host == cluster.leader || Some(host) == cluster.referral => now,
                    Some(host) if (cluster.doubted)(host) => next_turn,
                    Some(host) if !may_reach_leader && (cluster.spare)(host) => next_turn,
                    Some(host) if (cluster.members)(host) => return None,
                    _ if cluster.satisfied => return None,
                    _ => next_turn,
                };
                let due = candidate.retry_at.map_or(turn, |retry| retry.max(turn)).max(now);
                Some((due, !candidate.heard, candidate.failures, address))
            })
            .min()
            .or_else(|| {
                self.deadline = None;
                None
            })?;
        self.deadline = Some(due);
        if due > now {
            return None;
        }
        self.last_dial = Some(now);
        self.candidates.get_mut(&address)?.dialing = true;
        Some(address)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.deadline
    }

    fn pause_for_crowd(&self) -> Duration {
        if self.candidates.values().any(|candidate| candidate.failures > 0) {
            return STAGGER;
        }
        let staggers = (self.candidates.len() / ADDRESSES_PER_STAGGER).max(1);
        BUSY_HOST.min(STAGGER * staggers as u32)
    }

    fn candidate(&mut self, mut address: SocketAddr) -> Option<&mut Candidate> {
        // Zones mean nothing to other hosts, so the addresses that those tell of have none.
        if zone_of(address) == Some(0) {
            let is_same =
                |known: &SocketAddr| (known.ip(), known.port()) == (address.ip(), address.port());
            address = self.candidates.keys().copied().find(is_same)?;
        }
        if address.ip().is_unspecified() {
            return None;
        }
        if self.candidates.len() >= MAX_ADDRESSES && !self.candidates.contains_key(&address) {
            let failed = self.candidates.iter().filter(|(_, c)| !c.configured && c.failures > 0);
            let (&worst, _) = failed.max_by_key(|(_, candidate)| candidate.failures)?;
            self.candidates.remove(&worst);
        }
        Some(self.candidates.entry(address).or_default())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn address(host: u8) -> SocketAddr {
        ([127, 0, 0, host], 7400).into()
    }

    fn situation(leader: u64, members: &dyn Fn(HostId) -> bool) -> Situation<'_> {
        let (me, leader) = (HostId(9), HostId(leader));
        let (linked, doubted) = (&|_| false, &|_| false);
        Situation {
            spare: &|_| false,
            me,
            members,
            member_count: 3,
            linked,
            doubted,
            leader,
            referral: None,
            satisfied: false,
        }
    }

    #[test]
    fn a_lone_host_tries_the_lowest_address_then_one_that_it_hears() {
        let (mut dialer, now) = (Dialer::default(), Instant::now());
        let alone = situation(9, &|_| false);
        dialer.configure(&[address(3), address(1), address(2)]);
        assert_eq!(dialer.step(now, &alone), Some(address(1)));
        assert_eq!(dialer.step(now, &alone), None);
        dialer.heard(address(3), HostId(3));
        let later = dialer.deadline().unwrap();
        assert_eq!(dialer.step(later, &alone), Some(address(3)));
        assert_eq!(dialer.step(later, &alone), None);
        assert_eq!(dialer.deadline(), Some(later + BUSY_HOST));
    }

    #[test]
    fn a_crowd_waits_longer_for_the_lowest_address_until_a_dial_has_failed() {
        let (mut dialer, now) = (Dialer::default(), Instant::now());
        let alone = situation(9, &|_| false);
        dialer.configure(&Vec::from_iter((1..=64).map(address)));
        assert_eq!(dialer.step(now, &alone), Some(address(1)));
        assert_eq!(dialer.step(now + STAGGER, &alone), None);
        assert_eq!(dialer.deadline(), Some(now + BUSY_HOST));

        dialer.dialed(now + STAGGER, address(1), None);
        assert_eq!(dialer.step(now + STAGGER, &alone), Some(address(2)));
    }

    #[test]
    fn of_the_members_only_the_leader_is_dialled() {
        let (mut dialer, now) = (Dialer::default(), Instant::now());
        let joined = situation(2, &|_| true);
        (1..=3).for_each(|host| dialer.learn(address(host), Some(HostId(host.into()))));
        assert_eq!(dialer.step(now, &joined), Some(address(2)));
        assert_eq!(dialer.step(now, &joined), None);
        assert_eq!(dialer.deadline(), None);
    }

    /// Fails every dial for `span`, and returns the addresses dialled.
    fn fail_for(dialer: &mut Dialer, now: &mut Instant, span: Duration) -> Vec<SocketAddr> {
        let (alone, end) = (Situation { member_count: 1, ..situation(9, &|_| false) }, *now + span);
        let mut dialled = Vec::new();
        while *now < end {
            match dialer.step(*now, &alone) {
                Some(address) => {
                    dialer.dialed(*now, address, None);
                    dialled.push(address);
                }
                None => *now = dialer.deadline().unwrap_or(end).min(end),
            }
        }
        dialled
    }

    const HOUR: Duration = Duration::from_secs(3600);

    #[test]
    fn a_discovered_address_is_still_dialled_after_an_hour_of_failures() {
        let (mut dialer, mut now) = (Dialer::default(), Instant::now());
        dialer.learn(address(1), None);
        fail_for(&mut dialer, &mut now, HOUR);
        assert_eq!(fail_for(&mut dialer, &mut now, Duration::from_secs(20)), [address(1)]);
    }

    #[test]
    fn many_dead_addresses_share_one_slow_rate_of_dials() {
        let (mut dialer, mut now) = (Dialer::default(), Instant::now());
        (1..=50).for_each(|host| dialer.learn(address(host), None));
        fail_for(&mut dialer, &mut now, HOUR);
        let dialled = fail_for(&mut dialer, &mut now, 100 * DORMANT_STAGGER);
        assert_eq!(dialled.len(), 100);
        assert_eq!(BTreeSet::from_iter(dialled).len(), 50);
    }

    #[test]
    fn a_table_full_of_dead_addresses_makes_room_for_new_ones() {
        let (mut dialer, now) = (Dialer::default(), Instant::now());
        for port in 0..MAX_ADDRESSES as u16 {
            let dead = SocketAddr::new(address(1).ip(), port);
            dialer.learn(dead, None);
            dialer.dialed(now, dead, None);
        }
        dialer.learn(address(2), None);
        assert_eq!(dialer.candidates.len(), MAX_ADDRESSES);
        dialer.configure(&[address(3)]);
        let alone = situation(9, &|_| false);
        assert_eq!(dialer.step(now, &alone), Some(address(2)));
        assert_eq!(dialer.step(now + STAGGER, &alone), Some(address(3)));
    }

    #[test]
    fn a_peer_that_was_this_host_is_dialled_again_only_by_a_host_left_alone() {
        let (mut dialer, mut now) = (Dialer::default(), Instant::now());
        dialer.configure(&[address(1)]);
        dialer.learn(address(1), Some(HostId(9)));
        assert_eq!(dialer.step(now, &situation(9, &|_| true)), None);
        assert_eq!(dialer.deadline(), None);
        assert_eq!(fail_for(&mut dialer, &mut now, OWN_ADDRESS_RECHECK), []);
        assert_eq!(fail_for(&mut dialer, &mut now, OWN_ADDRESS_RECHECK), [address(1)]);
    }
}
