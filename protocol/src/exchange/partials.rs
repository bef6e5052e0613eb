//! Puts wanted chunks together from decoded packets.

use std::collections::BTreeMap;

use super::assignment::ValidatedAssignment;
use crate::bitmap;
use crate::wire::Malformed;

/// A chunk whose packets are still arriving.
struct Partial {
    bytes: Vec<u8>,
    lacking: usize,
}

#[derive(Default)]
pub(super) struct Partials(BTreeMap<usize, Partial>);

impl Partials {
    pub fn bytes(&self) -> usize {
        self.0.values().map(|partial| partial.bytes.capacity()).sum()
    }

    /// Adds the chunks that packet `number` completes to `chunks`, each with its index.
    pub fn place(
        &mut self,
        assignment: &ValidatedAssignment,
        number: u32,
        packet: &[u8],
        chunks: &mut Vec<(usize, Vec<u8>)>,
    ) -> Result<(), Malformed> {
        let is_wanted = |chunk| bitmap::contains(&assignment.wanted, chunk);
        for extent in assignment.layout.extents(number).filter(|extent| is_wanted(extent.chunk)) {
            let chunk = assignment.offered[extent.chunk];
            let len = chunk.len as usize;
            let partial = (self.0.entry(extent.chunk))
                .or_insert_with(|| Partial { bytes: Vec::with_capacity(len), lacking: len });
            let bytes = packet.get(extent.in_packet).filter(|bytes| bytes.len() <= partial.lacking);
            let bytes = bytes.ok_or_else(|| Malformed("a packet does not fit its chunk".into()))?;
            partial.put(extent.chunk_offset as usize, bytes);
            if partial.lacking == 0 {
                chunks.extend(self.0.remove(&extent.chunk).map(|p| (extent.chunk, p.bytes)));
            }
        }
        Ok(())
    }
}

impl Partial {
    /// Packets mostly come in order, and then no byte is written twice.
    fn put(&mut self, offset: usize, bytes: &[u8]) {
        if offset < self.bytes.len() {
            self.bytes.resize(self.bytes.len().max(offset + bytes.len()), 0);
            self.bytes[offset..][..bytes.len()].copy_from_slice(bytes);
        } else {
            self.bytes.resize(offset, 0);
            self.bytes.extend_from_slice(bytes);
        }
        self.lacking -= bytes.len();
    }
}
