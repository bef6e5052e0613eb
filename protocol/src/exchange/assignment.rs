//! A host's assignment, checked and ready to run.

use bytes::Bytes;

use super::{ChunkSource, Packs};
use crate::layout::Layout;
use crate::limits::{MAX_DECODED_BYTES, MAX_HOSTS, MAX_UNKNOWNS, PACKET_BYTES};
use crate::wire::{
    Assignment, Chunk, ChunkKey, Generation, Holdings, Malformed, Outline, RowHeader, require,
};
use crate::{HostId, bitmap};

/// Keeps a row's header small enough for the row to fit its limit.
pub(super) const MAX_TERMS: usize = 3000;

pub(super) struct Send {
    pub header: RowHeader,
    pub by_group: Vec<HostId>,
    pub direct: Vec<HostId>,
}

/// What one host's rows in a round reveal to an eavesdropper, which a derived key must allow for.
pub(crate) struct Disclosure {
    pub round: u64,
    pub hosts: usize,
    pub position: usize,
    /// The payload of its rows. A row reveals no more for having several receivers.
    pub sent_bytes: u64,
    /// The round's chunks. A host with nothing to do is not told of them.
    pub chunks: Vec<ChunkKey>,
    /// The base from which it copies. The packs that others send tell of its content.
    pub base: Vec<ChunkKey>,
}

/// One host's part in a round, checked against the round's offer and the limits.
pub struct ValidatedAssignment {
    pub(super) round: u64,
    pub(super) me: HostId,
    /// This host's place in bitmaps of receivers.
    pub(super) position: usize,
    hosts: usize,
    pub(super) offered: Vec<Chunk>,
    pub(super) held: Bytes,
    pub(super) wanted: Bytes,
    pub(super) layout: Layout,
    pub(super) generations: Vec<Generation>,
    pub(super) sends: Vec<Send>,
    pub(super) packs: Packs,
    pub(crate) is_express: bool,
}

impl ValidatedAssignment {
    pub(crate) fn new(
        me: HostId,
        round: u64,
        offered: Vec<Chunk>,
        Holdings { held, wanted }: Holdings,
        Outline { hosts, packet_bytes, runs, .. }: &Outline,
        Assignment { generations, sends }: Assignment,
    ) -> Result<Self, Malformed> {
        require(hosts.len() <= MAX_HOSTS, "too many hosts in a round")?;
        require(PACKET_BYTES.contains(packet_bytes), "an impossible packet size")?;
        let position = hosts.iter().position(|&host| host == me.0);
        let position = position.ok_or_else(|| Malformed("another host's assignment".into()))?;
        let layout = Layout::new(&offered, runs, *packet_bytes)
            .ok_or_else(|| Malformed("an assignment does not match its offer".into()))?;

        let mut decoded_bytes = 0;
        for Generation { unknowns, .. } in &generations {
            let is_ascending = unknowns.is_sorted_by(|a, b| a < b);
            let fits = unknowns.last().is_some_and(|&last| last < layout.packets());
            require(is_ascending && fits && unknowns.len() <= MAX_UNKNOWNS, "a bad generation")?;
            decoded_bytes += unknowns.iter().map(|&p| layout.packet_len(p) as u64).sum::<u64>();
        }
        require(decoded_bytes <= MAX_DECODED_BYTES, "too much to decode in one round")?;

        let sends = sends.into_iter().map(|send| {
            let header = RowHeader { round, ..send.header.unwrap_or_default() };
            check_header(&header, &layout)?;
            let receivers = |is_direct: bool| {
                let chosen = |&host: &usize| bitmap::contains(&send.direct, host) == is_direct;
                let positions = bitmap::items(&header.receivers).filter(chosen);
                positions.filter_map(|host| hosts.get(host).copied().map(HostId)).collect()
            };
            Ok(Send { by_group: receivers(false), direct: receivers(true), header })
        });
        let sends = sends.collect::<Result<_, Malformed>>()?;
        let hosts = hosts.len();
        let packs = Packs::default();
        Ok(Self {
            round,
            me,
            position,
            hosts,
            offered,
            held,
            wanted,
            layout,
            generations,
            sends,
            packs,
            is_express: false,
        })
    }

    /// `packs` must be those that extended this assignment's offer and holdings.
    pub(crate) fn with_packs(self, packs: Packs) -> Self {
        Self { packs, ..self }
    }

    /// Fills `buffer` from `offset` within a chunk or pack that this host holds.
    pub(super) fn read(
        &self,
        index: usize,
        offset: u32,
        buffer: &mut [u8],
        source: &mut impl ChunkSource,
    ) -> Result<(), String> {
        if !self.packs.is_pack(index) {
            return source.read(&self.offered[index].key, offset, buffer);
        }
        let bytes =
            self.packs.built(index).and_then(|p| p.get(offset as usize..)?.get(..buffer.len()));
        bytes.map(|bytes| buffer.copy_from_slice(bytes)).ok_or_else(|| "a pack is missing".into())
    }

    /// The chunk at `index`, or those of a pack that this host is to unpack.
    fn keys_at(&self, index: usize) -> impl Iterator<Item = ChunkKey> {
        let plain = (!self.packs.is_pack(index)).then(|| &self.offered[index]);
        plain.into_iter().chain(self.packs.chunks_of(index)).map(|chunk| chunk.key)
    }

    /// The chunks that the round is to bring.
    pub(crate) fn awaited(&self) -> impl Iterator<Item = ChunkKey> {
        let is_receiver = !self.generations.is_empty();
        (self.layout.chunks())
            .filter(move |&chunk| is_receiver && bitmap::contains(&self.wanted, chunk))
            .flat_map(|chunk| self.keys_at(chunk))
    }

    pub(crate) fn disclosure(&self) -> Disclosure {
        let row_bytes = |send: &Send| self.layout.row_len(&send.header.packets) as u64;
        Disclosure {
            round: self.round,
            hosts: self.hosts,
            position: self.position,
            sent_bytes: self.sends.iter().map(row_bytes).sum(),
            chunks: self.layout.chunks().flat_map(|chunk| self.keys_at(chunk)).collect(),
            base: self.packs.base_in_use().iter().map(|chunk| chunk.key).collect(),
        }
    }

    pub(crate) fn receivers(&self) -> impl Iterator<Item = HostId> {
        self.sends.iter().flat_map(|send| send.direct.iter().chain(&send.by_group).copied())
    }
}

impl std::fmt::Debug for ValidatedAssignment {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("ValidatedAssignment").field("round", &self.round).finish_non_exhaustive()
    }
}

pub(super) fn check_header(header: &RowHeader, layout: &Layout) -> Result<(), Malformed> {
    let terms = header.packets.len();
    require(terms == header.coefficients.len() && terms <= MAX_TERMS, "a row has bad terms")?;
    require(header.receivers.len() <= MAX_HOSTS.div_ceil(8), "a row has too many receivers")?;
    let is_known = |&packet: &u32| packet < layout.packets();
    require(header.packets.iter().all(is_known), "a row names an unknown packet")
}
