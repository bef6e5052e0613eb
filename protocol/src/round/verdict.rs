//! Decides when the cluster has done all that it can.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use crate::HostId;
use crate::wire::{Member, Verdict};

/// How long hosts must stay unable to finish before the leader declares them incomplete. It is
/// longer than the pauses before their first retries.
const STUCK_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Default)]
pub(super) struct VerdictTracker {
    verdict: Option<Verdict>,
    serial: u64,
    stuck_at: Option<Instant>,
    known_hosts: Vec<HostId>,
}

impl VerdictTracker {
    pub fn new(serial: u64) -> Self {
        Self { serial, ..Self::default() }
    }

    pub fn step(
        &mut self,
        now: Instant,
        members: &BTreeMap<HostId, &Member>,
        is_idle: bool,
    ) -> Option<Verdict> {
        if !members.keys().eq(&self.known_hosts) {
            // A newcomer may hold what the others lack, and they have yet to hear of it.
            (self.known_hosts, self.stuck_at) = (members.keys().copied().collect(), None);
        }
        let resting = is_idle && members.values().all(|m| !m.hungry && !m.committing && !m.stalled);
        let catalogue = common_catalogue(members).filter(|_| resting);
        let incomplete: Vec<String> =
            members.values().filter(|m| !m.complete).map(|m| m.name().to_owned()).collect();
        let is_stuck = catalogue.is_some() && !incomplete.is_empty();
        self.stuck_at = is_stuck.then(|| self.stuck_at.unwrap_or(now + STUCK_TIMEOUT));
        let verdict =
            catalogue.filter(|_| self.stuck_at.is_none_or(|at| now >= at)).map(|catalogue| {
                Verdict { serial: self.serial, hosts: count_hosts(members), catalogue, incomplete }
            });
        if verdict != self.verdict {
            self.serial = self.serial.wrapping_add(1);
            self.verdict = verdict.map(|verdict| Verdict { serial: self.serial, ..verdict });
        }
        self.verdict.clone()
    }

    /// While some hosts cannot finish: the time at which the verdict says so.
    pub fn stuck_at(&self) -> Option<Instant> {
        self.stuck_at
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.stuck_at.filter(|_| self.verdict.is_none())
    }
}

/// The fingerprint that all members have, if they all have scanned and agree.
pub(crate) fn common_catalogue(members: &BTreeMap<HostId, &Member>) -> Option<u64> {
    let first = members.values().next()?.catalogue?;
    members.values().all(|member| member.catalogue == Some(first)).then_some(first)
}

/// Whether every member has a link of its own to the leader. In a mesh some do not.
pub(crate) fn all_reach_leader(members: &BTreeMap<HostId, &Member>) -> bool {
    members.values().all(|member| member.is_linked_to_leader())
}

/// Counts by address and name, so that a restarted host counts once while its old id lingers.
pub(crate) fn count_hosts(members: &BTreeMap<HostId, &Member>) -> u32 {
    let cards = members.values().filter_map(|member| member.card.as_ref());
    cards.map(|card| (&card.address, &card.name)).collect::<BTreeSet<_>>().len() as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hosts_that_were_stuck_apart_get_time_to_help_each_other() {
        let (mut tracker, now) = (VerdictTracker::new(0), Instant::now());
        let stuck = Member { catalogue: Some(1), ..Member::default() };
        let mut gives_up = |waits, hosts| {
            let members = (0..hosts).map(|host| (HostId(host), &stuck)).collect();
            tracker.step(now + STUCK_TIMEOUT * waits, &members, true).is_some()
        };
        let verdicts = [gives_up(0, 1), gives_up(1, 1), gives_up(2, 2), gives_up(3, 2)];
        assert_eq!(verdicts, [false, true, false, true]);
    }
}
