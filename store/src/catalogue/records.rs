//! The catalogue as peers see it: records to give out, and records to merge.

use std::collections::BTreeMap;

use super::{Catalogue, Changes, Role};
use crate::index::keys::{self, key};
use crate::model::content::{Content, PAGE};
use crate::model::encoding::{Decoded, require};
use crate::model::entry::Entry;
use crate::model::slot::{MAX_SIBLINGS, Slot, State};
use crate::{ChunkKey, Error, RecordId};

impl Catalogue {
    /// Gives nothing while a version made here is unsaved.
    pub fn take_changes(&mut self) -> (Changes, Vec<(RecordId, RecordId)>) {
        if self.checkpointer.has_unsaved_edits() { Default::default() } else { self.changes.take() }
    }

    pub fn records(
        &self,
        ids: &[RecordId],
        max_bytes: usize,
    ) -> Result<(Vec<Vec<u8>>, usize), Error> {
        let (mut records, mut bytes, mut consumed) = (Vec::new(), 0, 0);
        for id in ids {
            if let Some(record) = self.entry_record(id).or_else(|| self.pages.listed_page(id)) {
                bytes += record.len();
                if bytes > max_bytes && !records.is_empty() {
                    break;
                }
                records.push(record);
            }
            consumed += 1;
        }
        self.index.check().map(|()| (records, consumed))
    }

    pub fn catalogued_chunks(&self) -> Result<BTreeMap<ChunkKey, u32>, Error> {
        let slots = self.slots(vec![keys::SLOT]);
        let chunks = slots.filter_map(|(_, slot)| Some(self.chunks(&slot.target()?.content, 0)));
        let chunks = chunks.flatten().map(|(_, chunk)| (chunk.key(), chunk.length)).collect();
        self.index.check().map(|()| chunks)
    }

    pub fn merge(&mut self, records: &[impl AsRef<[u8]>]) -> Result<(), Error> {
        self.checkpointer.check_room()?;
        let had_unsaved_edits = self.checkpointer.has_unsaved_edits();

        for record in records.iter().map(AsRef::as_ref) {
            let merged = match record.first() {
                Some(&PAGE) => self.pages.merge_page(&mut self.changes, record),
                _ => self.merge_entry(record),
            };
            if let Err(cause) = merged {
                let advice = "Check that all hosts run the same release";
                self.problems.notice(b"", format!("skipped a peer's record, as {cause}. {advice}"));
            }
        }
        self.plan_newly_paged();
        if had_unsaved_edits { self.index.check() } else { self.checkpointer.publish() }
    }

    fn entry_record(&self, id: &RecordId) -> Option<Vec<u8>> {
        let path = self.index.get(&key(keys::RECORD, &[id]))?;
        let slot = self.slot(&path);
        let mut records = slot.entries.iter().map(|entry| entry.to_record(&path));
        records.find(|record| crate::record_id(record) == *id)
    }

    fn merge_entry(&mut self, record: &[u8]) -> Decoded<()> {
        let (path, entry) = Entry::from_record(record)?;
        require(entry.version.leaves_room(self.now), "its version's counter is too high")?;
        let old = self.slot(path);
        let mut new = old.clone();
        if old.admits(&entry) {
            new.insert(entry.clone());
            require(new.entries.len() <= MAX_SIBLINGS, "its path has too many versions")?;
            self.last_merge = self.now;
            self.replace_slot(path, &old, &new, false);
        }
        // The merge may have dropped the narrower of two equal entries, which no commit would see.
        let held =
            new.local.as_ref().filter(|local| local.state == State::Present && !local.damaged);
        if held.is_some_and(|held| held.entry.content == entry.content) && new.to_build().is_none()
        {
            self.narrow_target(path, &new, Some(&entry));
        }
        Ok(())
    }

    /// Supersedes a target that would widen access. Returns whether it did.
    ///
    /// Call it only while the target's content is on this disk, so that it can be supplied.
    pub fn narrow_target(&mut self, path: &[u8], slot: &Slot, merged: Option<&Entry>) -> bool {
        // A mirror makes no version, and a source would only disagree with its own.
        if self.role != Role::Peer {
            return false;
        }
        let narrowed = slot.narrowed_target(path, merged).filter(|entry| slot.admits(entry));
        narrowed.map(|entry| self.edit_slot(path, |slot| slot.insert(entry))).is_some()
    }

    /// Withdraws the version that `path` is waiting for.
    fn withdraw_target(&mut self, path: &[u8]) {
        self.edit_slot(path, |slot| {
            if let Some(version) = slot.target().map(|target| target.version.clone()) {
                slot.insert(Entry::bare(version, Content::Withdrawn));
            }
        });
    }

    pub fn abandon(&mut self, keys: &[ChunkKey]) -> Result<usize, Error> {
        if self.role == Role::Mirror {
            return Ok(0);
        }
        let mut withdrawn = 0;
        for key in keys {
            for want in self.wants().wants_of(key).collect::<Vec<_>>() {
                self.withdraw_target(&want.path);
                withdrawn += 1;
            }
        }
        self.checkpointer.publish().map(|()| withdrawn)
    }
}
