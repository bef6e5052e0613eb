//! The order of flushes and saves, on which crash safety depends.
//!
//! 1. The index is saved only after the paths that it describes are flushed. Otherwise a power cut
//!    could leave it ahead of the disk, and a scan would send the old contents as a fresh edit.
//! 2. Versions made here are announced only once saved: a host that forgot one could never
//!    supersede it.
//! 3. Versions from peers are applied only once saved: after a crash they would look like edits.

use std::collections::BTreeSet;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use crate::Error;
use crate::disk::Disk;
use crate::error::is_full;
use crate::folder::extend_format;
use crate::index::{Index, IndexFile};
use crate::layout;
use crate::model::UnixTime;

const MIN_UNSAVED_BYTES: u64 = 10 << 20;
const MAX_UNSAVED_BYTES: u64 = 64 << 20;
const UNSAVED_BYTES_A_PATH: u64 = 256;
/// While work remains, saves are this far apart, and further in a large folder.
const SAVE_INTERVAL: Duration = Duration::from_secs(2);
const FILES_PER_SAVE_INTERVAL: u64 = 50_000;

/// The only way to the index file. Clones are handles on the same state, as with [`Index`].
#[derive(Clone)]
pub(crate) struct Checkpointer {
    disk: Arc<dyn Disk>,
    index: Index,
    state: Arc<Mutex<State>>,
}

struct State {
    file: IndexFile,
    unflushed: BTreeSet<Vec<u8>>,
    has_unsaved_edits: bool,
    has_unsaved_merges: bool,
    /// How many paths the folder has or awaits.
    paths: u64,
    now: UnixTime,
    last_save: UnixTime,
    failure: Option<Failure>,
    format: Format,
    /// Saves write nothing.
    is_dry_run: bool,
}

/// Why the latest save failed.
struct Failure {
    message: String,
    /// The disk is full, and the message does not yet say how to free room.
    lacks_advice: bool,
}

/// What this run knows of the stored format.
#[derive(PartialEq, Eq)]
enum Format {
    Sufficient,
    /// There are rows that format 1 cannot hold. The format file must say so before they are saved.
    Outgrown,
    Extended,
}

/// Proof that the versions which a commit is about to apply are saved.
pub(crate) struct CommitPermit(());

impl State {
    fn extend_format(&mut self, disk: &dyn Disk) -> Result<(), Error> {
        if self.format == Format::Outgrown {
            extend_format(disk).map_err(|cause| Error::io("write", layout::FORMAT, cause))?;
            self.format = Format::Extended;
        }
        Ok(())
    }

    /// How much may gather in memory before it is saved. Rows keyed by hashes touch pages all over
    /// the index, so a larger index needs larger saves if time is to stay linear.
    fn unsaved_limit(&self) -> usize {
        let bytes = self.paths.saturating_mul(UNSAVED_BYTES_A_PATH);
        bytes.clamp(MIN_UNSAVED_BYTES, MAX_UNSAVED_BYTES) as usize
    }
}

