//! How a node with a quorum ends, without stranding a host that has not heard the verdict.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::{Action, Node, Outcome};
use crate::HostId;
use crate::wire::{Bulletin, Member, frame};

/// How long a host that is ending waits for the hosts of its subtree to confirm the verdict.
const CONFIRMATION_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) struct Ending {
    outcome: Outcome,
    pub serial: u64,
    pub deadline: Instant,
    /// Neighbours that have the verdict, or were sent it. `None` if there is no verdict.
    informed: Option<BTreeSet<HostId>>,
}

impl Ending {
    pub fn refused(now: Instant) -> Self {
        Self { outcome: Outcome::ClusterFull, serial: 0, deadline: now, informed: None }
    }
}

impl Node {
    /// Begins to end if the bulletin's verdict is about enough hosts, and is true of this one.
    ///
    /// The second check matters for a host that has just rejoined: the first bulletin that it
    /// gets may hold a verdict that was reached without it.
    pub(super) fn consider_ending(&mut self, bulletin: &Bulletin, from: Option<HostId>) {
        let may_end = self.ending.is_none() && self.dry_run.is_none();
        let Some(verdict) = bulletin.verdict.as_ref().filter(|_| may_end) else {
            return;
        };
        let is_true_here = Some(verdict.catalogue) == self.catalogue.root()
            && (self.folder.is_some_and(|folder| folder.complete)
                || verdict.incomplete.contains(&self.config.card.name));
        if !is_true_here || self.config.quorum.is_none_or(|quorum| verdict.hosts < quorum) {
            return;
        }
        let outcome = match &verdict.incomplete[..] {
            [] => Outcome::Identical,
            names => Outcome::Incomplete(names.to_vec()),
        };
        let (serial, deadline) = (verdict.serial, self.now + CONFIRMATION_TIMEOUT);
        let informed = Some(from.into_iter().chain([HostId(bulletin.leader)]).collect());
        if self.leader_state.is_some() {
            // Hosts leave the tree as they end, but the view must still show who was incomplete.
            self.overview = self.tree.members().values().cloned().collect();
        }
        self.ending = Some(Ending { outcome, serial, deadline, informed });
        if !bulletin.final_roster.is_empty() {
            self.tree
                .set_roster(bulletin.final_roster.iter().map(|c| (c.host(), c.clone())).collect());
        }
        // A child that is switching to another parent ignores this host's roster messages, so a
        // relay puts the roster in the bulletin.
        let is_relay = self.election.parent().is_some();
        self.tree.set_bulletin(if is_relay {
            self.with_roster(bulletin)
        } else {
            bulletin.clone()
        });
        self.needs_step = true;
    }

    fn with_roster(&self, bulletin: &Bulletin) -> Bulletin {
        Bulletin {
            final_roster: self.tree.roster().values().cloned().collect(),
            ..bulletin.clone()
        }
    }

    /// Spreads the verdict, and finishes once the subtree has confirmed it or time is up.
    ///
    /// The tree misses a host that is between two parents, so neighbours outside this host's
    /// subtree are sent the verdict directly.
    pub(super) fn step_ending(&mut self) {
        self.flush_tree();
        let Some(mut ending) = self.ending.take() else { return };
        let has_seen = |member: &Member| member.seen_verdict == ending.serial;
        let is_overdue = self.now >= ending.deadline;
        if let Some(informed) = &mut ending.informed {
            let below = self.tree.members();
            informed.extend(self.election.children());
            informed.extend(below.iter().filter(|(_, m)| has_seen(m)).map(|(&host, _)| host));
            let is_due = |host: &HostId| is_overdue || !below.contains_key(host);
            let rest: Vec<_> =
                self.election.neighbours().filter(is_due).filter(|&h| informed.insert(h)).collect();
            for host in rest {
                self.send(host, frame::Body::Bulletin(self.with_roster(self.tree.bulletin())));
            }
        }
        if is_overdue || self.tree.members().values().all(has_seen) {
            self.has_finished = true;
            self.act(Action::Finish(ending.outcome.clone()));
        }
        self.ending = Some(ending);
    }
}
