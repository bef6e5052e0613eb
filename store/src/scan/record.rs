//! Turning what a scan found into versions.

use std::io;

use super::Scan;
use super::hash::{Candidate, Hasher};
use crate::Store;
use crate::disk::Kind;
use crate::index::keys;
use crate::model::content::{Content, MAX_PAGES, Span};
use crate::model::path;
use crate::model::slot::{Local, Sighting, State};

/// The system flushes older changes by itself.
const WRITEBACK_SECONDS: i64 = 60;
/// Rescans that may find a file changing before the user is told.
const QUIET_ATTEMPTS: u32 = 3;

impl Store {
    pub(super) fn record_candidates(&mut self, scan: &mut Scan) {
        let candidates = std::mem::take(&mut scan.candidates);
        let Some(newest) = candidates.iter().map(|candidate| candidate.stamp.ctime).max() else {
            return;
        };
        // Without a clock, as on a disk that went read-only, nothing can be changing either.
        let clock = self.marker.clock_after(newest).unwrap_or_default();
        let (progress, threads) = (&*self.options.progress, self.options.threads);
        let results = Hasher { disk: &*self.disk, progress, threads, clock }.hash_all(&candidates);
        for (candidate, hashed) in candidates.iter().zip(results) {
            let path = &candidate.path;
            match hashed.and_then(|chunks| {
                chunks.map(|chunks| self.record_file(candidate, chunks, scan)).transpose()
            }) {
                Ok(Some(())) => continue,
                Ok(None) => self.note_unsettled(path),
                Err(error) => self.note_unreadable(path, &error),
            }
            self.mark_stale(path);
        }
    }

    fn note_unsettled(&mut self, path: &[u8]) {
        self.rescans.add_later(path);
        if self.rescans.attempts >= QUIET_ATTEMPTS {
            let message =
                "it keeps changing, and is synced when it pauses. Ignore it if it never does";
            self.tally.notice(path, message.into());
        }
    }

    fn record_file(
        &mut self,
        candidate: &Candidate,
        chunks: Vec<Span>,
        scan: &mut Scan,
    ) -> io::Result<()> {
        let Candidate { path, stamp } = candidate;
        let (content, pages) = Content::of_file(chunks);
        if pages.len() > MAX_PAGES {
            return Err(io::Error::other(
                "it is larger than a record can describe. Split or ignore it",
            ));
        }
        let slot = self.slot(path);
        let is_our_doing = slot.explains_attributes(stamp);
        if let Some(local) = slot.local.filter(|local| local.entry.content != content) {
            // No write leaves the whole stamp as it was, and touching a damaged file mends nothing.
            let unwritten = (local.stamp.size, local.stamp.mtime) == (stamp.size, stamp.mtime);
            if local.stamp == *stamp || is_our_doing || (local.damaged && unwritten) {
                let kept = Local { stamp: *stamp, state: State::Present, damaged: true, ..local };
                self.edit_slot(path, |slot| slot.local = Some(kept));
                return Ok(());
            }
        }
        pages.into_iter().for_each(|page| self.store_page(&page));
        self.record(path, Sighting { content, stamp: *stamp }, scan);
        Ok(())
    }

    pub(super) fn record(&mut self, path: &[u8], sighting: Sighting, scan: &mut Scan) {
        let (actor, content) = (self.actor, sighting.content.clone());
        let age = (self.now.as_secs() as i64).saturating_sub(sighting.stamp.ctime.seconds);
        if age < WRITEBACK_SECONDS || self.index.get(&keys::slot(path)).is_some() {
            // If a power cut undid what was just recorded, the old or empty file would spread as an edit.
            self.unflushed.insert(path::parent(path).to_vec());
            if sighting.stamp.kind != Kind::Link {
                self.unflushed.insert(path.to_vec());
            }
        }
        self.edit_slot(path, |slot| {
            if scan.files_before > 0 && slot.local_content() != Some(&content) {
                scan.appeared.insert(content.id());
            }
            slot.observe(path, sighting, actor);
        });
        self.satisfy_from(&content);
    }
}
