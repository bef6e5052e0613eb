//! Changing one path without losing what is there.

use std::io;

use super::{Applying, Commit, Step, StepError};
use crate::catalogue::Role;
use crate::disk::{Kind, Stat};
use crate::holders::Place;
use crate::layout;
use crate::model::entry::Entry;
use crate::model::path;
use crate::model::slot::{Local, Slot, State};
use crate::unlock::{relock_all, unlock};
use crate::verify::Verifier;

impl Commit<'_> {
    pub(super) fn apply_unlocking(
        &mut self,
        step: &Step,
        applying: &mut Applying,
    ) -> Result<(), StepError> {
        let parent = path::parent(&step.path);
        if applying.unlocked.as_deref() != Some(parent) {
            self.relock(applying);
        }
        match self.apply(step, applying) {
            Err(StepError::Failed(error))
                if error.kind() == io::ErrorKind::PermissionDenied
                    && applying.unlocked.is_none()
                    && !parent.is_empty() =>
            {
                applying.unlocked = Some(parent.to_vec());
                if unlock(self.disk, self.catalogue, parent)? {
                    self.apply(step, applying)
                } else {
                    Err(StepError::Failed(error))
                }
            }
            outcome => outcome,
        }
    }

    pub(super) fn relock(&mut self, applying: &mut Applying) {
        if applying.unlocked.take().is_some() {
            relock_all(self.disk, self.catalogue);
        }
    }

    fn apply(&mut self, step: &Step, applying: &mut Applying) -> Result<(), StepError> {
        let (path, target) = (&*step.path, step.target.as_ref());
        let slot = self.catalogue.slot(path);
        if slot.target() != target
            || slot.to_build().is_some() != (step.staged.is_some() || step.vacates)
            || !self.catalogue.is_pending(path, &slot)
        {
            // An earlier step changed the slot, and planned it anew.
            return Err(StepError::Superseded);
        }
        if let Some(local) = &slot.local {
            match self.disk.stat_if_present(path)? {
                Some(found) if local.is_current(&found) => {}
                None if target.is_none() && local.stamp.kind != Kind::Directory => {
                    return self.record_local(path, None);
                }
                _ if local.state == State::Missing => return self.record_local(path, None),
                _ => return Err(StepError::Changed),
            }
            if slot.outlives_withdrawal() && self.catalogue.role() != Role::Mirror {
                return self.keep(path, local);
            }
            // A conflict copy is a new file to all hosts, so it must not be made of damage.
            if slot.loser().is_some()
                && local.entry.content.is_file()
                && Verifier::new(self.disk, self.catalogue).reassess(path, local)?
            {
                return Err(StepError::Superseded);
            }
        }
        if let Some((place @ Place::Trash(..), stamp)) = &step.staged
            && self.stamp_after_move(&place.path(), stamp).is_none()
        {
            self.discard_source(place);
            return Err(StepError::Waits(std::time::Duration::ZERO));
        }
        match (&slot.local, target) {
            (None, _) => self.check_parent(path)?,
            (Some(local), Some(target))
                if step.staged.is_none() && local.entry.content == target.content =>
            {
                return match self.catalogue.role() {
                    Role::Source => self.stand_by(path, &slot, target),
                    _ => self.set_attributes(path, local, target),
                };
            }
            (Some(local), _) if local.entry.content.is_directory() => {
                self.remove_directory(path)?
            }
            (Some(_), None) if slot.is_pruned() && slot.holds_unedited_member(path) => {
                self.disk.remove_file(path)?
            }
            (Some(local), _) => {
                if self.turn_link(step, &slot)? || self.displace(step, &slot, local, applying)? {
                    return Ok(());
                }
            }
        }
        if step.vacates {
            return self.record_local(path, None);
        }
        let placed = self.place(step);
        if placed.is_err() && slot.local.is_some() {
            self.record_local(path, None)?;
        }
        placed
    }

    /// Records what the path now holds.
    fn record_local(&mut self, path: &[u8], local: Option<Local>) -> Result<(), StepError> {
        let local = local.map(|local| Local { seen: self.read_back(path), ..local });
        self.catalogue.checkpointer().flush_before_save(path::parent(path).to_vec());
        self.catalogue.edit_slot(path, |slot| {
            if slot.conflict_copy(path).is_some() {
                slot.retire_local(path);
            }
            slot.local = local;
        });
        Ok(())
    }

    /// A mirror makes none: what it holds, some other host has made.
    pub(super) fn conflict_copy(&self, path: &[u8], slot: &Slot) -> Option<(Vec<u8>, Entry)> {
        slot.conflict_copy(path).filter(|_| self.catalogue.role() != Role::Mirror)
    }

    /// Leaves a source's file as it is. It takes on a target that describes it, and beats any other.
    fn stand_by(&mut self, path: &[u8], slot: &Slot, target: &Entry) -> Result<(), StepError> {
        let (agrees, actor) =
            (slot.agrees_with_disk(self.catalogue.synced()), self.catalogue.actor());
        self.catalogue.edit_slot(path, |slot| match &mut slot.local {
            Some(local) if agrees => local.entry = target.clone(),
            _ => slot.reassert(actor),
        });
        Ok(())
    }

    fn keep(&mut self, path: &[u8], local: &Local) -> Result<(), StepError> {
        if local.damaged {
            let message = "it is damaged, and no host has a good copy. Replace or delete it";
            return Err(StepError::Failed(io::Error::other(message)));
        }
        let actor = self.catalogue.actor();
        self.catalogue.edit_slot(path, |slot| slot.reassert(actor));
        Ok(())
    }

    fn set_attributes(
        &mut self,
        path: &[u8],
        local: &Local,
        target: &Entry,
    ) -> Result<(), StepError> {
        let mut stamp = local.stamp;
        let mode = self.permitted_mode(path, target.mode);
        let sets_metadata = self.needs_metadata(local, target);
        let sets_mode = stamp.kind != Kind::Link && (stamp.mode != mode || sets_metadata);
        let sets_mtime = stamp.kind == Kind::File && stamp.mtime != target.mtime;
        if sets_mode || sets_mtime || sets_metadata {
            let flushed = if stamp.kind == Kind::Link { path::parent(path) } else { path };
            self.catalogue.checkpointer().flush_before_save(flushed.to_vec());
            if sets_metadata {
                self.apply_metadata(path, target)?;
            }
            if sets_mtime {
                self.disk.set_mtime(path, target.mtime)?;
            }
            if sets_mode {
                self.disk.set_mode(path, mode)?;
            }
            let found = self.disk.stat(path)?;
            if (found.inode, found.size) == (stamp.inode, stamp.size)
                || stamp.kind == Kind::Directory
            {
                stamp = found;
            }
        }
        self.record_local(path, Some(Local::new(target.clone(), stamp)))
    }

    /// Fills a vacant path.
    fn place(&mut self, step: &Step) -> Result<(), StepError> {
        let path = &*step.path;
        let Some(target) = &step.target else { return self.record_local(path, None) };
        if let Some((staged, _)) = &step.staged {
            self.carry_directory_owners(step)?;
            if let Err(error) = self.disk.rename(&staged.path(), path) {
                return Err(self.stage_error(staged, error));
            }
            return self.record_staged(step);
        }
        self.disk.make_directory(path)?;
        self.note_new_directory(path);
        self.catalogue.checkpointer().flush_before_save(path.to_vec());
        let finished = self
            .apply_metadata(path, target)
            .and_then(|()| self.disk.set_mode(path, target.mode))
            .and_then(|()| self.disk.stat(path));
        let stamp = finished.inspect_err(|_| {
            let slot = self.catalogue.slot(path);
            self.catalogue.rescans_mut().suspect_unfinished(path, &slot)
        })?;
        if stamp.kind != Kind::Directory {
            return Err(StepError::Changed);
        }
        self.record_local(path, Some(Local::new(target.clone(), stamp)))
    }

    pub(super) fn stage_error(&mut self, staged: &Place, error: io::Error) -> StepError {
        if matches!(self.disk.stat_if_present(&staged.path()), Ok(None)) {
            self.discard_source(staged);
            return StepError::Waits(std::time::Duration::ZERO);
        }
        error.into()
    }

    pub(super) fn record_staged(&mut self, step: &Step) -> Result<(), StepError> {
        let (Some(target), Some((place, staged))) = (&step.target, &step.staged) else {
            return Ok(());
        };
        let stamp = self.stamp_after_move(&step.path, staged).unwrap_or(*staged);
        self.record_local(&step.path, Some(Local::new(target.clone(), stamp)))?;
        match place {
            Place::Stage(stage) => self.catalogue.stager_mut().forget_stage(stage),
            Place::Trash(batch, path) => self.trash.note_left_trash(self.catalogue, *batch, path),
            Place::Folder(_) => {}
        }
        Ok(())
    }

    /// `None` if someone has written to the file, or it cannot be told.
    fn stamp_after_move(&self, path: &[u8], before: &Stat) -> Option<Stat> {
        self.disk.stat(path).ok().filter(|found| before.is_only_moved(found))
    }

    /// Moves a file or link out of the way. Returns whether that also put the target in place.
    fn displace(
        &mut self,
        step: &Step,
        slot: &Slot,
        local: &Local,
        applying: &mut Applying,
    ) -> Result<bool, StepError> {
        let path = &*step.path;
        if let Some((copy, entry)) = self.conflict_copy(path, slot)
            && self.move_to_conflict_copy(path, local, &copy, entry)?
        {
            return Ok(false);
        }
        let batch = self.trash.prepare_batch(self.catalogue, &mut applying.open_batch, path)?;
        let trashed = layout::trash_path(batch, path);
        let swapped = match &step.staged {
            Some((stage, _)) => self.swap(stage, &trashed, path)?,
            None => false,
        };
        if !swapped {
            self.disk.rename(path, &trashed)?;
        }
        self.catalogue.checkpointer().flush_before_save(path::parent(path).to_vec());
        let Some(stamp) = self.stamp_after_move(&trashed, &local.stamp) else {
            // The user wrote after the last check, so their file goes back.
            match &step.staged {
                Some((stage, _)) if swapped => {
                    self.disk.exchange(&trashed, path)?;
                    self.discard_source(stage);
                }
                _ => self.disk.rename(&trashed, path)?,
            }
            return Err(StepError::Changed);
        };
        self.trash.note_trashed(self.catalogue, batch, path, local, &stamp);
        self.note_displaced(batch, path, &local.entry);
        if swapped {
            self.record_staged(step)?;
        }
        Ok(swapped)
    }

    /// Replaces `path` so that it is never absent, and whatever it held is never outside the trash
    /// or the folder. Returns false where the filesystem cannot.
    fn swap(&mut self, stage: &Place, trashed: &[u8], path: &[u8]) -> Result<bool, StepError> {
        let staged = stage.path();
        if let Err(error) = self.disk.rename(&staged, trashed) {
            return Err(self.stage_error(stage, error));
        }
        let Err(error) = self.disk.exchange(trashed, path) else { return Ok(true) };
        if let Err(error) = self.disk.rename(trashed, &staged) {
            self.discard_source(stage);
            return Err(error.into());
        }
        if error.kind() == io::ErrorKind::Unsupported { Ok(false) } else { Err(error.into()) }
    }

    /// Returns false if the copy has been made before, and may since have been edited or deleted.
    fn move_to_conflict_copy(
        &mut self,
        path: &[u8],
        local: &Local,
        copy: &[u8],
        entry: Entry,
    ) -> Result<bool, StepError> {
        if path::validate(copy).is_err() {
            return Err(StepError::Failed(io::Error::other(
                "its path leaves no room for a conflict copy. Rename it",
            )));
        }
        let known = self.catalogue.slot(copy);
        if known.local.is_some() || known.has_outgrown(copy, &entry) {
            return Ok(false);
        }
        if let Err(error) = self.disk.rename(path, copy) {
            self.catalogue.rescans_mut().add(copy);
            return Err(error.into());
        }
        self.catalogue.checkpointer().flush_before_save(path::parent(path).to_vec());
        self.copy_wrong_group(path, copy);
        if !self.catalogue.rules().ignores_name(copy, false) {
            let stamp = self.stamp_after_move(copy, &local.stamp).unwrap_or(local.stamp);
            let moved = Entry { version: entry.version.clone(), ..local.entry.clone() };
            self.catalogue.edit_slot(copy, |slot| {
                slot.insert(entry);
                slot.local = Some(Local { entry: moved, stamp, ..local.clone() });
            });
        }
        Ok(true)
    }
}
