//! From pending paths to the chunks that they lack.

use std::collections::HashSet;
use std::time::SystemTime;

use crate::index::keys::{self, key};
use crate::layout::StageId;
use crate::model::content::{Content, Span};
use crate::model::derive;
use crate::model::encoding::{Decoded, Input, put_number};
use crate::model::slot::{Slot, State};
use crate::{ChunkKey, Error, MAX_CHUNK_BYTES, Store};

pub(crate) fn stage_id(path: &[u8], content: &Content) -> StageId {
    derive(b's', &[path, &content.id()])
}

/// A gap in a staged file.
pub(crate) struct Want {
    pub path: Vec<u8>,
    pub stage: StageId,
    pub offset: u64,
    pub chunk: Span,
}

impl Want {
    fn queue_key(&self) -> Vec<u8> {
        key(keys::QUEUE, &[&self.path, &[0], &self.offset.to_be_bytes()])
    }

    fn encode(&self) -> Vec<u8> {
        let mut row = self.stage.to_vec();
        put_number(&mut row, self.offset);
        self.chunk.encode(&mut row);
        row
    }

    fn decode(path: &[u8], row: &mut Input) -> Decoded<Self> {
        let (stage, offset) = (row.array()?, row.number()?);
        Ok(Self { path: path.to_vec(), stage, offset, chunk: decode_chunk(row)? })
    }
}

fn decode_chunk(row: &mut Input) -> Decoded<Span> {
    Span::decode(row, MAX_CHUNK_BYTES)
}

impl Store {
    /// Distinct chunks that are needed and are nowhere on this disk, with their lengths, in the
    /// order of path and offset. If there are any, at least one is given, whatever `max_bytes`.
    pub fn wanted(
        &mut self,
        max_chunks: usize,
        max_bytes: u64,
        skip: &dyn Fn(&ChunkKey) -> bool,
    ) -> Result<Vec<(ChunkKey, u32)>, Error> {
        let (mut wanted, mut seen, mut bytes) = (Vec::new(), HashSet::new(), 0);
        if self.tally.missing_chunks > 0 {
            let queue = self.index.rows(vec![keys::QUEUE]);
            let chunks = queue.map_while(|(_, row)| self.index.parse(&row, decode_chunk));
            for chunk in chunks
                .filter(|chunk| !skip(&chunk.key()) && seen.insert(chunk.key()))
                .take(max_chunks)
            {
                bytes += u64::from(chunk.length);
                if bytes > max_bytes && !wanted.is_empty() {
                    break;
                }
                wanted.push((chunk.key(), chunk.length));
            }
        }
        self.index.check().map(|()| wanted)
    }

    /// Withdraws the versions that need these chunks, because no host has them. Returns how many.
    ///
    /// That can happen when a host loses its state or leaves for good. Hosts then keep the older
    /// versions that they hold. If a holder does return, its version comes back as a conflict.
    pub fn abandon(&mut self, keys: &[ChunkKey], now: SystemTime) -> Result<usize, Error> {
        self.begin(now)?;
        let mut withdrawn = 0;
        for key in keys {
            for want in self.wants_of(key).collect::<Vec<_>>() {
                self.withdraw_target(&want.path);
                withdrawn += 1;
            }
        }
        self.publish().map(|()| withdrawn)
    }

    pub(crate) fn wants_of(&self, chunk: &ChunkKey) -> impl Iterator<Item = Want> + use<> {
        let index = self.index.clone();
        let rows = self.index.rows(key(keys::WANT, &[chunk]));
        rows.map_while(move |(row, value)| {
            index.parse(&value, |value| Want::decode(&row[17..], value))
        })
    }

    pub(crate) fn is_wanted(&self, chunk: &ChunkKey) -> bool {
        self.tally.missing_chunks > 0 && self.index.any(&key(keys::WANT, &[chunk]))
    }

    pub(crate) fn is_pending(&self, path: &[u8], slot: &Slot) -> bool {
        slot.is_pending() && !self.rules.ignores_slot(path, slot)
    }

    /// Like `take_on`, for a slot that was stored under rules that may have been different.
    pub(crate) fn take_up(&mut self, path: &[u8], slot: Slot) {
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
        self.take_on(path, &slot);
    }

    /// Starts whatever work the slot calls for.
    pub(crate) fn take_on(&mut self, path: &[u8], slot: &Slot) {
        if self.is_pending(path, slot) {
            self.tally.pending += 1;
            self.plan(path, slot);
        }
    }

