//! Making a release, and making one current.
//!
//! A crash can leave a new release in place but unsealed. It is then an ordinary directory, which
//! is sealed when it is made current.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::OsStrExt;

use super::{Gap, find_gap, history, tree};
use crate::Error;
use crate::catalogue::{Catalogue, Role};
use crate::disk::{Disk, Kind};
use crate::folder::LockedFolder;
use crate::layout;
use crate::model::content::Content;
use crate::model::entry::{Entry, first_seen};
use crate::model::release::{self, LINK, MAX_MEMBERS, RELEASES, Release, Seal};
use crate::model::slot::{Slot, State};
use crate::model::{derive, path};
use crate::scan::Scanner;

const MAX_NAME_BYTES: usize = 255;
const RELEASES_MODE: u32 = 0o755;
/// A file that was written a moment ago may take another scan to settle.
const MAX_SCANS: usize = 3;

/// What making a release current did.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Published {
    /// The release's files and links.
    pub files: u64,
    pub bytes: u64,
    /// Paths of the build that the ignore rules keep on this host.
    pub ignored: u64,
    pub pruned: Vec<OsString>,
}

pub(crate) struct Publisher<'a> {
    pub folder: &'a LockedFolder,
    pub catalogue: &'a mut Catalogue,
    pub scanner: &'a mut Scanner,
}

fn shown(path: &[u8]) -> String {
    String::from_utf8_lossy(path).escape_debug().to_string()
}

fn is_present(slot: &Slot) -> bool {
    slot.local.as_ref().is_some_and(|local| local.state == State::Present)
}

/// Everything at and below `root`, with whether it is a directory.
fn walk(disk: &dyn Disk, root: &[u8]) -> io::Result<Vec<(Vec<u8>, bool)>> {
    let (mut found, mut unvisited) = (Vec::new(), vec![root.to_vec()]);
    while let Some(path) = unvisited.pop() {
        let is_directory = disk.stat(&path)?.kind == Kind::Directory;
        if is_directory {
            unvisited.extend(disk.list(&path)?.names()?.iter().map(|name| path::join(&path, name)));
        }
        found.push((path, is_directory));
        if found.len() > MAX_MEMBERS {
            return Err(io::Error::other(format!("it has over {MAX_MEMBERS} paths")));
        }
    }
    Ok(found)
}

