//! Keeps the scheduler in step with the slots and the ignore rules.

use super::Catalogue;
use super::role::Standing;
use crate::index::keys;
use crate::model::content::Content;
use crate::model::path;
use crate::model::slot::{Slot, State};
use crate::rules::Rules;

impl Catalogue {
    pub fn is_pending(&self, path: &[u8], slot: &Slot) -> bool {
        self.standing(path, slot) == Standing::Pending
    }

    pub(super) fn schedule(&mut self, path: &[u8], slot: &Slot) {
        let standing = self.standing(path, slot);
        let pending = self.scheduler.pending() + u64::from(standing == Standing::Pending);
        self.checkpointer.set_path_count(self.counts.files.saturating_add(pending));
        match standing {
            Standing::Pending => self.scheduler.schedule(path, slot, self.now),
            Standing::Withheld => self.count_withheld(path, slot, 1),
            Standing::Settled => {}
        }
    }

    pub(super) fn unschedule(&mut self, path: &[u8], slot: &Slot) {
        match self.standing(path, slot) {
            Standing::Pending => self.scheduler.unschedule(path, slot),
            Standing::Withheld => self.count_withheld(path, slot, -1),
            Standing::Settled => {}
        }
    }

    /// Like `schedule`, for a slot that was stored under rules that may have been different.
    pub(super) fn reschedule(&mut self, path: &[u8], slot: Slot) {
        let was_ignored = slot.local.as_ref().map(|local| local.state == State::Ignored);
        let is_ignored = self.rules.ignores_slot(path, &slot);
        if was_ignored == Some(false) && is_ignored {
            return self.edit_slot(path, |slot| {
                slot.local.iter_mut().for_each(|local| local.state = State::Ignored)
            });
        }
        if was_ignored == Some(true) && !is_ignored {
            self.check_for_parent(path);
        }
        self.schedule(path, &slot);
    }

    /// Schedules an unchanged slot afresh, because the chunks that it lacks have changed.
    pub fn restart(&mut self, path: &[u8], slot: &Slot) {
        self.unschedule(path, slot);
        self.schedule(path, slot);
    }

    /// Has a scheduled path want what it lacks, or else join the commit queue.
    pub fn plan(&mut self, path: &[u8]) {
        self.scheduler.plan(path, &self.slot(path), self.now);
    }

    /// Plans the paths that awaited pages, if any page has arrived.
    pub fn plan_newly_paged(&mut self) {
        if self.pages.take_has_new() {
            for path in self.scheduler.take_awaiting_pages() {
                self.plan(&path);
            }
        }
    }

    pub fn satisfy_from(&mut self, content: &Content) {
        self.scheduler.satisfy_from(content);
    }

    /// Puts `rules` in force. Returns whether they differ from those before.
    pub fn set_rules(&mut self, rules: Rules) -> bool {
        if self.rules.has_same_files(&rules) {
            self.rules = rules;
            return false;
        }
        self.reconsider_all(|this| this.rules = rules);
        true
    }

    /// Makes a change that decides which paths are pending.
    pub(super) fn reconsider_all(&mut self, change: impl FnOnce(&mut Self)) {
        for (path, slot) in self.slots(vec![keys::SLOT]) {
            self.unschedule(&path, &slot);
        }
        change(self);
        for (path, slot) in self.slots(vec![keys::SLOT]) {
            self.reschedule(&path, slot);
        }
    }

    /// Asks for a rescan if the parent of `path` is not indexed, since no walk would reach `path`.
    pub(super) fn check_for_parent(&mut self, path: &[u8]) {
        let parent = path::parent(path);
        if !parent.is_empty() && !self.slot(parent).has_local_directory() {
            self.rescans.add_emptied(parent);
        }
    }
}
