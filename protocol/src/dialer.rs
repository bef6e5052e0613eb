//! Decides whom to dial.
//!
//! Dialling every peer would cost handshakes by the square of the hosts. Instead all hosts try the
//! lowest address first, which is also the likely leader, and then keep a link to the leader.
//! Other addresses are tried only while their hosts are missing from the roster.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use crate::HostId;
use crate::limits::MAX_HOSTS;

const MAX_ADDRESSES: usize = 4 * MAX_HOSTS;
/// The pause between dials of a host that is alone, and of a leader.
const STAGGER: Duration = Duration::from_millis(200);
/// The pause while a host that is known to be alive has not answered. It is busy, probably with
/// everyone else's handshakes, and more dials would only add to the load.
const BUSY_HOST: Duration = Duration::from_secs(2);
/// Followers pause this long for each member, so the cluster as a whole dials at a fixed rate.
const STAGGER_PER_MEMBER: Duration = Duration::from_millis(100);
const FIRST_RETRY: Duration = Duration::from_millis(250);
const LAST_RETRY: Duration = Duration::from_secs(20);
/// Failures after which an address that the user did not give is dropped.
const MAX_LEARNED_FAILURES: u32 = 30;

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
    deadline: Option<Instant>,
}

impl Dialer {
    /// Replaces the addresses that the user gave.
    pub fn configure(&mut self, addresses: &[SocketAddr]) {
        let addresses: BTreeSet<_> = addresses.iter().collect();
        for (address, candidate) in &mut self.candidates {
            candidate.configured = addresses.contains(address);
        }
        for &address in addresses {
            if let Some(candidate) = self.candidate(address) {
                candidate.configured = true;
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
        let Some(candidate) = self.candidates.get_mut(&address) else { return };
        candidate.dialing = false;
        candidate.host = answered_by.or(candidate.host);
        candidate.heard &= answered_by.is_some();
        candidate.failures = if answered_by.is_some() { 0 } else { candidate.failures + 1 };
        let pause = FIRST_RETRY * (1 << candidate.failures.min(8));
        candidate.retry_at = Some(now + pause.min(LAST_RETRY));
        if !candidate.configured && candidate.failures >= MAX_LEARNED_FAILURES {
            self.candidates.remove(&address);
        }
    }

    /// The next address to dial, if one is due.
    pub fn step(&mut self, now: Instant, cluster: &Situation) -> Option<SocketAddr> {
        let is_leader = cluster.leader == cluster.me;
        let stagger =
            if is_leader { STAGGER } else { STAGGER_PER_MEMBER * cluster.member_count as u32 };
        let is_promising = self.candidates.values().any(|c| c.dialing && c.heard);
        let least = if is_promising { BUSY_HOST } else { STAGGER };
        let next_turn = self.last_dial.map_or(now, |last| last + stagger.max(least));
        let (due, _, _, address) = (self.candidates.iter())
            .filter(|(_, candidate)| !candidate.dialing)
            .filter_map(|(&address, candidate)| {
                let turn = match candidate.host {
                    Some(host) if host == cluster.me || (cluster.linked)(host) => return None,
                    Some(host) if host == cluster.leader || Some(host) == cluster.referral => now,
                    Some(host) if (cluster.doubted)(host) => next_turn,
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

    fn candidate(&mut self, address: SocketAddr) -> Option<&mut Candidate> {
        let fits = self.candidates.len() < MAX_ADDRESSES || self.candidates.contains_key(&address);
        let usable = fits && !address.ip().is_unspecified();
        usable.then(|| self.candidates.entry(address).or_default())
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
    fn of_the_members_only_the_leader_is_dialled() {
        let (mut dialer, now) = (Dialer::default(), Instant::now());
        let joined = situation(2, &|_| true);
        (1..=3).for_each(|host| dialer.learn(address(host), Some(HostId(host.into()))));
        assert_eq!(dialer.step(now, &joined), Some(address(2)));
        assert_eq!(dialer.step(now, &joined), None);
        assert_eq!(dialer.deadline(), None);
    }
}
