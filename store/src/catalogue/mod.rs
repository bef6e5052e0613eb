//! All that is known of each path, and the work that follows from it.
//!
//! A change to a slot has to reach the pages, the holders and the scheduler before the index is
//! saved, so the catalogue owns those. It never changes the synced files.

mod changes;
mod current;
mod pending;
mod records;
mod role;
mod update;

use std::sync::Arc;

use crate::checkpoint::Checkpointer;
use crate::commit_queue::CommitQueue;
use crate::disk::Disk;
use crate::holders::{self, Holders};
use crate::index::Index;
use crate::index::keys::{self, key};
use crate::model::content::{Content, Span};
use crate::model::metadata::Synced;
use crate::model::release::LINK;
use crate::model::slot::{Slot, State};
use crate::model::version::Actor;
use crate::model::{UnixTime, path};
use crate::pages::{self, Pages};
use crate::reader::Signals;
use crate::rescans::Rescans;
use crate::rules::Rules;
use crate::scheduler::Scheduler;
use crate::staging::Stager;
use crate::status::{Counts, Problems};
use crate::wants::Wants;
use crate::{ChunkKey, Error};
pub(crate) use changes::ChangeLog;
pub use changes::Changes;
use current::Current;
pub use role::Role;
use role::Withheld;

pub(crate) struct Catalogue {
    index: Index,
    checkpointer: Checkpointer,
    signals: Arc<Signals>,
    /// Names this run in version vectors.
    actor: Actor,
    /// The time of the latest call that gave one.
    now: UnixTime,
    last_merge: UnixTime,
    /// How often this run has made versions.
    edits: u64,
    changes: ChangeLog,
    counts: Counts,
    rules: Rules,
    pages: Pages,
    role: Role,
    withheld: Withheld,
    synced: Synced,
    current: Current,
    holders: Holders,
    scheduler: Scheduler,
    rescans: Rescans,
    problems: Problems,
}

pub(crate) fn read_slot(index: &Index, path: &[u8]) -> Slot {
    let stored = index.get(&keys::slot(path));
    stored.and_then(|bytes| index.trust(Slot::decode(path, &bytes))).unwrap_or_default()
}

impl Catalogue {
    /// Opens the index. Call `resume` next.
    pub fn load(disk: Arc<dyn Disk>, actor: Actor) -> Result<Self, Error> {
        let (index, signals) = (Index::default(), Arc::<Signals>::default());
        let checkpointer = Checkpointer::load(disk.clone(), index.clone())?;
        let stager = Stager::load(disk, index.clone(), checkpointer.clone(), signals.clone())?;
        for kind in keys::SCRATCH {
            checkpointer.remove_rows(vec![kind]);
        }
        Ok(Self {
            pages: Pages::new(index.clone(), checkpointer.clone()),
            holders: Holders::new(index.clone(), checkpointer.clone(), signals.clone()),
            scheduler: Scheduler::new(index.clone(), checkpointer.clone(), stager),
            index,
            checkpointer,
            signals,
            actor,
            now: UnixTime::ZERO,
            last_merge: UnixTime::ZERO,
            edits: 0,
            changes: ChangeLog::default(),
            counts: Counts::default(),
            rules: Rules::default(),
            role: Role::Peer,
            withheld: Withheld::default(),
            synced: Synced::default(),
            current: Current::default(),
            rescans: Rescans::default(),
            problems: Problems::default(),
        })
    }

    /// Rebuilds all that is not stored.
    pub fn resume(&mut self, rules: Rules) -> Result<(), Error> {
        self.rules = rules;
        self.load_role();
        self.current.follow(&self.slot(LINK), self.now);
        self.pages.announce_pages(&mut self.changes);
        let mut checked_parent = Vec::new();
        for (path, slot) in self.slots(vec![keys::SLOT]) {
            let is_on_disk = slot
                .local
                .as_ref()
                .is_some_and(|local| matches!(local.state, State::Present | State::Stale));
            if is_on_disk && path::parent(&path) != checked_parent {
                checked_parent = path::parent(&path).to_vec();
                self.check_for_parent(&path);
            }

            slot.entries.iter().for_each(|entry| self.changes.add(entry.id(&path)));
            self.counts.count(&path, &slot, 1);
            self.rescans.suspect_unfinished(&path, &slot);
            self.reschedule(&path, slot);
        }
        self.index.check()
    }