    /// Undoes `take_on`. Staged chunks stay for a while, since the next version may share them.
    pub(crate) fn set_aside(&mut self, path: &[u8], slot: &Slot) {
        if self.is_pending(path, slot) {
            self.tally.pending -= 1;
            self.agenda.forget(path);
            self.pages.awaiting.remove(path);
            if let Some(target) = slot.to_build() {
                self.drop_wants(path);
                self.set_stage_aside(stage_id(path, &target.content));
            }
        }
    }

    /// Wants what a pending path lacks, or else makes it ready.
    pub(crate) fn plan(&mut self, path: &[u8], slot: &Slot) {
        let built = slot.to_build().map(|target| &target.content);
        let Some(content) = built.filter(|content| content.is_file()) else {
            return match slot.target() {
                Some(_) => self.agenda.add_placement(path),
                None => self.agenda.add_removal(path),
            };
        };
        if !self.has_pages(content) {
            self.pages.awaiting.insert(path.to_vec());
            return;
        }
        if !self.has_sound_pages(content) {
            let message =
                "a peer sent a chunk list that does not add up. Save the file again there";
            return self.agenda.fail(path, self.now, message);
        }
        let stage = stage_id(path, content);
        self.resume_stage(stage, content);
        let mut is_complete = true;
        for (offset, chunk) in self.chunks(content, 0) {
            if !self.is_held(&chunk.key()) {
                self.add_want(&Want { path: path.to_vec(), stage, offset, chunk });
                is_complete = false;
            }
        }
        if is_complete {
            self.agenda.add_placement(path);
        }
    }

    fn add_want(&mut self, want: &Want) {
        let chunk = want.chunk.key();
        let want_key = key(keys::WANT, &[&chunk, &want.path]);
        match self.wants_of(&chunk).next() {
            None => self.count_missing(&want.chunk, 1),
            // A chunk that repeats within a file is fetched for its first place and then copied.
            Some(_) if self.index.get(&want_key).is_some() => return,
            Some(_) => {}
        }
        let mut row = Vec::with_capacity(36);
        want.chunk.encode(&mut row);
        self.index.put(want.queue_key(), &row);
        self.index.put(want_key, &want.encode());
        self.save_if_large();
    }

    fn count_missing(&mut self, chunk: &Span, sign: i64) {
        let tally = &mut self.tally;
        tally.missing_chunks = tally.missing_chunks.saturating_add_signed(sign);
        tally.missing_bytes = match tally.missing_chunks {
            // Peers can list one chunk with two lengths, which must leave nothing behind.
            0 => 0,
            _ => tally.missing_bytes.saturating_add_signed(sign * i64::from(chunk.length)),
        };
    }

    /// Returns whether the path wanted anything.
    pub(crate) fn drop_wants(&mut self, path: &[u8]) -> bool {
        let mut dropped = false;
        for (row, value) in self.index.rows(key(keys::QUEUE, &[path, &[0]])) {
            let Some(chunk) = self.index.parse(&value, decode_chunk) else { break };
            self.index.remove(row);
            self.index.remove(key(keys::WANT, &[&chunk.key(), path]));
            if !self.is_wanted(&chunk.key()) {
                self.count_missing(&chunk, -1);
            }
            self.save_if_large();
            dropped = true;
        }
        dropped
    }

    /// Ends every want of a chunk that is now on this disk.
    pub(crate) fn satisfy(&mut self, chunk: &ChunkKey) {
        let mut last = None;
        for want in self.wants_of(chunk) {
            self.index.remove(want.queue_key());
            self.index.remove(key(keys::WANT, &[chunk, &want.path]));
            // Chunks mostly arrive in order, so looking ahead first skips the removed rows.
            let prefix = key(keys::QUEUE, &[&want.path, &[0]]);
            if !self.index.any_from(&prefix, &want.queue_key()) && !self.index.any(&prefix) {
                self.agenda.add_placement(&want.path);
            }
            last = Some(want.chunk);
        }
        if let Some(chunk) = last {
            self.count_missing(&chunk, -1);
        }
    }

    /// Ends the wants that a file found in the folder can meet.
    pub(crate) fn satisfy_from(&mut self, content: &Content) {
        if self.tally.missing_chunks > 0 {
            for (_, chunk) in self.chunks(content, 0) {
                if self.is_wanted(&chunk.key()) && self.is_held(&chunk.key()) {
                    self.satisfy(&chunk.key());
                    self.save_if_large();
                }
            }
        }
    }
}
