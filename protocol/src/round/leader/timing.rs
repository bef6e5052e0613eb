//! Decides when a round is worth starting. A short wait lets one coded packet serve more hosts,
//! but no host may hold the others up for long.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use super::Members;
use crate::HostId;
use crate::backoff::Backoff;
use crate::round::verdict::{all_reach_leader, common_catalogue};
use crate::wire::{Member, Transport};

/// Rounds that a host receives at once: one on the wire, and one ready behind it.
const PIPELINE: usize = 2;
/// For hosts to finish scanning and to agree on the catalogue: before the first round, and later.
const FIRST_AGREEMENT: Duration = Duration::from_secs(5);
const AGREEMENT: Duration = Duration::from_millis(700);
const EXPRESS_AGREEMENT: Duration = Duration::from_millis(300);
/// For group probes to get through, after a host joins.
const PROBING: Duration = Duration::from_millis(600);
/// For the first of them, where there is a group at all.
const FIRST_PROBES: Duration = Duration::from_millis(200);
/// For hosts to reach the leader directly, which shows that the network routes.
const DIALING: Duration = Duration::from_millis(1200);
/// A host that has waited this long for slower ones gets a round without them.
const STARVATION: Duration = Duration::from_millis(500);
const REPORT_LAG: Duration = Duration::from_millis(20);
const RETRY: Backoff = Backoff::new(Duration::from_millis(25), Duration::from_millis(3200));

pub(super) struct Timing {
    known: BTreeSet<HostId>,
    last_join: Instant,
    hungry_since: Option<Instant>,
    wanted_first_since: Option<Instant>,
    starving_since: Option<Instant>,
    /// The hosts that were too busy for the last round.
    left_out: BTreeSet<HostId>,
    has_begun: bool,
    not_before: Instant,
    failures: u32,
    deadline: Option<Instant>,
}

impl Timing {
    pub fn new(now: Instant) -> Self {
        Self {
            known: BTreeSet::new(),
            last_join: now,
            hungry_since: None,
            wanted_first_since: None,
            starving_since: None,
            left_out: BTreeSet::new(),
            has_begun: false,
            not_before: now,
            failures: 0,
            deadline: None,
        }
    }

    pub fn observe(&mut self, now: Instant, members: &Members) {
        if !members.keys().eq(&self.known) {
            if members.keys().any(|host| !self.known.contains(host)) {
                self.last_join = now;
            }
            self.known = members.keys().copied().collect();
        }
        if members.values().all(|member| !member.hungry) {
            (self.hungry_since, self.starving_since) = (None, None);
        }
        self.deadline = None;
    }

    pub fn back_off(&mut self, now: Instant) {
        self.not_before = now + RETRY.delay(self.failures);
        self.failures += 1;
    }

    /// Delays the next round after one in which nobody wanted anything: the reports that called
    /// those hosts hungry were stale, and newer ones are on the way.
    pub fn await_reports(&mut self, now: Instant) {
        self.not_before = now + REPORT_LAG;
    }

    pub fn succeed(&mut self) {
        self.failures = 0;
    }

    /// While some host has yet to report the others in its reach: until when that is waited for.
    pub fn first_probes_until(&self, members: &Members) -> Option<Instant> {
        let others = members.len().saturating_sub(1);
        let is_probing =
            |m: &&Member| m.reach_count(others) < others && m.transport() != Transport::Quic;
        members.values().any(is_probing).then_some(self.last_join + FIRST_PROBES)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.deadline
    }

    /// If a round should start now, the hosts that are too busy to receive in it. `loads` has the
    /// rounds that each host receives, and leaves out hosts that are not to be waited for.
    pub fn permits_round(
        &mut self,
        now: Instant,
        members: &Members,
        loads: &BTreeMap<HostId, usize>,
    ) -> Option<BTreeSet<HostId>> {
        let hungry = || loads.iter().filter(|(host, _)| members[host].hungry);
        let lightest = *hungry().map(|(_, load)| load).min()?;
        let busy: BTreeSet<HostId> =
            loads.iter().filter(|(_, load)| **load >= PIPELINE).map(|(host, _)| *host).collect();
        let hungry_since = *self.hungry_since.get_or_insert(now);
        self.starving_since = (lightest == 0).then(|| self.starving_since.unwrap_or(now));

        let mut start = self.not_before;
        if !busy.is_empty() {
            let wait = if busy.is_subset(&self.left_out) { Duration::ZERO } else { STARVATION };
            // In a mesh a busy host may be a relay, which must decode every round, so no round
            // starts without it.
            start = start.max(self.starving_since.filter(|_| all_reach_leader(members))? + wait);
        }
        let mut awake = members.clone();
        awake.retain(|host, _| loads.contains_key(host));
        let agreement = if self.has_begun { AGREEMENT } else { FIRST_AGREEMENT };
        if !self.is_time(now, members, awake, start, hungry_since + agreement) {
            return None;
        }
        (self.has_begun, self.starving_since, self.left_out) = (true, None, busy.clone());
        Some(busy)
    }

    /// An express round starts however busy the hosts are.
    pub fn permits_express(&mut self, now: Instant, members: &Members, is_wanted: bool) -> bool {
        self.wanted_first_since = is_wanted.then(|| self.wanted_first_since.unwrap_or(now));
        let Some(since) = self.wanted_first_since else { return false };
        let agreement = if self.has_begun { EXPRESS_AGREEMENT } else { FIRST_AGREEMENT };
        let is_time =
            self.is_time(now, members, members.clone(), self.not_before, since + agreement);
        self.has_begun |= is_time;
        is_time
    }

    /// Waits for `start`, for probes, and until `agreement_ends` for the hosts that are `awake` to agree.
    fn is_time(
        &mut self,
        now: Instant,
        members: &Members,
        mut awake: Members,
        mut start: Instant,
        agreement_ends: Instant,
    ) -> bool {
        awake.retain(|_, member| !member.stalled && !member.shares_scan());
        if common_catalogue(&awake).is_none() {
            start = start.max(agreement_ends);
        }
        let others = members.len() - 1;
        let least_reach =
            members.values().map(|member| member.reach_count(others)).min().unwrap_or(0);
        if least_reach < others {
            if members.values().any(|member| member.transport() != Transport::Quic) {
                start = start.max(self.last_join + PROBING);
            }
            if !all_reach_leader(members) && least_reach == 0 {
                start = start.max(self.last_join + DIALING);
            }
        }
        if now < start {
            self.deadline = self.deadline.into_iter().chain([start]).min();
        }
        now >= start
    }
}
