//! Encodes, recodes and decodes the rows of one round.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use potluck_codec::{Buffers, mul_add};
use prost::Message;

use super::assignment::{ValidatedAssignment, check_header};
use super::generation::Generation;
use super::partials::Partials;
use super::remnant::Remnant;
use super::{ChunkSource, Egress, Interfaces, Lane, Outgoing, RoundError};
use crate::bitmap;
use crate::folder::FolderRequest;
use crate::wire::{RowHeader, require};

/// What is left to send by one egress, as indices into the assignment's sends.
#[derive(Default)]
struct Queue {
    /// The others wait in their generations, for rows that they could be formed from.
    ready: BTreeSet<usize>,
    unsent: usize,
    /// How many of the ready ones pass on what this host has received.
    relayed: usize,
}

pub(super) struct Coding {
    assignment: ValidatedAssignment,
    generations: BTreeMap<u32, Generation>,
    unsolved: usize,
    partials: Partials,
    /// As they were when the round began.
    interfaces: Interfaces,
    queues: BTreeMap<Egress, Queue>,
    scratch: Vec<u8>,
    buffers: Buffers,
}

impl Coding {
    pub fn new(mut assignment: ValidatedAssignment, interfaces: Interfaces) -> Self {
        let mut generations: BTreeMap<u32, Generation> =
            assignment.generations.drain(..).map(|g| (g.id, Generation::new(g.unknowns))).collect();
        let mut queues: BTreeMap<Egress, Queue> = BTreeMap::new();
        for (index, send) in assignment.sends.iter().enumerate() {
            let by_group: BTreeSet<_> =
                send.by_group.iter().map(|&host| interfaces.towards(host)).collect();
            for egress in send.direct.iter().map(|&host| Lane::Direct(host).into()).chain(by_group)
            {
                let queue = queues.entry(egress).or_default();
                queue.unsent += 1;
                match generations.get_mut(&send.header.generation) {
                    Some(generation) if generation.is_relayed_by(&send.header) => {
                        generation.add_relay(egress, index)
                    }
                    _ => _ = queue.ready.insert(index),
                }
            }
        }
        let scratch = vec![0; assignment.layout.packet_bytes()];
        let (unsolved, (partials, buffers)) = (generations.len(), Default::default());
        Self { assignment, generations, unsolved, partials, interfaces, queues, scratch, buffers }
    }

    pub fn is_decoded(&self) -> bool {
        self.unsolved == 0
    }

    pub fn is_express(&self) -> bool {
        self.assignment.is_express
    }

    /// What is worth keeping if the round ends here.
    pub fn into_remnant(self) -> Option<Remnant> {
        let unsolved = self.generations.into_values().filter(|generation| !generation.is_solved());
        let mut unsolved = unsolved.map(Generation::into_parts).peekable();
        // Most rounds end solved, and need not have their chunks looked through.
        unsolved.peek()?;
        Remnant::new(self.assignment, unsolved, self.partials)
    }

    pub fn egresses(&self) -> impl Iterator<Item = Egress> {
        self.queues.iter().filter(|(_, queue)| queue.unsent > 0).map(|(&egress, _)| egress)
    }

    /// The lanes with rows that could go now, and about how many bytes of those are passed on.
    pub fn backlogs(&self) -> impl Iterator<Item = (Lane, u64)> {
        let packet_bytes = self.assignment.layout.packet_bytes() as u64;
        let waiting = self.queues.iter().filter(|(_, queue)| !queue.ready.is_empty());
        waiting.map(move |(egress, queue)| (egress.lane, queue.relayed as u64 * packet_bytes))
    }

    /// The first row for `egress` that this host can form.
    pub fn next_row(
        &mut self,
        egress: Egress,
        source: &mut impl ChunkSource,
    ) -> Result<Option<Outgoing>, RoundError> {
        let Some(queue) = self.queues.get_mut(&egress) else { return Ok(None) };
        let (send, mut row, start, is_blank) = loop {
            let Some(index) = queue.ready.pop_first() else { return Ok(None) };
            let send = &self.assignment.sends[index];
            let len = self.assignment.layout.row_len(&send.header.packets);
            let generation = self.generations.get_mut(&send.header.generation);
            let generation = generation.filter(|generation| generation.is_relayed_by(&send.header));
            queue.relayed -= usize::from(generation.is_some());
            let relayed = match generation
                .map(|g| g.recode((egress, index), &send.header, len, &mut self.buffers))
            {
                Some(None) => continue,
                relayed => relayed.flatten(),
            };
            let mut row = Vec::with_capacity(send.header.encoded_len() + 3 + len);
            send.header.encode_length_delimited(&mut row).expect("a vector grows as needed");
            let start = row.len();
            row.extend_from_slice(relayed.as_deref().unwrap_or_default());
            row.resize(start + len, 0);
            break (send, row, start, relayed.is_none());
        };
        queue.unsent -= 1;
        let unknowns = self.generations.get(&send.header.generation).map(Generation::unknowns);
        let known = Known { assignment: &self.assignment, unknowns: unknowns.unwrap_or(&[]) };
        match plain_packet(&send.header).filter(|_| is_blank) {
            Some(packet) => _ = known.read(packet, &mut row[start..], source)?,
            None => known.add(&send.header, &mut row[start..], &mut self.scratch, source)?,
        }
        let to = match egress.lane {
            Lane::Group => send
                .by_group
                .iter()
                .copied()
                .filter(|&host| self.interfaces.towards(host) == egress)
                .collect(),
            Lane::Direct(host) => vec![host],
        };
        Ok(Some(Outgoing { to, row: row.into() }))
    }

