//! How a sync ends although a host is cut off at the last moment.
//!
//! Hosts end well only on knowledge that each of the quorum has held the whole folder. The leader
//! remembers that of hosts that are gone, and tells the last incomplete host that it is the last.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::{Ending, Node, Outcome};
use crate::HostId;
use crate::attachment::Closing;
use crate::round::{all_reach_leader, common_catalogue, count_hosts};
use crate::wire::{Card, Member, Verdict};

/// How long hosts that are cut off are waited for, so that all can end together.
const GRACE: Duration = Duration::from_secs(30);

/// The quorum, when it last had one catalogue.
struct Roll {
    root: u64,
    hosts: u32,
    is_complete: BTreeMap<HostId, bool>,
}

/// The leader's side.
pub(super) struct RollCall {
    quorum: u32,
    roll: Option<Roll>,
    short_since: Option<Instant>,
}

impl RollCall {
    pub fn new(quorum: u32) -> Self {
        Self { quorum, roll: None, short_since: None }
    }

    /// Adds to a good verdict the hosts that left complete, once they have been waited for.
    pub fn step(
        &mut self,
        now: Instant,
        members: &BTreeMap<HostId, &Member>,
        verdict: Option<&mut Verdict>,
    ) {
        let hosts = count_hosts(members);
        if hosts >= self.quorum {
            let is_complete =
                || members.iter().map(|(&host, member)| (host, member.complete)).collect();
            self.roll = common_catalogue(members).map(|root| Roll {
                root,
                hosts,
                is_complete: is_complete(),
            });
            return self.short_since = None;
        }
        let is_over = now >= *self.short_since.get_or_insert(now) + GRACE;
        if let (Some(roll), Some(verdict), true) = (&self.roll, verdict, is_over)
            && verdict.catalogue == roll.root
            && verdict.incomplete.is_empty()
            && roll.is_complete.iter().all(|(host, was)| *was || members.contains_key(host))
        {
            // Hosts have confirmed the verdict without these, so it needs another serial.
            (verdict.hosts, verdict.serial) = (roll.hosts, !verdict.serial);
        }
    }

    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        self.roll.as_ref().and(self.short_since).map(|since| since + GRACE).filter(|&end| now < end)
    }

    pub fn closing(&self, members: &BTreeMap<HostId, &Member>) -> Option<Closing> {
        let is_all_under_way =
            self.short_since.is_none() && members.values().all(|member| !member.hungry);
        let roll = self.roll.as_ref().filter(|_| is_all_under_way)?;
        let mut left =
            members.iter().filter(|(_, member)| !member.complete).map(|(host, _)| host.0);
        let (first, are_several_left) = (left.next(), left.next().is_some());
        Some(Closing {
            root: roll.root,
            hosts: roll.hosts,
            last: first.filter(|_| !are_several_left),
            are_several_left,
            lingers: !all_reach_leader(members),
            is_dismissed: false,
        })
    }
}

/// What a host knows of the close, in case it hears no more.
pub(super) struct Stranding {
    root: u64,
    roster: BTreeMap<HostId, Card>,
    /// This host took part in the last rounds as a receiver.
    was_incomplete: bool,
    are_others_complete: bool,
    short_since: Option<Instant>,
}

impl Node {
    pub(super) fn step_stranding(&mut self) {
        let Some(quorum) =
            self.config.quorum.filter(|_| self.ending.is_none() && self.dry_run.is_none())
        else {
            return;
        };
        let (root, has_quorum) = (self.catalogue.root(), self.has_quorum());
        self.stranding.take_if(|stranding| Some(stranding.root) != root);
        let closing = self.bulletin().and_then(|_| self.bulletin_attachment().closing);
        if let Some(closing) = closing
            .filter(|closing| Some(closing.root) == root && closing.hosts >= quorum && has_quorum)
        {
            let stranding = self.stranding.get_or_insert_with(|| Stranding {
                root: closing.root,
                roster: self.tree.roster().clone(),
                was_incomplete: self.folder.is_some_and(|folder| !folder.complete),
                are_others_complete: false,
                short_since: None,
            });
            stranding.are_others_complete =
                !closing.are_several_left && closing.last.is_none_or(|last| last == self.me.0);
        }
        if let Some(stranding) = &mut self.stranding {
            stranding.short_since =
                (!has_quorum).then(|| stranding.short_since.unwrap_or(self.now));
        }
        if self.stranding_deadline().is_some_and(|end| self.now >= end)
            && let Some(stranding) = self.stranding.take()
        {
            self.tree.set_roster(stranding.roster);
            (self.ending, self.needs_step) =
                (Some(Ending::at_once(self.now, Outcome::Identical)), true);
        }
    }

    fn stranded_while_complete(&self) -> Option<(&Stranding, Instant)> {
        let stranding = self
            .stranding
            .as_ref()
            .filter(|_| self.folder.is_some_and(|folder| folder.complete))?;
        Some((stranding, stranding.short_since? + GRACE))
    }

    pub(super) fn stranding_deadline(&self) -> Option<Instant> {
        self.stranded_while_complete()
            .filter(|(stranding, _)| stranding.are_others_complete)
            .map(|(_, end)| end)
    }

    /// Whether this host became complete in the last rounds, and has long been cut off from most
    /// hosts without learning that they did. They have probably ended without it.
    pub fn is_stranded(&self, now: Instant) -> bool {
        self.stranded_while_complete().is_some_and(|(stranding, end)| {
            let is_minority = 2 * self.tree.roster().len() < stranding.roster.len();
            now >= end && is_minority && stranding.was_incomplete && !stranding.are_others_complete
        })
    }
}
