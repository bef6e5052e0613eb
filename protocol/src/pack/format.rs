//! Builds a pack, and takes one apart.

use std::ops::Range;

use bytes::Bytes;
use prost::Message;
use zstd::zstd_safe::{self, CCtx, CParameter, DCtx};

use super::base::Base;
use super::pieces::{HASH_BYTES, Pieces, put_hash, read_hash};
use crate::attachment::{Copies, Pack, Part};
use crate::bitmap;
use crate::exchange::ChunkSource;
use crate::limits::MAX_PACK_BYTES;
use crate::wire::Chunk;

/// Copied bytes this near to a literal prime the compressor. Those further off help little, and
/// would take most of its time.
pub(crate) const CONTEXT_BYTES: usize = 4096;
/// A window that spans the largest pack.
const WINDOW_LOG: u32 = MAX_PACK_BYTES.ilog2();

/// Bytes of a pack's content that come from the base.
pub(super) struct Copy {
    pub range: Range<usize>,
    start: Start,
}

/// Where a copy starts in the base.
#[derive(Clone, Copy)]
enum Start {
    /// At the piece with this hash, wherever each receiver has it.
    Anchor(u64),
    /// This far from the end of the copy before.
    Distance(i32),
}

/// The copies that the receivers' answers allow.
pub(super) fn copies(pieces: &Pieces, part: &Part) -> Vec<Copy> {
    let Part { refined, found, breaks, starts, .. } = part;
    let (mut copies, mut offset) = (Vec::<Copy>::new(), 0);
    for (leaf, piece) in pieces.leaves(refined).enumerate() {
        let range = offset..offset + piece.len as usize;
        offset = range.end;
        if !bitmap::contains(found, leaf) {
            continue;
        }
        match copies.last_mut() {
            Some(last) if last.range.end == range.start && !bitmap::contains(breaks, leaf) => {
                last.range.end = range.end;
            }
            _ => copies.push(Copy { range, start: Start::Anchor(piece.hash) }),
        }
    }
    if starts.len() == copies.len() {
        copies.iter_mut().zip(starts).for_each(|(copy, &by)| copy.start = Start::Distance(by));
    }
    copies
}

pub(super) fn build(content: &[u8], copies: &[Copy], level: i32) -> Result<Bytes, String> {
    let literals = literal_ranges(copies, content.len());
    let (mut list, mut anchors, mut end) = (Copies::default(), Vec::new(), 0);
    for Copy { range, start } in copies {
        list.gaps.push((range.start - std::mem::replace(&mut end, range.end)) as u32);
        list.lengths.push(range.len() as u32);
        match *start {
            Start::Anchor(hash) => put_hash(&mut anchors, hash),
            Start::Distance(distance) => list.starts.push(distance),
        }
    }
    list.anchors = anchors.into();
    let pack = match copies {
        [] => Pack { copies: Bytes::new(), literals: compress(content, &[], level)? },
        _ => Pack {
            copies: compress(&list.encode_to_vec(), &[], level)?,
            literals: compress(&gather(content, &literals), &context(content, &literals), level)?,
        },
    };
    Ok(pack.encode_to_vec().into())
}

/// The `len` bytes that a pack stands for. They are not verified.
///
/// `index` is called only if the pack has anchors. Whatever the pack says, this takes at most five
/// times `len` of memory, and zstd needs no window of its own.
pub(crate) fn unpack<'a, S: ChunkSource>(
    pack: Bytes,
    len: usize,
    source: &mut S,
    base: &[Chunk],
    index: impl FnOnce(&mut S) -> &'a Base,
) -> Result<Vec<u8>, String> {
    let pack = Pack::decode(pack).map_err(|error| error.to_string())?;
    if pack.copies.is_empty() {
        return decompress_exactly(&pack.literals, &[], len);
    }
    let (copies, unindexed) = (read_copies(&pack.copies, len)?, Base::unindexed(base));
    let has_anchors = copies.iter().any(|copy| matches!(copy.start, Start::Anchor(_)));
    let base = if has_anchors { index(source) } else { &unindexed };
    let (mut content, mut end) = (vec![0; len], 0u32);
    for Copy { range, start } in &copies {
        let start = match *start {
            Start::Anchor(hash) => {
                base.find(hash).ok_or("the base has changed since it was matched")?.start
            }
            Start::Distance(distance) => end.wrapping_add_signed(distance),
        };
        base.read(start, &mut content[range.clone()], source)?;
        end = start.wrapping_add(range.len() as u32);
    }
    let ranges = literal_ranges(&copies, len);
    let literal_bytes = ranges.iter().map(Range::len).sum();
    let literals = decompress_exactly(&pack.literals, &context(&content, &ranges), literal_bytes)?;
    let mut rest = &literals[..];
    for range in ranges {
        let literal;
        (literal, rest) = rest.split_at(range.len());
        content[range].copy_from_slice(literal);
    }
    Ok(content)
}