    /// Takes in a row, and returns the folder's work on the wanted chunks and packs that it completes.
    pub fn receive(
        &mut self,
        header: &RowHeader,
        payload: Bytes,
        source: &mut impl ChunkSource,
    ) -> Result<Vec<FolderRequest>, RoundError> {
        let generation = self.generations.get_mut(&header.generation);
        let is_mine = bitmap::contains(&header.receivers, self.assignment.position);
        let Some(generation) = generation.filter(|g| is_mine && !g.is_solved()) else {
            return Ok(Vec::new());
        };
        check_header(header, &self.assignment.layout)?;
        let len = self.assignment.layout.row_len(&header.packets);
        require(payload.len() == len, "a row has the wrong length")?;
        let mut chunks = Vec::new();
        match plain_packet(header).filter(|&packet| generation.unknowns() == [packet]) {
            Some(packet) => {
                generation.solve_plainly(payload.clone(), &mut self.buffers);
                wake_relays(generation, &mut self.queues);
                self.partials.place(&self.assignment, packet, &payload, &mut chunks)?;
            }
            None => {
                let mut payload = self.buffers.copy_of(&payload);
                let known = Known { assignment: &self.assignment, unknowns: generation.unknowns() };
                known.add(header, &mut payload, &mut self.scratch, source)?;
                if generation.insert(header, payload) {
                    wake_relays(generation, &mut self.queues);
                }
                let Some(packets) = generation.solve(&mut self.buffers) else {
                    return Ok(Vec::new());
                };
                let numbers = generation.unknowns().to_vec();
                for (number, packet) in numbers.into_iter().zip(&packets) {
                    self.partials.place(&self.assignment, number, packet, &mut chunks)?;
                }
                self.buffers.recycle(packets);
            }
        }
        self.unsolved -= 1;
        if self.is_decoded() {
            self.buffers = Buffers::default();
        }
        let (mut requests, assignment) = (Vec::new(), &mut self.assignment);
        let round = assignment.round;
        for (index, bytes) in chunks {
            if assignment.packs.is_pack(index) {
                let unpacked =
                    assignment.packs.unpack((assignment.me, round), index, bytes.into(), source);
                requests.extend(unpacked.map_err(RoundError::Unreadable)?);
            } else {
                requests.push(FolderRequest::Store {
                    round,
                    key: assignment.offered[index].key,
                    bytes,
                });
            }
        }
        Ok(requests)
    }
}

/// The packet that a row carries as it is.
fn plain_packet(header: &RowHeader) -> Option<u32> {
    header.packets.first().copied().filter(|_| header.coefficients[..] == [1])
}

fn wake_relays(generation: &mut Generation, queues: &mut BTreeMap<Egress, Queue>) {
    for (egress, send) in generation.take_waiting() {
        let queue = queues.entry(egress).or_default();
        queue.relayed += usize::from(queue.ready.insert(send));
    }
}

/// The packets of a generation that this host reads from its own disk.
struct Known<'a> {
    assignment: &'a ValidatedAssignment,
    unknowns: &'a [u32],
}

impl Known<'_> {
    /// Adds the known packets' terms of a row to `target`. In GF(2^8) addition is subtraction, so
    /// this both builds a row to send and removes the known terms from a row received.
    fn add(
        &self,
        header: &RowHeader,
        target: &mut [u8],
        scratch: &mut [u8],
        source: &mut impl ChunkSource,
    ) -> Result<(), RoundError> {
        for (&packet, &weight) in header.packets.iter().zip(&header.coefficients) {
            if self.unknowns.binary_search(&packet).is_err() {
                let len = self.read(packet, scratch, source)?;
                mul_add(target, weight, &scratch[..len]);
            }
        }
        Ok(())
    }

    /// Puts a packet at the start of `buffer`, and returns its length.
    fn read(
        &self,
        packet: u32,
        buffer: &mut [u8],
        source: &mut impl ChunkSource,
    ) -> Result<usize, RoundError> {
        let mut len = 0;
        for extent in self.assignment.layout.extents(packet) {
            let is_held = bitmap::contains(&self.assignment.held, extent.chunk);
            require(is_held, "a row needs a chunk that this host never claimed")?;
            len = extent.in_packet.end;
            let buffer = &mut buffer[extent.in_packet];
            let read = self.assignment.read(extent.chunk, extent.chunk_offset, buffer, source);
            read.map_err(RoundError::Unreadable)?;
        }
        Ok(len)
    }
}
