//! Deletes, and holding them back when there are suspiciously many.

use std::time::{Duration, SystemTime};

use crate::agenda::Moment;
use crate::index::keys;
use crate::model::path;
use crate::model::slot::{Slot, State};
use crate::scan::Scan;
use crate::{Error, Store};

const MIN_HELD: u64 = 20;
/// A watcher reports one `rm -r` in many small scans. They count as one until a pause this long.
const BURST_PAUSE: Duration = Duration::from_secs(120);

/// How far the folder has shrunk lately.
#[derive(Default)]
pub(crate) struct Burst {
    latest: Moment,
    deleted: u64,
}

fn state(slot: &Slot) -> Option<State> {
    slot.local.as_ref().map(|local| local.state)
}

impl Store {
    pub(crate) fn record_deletes(&mut self, mut scan: Scan) {
        scan.gone.sort_unstable();
        scan.gone.dedup();
        if self.now.abs_diff(self.burst.latest) > BURST_PAUSE {
            self.burst = Burst::default();
        }
        // New files make up for deleted ones, so that a folder with a steady turnover is not held.
        let created = self.tally.files.saturating_sub(scan.files_before);
        self.burst.deleted = self.burst.deleted.saturating_sub(created);
        let is_loss = |path: &&Vec<u8>| {
            self.slot(path).local.is_some_and(|local| {
                matches!(local.state, State::Present | State::Stale)
                    && !local.entry.content.is_directory()
                    && !scan.appeared.contains(&local.entry.content.id())
            })
        };
        let lost_now = scan.gone.iter().filter(is_loss).count() as u64;
        let lost_before = self.burst.deleted + self.tally.held_deletes;
        let lost = lost_now + lost_before;
        let hold = lost >= MIN_HELD && 2 * lost > scan.files_before + lost_before;
        if lost_now > 0 {
            self.burst.latest = self.now;
        }
        if !hold {
            self.burst.deleted += lost_now;
        }
        let actor = self.actor;
        for path in scan.gone.iter().rev() {
            self.unflushed.insert(path::parent(path).to_vec());
            self.edit_slot(path, |slot| match state(slot) {
                None | Some(State::Missing) => {}
                Some(State::Ignored) => slot.local = None,
                _ if hold => slot.local.iter_mut().for_each(|local| local.state = State::Missing),
                _ => slot.observe_delete(actor),
            });
        }
    }

    /// Lets the held deletes spread. Returns how many there were.
    pub fn confirm_deletes(&mut self, now: SystemTime) -> Result<u64, Error> {
        let actor = self.actor;
        self.release_deletes(now, |slot| slot.observe_delete(actor))
    }

    /// Drops the held deletes, so that the files are fetched back. Returns how many there were.
    pub fn undo_deletes(&mut self, now: SystemTime) -> Result<u64, Error> {
        self.release_deletes(now, |slot| slot.local = None)
    }

    fn release_deletes(
        &mut self,
        now: SystemTime,
        release: impl Fn(&mut Slot),
    ) -> Result<u64, Error> {
        // Some of the files may be back.
        self.scan(now)?;
        let held = self.tally.held_deletes;
        for (path, slot) in self.slots(vec![keys::SLOT]) {
            if state(&slot) == Some(State::Missing) {
                self.edit_slot(&path, &release);
            }
        }
        self.burst = Burst::default();
        self.try_save();
        self.index.check().map(|()| held)
    }
}
