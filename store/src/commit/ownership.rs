//! Who owns the files that a commit puts in place.
//!
//! Owners, groups and access lists decide whom the synced permission bits let in. Unless they are
//! synced too, a staged file therefore takes them from the file that it succeeds, or else from its
//! directory, as if it had been written there.

use std::io;

use super::{Commit, Step};
use crate::disk::{Kind, Ownership, present};
use crate::index::keys::{self, key};
use crate::layout;
use crate::model::entry::Entry;
use crate::model::path;

/// The directory that was last asked what it passes on, and its answer.
#[derive(Default)]
pub(super) struct Inheritance(Option<(Vec<u8>, Option<Ownership>)>);

/// The mode for a file that has the wrong group. Members of either group may now count as others,
/// so the group and others get only what both had.
pub(crate) fn without_group(mode: u32) -> u32 {
    let shared = (mode >> 3) & mode & 0o7;
    (mode & 0o700) | (shared << 3) | shared
}

/// `notes.txt`, for `notes.conflict-0badf00d.txt`.
fn conflict_original(copy: &[u8]) -> Option<Vec<u8>> {
    const MARK: &[u8] = b".conflict-";
    const DIGITS: usize = 8;
    path::is_conflict_name(copy).then_some(())?;
    let start = copy.windows(MARK.len()).rposition(|window| window == MARK)?;
    Some([&copy[..start], copy.get(start + MARK.len() + DIGITS..)?].concat())
}

fn wrong_group_key(path: &[u8]) -> Vec<u8> {
    key(keys::WRONG_GROUP, &[path])
}

impl Commit<'_> {
    /// Sets the ownership of `staged`, which `step` will put in place. Returns the mode to give it.
    pub(super) fn set_owner(
        &mut self,
        staged: &[u8],
        step: &Step,
        target: &Entry,
        inheritance: &mut Inheritance,
    ) -> io::Result<u32> {
        let mode = self.inherit_owner(staged, step, target, inheritance)?;
        self.apply_metadata(staged, target).map(|()| mode)
    }

    fn inherit_owner(
        &mut self,
        staged: &[u8],
        step: &Step,
        target: &Entry,
        inheritance: &mut Inheritance,
    ) -> io::Result<u32> {
        let path = &*step.path;
        let (ownership, was_wrong) = match self.predecessor(step, target) {
            Some((name, stored)) => {
                (present(self.disk.ownership(&stored))?, self.has_wrong_group(&name, &stored))
            }
            None => (self.inherited(path::parent(path), inheritance)?, false),
        };
        let is_kept =
            ownership.map_or(Ok(true), |wanted| self.disk.set_ownership(staged, &wanted))?;
        if is_kept && !was_wrong {
            if self.catalogue.index().get(&wrong_group_key(path)).is_some() {
                self.catalogue.index().remove(wrong_group_key(path));
            }
            return Ok(target.mode);
        }
        let group = self.disk.ownership(staged)?.group;
        self.catalogue.index().put(wrong_group_key(path), &group.to_le_bytes());
        // The row has to be saved before the file is in place, or a crash would lift the limit.
        self.catalogue.checkpointer().require_save_before_commit();
        let mode = without_group(target.mode);
        if mode != target.mode {
            let message = format!(
                "this user cannot give it its group or access list, so its mode here is {mode:04o} \
                 and not {:04o}. Add the user that runs potluck to the group, then use chgrp and chmod",
                target.mode
            );
            self.catalogue.problems_mut().notice(path, message);
        }
        Ok(mode)
    }

    /// The file whose ownership a step's file takes over: the path that it has or had, and where it
    /// is now. That is the one it replaces, the one it was before a rename, or the one that it is a
    /// conflict copy of.
    fn predecessor(&self, step: &Step, target: &Entry) -> Option<(Vec<u8>, Vec<u8>)> {
        let kind = if target.content.is_file() { Kind::File } else { Kind::Link };
        let in_folder = |path: &[u8]| {
            let local = self.catalogue.slot(path).local.filter(|local| local.stamp.kind == kind);
            local.map(|_| (path.to_vec(), path.to_vec()))
        };
        let renamed = || {
            let (batch, old_path) = step.renamed_from.as_ref()?;
            Some((old_path.clone(), layout::trash_path(*batch, old_path)))
        };
        in_folder(&step.path)
            .or_else(renamed)
            .or_else(|| in_folder(&conflict_original(&step.path)?))
    }

    fn inherited(&self, directory: &[u8], last: &mut Inheritance) -> io::Result<Option<Ownership>> {
        if let Some((_, ownership)) = last.0.as_ref().filter(|(asked, _)| asked == directory) {
            return Ok(ownership.clone());
        }
        // Directories that are still to be made will pass on what the nearest existing one does.
        let chain: Vec<&[u8]> = path::ancestors(directory).chain([directory]).collect();
        let existing = chain.partition_point(|directory| {
            self.disk.stat(directory).is_ok_and(|found| found.kind == Kind::Directory)
        });
        let nearest = chain[..existing].last().copied().unwrap_or_default();
        let ownership = self.disk.inherited_ownership(nearest)?;
        last.0 = Some((directory.to_vec(), ownership.clone()));
        Ok(ownership)
    }

    /// Whether the file of `path`, which is now at `stored`, lost its group in an earlier commit,
    /// and no user has changed its group or opened it up since.
    fn has_wrong_group(&self, path: &[u8], stored: &[u8]) -> bool {
        self.catalogue.index().get(&wrong_group_key(path)).is_some_and(|group| {
            let is_regrouped =
                self.disk.ownership(stored).is_ok_and(|found| found.group.to_le_bytes() != *group);
            let is_opened = self.disk.stat(stored).is_ok_and(|found| {
                found.kind != Kind::File || found.mode != without_group(found.mode)
            });
            !is_regrouped && !is_opened
        })
    }

    /// `mode`, less what would let the wrong group into `path`.
    pub(super) fn permitted_mode(&self, path: &[u8], mode: u32) -> u32 {
        if self.has_wrong_group(path, path) { without_group(mode) } else { mode }
    }

    /// Follows a file that has become a conflict copy.
    pub(super) fn copy_wrong_group(&self, from: &[u8], to: &[u8]) {
        if let Some(group) = self.catalogue.index().get(&wrong_group_key(from)) {
            self.catalogue.index().put(wrong_group_key(to), &group);
        }
    }

    /// A renamed directory arrives as a new one. When the first of its files moves in, it takes the
    /// ownership of the old one, which the trash has kept.
    pub(super) fn carry_directory_owners(&mut self, step: &Step) -> io::Result<()> {
        let renamed_from = step.renamed_from.as_ref().filter(|_| !self.catalogue.synced().any());
        let Some((batch, old_path)) = renamed_from else { return Ok(()) };
        let (mut old, mut new) = (&old_path[..], &*step.path);
        while path::split(old).1 == path::split(new).1 {
            (old, new) = (path::parent(old), path::parent(new));
            let is_gone = |old| {
                self.catalogue.slot(old).target().is_none_or(|kept| !kept.content.is_directory())
            };
            if old.is_empty() || !is_gone(old) || !self.renames.new_directories.remove(new) {
                break;
            }
            let Some(ownership) = present(self.disk.ownership(&layout::trash_path(*batch, old)))?
            else {
                break;
            };
            if ownership != self.disk.ownership(new)? {
                let mode = self.disk.stat(new)?.mode;
                self.disk.set_ownership(new, &ownership)?;
                self.disk.set_mode(new, mode)?;
            }
        }
        Ok(())
    }
}
