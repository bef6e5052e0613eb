//! Renaming a file instead of copying it.
//!
//! The catalogue knows no renames: one path loses a file, and another gains one with the same
//! content and mtime. The old path is applied first, which puts the file in the trash as usual. The
//! new path then takes it from there. So wherever a crash falls, it is in the folder or the trash.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::time::Duration;

use super::{Commit, Preparation, Progress, Step};
use crate::disk::sparse::read_cost;
use crate::disk::{Access, Stat};
use crate::holders::{Place, copies};
use crate::layout::Batch;
use crate::model::UnixTime;
use crate::model::content::{Content, ContentId};
use crate::model::encoding::Time;
use crate::model::entry::Entry;
use crate::model::slot::{Slot, State};

/// A smaller file is copied, so that the trash keeps it under its old name as well, unless
/// more than `FEW_PATHS` are pending or room is short.
const MIN_MOVED_BYTES: u64 = 128;
const FEW_PATHS: u64 = 64;
/// How many files of equal content are considered, in the folder and in the trash.
const MAX_CANDIDATES: usize = 64;
/// How long a path waits for the old one to give the file up, before it copies.
const LONGEST_WAIT: Duration = Duration::from_secs(10);
const RECHECK: Duration = Duration::from_secs(1);
/// Files that trade names would wait for each other. They are absent for a moment instead if they
/// are at least this large, and are copied if not.
const MIN_VACATED_BYTES: u64 = 1 << 20;
const MAX_CYCLE_PATHS: usize = 64;
/// A copy whose original goes within this time was the first half of a rename.
const COPY_MEMORY: Duration = Duration::from_secs(60);
/// The most paths in each of the maps below. Beyond it, files are copied.
const MAX_TRACKED: usize = 64 * 1024;

#[derive(Default)]
pub(super) struct Renames {
    /// New paths, and the old path that each waits for.
    waiting: BTreeMap<Vec<u8>, Vec<u8>>,
    /// Files that were copied from one with the same mtime: where to, and when.
    copied: BTreeMap<(ContentId, Time), (Vec<u8>, UnixTime)>,
    /// Trashed originals of those copies, each with the copy's path.
    redundant: Vec<(Batch, Vec<u8>, Vec<u8>)>,
    /// Directories that commits have made since the folder was last up to date.
    pub(super) new_directories: BTreeSet<Vec<u8>>,
    /// How far a trashed file had been verified when a commit ran out of its budget.
    cursor: Option<(Stat, u64)>,
}

/// Whether the file that a path needs is on this disk under another name.
pub(super) enum Origin {
    Trashed {
        batch: Batch,
        old_path: Vec<u8>,
        is_moved: bool,
    },
    /// It is about to leave the folder, and the path has been postponed until then.
    Awaited,
    /// It cannot leave until this path has given up its own file.
    Circular,
    /// It is in the folder, and stays there for all that is known.
    Copied,
    Unrelated,
}

/// Whether applying the slot will put its file in the trash.
fn goes_to_trash(slot: &Slot) -> bool {
    slot.local.as_ref().is_some_and(|local| {
        local.state == State::Present
            && slot.target().is_none_or(|target| target.content != local.entry.content)
            && slot.loser().is_none()
            && !slot.outlives_withdrawal()
    })
}

