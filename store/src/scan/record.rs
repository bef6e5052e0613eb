//! Turning what a scan found into versions.

use std::collections::VecDeque;
use std::io;

use super::hash::{Candidate, Hashed, Hasher};
use super::step::Step;
use crate::disk::{Kind, Stat};
use crate::holders::copies;
use crate::index::keys;
use crate::model::content::{Content, MAX_PAGES, Span, total_length};
use crate::model::encoding::Time;
use crate::model::path;
use crate::model::slot::{Local, Slot, State};
use crate::model::version::Version;
use crate::rules::RuleLoader;
use crate::verify::Verifier;

/// The system flushes older changes by itself.
const WRITEBACK_SECONDS: i64 = 60;
/// A page of a file that was changed longer ago than this is taken to have been written back.
const LONGEST_DIRTY_SECONDS: i64 = 600;
/// The mode that a commit makes a directory with.
const NEW_DIRECTORY_MODE: u32 = 0o700;
/// Rescans that may find a file changing before the user is told.
const QUIET_ATTEMPTS: u32 = 3;
/// How many files of equal content are considered as the old name of a new one.
pub(super) const MAX_COPIES: usize = 64;

/// Changed files that have been flushed together, and are being hashed.
#[derive(Default)]
pub(super) struct HashBatch {
    files: VecDeque<Candidate>,
    /// The filesystem's time before any of them was read.
    clock: Time,
    /// Those that are on the disk for good, in order.
    flushed: Vec<Vec<u8>>,
    /// The chunks so far of the first file, if it takes several steps.
    partial: Vec<Span>,
}

impl HashBatch {
    pub fn is_empty(&self) -> bool {
        self.files.is_empty()
    }
}

