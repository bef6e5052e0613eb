//! Finding what users have changed, in bounded steps.
//!
//! A scan walks directories, hashes the changed files in batches, and records deletes last, all
//! together. So a scan that is cut short has deleted nothing. Commits wait for its end, and slots
//! are read afresh in each step, so a merge between steps is like a merge before the scan.

mod deletes;
mod hash;
mod metadata;
mod observer;
mod record;
mod roots;
mod sharing;
mod step;
#[cfg(test)]
mod tests;
mod walk;

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use crate::Error;
use crate::catalogue::{Catalogue, Role};
use crate::disk::Disk;
use crate::folder::LockedFolder;
use crate::model::path;
use crate::model::slot::State;
use crate::rules::{RuleLoader, are_rules_coming};
use deletes::DeleteGuard;
pub(crate) use deletes::Release;
pub use observer::ScanObserver;
use step::{Scan, Step};

pub(crate) struct Scanner {
    threads: usize,
    /// Counts the bytes that are hashed.
    progress: Arc<AtomicU64>,
    observer: Option<Arc<dyn ScanObserver>>,
    guard: DeleteGuard,
    /// The catalogue has had that of a host which is no mirror, so what it lacks is stray.
    knows_strays: bool,
    current: Option<Scan>,
    /// How a stepped scan failed when another call finished it. Its next step reports this.
    unreported: Option<Error>,
}

impl Scanner {
    pub fn new(threads: usize, progress: Arc<AtomicU64>) -> Self {
        Self {
            threads,
            progress,
            observer: None,
            guard: DeleteGuard::default(),
            knows_strays: false,
            current: None,
            unreported: None,
        }
    }

    /// A scan that is under way keeps the observer that it began with.
    pub fn set_observer(&mut self, observer: Arc<dyn ScanObserver>) {
        self.observer = Some(observer);
    }

    pub fn hold_deletes_above(&mut self, percent: u8) {
        self.guard.hold_above(percent);
    }

    pub fn trust_catalogue(&mut self) {
        self.knows_strays = true;
    }

    /// How many of a mirror's strays are so many that they await confirmation.
    pub fn held_strays(&self, catalogue: &Catalogue) -> u64 {
        let withheld = catalogue.withheld();
        let is_held = self.has_strays(catalogue)
            && self.guard.is_too_many(withheld.files, catalogue.counts().files);
        if is_held { withheld.paths } else { 0 }
    }

    /// Has a mirror's strays removed, unless they are held.
    pub fn review_strays(&self, catalogue: &mut Catalogue) {
        if self.has_strays(catalogue) && self.held_strays(catalogue) == 0 {
            remove_strays(catalogue);
        }
    }

    fn has_strays(&self, catalogue: &Catalogue) -> bool {
        self.knows_strays && catalogue.role() == Role::Mirror && catalogue.withheld().paths > 0
// Rules that are not in force yet may keep them.
&& !(catalogue.problems().has_rules_error() || are_rules_coming(catalogue))
    }

    pub fn is_scanning(&self) -> bool {
        self.current.is_some()
    }

    /// Whether the scan under way has found that the folder differs from what was announced.
    pub fn has_findings(&self) -> bool {
        self.current.as_ref().is_some_and(Scan::has_findings)
    }

    pub fn has_made_versions(&self) -> bool {
        self.current.as_ref().is_some_and(|scan| scan.has_made_versions)
    }

    /// Whether the scan under way has found enough to tell, and nothing that must be told with a delete.
    pub fn take_part(&mut self) -> bool {
        self.current.as_mut().is_some_and(|scan| scan.gone.is_empty() && scan.sharing.take_part())
    }

    /// Does a whole scan.
    pub fn scan(
        &mut self,
        folder: &LockedFolder,
        catalogue: &mut Catalogue,
        roots: BTreeSet<Vec<u8>>,
    ) -> Result<(), Error> {
        if let Err(error) = self.finish(folder, catalogue) {
            self.unreported = Some(error);
        }
        self.begin(folder, catalogue, roots)?;
        self.finish(folder, catalogue)
    }

    /// Starts a scan for `step` to carry out.
    pub fn start(
        &mut self,
        folder: &LockedFolder,
        catalogue: &mut Catalogue,
        roots: BTreeSet<Vec<u8>>,
    ) -> Result<(), Error> {
        self.unreported = None;
        self.finish(folder, catalogue)?;
        self.begin(folder, catalogue, roots)
    }

