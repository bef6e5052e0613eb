//! The public face of the store. It only passes calls on to the parts, which never see it.

mod deploy;
mod folder;
mod sync;

use std::hash::{BuildHasher, RandomState};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::{Duration, SystemTime};

use crate::catalogue::Catalogue;
use crate::commit::Committer;
use crate::disk::Disk;
use crate::disk::real::RealDisk;
use crate::folder::LockedFolder;
use crate::model::derive;
use crate::rules::RuleLoader;
use crate::scan::Scanner;
use crate::scrub::Scrubber;
use crate::trash::Trash;
use crate::unlock::relock_all;
use crate::{Error, OpenError, Status, status};

/// How to open a store.
#[derive(Clone, Debug)]
pub struct Options {
    /// Fresh randomness for each opening. It names this run in version vectors, so that a copied
    /// or restored state folder never repeats a version.
    pub seed: u128,
    /// How many threads hash files. With 1, none is started.
    pub threads: usize,
    /// How long replaced and deleted files are kept.
    pub trash_retention: Duration,
    /// Counts the bytes hashed by scans and scrubs.
    pub progress: Arc<AtomicU64>,
}

impl Default for Options {
    /// A random seed, one thread, and 30 days of trash.
    fn default() -> Self {
        Self {
            seed: RandomState::new().hash_one(0).into(),
            threads: 1,
            trash_retention: Duration::from_secs(30 * 24 * 60 * 60),
            progress: Arc::default(),
        }
    }
}

/// A folder, its catalogue and its trash. Dropping it saves the index.
pub struct Store {
    catalogue: Catalogue,
    scanner: Scanner,
    committer: Committer,
    scrubber: Scrubber,
    trash: Trash,
    /// It comes last, so that the lock is released last.
    folder: LockedFolder,
}

impl Store {
    /// Opens the folder `dir`, keeping state in `dir/.potluck`. It does not scan.
    pub fn open(dir: &Path, options: Options) -> Result<Self, OpenError> {
        let disk =
            RealDisk::new(dir).map_err(|cause| OpenError::Folder { dir: dir.into(), cause })?;
        Self::open_on(Arc::new(disk), dir, options)
    }

    /// Opens the folder that `disk` holds.
    #[cfg(feature = "simulation")]
    pub fn open_in_memory(disk: &crate::MemoryDisk, options: Options) -> Result<Self, OpenError> {
        Self::open_on(disk.mount(), Path::new("memory"), options)
    }

    fn open_on(disk: Arc<dyn Disk>, dir: &Path, options: Options) -> Result<Self, OpenError> {
        let failed = |cause| OpenError::State { dir: dir.into(), cause };
        let folder = LockedFolder::lock(disk.clone(), dir)?;
        let actor = derive(b'a', &[&options.seed.to_le_bytes()]);
        let mut store = Self {
            catalogue: Catalogue::load(disk.clone(), actor).map_err(failed)?,
            scanner: Scanner::new(options.threads, options.progress.clone()),
            committer: Committer::default(),
            scrubber: Scrubber::new(options.progress),
            trash: Trash::new(disk, options.trash_retention),
            folder,
        };
        let resumed = store.call(|Self { folder, catalogue, .. }| {
            relock_all(folder.disk(), catalogue);
            let rules = RuleLoader::new(folder.disk(), catalogue).read_rules(true);
            catalogue.resume(rules.unwrap_or_default())
        });
        resumed.map(|()| store).map_err(failed)
    }

    /// Makes everything so far survive a power cut. The store also does this by itself.
    pub fn save(&mut self) -> Result<(), Error> {
        self.call(|store| store.catalogue.checkpointer().save())
    }

    /// Reads nothing from disk.
    pub fn status(&self) -> Status {
        status::status(&self.catalogue, &self.scanner, &self.committer.journal)
    }

    /// Runs a call that may save the index.
    fn call<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        self.folder.disk().keep_directories_open(true);
        let outcome = work(self);
        self.folder.disk().keep_directories_open(false);
        self.catalogue.checkpointer().add_advice(|| self.trash.advice(self.catalogue.now()));
        outcome
    }

    /// Like `call`, for one that was given the time.
    fn call_at<T>(
        &mut self,
        now: SystemTime,
        work: impl FnOnce(&mut Self) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.set_time(now);
        self.catalogue.index().check()?;
        self.call(work)
    }

    fn set_time(&mut self, now: SystemTime) {
        self.catalogue.set_time(now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default());
    }

    #[cfg(test)]
    pub(crate) fn parts(&mut self) -> (&dyn Disk, &mut Catalogue) {
        (self.folder.disk(), &mut self.catalogue)
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        if !std::thread::panicking() && self.folder.check_attached().is_ok() {
            self.catalogue.checkpointer().try_save();
        }
    }
}
