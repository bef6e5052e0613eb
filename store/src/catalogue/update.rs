//! The one place where a slot changes, along with every row that follows from it.

use super::{Catalogue, Role};
use crate::RecordId;
use crate::disk::Stat;
use crate::holders::Place;
use crate::index::keys::{self, key};
use crate::layout::Batch;
use crate::model::content::Content;
use crate::model::path;
use crate::model::release::{self, LINK, Release};
use crate::model::slot::{Local, Slot, State};
use crate::pages::User;

/// The local file, if chunks can be read from it.
fn holder(slot: &Slot) -> Option<&Local> {
    slot.local
        .as_ref()
        .filter(|local| local.state == State::Present && local.entry.content.size() > 0)
}

impl Catalogue {
    /// Makes a change that starts on this host.
    pub fn edit_slot(&mut self, path: &[u8], edit: impl FnOnce(&mut Slot)) {
        let old = self.slot(path);
        let mut new = old.clone();
        edit(&mut new);
        if self.role == Role::Mirror && new.entries != old.entries {
            new.unpublish(&old);
        }
        if new != old {
            self.replace_slot(path, &old, &new, true);
        }
    }

    pub fn mark_stale(&mut self, path: &[u8]) {
        self.edit_slot(path, |slot| {
            if let Some(local) = slot.local.as_mut().filter(|local| local.state == State::Present) {
                local.state = State::Stale;
            }
        });
    }

    /// Stores a slot, along with all that follows from it.
    ///
    /// Rows that grow with a file's size are added first and removed last. The index may be saved
    /// during those steps, and a crash then leaves only rows that nothing refers to.
    pub(super) fn replace_slot(&mut self, path: &[u8], old: &Slot, new: &Slot, is_ours: bool) {
        self.unschedule(path, old);
        if old.is_pending() && !new.is_pending() {
            self.end_request(path);
        }
        let has_seen_metadata = new.local.as_ref().is_some_and(|local| !local.seen.is_empty());
        if has_seen_metadata || new.known().any(|entry| !entry.metadata.is_empty()) {
            self.checkpointer.require_extended_format();
        }
        let (held, holds) = (holder(old), holder(new));
        let (had, has) =
            (held.map(|local| &local.entry.content), holds.map(|local| &local.entry.content));
        if let Some(content) = has.filter(|_| has != had) {
            self.holders.index_chunks(content);
        }

        let place = Place::Folder(path.to_vec());
        if let Some(content) = had.filter(|_| has != had) {
            self.holders.remove_holder(content, &place);
        }
        if let Some(local) = holds.filter(|_| holds != held) {
            self.holders.put_holder(&local.entry.content, &place, &local.stamp, local.damaged);
        }
        let local_changed = old.local_content() != new.local_content();
        if let Some(content) = new.local_content().filter(|_| local_changed) {
            self.pages.use_pages(&mut self.changes, content, User::File);
        }
        self.replace_entries(path, old, new);
        if old.entries != new.entries {
            if is_ours {
                self.edits += 1;
                self.checkpointer.require_save_before_announcing();
            } else {
                self.checkpointer.require_save_before_commit();
            }
        }
        match *new == Slot::default() {
            true => self.index.remove(keys::slot(path)),
            false => self.index.put(keys::slot(path), &new.encode(path)),
        }
        self.counts.count(path, old, -1);
        self.counts.count(path, new, 1);

        if let Some(local) = held.filter(|_| holds != held) {
            self.holders.forget_unheld(&local.entry.content, local.damaged);
        }
        if let Some(content) = old.local_content().filter(|_| local_changed) {
            self.pages.release_pages(&mut self.changes, content, User::File);
        }
        self.schedule(path, new);
        if new.has_local_directory() && !old.has_local_directory() {
            self.queue_mut().expedite_children(path);
        }
        if old.local.is_some() && new.local.is_none() {
            self.queue_mut().expedite(path::parent(path));
        }
        // The link waits for the release that it is to name, and pruning waits for the link.
        if release::split(path).is_some() {
            self.queue_mut().expedite(LINK);
        } else if path == LINK && self.current.follow(new, self.now) {
            self.queue_mut().expedite_all();
        }
        self.checkpointer.save_if_large();
    }

    fn replace_entries(&mut self, path: &[u8], old: &Slot, new: &Slot) {
        for entry in new.entries.iter().filter(|entry| !old.entries.contains(entry)) {
            let id = entry.id(path);
            self.index.put(key(keys::RECORD, &[&id]), path);
            self.changes.add(id);
            if Release::holding(path, entry).is_some() {
                // It may be packed by reference to a release that peers have.
                self.changes.restamp(id, RecordId::default());
            } else if let Some(restamped) = old.target().filter(|old| entry.restamps(old)) {
                self.changes.restamp(id, restamped.id(path));
            }
            self.pages.use_pages(&mut self.changes, &entry.content, User::Entry);
        }
        for entry in old.entries.iter().filter(|entry| !new.entries.contains(entry)) {
            let id = entry.id(path);
            self.index.remove(key(keys::RECORD, &[&id]));
            self.changes.remove(id);
            self.pages.release_pages(&mut self.changes, &entry.content, User::Entry);
        }
    }

    pub fn store_page(&mut self, record: &[u8]) {
        self.pages.store_page(&mut self.changes, record);
    }

    /// Keeps the chunks of a file that was just moved to the trash findable.
    pub fn index_trashed(&mut self, batch: Batch, path: &[u8], local: &Local, stamp: &Stat) {
        let content = &local.entry.content;
        if content.size() > 0 && !local.damaged {
            let mut row = vec![content.kind()];
            content.encode(&mut row);
            self.index.put(key(keys::TRASH, &[&batch.to_be_bytes(), path]), &row);
            self.pages.use_pages(&mut self.changes, content, User::File);
            self.holders.put_holder(content, &Place::Trash(batch, path.to_vec()), stamp, false);
        }
    }

    pub fn forget_trashed(&mut self, batch: Batch, path: &[u8]) {
        let row_key = key(keys::TRASH, &[&batch.to_be_bytes(), path]);
        let row = self.index.get(&row_key);
        if let Some(content) =
            row.and_then(|row| self.index.parse(&row, |row| Content::decode(row.byte()?, row)))
        {
            self.index.remove(row_key);
            self.holders.remove_holder(&content, &Place::Trash(batch, path.to_vec()));
            self.holders.forget_unheld(&content, false);
            self.pages.release_pages(&mut self.changes, &content, User::File);
            self.checkpointer.save_if_large();
        }
    }
}
