//! Comparing directories with the index.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io;

use super::hash::Candidate;
use super::roots::Roots;
use super::step::{MAX_CANDIDATES, Step};
use crate::Error;
use crate::disk::{Kind, Listing, Stat, present};
use crate::error::remedy;
use crate::index::keys::{self, key};
use crate::model::content::Content;
use crate::model::path;
use crate::model::slot::Slot;
use crate::rules::RuleLoader;
use crate::unlock::{is_unlocked, relock_all};

/// The names in the directories that a scan has had to list.
type Listed = BTreeMap<Vec<u8>, Vec<Box<[u8]>>>;

/// How far the walk has got.
pub(super) struct Walk {
    roots: Roots,
    unvisited_roots: VecDeque<Vec<u8>>,
    /// The root that is being walked.
    root: Option<Vec<u8>>,
    /// The directory in which the last step stopped.
    paused: Option<Cursor>,
    listed: Listed,
}

/// A position in one directory.
struct Cursor {
    directory: Vec<u8>,
    /// The names on disk that are still to be visited.
    names: VecDeque<Box<[u8]>>,
    /// The last child that was dealt with.
    last: Option<Vec<u8>>,
}

impl Step<'_> {
    pub(super) fn begin_walk(&mut self, roots: BTreeSet<Vec<u8>>) {
        let roots = Roots::new(self.widen(&Roots::new(roots)));
        self.catalogue.problems_mut().begin_scan(|path| roots.cover(path));
        self.scan.covers_rescans =
            self.catalogue.rescans_mut().drop_covered(|path| roots.cover(path));

        let mut listed = Listed::new();
        for directory in self.catalogue.rescans_mut().take_emptied() {
            let found = self.stat_exactly(&directory, &mut listed);
            if found.is_ok_and(|found| found.is_none_or(|found| found.kind != Kind::Directory)) {
                self.note_absent_below(&directory);
            }
        }
        let unvisited_roots = roots.iter().map(<[u8]>::to_vec).collect();
        self.scan.walk = Some(Walk { roots, unvisited_roots, root: None, paused: None, listed });
    }

    /// Visits paths until the budget is spent, a batch of candidates is full, or the walk ends.
    pub(super) fn walk_some(&mut self) {
        let Some(mut walk) = self.scan.walk.take() else { return };
        while self.may_visit() {
            if !self.advance(&mut walk) {
                for name in RuleLoader::new(self.disk, self.catalogue).vanished_rule_files() {
                    self.catalogue.rescans_mut().add_later(&name);
                }
                return relock_all(self.disk, self.catalogue);
            }
        }
        self.scan.walk = Some(walk);
    }

    fn may_visit(&self) -> bool {
        self.paths_left > 0 && self.scan.candidates.len() < MAX_CANDIDATES
    }

    /// Works on the next directory or root. Returns false at the end of the walk.
    fn advance(&mut self, walk: &mut Walk) -> bool {
        let paused = walk.paused.take();
        let directory = paused.as_ref().map(|cursor| cursor.directory.clone());
        if let Some(directory) = directory.or_else(|| self.scan.directories.pop()) {
            match self.walk_directory(&directory, paused) {
                Ok(paused) => walk.paused = paused,
                Err(error) if directory.is_empty() => {
                    self.scan.failure = Some(Error::io("read", b"", error));
                    return false;
                }
                Err(error) if error.kind() == io::ErrorKind::NotFound => {
                    self.catalogue.rescans_mut().add_later(&directory)
                }
                Err(error) => self.note_unreadable(&directory, &error),
            }
            return true;
        }
        if let Some(root) = walk.root.take() {
            self.scan.tell_observer(|observer| observer.has_covered(&path::to_std(&root)));
        }
        let Some(root) = walk.unvisited_roots.pop_front() else {
            self.catalogue.rescans_mut().drop_unfinished(|path| walk.roots.cover(path));
            return false;
        };
        if root.is_empty() {
            self.scan.directories.push(Vec::new());
        } else {
            self.paths_left -= 1;
            let found = self.stat_exactly(&root, &mut walk.listed);
            self.visit(&root, found, &self.catalogue.slot(&root));
        }
        walk.root = Some(root);
        true
    }

    /// Returns where to go on from, if the directory is not finished.
    fn walk_directory(
        &mut self,
        directory: &[u8],
        paused: Option<Cursor>,
    ) -> io::Result<Option<Cursor>> {
        if let Some(cursor) = paused {
            return Ok(self.compare(&*self.disk.list(directory)?, cursor));
        }
        self.paths_left -= 1;
        self.scan.tell_observer(|observer| observer.enters(&path::to_std(directory)));
        let mut listing = self.disk.list(directory)?;
        let names = listing.names()?.into();
        Ok(self.compare(&*listing, Cursor { directory: directory.to_vec(), names, last: None }))
    }

    /// Goes through the names on disk and the indexed children together, in order.
    fn compare(&mut self, listing: &dyn Listing, mut cursor: Cursor) -> Option<Cursor> {
        let prefix = key(keys::SLOT, &[&cursor.directory, &[0]]);
        let start = cursor
            .last
            .as_ref()
            .map_or_else(|| prefix.clone(), |last| [keys::slot(last), vec![0]].concat());
        let mut known = self.catalogue.slots_from(start, prefix.len()).peekable();
        while self.may_visit() {
            let next_name = cursor.names.front();
            let is_absent = |(known, _): &(Vec<u8>, Slot)| {
                next_name.is_none_or(|name| *path::split(known).1 < **name)
            };
            if let Some((absent, slot)) = known.next_if(is_absent) {
                self.note_vanished(&absent, &slot);
                cursor.last = Some(absent);
            } else {
                let name = cursor.names.pop_front()?;
                let path = path::join(&cursor.directory, &name);
                let slot = known.next_if(|(known, _)| *known == path).map(|(_, slot)| slot);
                self.visit(&path, present(listing.stat(&name)), &slot.unwrap_or_default());
                cursor.last = Some(path);
            }
            self.paths_left -= 1;
        }
        Some(cursor)
    }

    /// Moves each root up to where the index and the disk still agree about its parents.
    fn widen(&self, roots: &Roots) -> BTreeSet<Vec<u8>> {
        let (mut agreed, mut listed) = (BTreeMap::new(), Listed::new());
        let mut agrees = |directory: &[u8]| {
            *agreed.entry(directory.to_vec()).or_insert_with(|| {
                self.catalogue.slot(directory).has_local_directory()
                    && !self.catalogue.rules().ignores_name(directory, true)
                    && matches!(self.stat_exactly(directory, &mut listed), Ok(Some(found)) if found.kind == Kind::Directory)
            })
        };
        let widened = roots
            .iter()
            .map(|root| path::ancestors(root).find(|parent| !agrees(parent)).unwrap_or(root));
        widened.map(<[u8]>::to_vec).collect()
    }

    /// Like `stat`, but not fooled by a filesystem that folds case or Unicode forms.
    fn stat_exactly(&self, path: &[u8], listed: &mut Listed) -> io::Result<Option<Stat>> {
        let Some(found) = self.disk.stat_if_present(path)? else { return Ok(None) };
        let (parent, name) = path::split(path);
        let flip = |byte: &u8| if byte.is_ascii_alphabetic() { byte ^ 0x20 } else { *byte };
        let flipped: Vec<u8> = name.iter().map(flip).collect();
        if name.is_ascii()
            && (flipped == name
                || self.disk.stat_if_present(&path::join(parent, &flipped))?.is_none())
        {
            return Ok(Some(found));
        }
        if !listed.contains_key(parent) {
            listed.insert(parent.to_vec(), self.disk.list(parent)?.names()?);
        }
        Ok(listed[parent].binary_search_by(|listed| (**listed).cmp(name)).ok().map(|_| found))
    }

    fn visit(&mut self, path: &[u8], found: io::Result<Option<Stat>>, slot: &Slot) {
        if path::split(path).1 == path::STATE_DIR.as_bytes() {
            return self.note_state_folder(path, found);
        }
        // An empty rule file that is not indexed must be, or it would block the one on its way.
        if self.catalogue.rules().has_just_vanished(path) && slot.local.is_some() {
            return;
        }
        let stamp = match found {
            Ok(Some(stamp))
                if !self.catalogue.rules().ignores_name(path, stamp.kind == Kind::Directory) =>
            {
                stamp
            }
            Ok(None) => return self.note_vanished(path, slot),
            Ok(Some(_)) => return self.note_absent(path, slot),
            Err(_) if self.catalogue.rules().ignores_name(path, false) => return,
            Err(error) => return self.note_unreadable(path, &error),
        };
        if self.catalogue.rules().ignores_slot(path, slot)
            && slot.local.as_ref().is_none_or(|local| local.stamp.kind == stamp.kind)
        {
            return;
        }
        if stamp.kind == Kind::Directory && path::validate(path).is_ok() {
            self.scan.directories.push(path.to_vec());
        }
        if let Some(local) = slot.local.as_ref().filter(|local| local.is_current(&stamp)) {
            if self.has_unseen_metadata(path, local) {
                self.record(path, &self.catalogue.slot(path), local.entry.content.clone(), stamp);
            }
            return;
        }
        if stamp.kind == Kind::Directory && is_unlocked(self.catalogue, path, stamp.mode) {
            return;
        }
        if let Err(cause) = path::validate(path) {
            return self
                .catalogue
                .problems_mut()
                .notice(path, format!("skipped, as {cause}. Rename it to sync it"));
        }
        let content = match stamp.kind {
            Kind::Special => {
                self.catalogue
                    .problems_mut()
                    .notice(path, "skipped, as sockets, pipes and devices are not synced".into());
                return self.note_absent(path, slot);
            }
            Kind::Directory => Ok(Some(Content::Directory)),
            Kind::Link => self.disk.read_link(path).map(|target| Some(Content::Link(target))),
            Kind::File => Ok(None),
        };
        if stamp.kind != Kind::Directory && slot.local_content().is_some_and(Content::is_directory)
        {
            self.note_absent_below(path);
        }
        match content {
            Ok(Some(content)) => self.record(path, &self.catalogue.slot(path), content, stamp),
            Ok(None) => self.scan.candidates.push(Candidate { path: path.to_vec(), stamp }),
            Err(error) => self.note_unreadable(path, &error),
        }
    }

    fn note_state_folder(&mut self, path: &[u8], found: io::Result<Option<Stat>>) {
        let directory = path::parent(path);
        if !directory.is_empty()
            && matches!(found, Ok(Some(found)) if found.kind == Kind::Directory)
        {
            let directory = path::to_std(directory);
            let message = format!(
                "another potluck syncs {} too, or once did. Two that reach the same hosts make \
                 conflict copies of each other's work. Ignore that directory here, or stop the \
                 other and remove this",
                directory.display()
            );
            self.catalogue.problems_mut().notice(path, message);
        }
    }

    /// Like `note_absent`, unless the path may be back in a moment, as when an editor saves it.
    fn note_vanished(&mut self, path: &[u8], slot: &Slot) {
        let is_deferred = || {
            self.catalogue.rules().has_just_vanished(path)
                || self.scan.tell_observer(|observer| observer.defers_delete(&path::to_std(path)))
                    == Some(true)
        };
        if slot.local.is_some() && !is_deferred() {
            self.note_absent(path, slot);
        }
    }

    fn note_absent(&mut self, path: &[u8], slot: &Slot) {
        if let Some(content) =
            slot.local_content().filter(|_| !self.catalogue.rules().ignores_slot(path, slot))
        {
            self.scan.gone.push(path.to_vec());
            if content.is_directory() {
                self.note_absent_below(path);
            }
        }
    }

    fn note_absent_below(&mut self, directory: &[u8]) {
        let indexed = self.catalogue.descendants(directory).filter(|(path, slot)| {
            slot.local.is_some() && !self.catalogue.rules().ignores_slot(path, slot)
        });
        self.scan.gone.extend(indexed.map(|(path, _)| path));
    }

    pub(super) fn note_unreadable(&mut self, path: &[u8], error: &io::Error) {
        self.catalogue
            .problems_mut()
            .note_unreadable(path, format!("cannot be read: {error}{}", remedy(error)));
    }
}
