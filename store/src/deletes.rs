//! Deletes, and holding them back when there are suspiciously many.

use std::time::{Duration, SystemTime};

use crate::agenda::Moment;
use crate::index::keys;
use crate::model::path;
use crate::model::slot::{Slot, State};
use crate::scan::Scan;
use crate::{Error, Store};

const MIN_HELD: u64 = 20;
/// A watcher reports one `rm -r` in many small scans. Those this close together count as one.
const BURST: Duration = Duration::from_secs(10);

/// Files deleted lately, with nothing created in between.
#[derive(Default)]
pub(crate) struct Burst {
    start: Moment,
    deleted: u64,
}

fn state(slot: &Slot) -> Option<State> {
    slot.local.as_ref().map(|local| local.state)
}

impl Store {
    pub(crate) fn record_deletes(&mut self, mut scan: Scan) {
        scan.gone.sort_unstable();
        scan.gone.dedup();
        if !scan.appeared.is_empty() || self.now.abs_diff(self.burst.start) > BURST {
            self.burst = Burst { start: self.now, deleted: 0 };
        }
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