fn read_copies(compressed: &[u8], len: usize) -> Result<Vec<Copy>, String> {
    // A copy takes at most 14 bytes. All but the last in each chunk stand for 64 bytes or more.
    let list = decompress(compressed, &[], len / 4 + (1 << 20))?;
    let list = Copies::decode(Bytes::from(list)).map_err(|error| error.to_string())?;
    let anchors = list.anchors.chunks_exact(HASH_BYTES).map(read_hash).map(Start::Anchor);
    let starts = anchors.chain(list.starts.iter().copied().map(Start::Distance));
    let mut end = 0usize;
    let copy = |((&gap, &length), start): ((&u32, &u32), Start)| {
        let first = end.saturating_add(gap as usize);
        end = first.saturating_add(length as usize);
        (end <= len).then_some(Copy { range: first..end, start })
    };
    let copies: Option<_> = list.gaps.iter().zip(&list.lengths).zip(starts).map(copy).collect();
    copies.ok_or_else(|| "a copy runs past the end of its pack".into())
}

fn literal_ranges(copies: &[Copy], len: usize) -> Vec<Range<usize>> {
    let starts = [0].into_iter().chain(copies.iter().map(|copy| copy.range.end));
    let ends = copies.iter().map(|copy| copy.range.start).chain([len]);
    starts.zip(ends).map(|(start, end)| start..end).filter(|range| !range.is_empty()).collect()
}

fn gather(content: &[u8], ranges: &[Range<usize>]) -> Vec<u8> {
    ranges.iter().map(|range| &content[range.clone()]).collect::<Vec<_>>().concat()
}

/// The copied bytes within [`CONTEXT_BYTES`] of a literal.
fn context(content: &[u8], literals: &[Range<usize>]) -> Vec<u8> {
    let (mut context, mut taken) = (Vec::new(), 0);
    for (index, literal) in literals.iter().enumerate() {
        let next = literals.get(index + 1).map_or(content.len(), |next| next.start);
        let before = literal.start.saturating_sub(CONTEXT_BYTES).max(taken)..literal.start;
        taken = next.min(literal.end + CONTEXT_BYTES);
        context.extend_from_slice(&content[before]);
        context.extend_from_slice(&content[literal.end..taken]);
    }
    context
}

pub(super) fn compress(bytes: &[u8], prefix: &[u8], level: i32) -> Result<Bytes, String> {
    let mut compressed = Vec::with_capacity(zstd_safe::compress_bound(bytes.len()));
    let mut zstd = CCtx::try_create().ok_or("zstd has no memory")?;
    zstd.set_parameter(CParameter::CompressionLevel(level)).map_err(explain)?;
    zstd.set_parameter(CParameter::WindowLog(WINDOW_LOG)).map_err(explain)?;
    zstd.ref_prefix(prefix).map_err(explain)?;
    zstd.compress2(&mut compressed, bytes).map_err(explain)?;
    Ok(compressed.into())
}

fn decompress(compressed: &[u8], prefix: &[u8], limit: usize) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::with_capacity(limit);
    let mut zstd = DCtx::try_create().ok_or("zstd has no memory")?;
    zstd.ref_prefix(prefix).map_err(explain)?;
    zstd.decompress(&mut bytes, compressed).map_err(explain)?;
    Ok(bytes)
}

fn decompress_exactly(compressed: &[u8], prefix: &[u8], len: usize) -> Result<Vec<u8>, String> {
    let bytes = decompress(compressed, prefix, len)?;
    if bytes.len() == len { Ok(bytes) } else { Err("a pack has the wrong length".into()) }
}

fn explain(code: usize) -> String {
    format!("zstd: {}", zstd_safe::get_error_name(code))
}