    pub fn set_time(&mut self, now: UnixTime) {
        if now < self.now {
            // The clock was set back, and deadlines may now be years away.
            self.queue_mut().expedite_all();
            self.rescans.expedite();
        }
        self.now = now;
        self.checkpointer.set_time(now);
    }

    pub fn index(&self) -> &Index {
        &self.index
    }

    pub fn checkpointer(&self) -> &Checkpointer {
        &self.checkpointer
    }

    pub fn signals(&self) -> &Arc<Signals> {
        &self.signals
    }

    pub fn actor(&self) -> Actor {
        self.actor
    }

    pub fn now(&self) -> UnixTime {
        self.now
    }

    pub fn last_merge(&self) -> UnixTime {
        self.last_merge
    }

    pub fn edits(&self) -> u64 {
        self.edits
    }

    pub fn counts(&self) -> &Counts {
        &self.counts
    }

    pub fn rules(&self) -> &Rules {
        &self.rules
    }

    pub fn current(&self) -> &Current {
        &self.current
    }

    pub fn holders(&self) -> &Holders {
        &self.holders
    }

    pub fn scheduler(&self) -> &Scheduler {
        &self.scheduler
    }

    pub fn scheduler_mut(&mut self) -> &mut Scheduler {
        &mut self.scheduler
    }

    pub fn wants(&self) -> &Wants {
        self.scheduler.wants()
    }

    pub fn queue(&self) -> &CommitQueue {
        self.scheduler.queue()
    }

    pub fn queue_mut(&mut self) -> &mut CommitQueue {
        self.scheduler.queue_mut()
    }

    pub fn stager_mut(&mut self) -> &mut Stager {
        self.scheduler.stager_mut()
    }

    pub fn rescans(&self) -> &Rescans {
        &self.rescans
    }

    pub fn rescans_mut(&mut self) -> &mut Rescans {
        &mut self.rescans
    }

    pub fn problems(&self) -> &Problems {
        &self.problems
    }

    pub fn problems_mut(&mut self) -> &mut Problems {
        &mut self.problems
    }

    pub fn slot(&self, path: &[u8]) -> Slot {
        read_slot(&self.index, path)
    }

    pub fn slots(&self, prefix: Vec<u8>) -> impl Iterator<Item = (Vec<u8>, Slot)> + use<> {
        self.slots_from(prefix.clone(), prefix.len())
    }

    pub fn slots_from(
        &self,
        start: Vec<u8>,
        prefix_length: usize,
    ) -> impl Iterator<Item = (Vec<u8>, Slot)> + use<> {
        let index = self.index.clone();
        self.index.rows_from(start, prefix_length).map_while(move |(key, bytes)| {
            let path = keys::slot_path(&key);
            index.trust(path::validate(&path))?;
            let slot = index.trust(Slot::decode(&path, &bytes))?;
            Some((path, slot))
        })
    }

    pub fn children(&self, path: &[u8]) -> impl Iterator<Item = (Vec<u8>, Slot)> + use<> {
        self.slots(key(keys::SLOT, &[path, &[0]]))
    }

    pub fn descendants(&self, path: &[u8]) -> impl Iterator<Item = (Vec<u8>, Slot)> + use<> {
        self.children(path).chain(self.slots(key(keys::SLOT, &[path, b"/"])))
    }

    pub fn chunks(
        &self,
        content: &Content,
        from: u64,
    ) -> impl Iterator<Item = (u64, Span)> + use<> {
        pages::chunks(&self.index, content, from)
    }

    pub fn is_held(&self, chunk: &ChunkKey) -> bool {
        holders::is_held(&self.index, chunk)
    }
}