impl Checkpointer {
    /// Fills `index` from its file.
    pub fn load(disk: Arc<dyn Disk>, index: Index) -> Result<Self, Error> {
        let state = State {
            file: IndexFile::load(disk.clone(), index.clone())?,
            unflushed: BTreeSet::new(),
            has_unsaved_edits: false,
            has_unsaved_merges: false,
            paths: 0,
            now: UnixTime::ZERO,
            last_save: UnixTime::ZERO,
            failure: None,
            format: Format::Sufficient,
            is_dry_run: false,
        };
        Ok(Self { disk, index, state: Arc::new(state.into()) })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn set_time(&self, now: UnixTime) {
        self.state().now = now;
    }

    pub fn set_path_count(&self, paths: u64) {
        self.state().paths = paths;
    }

    pub fn begin_dry_run(&self) {
        self.state().is_dry_run = true;
    }

    pub fn is_dry_run(&self) -> bool {
        self.state().is_dry_run
    }

    /// Call it before the index learns of owners or extended attributes.
    pub fn require_extended_format(&self) {
        let mut state = self.state();
        if state.format == Format::Sufficient {
            state.format = Format::Outgrown;
        }
    }

    /// Call it before the index learns of a change to `path`.
    pub fn flush_before_save(&self, path: Vec<u8>) {
        self.state().unflushed.insert(path);
    }

    /// For files that must be on the disk before they are hashed or moved into place.
    pub fn flush_now(&self, paths: &[Vec<u8>]) -> io::Result<()> {
        self.disk.flush_many(paths)
    }

    /// Notes a version that was made here.
    pub fn require_save_before_announcing(&self) {
        self.state().has_unsaved_edits = true;
    }

    /// Notes a row that a scan would need to make sense of a commit that crashed.
    pub fn require_save_before_commit(&self) {
        self.state().has_unsaved_merges = true;
    }

    pub fn has_unsaved_edits(&self) -> bool {
        self.state().has_unsaved_edits
    }

    /// Saves, unless every version is saved already.
    pub fn permit_commit(&self) -> Result<CommitPermit, Error> {
        let has_unsaved_merges = self.state().has_unsaved_merges;
        if has_unsaved_merges || self.has_unsaved_edits() {
            self.save()?;
        }
        Ok(CommitPermit(()))
    }

    pub fn save(&self) -> Result<(), Error> {
        let mut state = self.state();
        state.last_save = state.now;
        let unflushed: Vec<_> = std::mem::take(&mut state.unflushed).into_iter().collect();
        let saved = match self.disk.flush_many(&unflushed) {
            Ok(()) if state.is_dry_run => Ok(()),
            Ok(()) => state.extend_format(&*self.disk).and_then(|()| state.file.save()),
            Err(cause) => {
                state.unflushed.extend(unflushed);
                Err(Error::io("flush", b"", cause))
            }
        };
        state.failure = saved.as_ref().err().map(|error| Failure {
            message: error.to_string(),
            lacks_advice: matches!(error, Error::Io { cause, .. } if is_full(cause)),
        });
        saved?;
        (state.has_unsaved_edits, state.has_unsaved_merges) = (false, false);
        Ok(())
    }

    /// Saves, leaving a failure to the status and to later commits.
    pub fn try_save(&self) {
        if let Err(error) = self.save() {
            tracing::warn!(%error, "the index is not saved");
        }
    }

    /// Bounds memory. Call it only where the stored rows agree with each other.
    pub fn save_if_large(&self) {
        let state = self.state();
        if self.index.unsaved_bytes() >= state.unsaved_limit() && state.failure.is_none() {
            drop(state);
            self.try_save();
        }
    }

    /// Fails if saves have been failing for so long that memory should take no more rows.
    pub fn check_room(&self) -> Result<(), Error> {
        let limit = self.state().unsaved_limit();
        if self.index.unsaved_bytes() >= 2 * limit { self.save() } else { Ok(()) }
    }

    /// Whether the periodic save of a folder with so many files is due.
    pub fn is_overdue(&self, files: u64) -> bool {
        let state = self.state();
        let interval = SAVE_INTERVAL * (1 + (files / FILES_PER_SAVE_INTERVAL).min(14) as u32);
        (self.index.unsaved_bytes() > 0 || state.failure.is_some())
            && state.now.abs_diff(state.last_save) >= interval
    }

    /// Ends a call that may have made versions.
    pub fn publish(&self) -> Result<(), Error> {
        if self.has_unsaved_edits() {
            self.try_save();
        }
        self.index.check()
    }

    pub fn remove_rows(&self, prefix: Vec<u8>) {
        for (key, _) in self.index.rows(prefix) {
            self.index.remove(key);
            self.save_if_large();
        }
    }

    /// Why the latest save failed, if it did.
    pub fn failure(&self) -> Option<String> {
        self.state().failure.as_ref().map(|failure| failure.message.clone())
    }

    /// Completes the message about a save that found the disk full.
    pub fn add_advice(&self, advice: impl FnOnce() -> String) {
        if let Some(failure) = self.state().failure.as_mut().filter(|failure| failure.lacks_advice)
        {
            failure.message += &advice();
            failure.lacks_advice = false;
        }
    }
}