impl Step<'_> {
    pub(super) fn begin_batch(&mut self) {
        let files = std::mem::take(&mut self.scan.candidates);
        let Some(newest) = files.iter().map(|candidate| candidate.stamp.ctime).max() else {
            return;
        };
        self.scan.tell_observer(|observer| observer.finds_changes());
        // Without a clock, as on a disk that went read-only, nothing can be changing either.
        let clock = self.folder.clock_after(newest).unwrap_or_default();
        let flushed = self.flush_lately_changed(&files, clock);
        self.scan.batch = HashBatch { files: files.into(), clock, flushed, partial: Vec::new() };
    }

    /// Hashes and records the files that fit the step's budget, or else hashes a part of the first.
    pub(super) fn hash_some(&mut self) {
        let batch = &mut self.scan.batch;
        let hasher = Hasher {
            disk: self.disk,
            progress: self.progress,
            threads: self.threads,
            clock: batch.clock,
        };
        let mut files = Vec::new();
        while batch.partial.is_empty()
            && let Some(file) = batch.files.pop_front_if(|file| file.stamp.size <= self.bytes_left)
        {
            self.bytes_left -= file.stamp.size;
            files.push(file);
        }
        if !files.is_empty() {
            return self.record_hashed(&files, hasher.hash_all(&files));
        }
        let Some(file) = batch.files.pop_front() else { return };
        let mut chunks = std::mem::take(&mut batch.partial);
        let part =
            hasher.hash_part(&file, total_length(&chunks), std::mem::take(&mut self.bytes_left));
        let hashed = part.map(|part| {
            part.map(|part| {
                chunks.extend(part);
                chunks
            })
        });
        match hashed {
            Ok(Some(chunks)) if total_length(&chunks) < file.stamp.size => {
                batch.partial = chunks;
                batch.files.push_front(file);
            }
            hashed => self.record_hashed(&[file], vec![hashed]),
        }
    }

    fn record_hashed(&mut self, candidates: &[Candidate], results: Vec<Hashed>) {
        // A user who adds a rule and then a file must not see a long scan publish that file.
        let rules_are_current = RuleLoader::new(self.disk, self.catalogue).rules_are_current();
        for (candidate, hashed) in candidates.iter().zip(results) {
            let path = &candidate.path;
            let hashed = hashed.map(|chunks| chunks.filter(|_| rules_are_current));
            match hashed.and_then(|chunks| {
                chunks.map(|chunks| self.record_file(candidate, chunks)).transpose()
            }) {
                Ok(Some(())) => continue,
                Ok(None) => self.note_unsettled(path),
                Err(error) => self.note_unreadable(path, &error),
            }
            self.catalogue.mark_stale(path);
        }
        if self.scan.batch.is_empty() {
            self.scan.batch.flushed.clear();
        }
    }

    /// Returns the files that were flushed.
    ///
    /// A write through a memory map moves the stamp only if its page is clean. Without the flush,
    /// a second write to a page would leave other bytes than were hashed under the same stamp.
    fn flush_lately_changed(&self, candidates: &[Candidate], clock: Time) -> Vec<Vec<u8>> {
        let oldest = clock.seconds.saturating_sub(LONGEST_DIRTY_SECONDS);
        let recent = candidates.iter().filter(|candidate| candidate.stamp.ctime.seconds >= oldest);
        let mut paths: Vec<_> = recent.map(|candidate| candidate.path.clone()).collect();
        paths.sort_unstable();
        // After a failure they are flushed before the index is saved, which reports the cause.
        if self.catalogue.checkpointer().flush_now(&paths).is_ok() { paths } else { Vec::new() }
    }

    fn note_unsettled(&mut self, path: &[u8]) {
        self.catalogue.rescans_mut().add_later(path);
        if self.catalogue.rescans().attempts() >= QUIET_ATTEMPTS {
            let message =
                "it keeps changing, and is synced when it pauses. Ignore it if it never does";
            self.catalogue.problems_mut().notice(path, message.into());
        }
    }

    fn record_file(&mut self, candidate: &Candidate, chunks: Vec<Span>) -> io::Result<()> {
        let Candidate { path, stamp } = candidate;
        let (content, pages) = Content::of_file(chunks);
        if pages.len() > MAX_PAGES {
            return Err(io::Error::other(
                "it is larger than a record can describe. Split or ignore it",
            ));
        }
        let slot = self.catalogue.slot(path);
        let is_our_doing = slot.explains_attributes(stamp);
        if let Some(local) = slot.local.as_ref().filter(|local| local.entry.content != content) {
            // No write leaves the whole stamp as it was, and touching a damaged file mends nothing.
            let unwritten = (local.stamp.size, local.stamp.mtime) == (stamp.size, stamp.mtime);
            let is_cut_short = local.is_cut_short(stamp);
            let is_damage = local.stamp == *stamp || is_our_doing || (local.damaged && unwritten);
            if is_cut_short || (is_damage && !self.disk.hides_mapped_writes(path)) {
                let chunks = self.catalogue.chunks(&local.entry.content, 0);
                let lost =
                    chunks.filter(|(offset, chunk)| offset + u64::from(chunk.length) > stamp.size);
                let lost: Vec<_> = lost.map(|(_, chunk)| chunk.key()).collect();
                let kept =
                    Local { stamp: *stamp, state: State::Present, damaged: true, ..local.clone() };
                self.catalogue.edit_slot(path, |slot| slot.local = Some(kept));
                Verifier::new(self.disk, self.catalogue).note_damage(path, &lost);
                return Ok(());
            }
        }
        pages.into_iter().for_each(|page| self.catalogue.store_page(&page));
        self.record(path, &slot, content, *stamp);
        Ok(())
    }

    /// `known` is the path's slot as it is now.
    pub(super) fn record(&mut self, path: &[u8], known: &Slot, content: Content, stamp: Stat) {
        let sighting = self.sighting(path, known, content, stamp);
        let (actor, content) = (self.catalogue.actor(), sighting.content.clone());
        let age =
            (self.catalogue.now().as_secs() as i64).saturating_sub(sighting.stamp.ctime.seconds);
        if age < WRITEBACK_SECONDS || self.catalogue.index().get(&keys::slot(path)).is_some() {
            // If a power cut undid what was just recorded, the old or empty file would spread as an edit.
            self.catalogue.checkpointer().flush_before_save(path::parent(path).to_vec());
            let is_flushed =
                self.scan.batch.flushed.binary_search_by(|flushed| flushed[..].cmp(path)).is_ok();
            if sighting.stamp.kind != Kind::Link && !is_flushed {
                self.catalogue.checkpointer().flush_before_save(path.to_vec());
            }
        }
        let is_unfinished = self.catalogue.rescans_mut().take_unfinished(path)
            && (sighting.stamp.kind, sighting.stamp.mode) == (Kind::Directory, NEW_DIRECTORY_MODE);
        let (index, mtime) = (self.catalogue.index().clone(), sighting.stamp.mtime);
        let mut is_edited = false;
        self.catalogue.edit_slot(path, |slot| {
            let is_new = slot.local_content() != Some(&content);
            self.scan.sharing.note_version(if is_new { content.size() } else { 0 });
            if self.scan.files_before > 0 && is_new && self.scan.appeared.insert(content.id()) {
                let mut copies = copies(&index, &content.id(), false).take(MAX_COPIES);
                self.scan.sharing.suspects_rename |= copies.any(|(_, copy)| copy.mtime == mtime);
            }
            slot.observe(path, sighting, actor);
            if is_unfinished {
                unversion_mode(slot);
            }
            let [before, after] =
                [known, slot].map(|slot| slot.local.as_ref().map(|local| &local.entry));
            is_edited = before != after;
        });
        if is_edited {
            self.catalogue.enforce_edit(path);
        }
        self.catalogue.satisfy_from(&content);
    }
}

/// Keeps the mode of a directory that a commit left half made from counting as a user's choice.
fn unversion_mode(slot: &mut Slot) {
    let unlisted = slot.local.as_mut().filter(|local| !slot.entries.contains(&local.entry));
    if let Some(local) = unlisted {
        local.entry.version = Version::default();
    }
}
