//! What a host's role lets it publish and apply.
//!
//! A path that differs from the catalogue is *pending* if a commit is to change it, and *withheld* if
//! the role keeps it as it is: on a source, a change by another host; on a mirror, a *stray*, which
//! no other host has. A withheld path becomes pending when it is *requested*.

use super::Catalogue;
use crate::index::keys::{self, key};
use crate::model::metadata::Synced;
use crate::model::path;
use crate::model::slot::{Slot, State};
use crate::model::version::Version;

/// Which way changes flow at a host.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// It publishes its changes, and takes those of others.
    #[default]
    Peer = 0,
    /// Other hosts never change its files.
    Source = 1,
    /// It never publishes a change, and undoes those that are made on it.
    Mirror = 2,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Standing {
    Settled,
    Pending,
    Withheld,
}

/// How many paths are withheld, and how many of them are files or links on this disk.
#[derive(Clone, Copy, Default)]
pub(crate) struct Withheld {
    pub paths: u64,
    pub files: u64,
}

fn target_id(slot: &Slot) -> Vec<u8> {
    slot.target().map_or(Vec::new(), |target| target.content.id().to_vec())
}

impl Slot {
    pub fn is_stray(&self) -> bool {
        self.target().is_none()
            && self.local.as_ref().is_some_and(|local| local.entry.version == Version::default())
    }

    /// Whether the target is what is on disk, as far as this host syncs it.
    pub fn agrees_with_disk(&self, synced: Synced) -> bool {
        self.local.as_ref().zip(self.target()).is_some_and(|(local, target)| {
            let own = &local.entry;
            (&own.content, own.mode, own.mtime) == (&target.content, target.mode, target.mtime)
                && own.metadata.only(synced) == target.metadata.only(synced)
        })
    }

    /// Whether a commit would leave the disk as it is, or would only mend damage.
    fn suits_source(&self, synced: Synced) -> bool {
        let Some(local) = &self.local else { return false };
        // Hosts that first see equal files share a version, whatever their times.
        let is_tie = self.target().is_some_and(|target| {
            (&target.version, &target.content) == (&local.entry.version, &local.entry.content)
        });
        local.state == State::Missing
            || self.outlives_withdrawal()
            || self.agrees_with_disk(synced)
            || is_tie
    }

    /// Takes back the versions that an edit has made of `old`. What is on disk then has none.
    pub(super) fn unpublish(&mut self, old: &Self) {
        self.entries.clone_from(&old.entries);
        if let Some(local) = &mut self.local
            && !old.known().any(|entry| *entry == local.entry)
        {
            local.entry.version = Version::default();
        }
    }
}

impl Catalogue {
    pub fn role(&self) -> Role {
        self.role
    }

    pub fn synced(&self) -> Synced {
        self.synced
    }

    pub fn withheld(&self) -> Withheld {
        self.withheld
    }

    pub fn withheld_paths(&self) -> impl Iterator<Item = Vec<u8>> + use<> {
        let rows = (self.withheld.paths > 0).then(|| self.index.rows(vec![keys::WITHHELD]));
        rows.into_iter().flatten().map(|(row, _)| row[1..].to_vec())
    }

    pub(super) fn load_role(&mut self) {
        let stored = self.index.get(&[keys::ROLE]);
        let is_stored = |role: &Role| stored.as_deref() == Some(&[*role as u8]);
        self.role = [Role::Source, Role::Mirror].into_iter().find(is_stored).unwrap_or_default();
    }

    pub fn set_role(&mut self, role: Role) {
        if role == self.role {
            return;
        }
        let was_mirror = self.role == Role::Mirror;
        self.reconsider_all(|this| {
            this.checkpointer.remove_rows(vec![keys::REQUESTED]);
            this.role = role;
            match role {
                Role::Peer => this.index.remove(vec![keys::ROLE]),
                _ => this.index.put(vec![keys::ROLE], &[role as u8]),
            }
        });
        // What a mirror had yet to undo is found again by the next scan, as new. Deletes that were
        // held are undone by a mirror.
        for (path, slot) in self.slots(vec![keys::SLOT]) {
            let is_forgotten = slot.local.is_some_and(|local| {
                (was_mirror && local.entry.version == Version::default())
                    || (role == Role::Mirror && local.state == State::Missing)
            });
            if is_forgotten {
                self.edit_slot(&path, |slot| slot.local = None);
                self.rescans.add(&path);
            }
        }
        self.checkpointer.require_save_before_commit();
    }

