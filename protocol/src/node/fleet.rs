//! What hosts tell each other of their roles and releases, and how far each has followed this one.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::{Node, Task};
use crate::attachment::Profile;
use crate::folder::{FolderProfile, PackRequest, Role};
use crate::wire::{Card, Member};

/// A host at an older root is known again once it moves on.
const MAX_ROOTS: usize = 4096;
const MAX_RELEASE_BYTES: usize = 255;
/// How long one call of [`Node::watch_closely`] lasts.
const CLOSE_WATCH: Duration = Duration::from_secs(2);

/// What is known here of one host of the cluster.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct HostReport {
    /// Who it is.
    pub card: Card,
    /// Its role. A host of release 1 is a peer.
    pub role: Role,
    /// The name of its current release. Empty if it has none.
    pub release: Bytes,
    /// It is a source, and has not taken some changes.
    pub has_disputes: bool,
    /// It only looks at what it would change.
    pub is_dry_run: bool,
    /// The [serial](Node::catalogue_serial) that this host's catalogue had when it was that host's.
    pub merged: Option<u64>,
    /// The same, if that host has also applied it.
    pub applied: Option<u64>,
}

#[derive(Default)]
pub(super) struct Fleet {
    profile: FolderProfile,
    next_profile: Option<FolderProfile>,
    /// This host's latest roots, numbered in order.
    serials: BTreeMap<u64, u64>,
    roots: VecDeque<u64>,
    serial: u64,
    watches_until: Option<Instant>,
    has_met_writer: bool,
}

impl Fleet {
    /// A profile speaks of one root, so it waits for that unless there is none yet.
    pub fn note_profile(&mut self, profile: FolderProfile, has_root: bool) {
        match has_root {
            true => self.next_profile = Some(profile),
            false => self.profile = profile,
        }
    }

    pub fn note_root(&mut self, root: u64) {
        if let Some(profile) = self.next_profile.take() {
            self.profile = profile;
        }
        if !self.serials.contains_key(&root) {
            self.serial += 1;
            self.serials.insert(root, self.serial);
            self.roots.push_back(root);
        }
        if self.roots.len() > MAX_ROOTS {
            self.roots.pop_front().and_then(|oldest| self.serials.remove(&oldest));
        }
    }

    fn awaits_writer(&self) -> bool {
        self.profile.role == Role::Mirror && !self.has_met_writer
    }
}

impl Profile {
    fn known_role(&self) -> Role {
        let is_it = |role: &Role| *role as u32 == self.role;
        [Role::Source, Role::Mirror].into_iter().find(is_it).unwrap_or_default()
    }

    fn is_writer(&self) -> bool {
        self.known_role() != Role::Mirror
    }
}

/// The root of the hosts that are no mirrors, if there are any and they agree.
pub(super) fn writers_root<'a>(members: impl Iterator<Item = &'a Member>) -> Option<u64> {
    let writers = members.filter(|member| {
        let profile = member.profile();
        profile.is_writer() && !profile.is_dry_run
    });
    let mut roots = writers.map(|member| member.catalogue);
    let first = roots.next()?;
    first.filter(|_| roots.all(|root| root == first))
}

impl Node {
    /// Counts the changes of this host's catalogue.
    pub fn catalogue_serial(&self) -> u64 {
        self.fleet.serial
    }

    /// Asks for prompt news of all hosts for two seconds. Call it again while something waits for them.
    pub fn watch_closely(&mut self, now: Instant) {
        (self.now, self.needs_step) = (now, true);
        self.fleet.watches_until = Some(now + CLOSE_WATCH);
    }

    /// The hosts of [`View::overview`](super::View::overview).
    pub fn host_reports(&self) -> Vec<HostReport> {
        let report = |member: &Member| {
            let profile = member.profile();
            let merged = member.catalogue.and_then(|root| self.fleet.serials.get(&root).copied());
            Some(HostReport {
                card: member.card.clone()?,
                role: profile.known_role(),
                has_disputes: profile.has_disputes,
                is_dry_run: profile.is_dry_run,
                merged,
                applied: merged.filter(|_| member.complete || profile.has_applied),
                release: profile.release,
            })
        };
        self.known_members().filter_map(report).collect()
    }

    pub(super) fn profile(&self) -> Profile {
        if !self.can_pack {
            return Profile::default();
        }
        let FolderProfile { role, release, has_applied, has_disputes, .. } = &self.fleet.profile;
        Profile {
            role: *role as u32,
            release: release.slice(..release.len().min(MAX_RELEASE_BYTES)),
            has_applied: *has_applied && self.folder.is_some_and(|folder| !folder.complete),
            has_disputes: *has_disputes,
            awaits_writer: self.fleet.awaits_writer(),
            is_waiting: self.is_waiting(),
            is_dry_run: self.dry_run.is_some(),
            caught_up_at: self.caught_up_at(),
            started_rounds: self.follower.started_rounds(),
            interfaces: self.reporter.interfaces.clone(),
            wants_first: self.dry_run.is_none() && self.follower.wants_first(),
        }
    }

    fn is_waiting(&self) -> bool {
        self.dry_run.is_some() || self.fleet.watches_until.is_some_and(|until| self.now < until)
    }

    /// A source names the hosts that disagree with it.
    pub(super) fn wants_overview(&self) -> bool {
        self.config.watching
            || self.needs_overview()
            || self.is_waiting()
            || (self.can_pack && self.fleet.profile.has_disputes)
    }

    /// Tells a mirror's folder when it has all the records of the hosts that are no mirrors.
    pub(super) fn meet_writers(&mut self) {
        if !self.fleet.awaits_writer() || !self.can_pack {
            return;
        }
        let has_met = match &self.dry_run {
            Some(dry_run) => {
                dry_run.is_done && self.known_members().any(|member| member.profile().is_writer())
            }
            None => (self.bulletin_attachment().writers_root)
                .or_else(|| writers_root(self.known_members()))
                .is_some_and(|root| self.catalogue.has_merged(root)),
        };
        if has_met {
            self.fleet.has_met_writer = true;
            self.tasks.push_back(Task::Folder(PackRequest::TrustCatalogue));
        }
    }
}