impl Publisher<'_> {
    /// Refuses a name that is not one plain component, whatever the folder holds.
    pub fn check_name(name: &[u8]) -> Result<(), Error> {
        let is_plain = name.len() <= MAX_NAME_BYTES
            && !name.iter().any(|byte| *byte == b'/' || byte.is_ascii_control())
            && path::validate(name).is_ok();
        is_plain.then_some(()).ok_or_else(|| {
            Error::refused(format!(
                "\"{}\" is no name for a release. Give one plain path component, such as v1.2",
                shown(name)
            ))
        })
    }

    /// Refuses what `publish` would refuse before it looks at the release's files.
    pub fn check(&self, name: &[u8], is_new: bool) -> Result<(), Error> {
        Self::check_name(name)?;
        if self.catalogue.role() == Role::Mirror {
            return Err(Error::refused("this host is a mirror. Publish on a source or a peer"));
        }
        let directory = release::directory_of(name);
        let kind_at = |path: &[u8]| {
            let found = self.folder.disk().stat_if_present(path);
            Ok(found.map_err(|cause| Error::io("read", path, cause))?.map(|found| found.kind))
        };
        for (path, kind) in [(LINK, Kind::Link), (RELEASES, Kind::Directory)] {
            if kind_at(path)?.is_some_and(|found| found != kind) {
                let kind = if kind == Kind::Link { "a link" } else { "a directory" };
                return Err(Error::refused(format!("{} is not {kind}. Move it away", shown(path))));
            }
        }
        for (path, is_directory) in [(LINK, false), (&directory[..], true)] {
            if self.is_ignored(path, is_directory) {
                let why = format!("{} is ignored. Change .potluckignore", shown(path));
                return Err(Error::refused(why));
            }
        }
        let is_known = || tree(self.catalogue, &directory).any(|(_, slot)| slot.target().is_some());
        let is_pruned = self.catalogue.slot(&directory).is_pruned();
        match kind_at(&directory)? {
            found if is_new && (found.is_some() || is_known()) => Err(Error::refused(format!(
                "the release {} exists already. Choose another name, or leave out --from to make \
                 it current",
                shown(name)
            ))),
            found if !is_new && (found != Some(Kind::Directory) || is_pruned) => {
                Err(Error::refused(format!(
                    "no release {} is kept here. Choose one that is in releases/, or give its \
                     build with --from",
                    shown(name)
                )))
            }
            _ => Ok(()),
        }
    }

    /// Makes the versions, and saves them. A commit then turns the link and prunes.
    pub fn publish(
        &mut self,
        name: &[u8],
        draft: Option<u64>,
        keep: usize,
    ) -> Result<Published, Error> {
        self.scanner.scan(self.folder, self.catalogue, [LINK.to_vec()].into())?;
        self.check(name, draft.is_some())?;
        let directory = release::directory_of(name);
        if let Some(draft) = draft {
            let moved = self.move_in(&layout::draft_path(draft), &directory);
            moved.map_err(|cause| Error::io("make", &directory, cause))?;
        }
        let ignored = self.scan_whole(&directory)?;
        let sealed = tree(self.catalogue, &directory)
            .find_map(|(path, slot)| slot.live().find_map(|entry| Release::holding(&path, entry)));
        let release = match sealed.filter(|_| draft.is_none()) {
            Some(release) => self.require_whole(release)?,
            None => self.seal(name, draft.is_some())?,
        };
        self.catalogue.edit_and_request(LINK, |slot| {
            slot.local.take_if(|local| local.state == State::Missing);
            let version = slot.version_over_all(release.seal.0);
            slot.insert(Entry::bare(version, Content::Link(directory.clone())));
        });
        let mut published = Published { ignored, pruned: self.prune(keep), ..Published::default() };
        for (_, slot) in tree(self.catalogue, &directory).filter(|(_, slot)| is_present(slot)) {
            let file = slot.local_content().filter(|content| !content.is_directory());
            published.files += u64::from(file.is_some());
            published.bytes += file.map_or(0, Content::size);
        }
        self.catalogue.checkpointer().save().map(|()| published)
    }

    fn is_ignored(&self, path: &[u8], is_directory: bool) -> bool {
        self.catalogue.rules().in_force().ignores(&path::to_std(path), is_directory)
    }

    fn move_in(&self, draft: &[u8], directory: &[u8]) -> io::Result<()> {
        let (disk, checkpointer) = (self.folder.disk(), self.catalogue.checkpointer());
        let drafted: Vec<_> = walk(disk, draft)?.into_iter().map(|(path, _)| path).collect();
        checkpointer.flush_now(&drafted)?;
        if disk.stat_if_present(RELEASES)?.is_none() {
            disk.make_directory(RELEASES)?;
            disk.set_mode(RELEASES, RELEASES_MODE)?;
        }
        // A directory can be moved only if it can be written to.
        let mode = disk.stat(draft)?.mode;
        disk.set_mode(draft, mode | 0o700)?;
        disk.rename(draft, directory)?;
        disk.set_mode(directory, mode)?;
        checkpointer.flush_now(&[Vec::new(), RELEASES.to_vec(), directory.to_vec()])
    }

    /// Scans until the index has all that is in `directory`. Returns how many paths are left out.
    fn scan_whole(&mut self, directory: &[u8]) -> Result<u64, Error> {
        let mut unscanned = Vec::new();
        for _ in 0..MAX_SCANS {
            self.scanner.scan(self.folder, self.catalogue, BTreeSet::from([directory.to_vec()]))?;
            let found = walk(self.folder.disk(), directory);
            let mut found = found.map_err(|cause| Error::io("read", directory, cause))?;
            found.retain(|(path, _)| !is_present(&self.catalogue.slot(path)));
            let is_left_out = |(path, is_directory): &(Vec<u8>, bool)| {
                self.is_ignored(path, *is_directory)
                    || path::validate(path).is_err()
                    || self.folder.disk().stat(path).is_ok_and(|found| found.kind == Kind::Special)
            };
            match found.iter().find(|found| !is_left_out(found)) {
                Some((path, _)) => path.clone_into(&mut unscanned),
                None => return Ok(found.len() as u64),
            }
        }
        let why = format!(
            "{} cannot be read, or keeps changing. Mend that, and publish the release without --from",
            shown(&unscanned)
        );
        Err(Error::Unfinished { why })
    }

    fn require_whole(&self, release: Release) -> Result<Release, Error> {
        let why = match find_gap(self.folder.disk(), self.catalogue, &release) {
            None => return Ok(release),
            Some(Gap::Pending(path) | Gap::Changed(path)) => {
                format!("{} is still being synced. Try again when it is", shown(&path))
            }
            Some(Gap::Lacking(count)) => {
                format!("{count} of its paths are gone. Publish its build under a new name")
            }
            Some(Gap::Ignored) => "it is ignored. Change .potluckignore".into(),
            Some(Gap::Mixed) => "two builds have had its name. Publish under a new name".into(),
        };
        Err(Error::refused(format!("the release {} is not whole: {why}", shown(&release.name))))
    }

    /// With `is_unannounced`, no other host has heard of the versions that the scan has just made.
    fn seal(&mut self, name: &[u8], is_unannounced: bool) -> Result<Release, Error> {
        let directory = release::directory_of(name);
        let mut members = Vec::new();
        for (path, slot) in tree(self.catalogue, &directory) {
            if !is_unannounced && self.catalogue.is_pending(&path, &slot) {
                let why = format!("{} is still being synced. Try again when it is", shown(&path));
                return Err(Error::refused(why));
            }
            members.extend(is_present(&slot).then_some(path));
        }
        let (actor, now) = (self.catalogue.actor(), self.catalogue.now().as_nanos());
        let seal = Seal::new(name, members.len(), derive(b'z', &[&actor, &now.to_le_bytes()]));
        for path in &members {
            self.catalogue.edit_slot(path, |slot| {
                let Some(mut local) = slot.local.take() else { return };
                let is_first_seen = local.entry.version == first_seen(path, &local.entry.content);
                if is_unannounced && is_first_seen && slot.entries == [local.entry.clone()] {
                    // A version with the seal alone packs into less than a byte.
                    slot.entries.clear();
                }
                local.entry.version = slot.version_over_all(seal.0);
                slot.insert(local.entry.clone());
                slot.local = Some(local);
            });
        }
        Ok(Release { name: name.to_vec(), seal })
    }

    /// Ends all releases but the `keep` that were current last. Returns their names.
    fn prune(&mut self, keep: usize) -> Vec<OsString> {
        let mut releases = history(self.catalogue);
        releases.retain(|release| !self.catalogue.slot(&release.directory()).is_pruned());
        let pruned = releases.split_off(keep.max(1).min(releases.len()));
        for release in &pruned {
            let paths: Vec<_> = tree(self.catalogue, &release.directory())
                .filter(|(_, slot)| slot.target().is_some() || slot.local.is_some())
                .map(|(path, _)| path)
                .collect();
            for path in paths.iter().rev() {
                self.catalogue.edit_and_request(path, |slot| {
                    let versions: Vec<_> = slot.known().map(|entry| &entry.version).collect();
                    slot.insert(release::tombstone(&versions));
                });
            }
        }
        pruned.iter().map(|release| OsStr::from_bytes(&release.name).into()).collect()
    }
}