    pub fn set_synced(&mut self, synced: Synced) {
        if synced != self.synced {
            self.reconsider_all(|this| this.synced = synced);
        }
    }

    /// Whether `slot` states metadata that has yet to be applied here.
    fn lacks_metadata(&self, slot: &Slot) -> bool {
        self.synced.any()
            && self.role != Role::Source
            && slot.local.as_ref().is_some_and(|local| {
                local.state == State::Present
                    && local.entry.metadata.is_unapplied(&local.seen, self.synced)
            })
    }

    pub(super) fn standing(&self, path: &[u8], slot: &Slot) -> Standing {
        if !(slot.is_pending() || self.lacks_metadata(slot)) || self.rules.ignores_slot(path, slot)
        {
            return Standing::Settled;
        }
        let is_allowed = match self.role {
            Role::Peer => true,
            Role::Source => slot.suits_source(self.synced),
            // Removing a mirror's own rules would make strays of all that they keep.
            Role::Mirror if slot.is_stray() && path::is_rule_file(path) => {
                return Standing::Settled;
            }
            Role::Mirror => !slot.is_stray(),
        };
        if is_allowed || self.is_requested(path, slot) {
            Standing::Pending
        } else {
            Standing::Withheld
        }
    }

    pub fn is_requested(&self, path: &[u8], slot: &Slot) -> bool {
        self.index.get(&key(keys::REQUESTED, &[path])).is_some_and(|id| id == target_id(slot))
    }

    /// Edits a slot, and has the path brought to its new target even if the role would withhold it.
    pub fn edit_and_request(&mut self, path: &[u8], edit: impl FnOnce(&mut Slot)) {
        let old = self.slot(path);
        let mut new = old.clone();
        edit(&mut new);
        // The request comes first, since the edit may be saved at once.
        if self.role != Role::Peer && new.is_pending() {
            self.unschedule(path, &old);
            self.index.put(key(keys::REQUESTED, &[path]), &target_id(&new));
            self.schedule(path, &old);
        }
        self.edit_slot(path, |slot| *slot = new);
    }

    /// Call it while `path` is not scheduled.
    pub(super) fn end_request(&mut self, path: &[u8]) {
        let row = key(keys::REQUESTED, &[path]);
        if self.role != Role::Peer && self.index.get(&row).is_some() {
            self.index.remove(row);
        }
    }

    /// Lists a withheld path with a `sign` of 1, and takes it off the list with -1.
    pub(super) fn count_withheld(&mut self, path: &[u8], slot: &Slot, sign: i64) {
        match sign {
            1 => self.index.put(key(keys::WITHHELD, &[path]), &[]),
            _ => self.index.remove(key(keys::WITHHELD, &[path])),
        }
        let is_file = slot.local_content().is_some_and(|content| !content.is_directory());
        let Withheld { paths, files } = &mut self.withheld;
        *paths = paths.wrapping_add_signed(sign);
        *files = files.wrapping_add_signed(sign * i64::from(is_file));
    }

    /// Makes what a source has at `path` the newest version, if a change of its user's has lost.
    pub fn enforce_edit(&mut self, path: &[u8]) {
        if self.role == Role::Source {
            let (slot, actor) = (self.slot(path), self.actor);
            if slot.is_pending() && !self.is_requested(path, &slot) {
                self.edit_slot(path, |slot| slot.overrule(actor, 0));
            }
        }
    }

    /// Makes what a source has the newest version of every withheld path. Returns how many.
    pub fn overrule_withheld(&mut self) -> u64 {
        let (count, actor) = (self.withheld.paths, self.actor);
        for path in self.withheld_paths() {
            self.edit_slot(&path, |slot| {
                slot.overrule(actor, slot.local.as_ref().map_or(0, |local| local.entry.mode))
            });
        }
        count
    }
}
