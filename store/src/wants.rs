//! The chunks that pending paths lack.

use std::collections::HashSet;

use crate::checkpoint::Checkpointer;
use crate::commit_queue::CommitQueue;
use crate::index::Index;
use crate::index::keys::{self, key};
use crate::layout::StageId;
use crate::model::content::{Content, Span};
use crate::model::derive;
use crate::model::encoding::{Decoded, Input, put_number};

use crate::rules::{PathPattern, rank};
use crate::{ChunkKey, Error, MAX_CHUNK_BYTES};

pub(crate) fn stage_id(path: &[u8], content: &Content) -> StageId {
    derive(b's', &[path, &content.id()])
}

/// Which of the wanted chunks to list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Urgency {
    /// Those of the earliest pattern to fetch first that has any.
    First,
    /// Those of paths that no such pattern matches.
    Later,
    /// All, in the order of the patterns.
    Any,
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

/// The path in the key of a row of the queue.
fn queued_path(row: &[u8]) -> &[u8] {
    row.get(1..row.len().saturating_sub(1 + size_of::<u64>())).unwrap_or_default()
}

fn decode_chunk(row: &mut Input) -> Decoded<Span> {
    Span::decode(row, MAX_CHUNK_BYTES)
}

pub(crate) struct Wants {
    index: Index,
    checkpointer: Checkpointer,
    missing_chunks: u64,
    missing_bytes: u64,
    first: Vec<PathPattern>,
}

impl Wants {
    pub fn new(index: Index, checkpointer: Checkpointer) -> Self {
        Self { index, checkpointer, missing_chunks: 0, missing_bytes: 0, first: Vec::new() }
    }

    pub fn missing_chunks(&self) -> u64 {
        self.missing_chunks
    }

    pub fn missing_bytes(&self) -> u64 {
        self.missing_bytes
    }

    pub fn fetch_first(&mut self, patterns: Vec<PathPattern>) {
        if patterns.is_empty() && self.first.is_empty() {
            return;
        }
        self.first = patterns;
        self.checkpointer.remove_rows(vec![keys::FIRST]);
        for (row, _) in self.index.rows(vec![keys::QUEUE]) {
            self.list_if_first(queued_path(&row));
            self.checkpointer.save_if_large();
        }
    }

    fn first_key(&self, path: &[u8]) -> Option<Vec<u8>> {
        rank(&self.first, path).map(|rank| key(keys::FIRST, &[&[rank], path]))
    }

    fn list_if_first(&self, path: &[u8]) {
        self.first_key(path).into_iter().for_each(|row| self.index.put(row, &[]));
    }

    fn unlist_if_first(&self, path: &[u8]) {
        self.first_key(path).into_iter().for_each(|row| self.index.remove(row));
    }

    /// The ranked paths that lack chunks, the best first.
    fn ranked(&self) -> impl Iterator<Item = (u8, Vec<u8>)> {
        let rows = (!self.first.is_empty() && self.missing_chunks > 0)
            .then(|| self.index.rows(vec![keys::FIRST]));
        rows.into_iter().flatten().filter_map(|(row, _)| Some((*row.get(1)?, row[2..].to_vec())))
    }

    pub fn first_rank(&self) -> Option<u8> {
        self.ranked().next().map(|(rank, _)| rank)
    }

    pub fn wanted(
        &self,
        urgency: Urgency,
        max_chunks: usize,
        max_bytes: u64,
        skip: &dyn Fn(&ChunkKey) -> bool,
    ) -> Result<Vec<(ChunkKey, u32)>, Error> {
        let (mut wanted, mut seen, mut bytes, mut best_rank) =
            (Vec::new(), HashSet::new(), 0, None);
        if self.missing_chunks > 0 {
            let first =
                self.ranked().take_while(|_| urgency != Urgency::Later).flat_map(|(rank, path)| {
                    self.index
                        .rows(key(keys::QUEUE, &[&path, &[0]]))
                        .map(move |(_, row)| (Some(rank), row))
                });
            let queue =
                self.index.rows(vec![keys::QUEUE]).take_while(|_| urgency != Urgency::First);
            let later = queue
                .filter(|(row, _)| rank(&self.first, queued_path(row)).is_none())
                .map(|(_, row)| (None, row));
            let chunks = first
                .chain(later)
                .map_while(|(rank, row)| Some((rank, self.index.parse(&row, decode_chunk)?)));
            for (rank, chunk) in chunks
                .filter(|(_, chunk)| !skip(&chunk.key()) && seen.insert(chunk.key()))
                .take(max_chunks)
            {
                if urgency == Urgency::First && *best_rank.get_or_insert(rank) != rank {
                    break;
                }
                bytes += u64::from(chunk.length);
                if bytes > max_bytes && !wanted.is_empty() {
                    break;
                }
                wanted.push((chunk.key(), chunk.length));
            }
        }
        self.index.check().map(|()| wanted)
    }

    pub fn wants_of(&self, chunk: &ChunkKey) -> impl Iterator<Item = Want> + use<> {
        let index = self.index.clone();
        let rows = self.index.rows(key(keys::WANT, &[chunk]));
        rows.map_while(move |(row, value)| {
            index.parse(&value, |value| Want::decode(&row[17..], value))
        })
    }

    pub fn is_wanted(&self, chunk: &ChunkKey) -> bool {
        self.missing_chunks > 0 && self.index.any(&key(keys::WANT, &[chunk]))
    }

    pub fn add_want(&mut self, want: &Want) {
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
        self.list_if_first(&want.path);
        self.checkpointer.save_if_large();
    }

    fn count_missing(&mut self, chunk: &Span, sign: i64) {
        self.missing_chunks = self.missing_chunks.saturating_add_signed(sign);
        self.missing_bytes = match self.missing_chunks {
            // Peers can list one chunk with two lengths, which must leave nothing behind.
            0 => 0,
            _ => self.missing_bytes.saturating_add_signed(sign * i64::from(chunk.length)),
        };
    }

    /// Returns whether the path wanted anything.
    pub fn drop_wants(&mut self, path: &[u8]) -> bool {
        let mut dropped = false;
        for (row, value) in self.index.rows(key(keys::QUEUE, &[path, &[0]])) {
            let Some(chunk) = self.index.parse(&value, decode_chunk) else { break };
            self.index.remove(row);
            self.index.remove(key(keys::WANT, &[&chunk.key(), path]));
            if !self.is_wanted(&chunk.key()) {
                self.count_missing(&chunk, -1);
            }
            self.checkpointer.save_if_large();
            dropped = true;
        }
        if dropped {
            self.unlist_if_first(path);
        }
        dropped
    }

    /// Ends every want of a chunk that is now on this disk.
    pub fn satisfy(&mut self, queue: &mut CommitQueue, chunk: &ChunkKey) {
        let mut last = None;
        for want in self.wants_of(chunk) {
            self.index.remove(want.queue_key());
            self.index.remove(key(keys::WANT, &[chunk, &want.path]));
            // Chunks mostly arrive in order, so looking ahead first skips the removed rows.
            let prefix = key(keys::QUEUE, &[&want.path, &[0]]);
            if !self.index.any_from(&prefix, &want.queue_key()) && !self.index.any(&prefix) {
                self.unlist_if_first(&want.path);
                queue.add_placement(&want.path);
            }
            last = Some(want.chunk);
        }
        if let Some(chunk) = last {
            self.count_missing(&chunk, -1);
        }
    }
}
