//! The chunks in which a receiver looks for pieces, laid end to end.

use std::ops::Range;

use super::pieces::{HASH_BYTES, Pieces};
use crate::exchange::ChunkSource;
use crate::limits::MAX_BASE_BYTES;
use crate::wire::Chunk;

/// A piece's hash, offset and length.
type Located = (u64, u32, u32);

/// Equal chunks and seeds give equal answers, so one host can match pieces for many.
pub(crate) struct Base {
    /// Each with its offset.
    chunks: Vec<(u32, Chunk)>,
    /// Coarse and fine, by hash. A piece that repeats is listed at its first place alone.
    pieces: Vec<Located>,
}

impl Base {
    /// Lays out `chunks`, up to [`MAX_BASE_BYTES`]. It can then be read, but not searched.
    pub fn unindexed(chunks: &[Chunk]) -> Self {
        let placed = chunks.iter().scan(0, |end: &mut u32, &chunk| {
            let start = std::mem::replace(end, end.checked_add(chunk.len)?);
            (u64::from(*end) <= MAX_BASE_BYTES).then_some((start, chunk))
        });
        Self { chunks: placed.collect(), pieces: Vec::new() }
    }

    /// Also reads and cuts them. One that cannot be read keeps its place, but has no pieces.
    pub fn index(chunks: &[Chunk], seed: u64, source: &mut impl ChunkSource) -> Self {
        let (mut base, mut buffer) = (Self::unindexed(chunks), Vec::new());
        for &(mut offset, chunk) in &base.chunks {
            buffer.resize(chunk.len as usize, 0);
            if source.read(&chunk.key, 0, &mut buffer).is_err() {
                continue;
            }
            let mut pieces = Pieces::default();
            pieces.push_chunk(&buffer, seed);
            for (coarse, fine) in pieces.coarse() {
                base.pieces.push((coarse.hash, offset, coarse.len));
                for piece in fine {
                    base.pieces.push((piece.hash, offset, piece.len));
                    offset += piece.len;
                }
            }
        }
        base.pieces.sort_unstable_by_key(|&(hash, offset, _)| (hash, offset));
        base.pieces.dedup_by_key(|&mut (hash, ..)| hash);
        base
    }

    /// Where the piece with this hash lies.
    pub(super) fn find(&self, hash: u64) -> Option<Range<u32>> {
        let &(_, offset, len) = self.first_from(hash).filter(|found| found.0 == hash)?;
        Some(offset..offset + len)
    }

    /// Whether some piece's hash starts with these `bytes` bytes.
    pub(super) fn has_prefix(&self, prefix: u64, bytes: usize) -> bool {
        let shift = 8 * (HASH_BYTES - bytes);
        self.first_from(prefix << shift).is_some_and(|found| found.0 >> shift == prefix)
    }

    fn first_from(&self, hash: u64) -> Option<&Located> {
        self.pieces.get(self.pieces.partition_point(|piece| piece.0 < hash))
    }

    /// Fills `buffer` from `offset` on, across chunks.
    pub(super) fn read(
        &self,
        mut offset: u32,
        mut buffer: &mut [u8],
        source: &mut impl ChunkSource,
    ) -> Result<(), String> {
        let first = self.chunks.partition_point(|(start, chunk)| start + chunk.len <= offset);
        for (start, chunk) in &self.chunks[first..] {
            if buffer.is_empty() {
                break;
            }
            let len = buffer.len().min((start + chunk.len - offset) as usize);
            let part;
            (part, buffer) = buffer.split_at_mut(len);
            source.read(&chunk.key, offset - start, part)?;
            offset += len as u32;
        }
        if buffer.is_empty() { Ok(()) } else { Err("a copy runs past the end of its base".into()) }
    }
}
