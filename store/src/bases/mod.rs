//! Chooses the chunks on this disk that are likely to share content with wanted ones.

mod likes;

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;

use crate::catalogue::Catalogue;
use crate::model::content::Content;
use crate::model::release;
use crate::{ChunkKey, Error};

/// How far from the wanted part of a file its old chunks are looked for.
const REACH_BYTES: u64 = 256 << 20;
/// A file's base is half as large again as what it wants, plus this.
const SLACK_BYTES: u64 = 512 << 10;
/// Of the files that want one chunk, this many are tried for a base.
const MAX_WANTERS: usize = 4;

/// Chunks against which others can be sent as deltas.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Base {
    /// Chunks on this disk, with their lengths. Stores in equal states list equal chunks.
    pub chunks: Vec<(ChunkKey, u32)>,
    /// The wanted chunks that these were chosen for, ascending.
    pub serves: Vec<ChunkKey>,
}

/// The chunks that one file wants.
struct Gap {
    keys: Vec<ChunkKey>,
    offsets: Range<u64>,
    bytes: u64,
}

pub(crate) fn base_for(
    catalogue: &Catalogue,
    keys: &[ChunkKey],
    max_bytes: u64,
) -> Result<Base, Error> {
    let gaps = gaps(catalogue, keys);
    let (mut old_contents, mut new_files, mut new_bytes) = (BTreeMap::new(), Vec::new(), 0);
    for (path, gap) in &gaps {
        let on_disk = |path: &[u8]| {
            catalogue.slot(path).local_content().filter(|content| content.size() > 0).cloned()
        };
        match on_disk(path).or_else(|| on_disk(&in_live_release(catalogue, path)?)) {
            Some(content) => drop(old_contents.insert(&path[..], content)),
            None => {
                new_files.push(&path[..]);
                new_bytes += gap.bytes;
            }
        }
    }
    old_contents.extend(likes::like_files(catalogue, &new_files, new_bytes));

    let (mut base, mut listed, mut room) = (Base::default(), HashSet::new(), max_bytes);
    for (path, old) in old_contents {
        let (gap, mut is_served) = (&gaps[path], false);
        for (key, length) in dropped_chunks(catalogue, path, &old, gap) {
            if !listed.contains(&key) && u64::from(length) <= room && catalogue.is_held(&key) {
                room -= u64::from(length);
                listed.insert(key);
                base.chunks.push((key, length));
            }
            is_served |= listed.contains(&key);
        }
        base.serves.extend(gap.keys.iter().filter(|_| is_served));
    }
    base.serves.sort_unstable();
    base.serves.dedup();
    catalogue.index().check().map(|()| base)
}

/// The same file in the release that is current here.
fn in_live_release(catalogue: &Catalogue, path: &[u8]) -> Option<Vec<u8>> {
    Some([&catalogue.current().live()?.directory(), release::split(path)?.1].concat())
}

fn gaps(catalogue: &Catalogue, keys: &[ChunkKey]) -> BTreeMap<Vec<u8>, Gap> {
    let mut gaps = BTreeMap::new();
    if catalogue.wants().missing_chunks() == 0 {
        return gaps;
    }
    for want in keys.iter().flat_map(|key| catalogue.wants().wants_of(key).take(MAX_WANTERS)) {
        let (start, length) = (want.offset, u64::from(want.chunk.length));
        let empty = Gap { keys: Vec::new(), offsets: start..start, bytes: 0 };
        let gap = gaps.entry(want.path).or_insert(empty);
        gap.keys.push(want.chunk.key());
        gap.offsets = gap.offsets.start.min(start)..gap.offsets.end.max(start + length);
        gap.bytes += length;
    }
    gaps
}

/// The chunks of `old` that the path's new version does not keep: those nearest to the gap,
/// in their order in the file.
fn dropped_chunks(
    catalogue: &Catalogue,
    path: &[u8],
    old: &Content,
    gap: &Gap,
) -> Vec<(ChunkKey, u32)> {
    let Range { start, end } = gap.offsets;
    let near = |content: &Content| {
        let chunks = catalogue.chunks(content, start.saturating_sub(REACH_BYTES));
        chunks.take_while(move |(offset, _)| *offset < end.saturating_add(REACH_BYTES))
    };
    let slot = catalogue.slot(path);
    let kept = slot.target().into_iter().flat_map(|target| near(&target.content));
    let kept: HashSet<ChunkKey> = kept.map(|(_, chunk)| chunk.key()).collect();
    let mut dropped: Vec<_> = near(old).filter(|(_, c)| !kept.contains(&c.key())).collect();
    dropped.sort_by_key(|(offset, _)| start.saturating_sub(*offset) + offset.saturating_sub(end));
    let mut room = gap.bytes + gap.bytes / 2 + SLACK_BYTES;
    dropped.retain(|(_, chunk)| {
        room = room.saturating_sub(chunk.length.into());
        room > 0
    });
    dropped.sort_by_key(|(offset, _)| *offset);
    dropped.into_iter().map(|(_, chunk)| (chunk.key(), chunk.length)).collect()
}
