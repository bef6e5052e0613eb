//! Disputes between a directory and its children.
//!
//! One host may delete or replace a directory while another puts a file in it. The directory then
//! has to stay. But the same picture appears for a moment whenever records arrive out of order, so
//! nothing is decided until the catalogue has been quiet for a while.

use std::io;
use std::time::Duration;

use super::{Commit, StepError};
use crate::catalogue::Role;
use crate::model::access::granting;
use crate::model::content::Content;
use crate::model::derive;
use crate::model::entry::Entry;
use crate::model::path;
use crate::model::slot::{Slot, State};
use crate::model::version::Version;

/// How long a host that has the directory waits before it keeps it.
const HOLDER_GRACE: Duration = Duration::from_secs(2);
/// How long other hosts leave that to a holder, which knows the directory's mode.
const ORPHAN_GRACE: Duration = Duration::from_secs(30);
/// A catalogue that is never quiet stretches a grace by at most this factor.
const BUSY_FACTOR: u32 = 10;
const RECHECK: Duration = Duration::from_secs(1);
const ORPHAN_RECHECK: Duration = Duration::from_secs(5);

impl Commit<'_> {
    pub(super) fn is_grace_over(&self, path: &[u8], grace: Duration) -> bool {
        let waited = self.catalogue.queue().waited(path, self.now);
        waited >= grace * BUSY_FACTOR
            || waited.min(self.now.abs_diff(self.catalogue.last_merge())) >= grace
    }

    /// Succeeds once the directory is gone.
    pub(super) fn remove_directory(&mut self, path: &[u8]) -> Result<(), StepError> {
        match self.disk.remove_directory(path) {
            Err(error) if error.kind() == io::ErrorKind::DirectoryNotEmpty => {}
            Err(error) => return Err(error.into()),
            Ok(()) => {
                if self.catalogue.children(path).any(|(_, slot)| slot.local.is_some()) {
                    // The user emptied it, and no scan has seen that yet.
                    self.catalogue.rescans_mut().add_emptied(path);
                }
                return Ok(());
            }
        }
        let slot = self.catalogue.slot(path);
        let is_mirror = self.catalogue.role() == Role::Mirror;
        let may_hold_ignored = is_mirror || slot.is_pruned();
        let (mut leaving, mut stuck, mut staying) = (false, false, false);
        for (child, slot) in self.catalogue.children(path).filter(|(_, slot)| slot.local.is_some())
        {
            if may_hold_ignored && self.catalogue.rules().ignores_slot(&child, &slot) {
                continue;
            }
            let leaves = slot.target().is_none() && self.catalogue.is_pending(&child, &slot);
            (leaving, staying) = (leaving || leaves, staying || !leaves);
            stuck |= self.catalogue.queue().has_failed(&child);
        }
        if leaving && !staying && stuck {
            return Err(StepError::Failed(io::Error::other("something in it cannot be removed")));
        }
        if !staying && !leaving {
            if slot.is_pruned() {
                return self.trash_directory(path);
            }
            if is_mirror {
                return Err(self.leave_to_ignored_files(path, &slot));
            }
        }
        if (staying || !leaving) && !is_mirror && self.is_grace_over(path, HOLDER_GRACE) {
            let actor = self.catalogue.actor();
            self.catalogue.edit_slot(path, |slot| slot.reassert(actor));
            self.catalogue.rescans_mut().add(path);
            return Err(StepError::Superseded);
        }
        Err(StepError::Waits(RECHECK))
    }

    /// A mirror cannot publish that a directory has to stay, so it drops it from the index. Files in
    /// it that are not ignored have yet to be scanned, which brings it back as a stray.
    fn leave_to_ignored_files(&mut self, path: &[u8], slot: &Slot) -> StepError {
        if slot.target().is_some() {
            let message = "it holds ignored files, and a file is to take its place. Move them away";
            return StepError::Failed(io::Error::other(message));
        }
        self.catalogue.edit_slot(path, |slot| slot.local = None);
        StepError::Superseded
    }

    /// Succeeds if the parent is there under exactly its name.
    pub(super) fn check_parent(&mut self, path: &[u8]) -> Result<(), StepError> {
        let parent = path::parent(path);
        if parent.is_empty() {
            return Ok(());
        }
        let slot = self.catalogue.slot(parent);
        let state = slot.local.as_ref().map(|local| local.state);
        if slot.has_local_directory() {
            return Ok(());
        }
        if state == Some(State::Missing) {
            let message = "its directory is among the held deletes. Confirm or undo them";
            return Err(StepError::Failed(io::Error::other(message)));
        }
        if self.catalogue.queue().has_failed(parent)
            || self.catalogue.rules().ignores_slot(parent, &slot)
        {
            return Err(StepError::Failed(io::Error::other("its directory cannot be made")));
        }
        let is_coming = slot.target().is_some_and(|target| target.content.is_directory());
        if is_coming && state == Some(State::Ignored) {
            self.catalogue.rescans_mut().add(parent);
        }
        if !is_coming && self.is_grace_over(path, ORPHAN_GRACE) {
            self.catalogue.edit_slot(parent, |slot| {
                // An actor of its own keeps it concurrent with any file of that name.
                let mut ids: Vec<_> = slot.entries.iter().map(|entry| entry.id(parent)).collect();
                ids.sort_unstable();
                let deleted = slot.entries.iter().filter(|entry| entry.content == Content::Deleted);
                let deleted: Vec<_> = deleted.map(|entry| &entry.version).collect();
                let known: Vec<_> = slot.entries.iter().map(|entry| &entry.version).collect();
                let actor = granting(derive(b'd', &[parent, ids.as_flattened()]), 0);
                let version = Version::next(&deleted, &known, actor);
                slot.insert(Entry { mode: 0o700, ..Entry::bare(version, Content::Directory) });
            });
        }
        Err(StepError::Waits(ORPHAN_RECHECK))
    }
}
