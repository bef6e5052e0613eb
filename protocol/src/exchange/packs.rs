//! The packs of one round on one host: those that it built, and those that it is to unpack.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;

use super::ChunkSource;
use crate::attachment::{Manifest, total_bytes};
use crate::folder::FolderRequest;
use crate::limits::{MAX_DECODED_BYTES, MAX_PACK_BYTES, MAX_PACKS};
use crate::pack::{self, Base, Workspace};
use crate::wire::{Chunk, Holdings, Malformed, require};
use crate::{HostId, bitmap};

/// Maps are by index among the round's chunks, which the packs follow.
#[derive(Default)]
pub(crate) struct Packs {
    first: Option<usize>,
    built: BTreeMap<usize, Bytes>,
    /// The chunks of each. A pack of records has none.
    wanted: BTreeMap<usize, Vec<Chunk>>,
    base_chunks: Vec<Chunk>,
    /// Made when the first pack with anchors arrives, unless this host has matched pieces.
    base: Option<Arc<Base>>,
}

impl Packs {
    /// Adds the manifest's packs to `offered` and to `holdings`.
    pub fn new(
        Manifest { lengths, wanted }: Manifest,
        Workspace { built, base_chunks, base, .. }: Workspace,
        offered: &mut Vec<Chunk>,
        holdings: &mut Holdings,
    ) -> Result<Self, Malformed> {
        let is_possible = |&len: &u32| u64::from(len) <= MAX_PACK_BYTES;
        require(lengths.len() <= MAX_PACKS && lengths.iter().all(is_possible), "impossible packs")?;
        let first = offered.len();
        let mut packs = Self { first: Some(first), base_chunks, base, ..Self::default() };
        let (mut packed_bytes, mut unpacked_bytes) = (0, 0);
        for part in wanted {
            let len = lengths.get(part.pack as usize);
            let len = len.ok_or_else(|| Malformed("an unknown pack is wanted".into()))?;
            let chunks = part.chunks_in(offered)?;
            packed_bytes += u64::from(*len);
            unpacked_bytes += total_bytes(&chunks);
            require(packed_bytes.max(unpacked_bytes) <= MAX_DECODED_BYTES, "too much to unpack")?;
            packs.wanted.insert(first + part.pack as usize, chunks);
        }
        let has_its_length = |(pack, bytes): &(u32, Bytes)| {
            lengths.get(*pack as usize).is_some_and(|&len| len as usize == bytes.len())
        };
        let built = built.into_iter().filter(has_its_length);
        packs.built = built.map(|(pack, bytes)| (first + pack as usize, bytes)).collect();

        offered.extend(lengths.into_iter().map(|len| Chunk { key: [0; 16], len }));
        holdings.held =
            bitmap::of(bitmap::items(&holdings.held).chain(packs.built.keys().copied()));
        holdings.wanted =
            bitmap::of(bitmap::items(&holdings.wanted).chain(packs.wanted.keys().copied()));
        Ok(packs)
    }

    /// Frees all but the knowledge of which indices are packs.
    pub(super) fn clear(&mut self) {
        *self = Self { first: self.first, ..Self::default() };
    }

    pub(super) fn is_pack(&self, index: usize) -> bool {
        self.first.is_some_and(|first| index >= first)
    }

    pub(super) fn built(&self, index: usize) -> Option<&[u8]> {
        self.built.get(&index).map(|pack| &pack[..])
    }

    pub(super) fn chunks_of(&self, index: usize) -> &[Chunk] {
        self.wanted.get(&index).map_or(&[], Vec::as_slice)
    }

    /// The base, if some pack may copy from it.
    pub(super) fn base_in_use(&self) -> &[Chunk] {
        if self.wanted.is_empty() { &[] } else { &self.base_chunks }
    }

    /// What the folder is to do with a pack that has arrived. It verifies the chunks.
    pub(super) fn unpack(
        &mut self,
        (me, round): (HostId, u64),
        index: usize,
        pack: Bytes,
        source: &mut impl ChunkSource,
    ) -> Result<Vec<FolderRequest>, String> {
        let Self { wanted, base_chunks, base, .. } = self;
        let Some(chunks) = wanted.get(&index).filter(|chunks| !chunks.is_empty()) else {
            return Ok(vec![FolderRequest::Merge { peer: me, records: vec![pack] }]);
        };
        let content =
            pack::unpack(pack, total_bytes(chunks) as usize, source, base_chunks, |source| {
                base.get_or_insert_with(|| Arc::new(Base::index(base_chunks, round, source)))
            })?;
        let mut rest = &content[..];
        let store = |chunk: &Chunk| {
            let bytes;
            (bytes, rest) = rest.split_at(chunk.len as usize);
            FolderRequest::Store { round, key: chunk.key, bytes: bytes.to_vec() }
        };
        Ok(chunks.iter().map(store).collect())
    }
}
