//! Finding what users have changed.

mod hash;
mod record;
mod walk;

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::SystemTime;

use crate::agenda::{Moment, backoff};
use crate::model::content::ContentId;
use crate::model::path;
use crate::{Error, Store};
use hash::Candidate;

/// Beyond this many, it is the whole folder that is scanned again.
const MAX_RESCANS: usize = 16 * 1024;

/// Paths that the store itself found to have changed.
#[derive(Default)]
pub(crate) struct Rescans {
    paths: BTreeSet<Vec<u8>>,
    /// Directories that have left the index while their children are still in it.
    emptied: BTreeSet<Vec<u8>>,
    due: Moment,
    attempts: u32,
}

impl Rescans {
    pub fn len(&self) -> usize {
        self.paths.len()
    }

    pub fn add(&mut self, path: &[u8]) {
        let before = self.paths.len();
        self.add_later(path);
        if self.paths.len() > before {
            self.hurry();
        }
    }

    pub fn add_emptied(&mut self, directory: &[u8]) {
        self.emptied.insert(directory.to_vec());
        self.add(directory);
    }

    fn add_later(&mut self, path: &[u8]) {
        self.paths.insert(if self.paths.len() < MAX_RESCANS { path.to_vec() } else { Vec::new() });
    }

    pub fn hurry(&mut self) {
        self.due = Moment::ZERO;
    }
}

/// What one scan has gathered so far.
#[derive(Default)]
pub(crate) struct Scan {
    directories: Vec<Vec<u8>>,
    candidates: Vec<Candidate>,
    /// Indexed paths that are no longer there. They are dealt with last, all together.
    pub gone: Vec<Vec<u8>>,
    /// Contents that appeared at a path, which tell a rename from a delete.
    pub appeared: BTreeSet<ContentId>,
    pub files_before: u64,
}

impl Store {
    /// Scans the whole folder. Files whose stamps are unchanged are not read.
    pub fn scan(&mut self, now: SystemTime) -> Result<(), Error> {
        self.scan_paths(&[PathBuf::new()], now)
    }

    /// Scans these paths, which are relative to the folder, and all that is below them.
    pub fn scan_paths(&mut self, paths: &[PathBuf], now: SystemTime) -> Result<(), Error> {
        self.begin(now)?;
        let inside = |path: &PathBuf| {
            path::from_std(path).ok_or_else(|| Error::OutsideFolder { path: path.clone() })
        };
        self.scan_roots(paths.iter().map(inside).collect::<Result<_, _>>()?)
    }

    pub(crate) fn scan_roots(&mut self, mut roots: BTreeSet<Vec<u8>>) -> Result<(), Error> {
        self.check_attached()?;
        if self.tally.rules_error.is_some() | self.reload_rules()? {
            roots.insert(Vec::new());
        }
        let mut scan = Scan { files_before: self.tally.files, ..Scan::default() };
        let walked = self.walk(roots, &mut scan);
        self.relock_all();
        self.record_candidates(&mut scan);
        // The folder may have been taken away during the walk.
        let attached = walked.and_then(|()| self.check_attached());
        if attached.is_ok() {
            self.record_deletes(scan);
        }
        self.plan_newly_paged();
        self.publish().and(attached)
    }

    /// Scans walk down from directories, so they have to be told of a path that has lost its own.
    pub(crate) fn check_for_parent(&mut self, path: &[u8]) {
        let parent = path::parent(path);
        if !parent.is_empty() && !self.slot(parent).has_local_directory() {
            self.rescans.add_emptied(parent);
        }
    }

    pub(crate) fn rescan_if_due(&mut self) -> Result<(), Error> {
        if self.rescans.paths.is_empty() || self.now < self.rescans.due {
            return Ok(());
        }
        let paths = std::mem::take(&mut self.rescans.paths);
        let scanned = self.scan_roots(paths);
        let rescans = &mut self.rescans;
        rescans.attempts =
            if rescans.paths.is_empty() { 0 } else { rescans.attempts.saturating_add(1) };
        rescans.due = self.now + backoff(rescans.attempts);
        match scanned {
            // The status has it, and commits must go on, since a peer may be sending the fix.
            Err(Error::IgnoreFile { .. }) => Ok(()),
            other => other,
        }
    }
}