impl Commit<'_> {
    pub(super) fn has_copy(&self, content: &Content) -> bool {
        let id = content.id();
        [false, true]
            .into_iter()
            .any(|in_trash| copies(self.catalogue.index(), &id, in_trash).next().is_some())
    }

    /// `taken` are trashed files that other paths are going to take.
    pub(super) fn find_origin(
        &mut self,
        path: &[u8],
        slot: &Slot,
        target: &Entry,
        taken: &BTreeSet<Place>,
    ) -> Origin {
        self.renames.waiting.remove(path);
        let (id, size) = (target.content.id(), target.content.size());
        if size == 0 {
            return Origin::Unrelated;
        }
        // Without room for a copy, any file with the right content will do.
        let is_short = self.trash.is_short_of_room() && self.catalogue.queue().has_failed(path);
        let is_moved =
            is_short || size >= MIN_MOVED_BYTES || self.catalogue.scheduler().pending() > FEW_PATHS;
        let mut is_contended = false;
        for (place, stamp) in copies(self.catalogue.index(), &id, true).take(MAX_CANDIDATES) {
            if taken.contains(&place) {
                is_contended = true;
            } else if let Place::Trash(batch, old_path) = place
                && (is_short || stamp.mtime == target.mtime)
            {
                return Origin::Trashed { batch, old_path, is_moved };
            }
        }
        let may_wait = self.catalogue.queue().waited(path, self.now) < LONGEST_WAIT || is_short;
        if is_contended && may_wait {
            // There may be more beyond the candidates, once those are gone.
            self.catalogue.queue_mut().postpone(path, self.now, Duration::ZERO);
            return Origin::Awaited;
        }
        let mut origin = Origin::Unrelated;
        for (place, stamp) in copies(self.catalogue.index(), &id, false).take(MAX_CANDIDATES) {
            let Place::Folder(old_path) = place else { continue };
            if old_path == path || !(is_short || stamp.mtime == target.mtime) {
                continue;
            }
            if is_moved {
                origin = Origin::Copied;
            }
            let old = self.catalogue.slot(&old_path);
            if !self.is_leaving(&old_path, &old) || !(is_moved || old.target().is_none()) {
                continue;
            }
            if goes_to_trash(slot) && self.waits_for(old, path) {
                if is_short || size >= MIN_VACATED_BYTES {
                    return Origin::Circular;
                }
            } else if may_wait
                && !self.catalogue.queue().has_failed(&old_path)
                && self.renames.waiting.len() < MAX_TRACKED
            {
                self.renames.waiting.insert(path.to_vec(), old_path);
                self.catalogue.queue_mut().postpone(path, self.now, RECHECK);
                return Origin::Awaited;
            }
        }
        origin
    }

    fn is_leaving(&self, path: &[u8], slot: &Slot) -> bool {
        // A release keeps its files until the link has left it, and they skip the trash.
        self.catalogue.is_pending(path, slot)
            && goes_to_trash(slot)
            && !slot.holds_unedited_member(path)
    }

    /// Whether `slot` needs the file that `path` holds, or one whose path does, and so on.
    fn waits_for(&self, mut slot: Slot, path: &[u8]) -> bool {
        for _ in 0..MAX_CYCLE_PATHS {
            let Some(target) = slot.to_build() else { break };
            let holders =
                copies(self.catalogue.index(), &target.content.id(), false).take(MAX_CANDIDATES);
            let mut holders =
                holders.map(|(place, _)| (place.path(), self.catalogue.slot(&place.path())));
            match holders.find(|(holder, slot)| self.is_leaving(holder, slot)) {
                Some((holder, _)) if holder == path => return true,
                Some((_, next)) => slot = next,
                None => break,
            }
        }
        false
    }

    /// Readies the trashed file at `place` to be put in place by `step`.
    pub(super) fn prepare_move(
        &mut self,
        step: &mut Step,
        target: &Entry,
        place: Place,
        preparation: &mut Preparation,
    ) -> Progress {
        // Damage that moved to a new path would pass for an edit after a crash.
        let stamp = match self.verify(&place, &target.content, &mut preparation.budget) {
            Ok(Some(stamp)) => stamp,
            Ok(None) => return Progress::OutOfBudget,
            Err(_) => {
                self.discard_source(&place);
                return Progress::Outdated;
            }
        };
        let stored = place.path();
        let mut finish = || {
            let mode = self.set_owner(&stored, step, target, &mut preparation.inheritance)?;
            if self.disk.stat(&stored)?.mode != mode {
                self.disk.set_mode(&stored, mode)?;
            }
            let found = self.disk.stat(&stored)?;
            if (found.inode, found.size, found.mtime) != (stamp.inode, stamp.size, stamp.mtime) {
                return Err(io::Error::other("it was written to in the trash"));
            }
            if found.mtime != target.mtime {
                self.disk.set_mtime(&stored, target.mtime)?;
            }
            self.disk.stat(&stored)
        };
        let Ok(finished) = finish() else {
            // It may be another user's, which only a copy can stand in for.
            self.discard_source(&place);
            return Progress::Outdated;
        };
        self.catalogue.holders().put_holder(&target.content, &place, &finished, false);
        preparation.taken.insert(place.clone());
        step.staged = Some((place, finished));
        Progress::Ready
    }

    /// The stamp of the file at `place`, if it holds `content`. `None` if the budget ran out first.
    fn verify(
        &mut self,
        place: &Place,
        content: &Content,
        budget: &mut u64,
    ) -> io::Result<Option<Stat>> {
        let (file, mut buffer) = (self.disk.open(&place.path(), Access::Read)?, Vec::new());
        let stamp = file.stat()?;
        let resumed = self.renames.cursor.take_if(|(paused, _)| *paused == stamp);
        for (offset, chunk) in
            self.catalogue.chunks(content, resumed.map_or(0, |(_, offset)| offset))
        {
            if *budget == 0 {
                self.renames.cursor = Some((stamp, offset));
                return Ok(None);
            }
            if !file.holds(offset, &chunk, &mut buffer)? {
                return Err(io::ErrorKind::InvalidData.into());
            }
            *budget = budget.saturating_sub(read_cost(&chunk));
        }
        let is_whole = stamp.size == content.size() && file.stat()? == stamp;
        if is_whole { Ok(Some(stamp)) } else { Err(io::ErrorKind::InvalidData.into()) }
    }

    pub(super) fn note_new_directory(&mut self, path: &[u8]) {
        if self.renames.new_directories.len() < MAX_TRACKED {
            self.renames.new_directories.insert(path.to_vec());
        }
    }

    /// Remembers a copy, since the record that removes its original may still be on its way.
    pub(super) fn note_copy(&mut self, path: &[u8], target: &Entry) {
        if self.renames.copied.len() < MAX_TRACKED {
            let file = (target.content.id(), target.mtime);
            self.renames.copied.insert(file, (path.to_vec(), self.now));
        }
    }

    /// Takes note of a file that a step has just moved from `path` to the trash.
    pub(super) fn note_displaced(&mut self, batch: Batch, path: &[u8], entry: &Entry) {
        if !self.renames.copied.is_empty()
            && let Some((copy, when)) =
                self.renames.copied.remove(&(entry.content.id(), entry.mtime))
            && self.now.abs_diff(when) < COPY_MEMORY
            && self.catalogue.slot(&copy).local_content() == Some(&entry.content)
        {
            self.renames.redundant.push((batch, path.to_vec(), copy));
        }
    }

    /// Ends a batch: wakes the paths that waited for it, and removes the originals of copies.
    pub(super) fn follow_renames(&mut self, steps: &[Step]) {
        if !self.renames.waiting.is_empty() {
            let applied: BTreeSet<&[u8]> = steps.iter().map(|step| &*step.path).collect();
            let woken = self.renames.waiting.extract_if(.., |_, old| applied.contains(&old[..]));
            woken.for_each(|(path, _)| self.catalogue.queue_mut().expedite(&path));
        }
        let redundant = std::mem::take(&mut self.renames.redundant);
        // Saving makes the copies' names durable.
        if !redundant.is_empty() && self.catalogue.checkpointer().save().is_ok() {
            for (batch, path, copy) in redundant {
                if self.is_sound_copy(&copy, &Place::Trash(batch, path.clone())) {
                    self.trash.remove_trashed(self.catalogue, batch, &path).ok();
                }
            }
        }
        let now = self.now;
        self.renames.copied.retain(|_, (_, when)| now.abs_diff(*when) < COPY_MEMORY);
        if self.catalogue.scheduler().pending() == 0 {
            self.renames.waiting.clear();
            self.renames.new_directories.clear();
        }
    }

    /// Whether `copy` is in the folder, untouched, with all the content of the trashed `original`.
    fn is_sound_copy(&self, copy: &[u8], original: &Place) -> bool {
        let Some(local) = self.catalogue.slot(copy).local.filter(|local| !local.damaged) else {
            return false;
        };
        let content = &local.entry.content;
        let is_unchanged = |(place, stamp): (Place, Stat)| {
            place == *original && self.disk.stat(&place.path()).is_ok_and(|found| found == stamp)
        };
        self.disk.stat(copy).is_ok_and(|found| local.is_current(&found))
            && copies(self.catalogue.index(), &content.id(), true)
                .take(MAX_CANDIDATES)
                .any(is_unchanged)
    }
}
