//! How a node with a quorum ends, without stranding a host that has not heard the verdict.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::{Action, Node, Outcome};
use crate::HostId;
use crate::attachment::Attachment;
use crate::limits::MAX_ADVERT_BYTES;
use crate::wire::{Bulletin, Member, frame};

/// How long a host that is ending waits for the hosts of its subtree to confirm the verdict.
const CONFIRMATION_TIMEOUT: Duration = Duration::from_secs(2);
/// The same where the leader ends too. A host that is cut off can time out, and find a neighbour.
const CLOSING_TIMEOUT: Duration = Duration::from_secs(15);

pub(super) struct Ending {
    outcome: Outcome,
    pub serial: u64,
    began: Instant,
    timeout: Duration,
    /// On the leader: the hosts that have yet to confirm, even if they have dropped out of the tree.
    unconfirmed: BTreeSet<HostId>,
    /// Neighbours that have the verdict, or were sent it. `None` if there is no verdict.
    informed: Option<BTreeSet<HostId>>,
}

impl Ending {
    pub fn at_once(now: Instant, outcome: Outcome) -> Self {
        Self {
            outcome,
            serial: 0,
            began: now,
            timeout: Duration::ZERO,
            unconfirmed: BTreeSet::new(),
            informed: None,
        }
    }

    /// What was sent on a link that went down may be lost.
    pub fn forget_informed(&mut self, host: HostId) {
        self.informed.iter_mut().for_each(|informed| _ = informed.remove(&host));
    }

    pub fn deadline(&self, now: Instant) -> Instant {
        let is_early = now < self.began + CONFIRMATION_TIMEOUT;
        self.began + if is_early { self.timeout.min(CONFIRMATION_TIMEOUT) } else { self.timeout }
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
        let (serial, began, timeout) = (verdict.serial, self.now, CONFIRMATION_TIMEOUT);
        let unconfirmed =
            self.tree.members().keys().copied().filter(|_| bulletin.leader == self.me.0).collect();
        let informed = Some(from.into_iter().chain([HostId(bulletin.leader)]).collect());
        if self.leader_state.is_some() {
            // Hosts leave the tree as they end, but the view must still show who was incomplete.
            self.overview = self.tree.members().values().cloned().collect();
        }
        self.ending = Some(Ending { outcome, serial, began, timeout, unconfirmed, informed });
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

    /// Takes the attachment of a bulletin that came after the verdict.
    pub(super) fn heed_dismissal(&mut self, attachment: Bytes) {
        let closing =
            Attachment::parse(attachment.clone()).ok().and_then(|attachment| attachment.closing);
        if closing.is_some_and(|closing| closing.is_dismissed)
            && attachment.len() <= MAX_ADVERT_BYTES
        {
            self.tree.set_bulletin_attachment(attachment);
        }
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
        let mut attachment = self.bulletin_attachment();
        let closing = attachment.closing.filter(|_| ending.informed.is_some());
        if closing.is_some() {
            ending.timeout = CLOSING_TIMEOUT;
        }
        let is_overdue = self.now >= ending.began + CONFIRMATION_TIMEOUT;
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
        let below = self.tree.members();
        ending.unconfirmed.retain(|host| !below.get(host).is_some_and(has_seen));
        let has_parent =
            self.election.parent().is_some_and(|parent| self.election.is_neighbour(parent));
        let is_confirmed = below.values().all(has_seen);
        let is_done = match closing {
            Some(closing) if closing.lingers => {
                closing.is_dismissed
                    || (is_confirmed && !has_parent && ending.unconfirmed.is_empty())
            }
            _ => is_confirmed,
        };
        if is_done || self.now >= ending.began + ending.timeout {
            if let Some(closing) = attachment.closing.as_mut().filter(|closing| closing.lingers) {
                closing.is_dismissed = true;
                self.tree.set_bulletin_attachment(attachment.to_bytes());
                self.flush_tree();
            }
            self.has_finished = true;
            self.act(Action::Finish(ending.outcome.clone()));
        }
        self.ending = Some(ending);
    }
}
