//! The calls about this host's own folder: scans, held deletes, scrubs and the trash.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::Store;
use crate::model::path;
use crate::scan::{self, Release};
use crate::{Error, Role, ScanObserver, ScrubReport, Trashed};

fn roots(paths: &[PathBuf]) -> Result<BTreeSet<Vec<u8>>, Error> {
    let inside = |path: &PathBuf| {
        path::from_std(path).ok_or_else(|| Error::OutsideFolder { path: path.clone() })
    };
    paths.iter().map(inside).collect()
}

impl Store {
    /// Scans the whole folder. Files whose stamps are unchanged are not read.
    pub fn scan(&mut self, now: SystemTime) -> Result<(), Error> {
        self.scan_paths(&[PathBuf::new()], now)
    }

    /// Scans these paths, which are relative to the folder, and all that is below them.
    pub fn scan_paths(&mut self, paths: &[PathBuf], now: SystemTime) -> Result<(), Error> {
        self.call_at(now, |store| {
            store.scanner.scan(&store.folder, &mut store.catalogue, roots(paths)?)
        })
    }

    /// Starts what [`scan_paths`](Self::scan_paths) does, for [`scan_step`](Self::scan_step) to carry
    /// out. The empty path is the whole folder.
    ///
    /// Any call may come between the steps. One that scans, as this one does, first finishes the scan
    /// that is under way.
    pub fn start_scan(&mut self, paths: &[PathBuf], now: SystemTime) -> Result<(), Error> {
        self.call_at(now, |store| {
            store.scanner.start(&store.folder, &mut store.catalogue, roots(paths)?)
        })
    }

    /// Visits up to 4,096 paths and hashes about 64 MiB, or more with many threads. Returns whether the
    /// scan has more to do. An error ends the scan.
    pub fn scan_step(&mut self, now: SystemTime) -> Result<bool, Error> {
        self.set_time(now);
        self.call(|store| store.scanner.step(&store.folder, &mut store.catalogue))
    }

    /// Whether a half-done scan has made versions. [`take_changes`](Self::take_changes) then gives
    /// nothing until it ends, so that peers do not see half of a rename or of a replaced directory.
    pub fn scan_withholds_changes(&self) -> bool {
        self.scanner.has_made_versions()
    }

    /// Tells that these files were closed after being open for writing. Scan them next.
    ///
    /// Where the filesystem shows no write through a memory map, that scan reads them whatever
    /// their stamps say.
    pub fn suspect_writes(&mut self, paths: &[PathBuf]) {
        self.call(|store| scan::suspect_writes(store.folder.disk(), &mut store.catalogue, paths));
    }

    /// Has `observer` follow every scan from now on.
    pub fn observe_scans(&mut self, observer: Arc<dyn ScanObserver>) {
        self.scanner.set_observer(observer);
    }

    /// Holds deletes once more than `percent` of the files, and at least 20, are gone. The default
    /// is 50. With 100 none are held, and the next scan sends those that were.
    pub fn hold_deletes_above(&mut self, percent: u8) {
        self.scanner.hold_deletes_above(percent);
    }

    /// Lets the held deletes spread. Returns how many there were.
    pub fn confirm_deletes(&mut self, now: SystemTime) -> Result<u64, Error> {
        self.release_deletes(Release::Confirm, now)
    }

    /// Drops the held deletes, so that the files are fetched back. Returns how many there were.
    pub fn undo_deletes(&mut self, now: SystemTime) -> Result<u64, Error> {
        self.release_deletes(Release::Undo, now)
    }

    fn release_deletes(&mut self, release: Release, now: SystemTime) -> Result<u64, Error> {
        // Some of the files may be back.
        self.scan(now)?;
        self.call(|store| store.scanner.release_deletes(&mut store.catalogue, release))
    }

    /// Rereads every file. Damaged chunks become wanted, and commits repair the files.
    pub fn scrub(&mut self, now: SystemTime) -> Result<ScrubReport, Error> {
        self.scrubber.restart();
        loop {
            if let Some(report) = self.scrub_step(now)? {
                return Ok(report);
            }
        }
    }

    /// Does the next 64 MiB of a scrub. The step that ends it gives the report.
    pub fn scrub_step(&mut self, now: SystemTime) -> Result<Option<ScrubReport>, Error> {
        self.call_at(now, |Self { folder, catalogue, scrubber, .. }| {
            folder.check_attached()?;
            scrubber.step(folder.disk(), catalogue)
        })
    }

    /// Everything in the trash, oldest first.
    pub fn trash_list(&self) -> Result<Vec<Trashed>, Error> {
        self.trash.list()
    }

    /// Brings back the latest trashed version of `path` as a new edit; a file that is there now
    /// goes to the trash. For a directory, brings back each file below it that is absent.
    /// Returns how many files were restored.
    pub fn trash_restore(&mut self, path: &Path, now: SystemTime) -> Result<u64, Error> {
        if self.catalogue.role() == Role::Mirror {
            return Err(Error::refused(
                "this host is a mirror, and would undo it. Copy the file out of .potluck/trash, \
                 or restore it on a host that is no mirror",
            ));
        }
        let root =
            path::from_std(path).filter(|root| root.is_empty() || path::validate(root).is_ok());
        let root = root.ok_or_else(|| Error::OutsideFolder { path: path.into() })?;
        self.call_at(now, |Self { folder, catalogue, scanner, trash, .. }| {
            scanner.scan(folder, catalogue, [root.clone()].into())?;
            let versions = trash.newest_versions(&root)?;
            if versions.is_empty() {
                return Err(Error::NotInTrash { path: path.into() });
            }
            let restored = trash.restore_all(catalogue, &root, &versions);
            scanner.scan(folder, catalogue, [root].into()).and(restored)
        })
    }

    /// Limits the trash's size. Commits then remove the oldest files beyond the limit, but never
    /// the newest version of a path, so those alone can exceed it.
    pub fn set_max_trash(&mut self, bytes: Option<u64>) {
        self.trash.set_limit(bytes);
    }

    /// Removes what has been in the trash for longer than the retention. Returns how many files.
    pub fn expire_trash(&mut self, now: SystemTime) -> Result<u64, Error> {
        self.call_at(now, |store| store.trash.expire_trash(&mut store.catalogue))
    }

    /// Removes all of the trash, or what has been there for longer than `older_than`. Returns how
    /// many files.
    pub fn empty_trash(
        &mut self,
        older_than: Option<Duration>,
        now: SystemTime,
    ) -> Result<u64, Error> {
        self.call_at(now, |store| store.trash.empty_trash(&mut store.catalogue, older_than))
    }
}