    /// Returns whether the scan has more to do.
    pub fn step(
        &mut self,
        folder: &LockedFolder,
        catalogue: &mut Catalogue,
    ) -> Result<bool, Error> {
        let Some(mut scan) = self.current.take() else {
            return self.unreported.take().map_or(Ok(false), Err);
        };
        let edits = catalogue.edits();
        let is_done = Step::new(folder, catalogue, &mut scan, self.threads, &self.progress).run();
        if !is_done && catalogue.index().check().is_ok() {
            scan.has_made_versions |= catalogue.edits() != edits;
            self.current = Some(scan);
            return Ok(true);
        }
        // The folder may have been taken away during the walk.
        let attached = scan.failure.take().map_or_else(|| folder.check_attached(), Err);
        if is_done && attached.is_ok() {
            self.guard.record_deletes(catalogue, scan);
        }
        catalogue.problems_mut().end_scan();
        catalogue.plan_newly_paged();
        catalogue.checkpointer().publish().and(attached).map(|()| false)
    }

    fn begin(
        &mut self,
        folder: &LockedFolder,
        catalogue: &mut Catalogue,
        mut roots: BTreeSet<Vec<u8>>,
    ) -> Result<(), Error> {
        folder.check_attached()?;
        let had_failed = catalogue.problems().has_rules_error();
        let lists =
            had_failed || roots.iter().any(|root| root.is_empty() || path::is_rule_file(root));
        let edits = catalogue.edits();
        if RuleLoader::new(folder.disk(), catalogue).reload_rules(lists)? || had_failed {
            roots.insert(Vec::new());
        }
        let mut scan = Scan::new(catalogue, self.observer.clone());
        scan.has_made_versions = catalogue.edits() != edits;
        scan.tell_observer(|observer| observer.begins(catalogue.rules().in_force()));
        Step::new(folder, catalogue, &mut scan, self.threads, &self.progress).begin_walk(roots);
        self.current = Some(scan);
        Ok(())
    }

    fn finish(&mut self, folder: &LockedFolder, catalogue: &mut Catalogue) -> Result<(), Error> {
        while self.is_scanning() {
            self.step(folder, catalogue)?;
        }
        Ok(())
    }

    /// Scans the paths that the store itself found to have changed.
    pub fn rescan_if_due(
        &mut self,
        folder: &LockedFolder,
        catalogue: &mut Catalogue,
    ) -> Result<(), Error> {
        let now = catalogue.now();
        let Some(paths) = catalogue.rescans_mut().take_due(now) else { return Ok(()) };
        let scanned = self.scan(folder, catalogue, paths);
        catalogue.rescans_mut().back_off(now);
        match scanned {
            // The status has it, and commits must go on, since a peer may be sending the fix.
            Err(Error::IgnoreFile { .. }) => Ok(()),
            other => other,
        }
    }

    /// Ends the hold on deletes. Returns how many were held.
    pub fn release_deletes(
        &mut self,
        catalogue: &mut Catalogue,
        release: Release,
    ) -> Result<u64, Error> {
        let strays = self.held_strays(catalogue);
        match release {
            Release::Confirm if strays > 0 => remove_strays(catalogue),
            Release::Undo if strays > 0 => {
                return Err(Error::refused(
                    "this host is a mirror, and cannot publish its stray files. Move them away, \
                     ignore them, or restart it with --role peer",
                ));
            }
            _ => {}
        }
        let held = catalogue.counts().held_deletes + strays;
        self.guard.release_held(catalogue, release);
        catalogue.checkpointer().try_save();
        catalogue.index().check().map(|()| held)
    }
}

fn remove_strays(catalogue: &mut Catalogue) {
    for path in catalogue.withheld_paths() {
        catalogue.edit_and_request(&path, |_| {});
    }
}

/// Has the next scan read these files, if their stamps cannot show a write through a memory map.
pub(crate) fn suspect_writes(disk: &dyn Disk, catalogue: &mut Catalogue, paths: &[PathBuf]) {
    for path in paths.iter().filter_map(|path| path::from_std(path)) {
        let is_indexed = catalogue
            .slot(&path)
            .local
            .is_some_and(|local| local.state == State::Present && local.entry.content.is_file());
        if is_indexed && disk.hides_mapped_writes(&path) {
            catalogue.mark_stale(&path);
            catalogue.rescans_mut().add(&path);
        }
    }
}
