//! The state of a scan between its steps, and the budget of one step.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use super::ScanObserver;
use super::hash::Candidate;
use super::record::HashBatch;
use super::sharing::Sharing;
use super::walk::Walk;
use crate::Error;
use crate::catalogue::Catalogue;
use crate::disk::Disk;
use crate::folder::LockedFolder;
use crate::model::UnixTime;
use crate::model::content::ContentId;

const STEP_PATHS: usize = 4096;
/// A step hashes this much for each thread, so that all of them have work, within the limits below.
const STEP_BYTES_A_THREAD: u64 = 32 << 20;
const MIN_STEP_BYTES: u64 = 64 << 20;
const MAX_STEP_BYTES: u64 = 512 << 20;
/// How many files are flushed and hashed together.
pub(super) const MAX_CANDIDATES: usize = 2048;

/// What one scan has gathered so far.
#[derive(Default)]
pub(super) struct Scan {
    observer: Option<Arc<dyn ScanObserver>>,
    pub started: UnixTime,
    /// `None` once every path has been visited.
    pub walk: Option<Walk>,
    /// Directories that are still to be listed.
    pub directories: Vec<Vec<u8>>,
    /// Changed files that wait for the next batch.
    pub candidates: Vec<Candidate>,
    pub batch: HashBatch,
    /// Indexed paths that are no longer there.
    pub gone: Vec<Vec<u8>>,
    /// Contents that appeared at a path, which tell a rename from a delete.
    pub appeared: BTreeSet<ContentId>,
    pub files_before: u64,
    pub held_before: u64,
    /// It covers paths that were waiting for a rescan.
    pub covers_rescans: bool,
    pub has_made_versions: bool,
    pub sharing: Sharing,
    /// Why the walk stopped short.
    pub failure: Option<Error>,
}

impl Scan {
    pub fn new(catalogue: &Catalogue, observer: Option<Arc<dyn ScanObserver>>) -> Self {
        let counts = catalogue.counts();
        Self {
            observer,
            started: catalogue.now(),
            files_before: counts.files,
            held_before: counts.held_deletes,
            ..Self::default()
        }
    }

    pub fn has_findings(&self) -> bool {
        self.has_made_versions
            || self.covers_rescans
            || !(self.candidates.is_empty() && self.batch.is_empty() && self.gone.is_empty())
    }

    pub fn tell_observer<T>(&self, tell: impl FnOnce(&dyn ScanObserver) -> T) -> Option<T> {
        self.observer.as_deref().map(tell)
    }
}

/// One step of a scan, with the parts that it works on.
pub(super) struct Step<'a> {
    pub folder: &'a LockedFolder,
    pub disk: &'a dyn Disk,
    pub catalogue: &'a mut Catalogue,
    pub scan: &'a mut Scan,
    pub threads: usize,
    pub progress: &'a AtomicU64,
    pub paths_left: usize,
    pub bytes_left: u64,
}

impl<'a> Step<'a> {
    pub fn new(
        folder: &'a LockedFolder,
        catalogue: &'a mut Catalogue,
        scan: &'a mut Scan,
        threads: usize,
        progress: &'a AtomicU64,
    ) -> Self {
        let bytes = STEP_BYTES_A_THREAD.saturating_mul(threads as u64);
        Self {
            folder,
            disk: folder.disk(),
            catalogue,
            scan,
            threads,
            progress,
            paths_left: STEP_PATHS,
            bytes_left: bytes.clamp(MIN_STEP_BYTES, MAX_STEP_BYTES),
        }
    }

    /// Returns whether only the deletes are left to record.
    pub fn run(mut self) -> bool {
        loop {
            let has_walked = self.scan.walk.is_none();
            if !self.scan.batch.is_empty() {
                if self.bytes_left == 0 {
                    return false;
                }
                self.hash_some();
            } else if self.scan.candidates.len() >= MAX_CANDIDATES
                || (has_walked && !self.scan.candidates.is_empty())
            {
                self.begin_batch();
            } else if has_walked || self.paths_left == 0 {
                return has_walked;
            } else {
                self.walk_some();
            }
        }
    }
}
