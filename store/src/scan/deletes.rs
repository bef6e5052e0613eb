//! Deletes, and holding them back when there are suspiciously many.

use std::time::Duration;

use super::step::Scan;
use crate::catalogue::{Catalogue, Role};
use crate::index::keys;
use crate::model::UnixTime;
use crate::model::path;
use crate::model::slot::{Slot, State};

const MIN_HELD: u64 = 20;
const DEFAULT_HOLD_PERCENT: u8 = 50;
/// A watcher reports one `rm -r` in many small scans. They count as one until a pause this long.
const BURST_PAUSE: Duration = Duration::from_secs(120);

/// Counts how far the folder has shrunk, in files, during the current burst of deletes.
#[derive(Default)]
pub(super) struct DeleteGuard {
    latest: UnixTime,
    /// Deletes that were sent, and that no new file has made up for.
    deleted: u64,
    /// Deletes that were held.
    held_files: u64,
    /// The same, with their directories.
    held_paths: u64,
    /// New files that make up for deletes which are held, or which no scan has been given yet.
    credit: u64,
    /// `None` for the default.
    hold_percent: Option<u8>,
}

/// What the user has decided about the held deletes.
#[derive(Clone, Copy)]
pub(crate) enum Release {
    Confirm,
    Undo,
}

fn state(slot: &Slot) -> Option<State> {
    slot.local.as_ref().map(|local| local.state)
}

/// Whether other hosts would lose a file by this path's absence. One that is pruned was to go.
fn is_loss(catalogue: &Catalogue, slot: &Slot) -> bool {
    catalogue.role() != Role::Mirror && !slot.is_pruned()
}

/// Publishes that `path` is gone.
fn delete(catalogue: &mut Catalogue, path: &[u8]) {
    let actor = catalogue.actor();
    catalogue.edit_slot(path, |slot| slot.observe_delete(actor));
    catalogue.enforce_edit(path);
}

/// How many files are gone from the paths of `scan`: those that are lost, and those whose
/// content has appeared under another name.
fn count_gone(catalogue: &Catalogue, scan: &Scan) -> (u64, u64) {
    let (mut lost, mut renamed) = (0, 0);
    let slots = scan.gone.iter().map(|path| catalogue.slot(path));
    for local in slots.filter(|slot| is_loss(catalogue, slot)).filter_map(|slot| slot.local) {
        let content = &local.entry.content;
        if matches!(local.state, State::Present | State::Stale) && !content.is_directory() {
            *if scan.appeared.contains(&content.id()) { &mut renamed } else { &mut lost } += 1;
        }
    }
    (lost, renamed)
}

impl DeleteGuard {
    fn end(&mut self) {
        *self = Self { hold_percent: self.hold_percent, ..Self::default() };
    }

    fn never_holds(&self) -> bool {
        self.hold_percent.is_some_and(|percent| percent >= 100)
    }

    pub fn is_too_many(&self, lost: u64, of: u64) -> bool {
        let percent = u64::from(self.hold_percent.unwrap_or(DEFAULT_HOLD_PERCENT));
        !self.never_holds() && lost >= MIN_HELD && 100 * lost > percent * of
    }

    pub fn hold_above(&mut self, percent: u8) {
        self.hold_percent = Some(percent);
    }

    /// Counts a scan into the current burst, and returns whether its deletes are to be held.
    fn should_hold(&mut self, catalogue: &Catalogue, scan: &Scan) -> bool {
        let (lost_now, renamed) = count_gone(catalogue, scan);
        let expects_more = scan.tell_observer(|observer| observer.expects_deletes()) == Some(true);
        let held = catalogue.counts().held_deletes;
        if scan.started.abs_diff(self.latest) > BURST_PAUSE {
            self.end();
        }
        // New files make up for deleted ones, so that a folder with a steady turnover is not held.
        let added =
            catalogue.counts().files.saturating_sub(scan.files_before).saturating_sub(renamed);
        let created = added.saturating_sub(scan.held_before.saturating_sub(held));
        let files_before = scan.files_before.saturating_sub(self.credit);
        self.credit += created.saturating_sub(self.deleted);
        self.deleted = self.deleted.saturating_sub(added);

        let lost_before = self.deleted + held;
        let lost = lost_now + lost_before;
        let is_many = self.is_too_many(lost, scan.files_before + lost_before);
        let hold = is_many
            && self.is_too_many(lost.saturating_sub(self.credit), files_before + lost_before);
        if hold {
            self.held_files += lost_now;
        } else {
            // New files offset these deletes only if they were needed to avoid a hold. Otherwise the
            // deletes count in full towards a later hold.
            self.deleted += if is_many { lost_now.saturating_sub(self.credit) } else { lost_now };
            self.credit = self.credit.saturating_sub(lost_now);
        }
        if !expects_more && self.held_files == 0 {
            self.credit = 0;
        }
        if lost_now > 0 || (expects_more && created > 0) {
            self.latest = scan.started;
        }
        hold
    }

    pub fn record_deletes(&mut self, catalogue: &mut Catalogue, mut scan: Scan) {
        scan.gone.sort_unstable();
        scan.gone.dedup();
        let (hold, held_before) =
            (self.should_hold(catalogue, &scan), catalogue.counts().held_deletes);
        for path in scan.gone.iter().rev() {
            catalogue.checkpointer().flush_before_save(path::parent(path).to_vec());
            let slot = catalogue.slot(path);
            match state(&slot) {
                None | Some(State::Missing) => {}
                Some(State::Ignored) => catalogue.edit_slot(path, |slot| slot.local = None),
                _ if hold && is_loss(catalogue, &slot) => catalogue.edit_slot(path, |slot| {
                    slot.local.iter_mut().for_each(|local| local.state = State::Missing)
                }),
                _ => delete(catalogue, path),
            }
        }
        let held = catalogue.counts().held_deletes;
        self.held_paths += held.saturating_sub(held_before);
        // A tree that was removed before its successor was copied in has been replaced, not lost.
        let is_replaced = held <= self.held_paths && (1..=self.credit).contains(&self.held_files);
        if held > 0 && (is_replaced || self.never_holds()) {
            self.release_held(catalogue, Release::Confirm);
        }
    }

    pub fn release_held(&mut self, catalogue: &mut Catalogue, release: Release) {
        for (path, slot) in catalogue.slots(vec![keys::SLOT]) {
            if state(&slot) == Some(State::Missing) {
                match release {
                    Release::Confirm => delete(catalogue, &path),
                    Release::Undo => catalogue.edit_and_request(&path, |slot| slot.local = None),
                }
            }
        }
        self.end();
    }
}
