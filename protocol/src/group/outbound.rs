//! Our messages, from the queue until every receiver has them.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::block::{MAX_PIECES, PREFIX_BYTES, append_message, parity};
use super::fields::expand;
use super::seal::{Kind, Sealer};
use super::wire::{Entry, MAX_OPEN_BLOCKS, Shard};
use super::{Event, MAX_MESSAGE_BYTES};
use crate::HostId;

/// Messages beyond this much queue come back undelivered.
const MAX_QUEUED_BYTES: usize = 64 << 20;
/// What a queued message is charged besides its bytes, so that empty ones are bounded too.
const MESSAGE_COST: usize = 64;
/// No block is begun while those unconfirmed hold this much.
const MAX_OPEN_BYTES: usize = 16 << 20;
/// A receiver that still answers, but missed this many shards in a row over this long, is deaf to
/// them: its path has probably stopped carrying large datagrams.
const DEAF_AFTER: (usize, Duration) = (32, Duration::from_secs(2));
/// Parity is numbered in 16 bits; a block that has used this many shards is hopeless.
const MAX_SHARDS: usize = 60_000;

struct Message {
    to: Vec<HostId>,
    bytes: Bytes,
    is_express: bool,
}

/// A receiver that has not confirmed a block.
struct Waiter {
    lacking: usize,
    /// The shards it could have had, and the time, when `lacking` last fell.
    progress: (usize, Instant),
}

struct Block {
    id: u64,
    bytes: Vec<u8>,
    pieces: usize,
    /// Each message's receivers, and where it lies in `bytes`.
    messages: Vec<(Vec<HostId>, std::ops::Range<usize>)>,
    waiters: BTreeMap<HostId, Waiter>,
    /// The counter of each shard sent, by index.
    counters: Vec<u64>,
    /// How many shards are to be sent in all.
    planned: usize,
}

impl Block {
    fn unsent(&self) -> usize {
        self.planned - self.counters.len()
    }
}

/// What one call of [`Outbound::write_batch`] wrote.
pub struct Batch {
    pub datagrams: usize,
    pub is_repair: bool,
    pub backlogged: bool,
}

pub struct Outbound {
    piece_bytes: usize,
    queue: VecDeque<Message>,
    queued_cost: usize,
    /// Unconfirmed blocks, oldest first.
    blocks: VecDeque<Block>,
    next_block: u64,
    /// How many blocks each receiver has yet to confirm.
    awaited: BTreeMap<HostId, usize>,
}

impl Outbound {
    pub fn new(piece_bytes: usize) -> Self {
        let (queue, blocks, awaited) = Default::default();
        Self { piece_bytes, queue, queued_cost: 0, blocks, next_block: 0, awaited }
    }

    pub fn floor(&self) -> u64 {
        self.blocks.front().map_or(self.next_block, |block| block.id)
    }

    pub fn awaits(&self, host: HostId) -> bool {
        self.awaited.contains_key(&host)
    }

    pub fn receivers(&self) -> usize {
        self.awaited.len()
    }

    pub fn is_idle(&self) -> bool {
        self.blocks.is_empty() && self.queue.is_empty()
    }

    pub fn has_shards(&self) -> bool {
        self.blocks.iter().any(|block| block.unsent() > 0)
    }

    /// Whether there are shards to send, or a block can be begun.
    pub fn can_send(&self) -> bool {
        self.has_shards() || self.can_begin_block()
    }

    pub fn accepts(&self, message: &[u8]) -> bool {
        message.len() <= MAX_MESSAGE_BYTES.min(MAX_PIECES * self.piece_bytes - PREFIX_BYTES)
            && self.queued_cost < MAX_QUEUED_BYTES
    }

    pub fn push(&mut self, to: Vec<HostId>, bytes: Bytes, is_express: bool) {
        self.queued_cost += bytes.len() + MESSAGE_COST;
        let place = self.queue.partition_point(|queued| queued.is_express || !is_express);
        self.queue.insert(place, Message { to, bytes, is_express });
    }

    /// Keeps a time in which `host` could get no repairs from counting as deafness.
    pub fn excuse(&mut self, now: Instant, host: HostId) {
        for block in &mut self.blocks {
            let shards = block.counters.len();
            block.waiters.entry(host).and_modify(|waiter| waiter.progress = (shards, now));
        }
    }

    /// Packs queued messages into a block of about `pieces`, unless shards are still to be sent.
    pub fn begin_block(&mut self, now: Instant, pieces: usize, events: &mut VecDeque<Event>) {
        if self.has_shards() || !self.can_begin_block() {
            return;
        }
        let room = pieces.min(MAX_PIECES) * self.piece_bytes;
        let mut bytes = Vec::with_capacity(room.min(self.queued_cost));
        let (mut messages, mut waiters, mut drained) = (Vec::new(), BTreeMap::new(), 0);
        while let Some(message) = self.queue.pop_front_if(|next| {
            bytes.is_empty() || bytes.len() + PREFIX_BYTES + next.bytes.len() <= room
        }) {
            append_message(&mut bytes, &message.bytes);
            drained += message.bytes.len();
            self.queued_cost -= message.bytes.len() + MESSAGE_COST;
            for &host in &message.to {
                waiters.entry(host).or_insert(Waiter { lacking: usize::MAX, progress: (0, now) });
            }
            messages.push((message.to, bytes.len() - message.bytes.len()..bytes.len()));
        }
        waiters.keys().for_each(|&host| *self.awaited.entry(host).or_default() += 1);
        let (id, pieces) = (self.next_block, bytes.len().div_ceil(self.piece_bytes));
        let counters = Vec::with_capacity(pieces);
        self.blocks.push_back(Block {
            id,
            bytes,
            pieces,
            messages,
            waiters,
            counters,
            planned: pieces,
        });
        self.next_block += 1;
        events.push_back(Event::Drained { bytes: drained });
    }

    /// Seals up to `limit` shards of the oldest block that has any to send.
    pub fn write_batch(
        &mut self,
        limit: usize,
        wants_share: bool,
        probing: bool,
        sealer: &mut Sealer,
        out: &mut Vec<u8>,
    ) -> Option<Batch> {
        let (floor, piece_bytes) = (self.floor(), self.piece_bytes);
        let unsent: usize = self.blocks.iter().map(Block::unsent).sum();
        let block = self.blocks.iter_mut().find(|block| block.unsent() > 0)?;
        let first = block.counters.len();
        let is_repair = first >= block.pieces;
        let available = if is_repair { block.unsent() } else { block.pieces - first };
        // Equal batches, rather than a runt at the end that costs as many system calls.
        let datagrams = available.div_ceil(available.div_ceil(limit));
        let backlogged = wants_share && (unsent > datagrams || !self.queue.is_empty());
        let repairs;
        let shards: Vec<&[u8]> = if is_repair {
            repairs = parity(&block.bytes, piece_bytes, first as u16..(first + datagrams) as u16);
            repairs.iter().map(Vec::as_slice).collect()
        } else {
            block.bytes.chunks(piece_bytes).skip(first).take(datagrams).collect()
        };
        for (index, bytes) in (first as u16..).zip(shards) {
            let (open_before, pieces) = ((block.id - floor) as u8, block.pieces);
            let shard =
                Shard { block: block.id, open_before, pieces, index, backlogged, probing, bytes };
            sealer.seal(Kind::Shard, out, |body| shard.write(body));
            block.counters.push(sealer.counter);
        }
        Some(Batch { datagrams, is_repair, backlogged })
    }

    /// Applies a receiver's entry, whose `newest` is in full, and plans parity for its gaps as if
    /// a share `loss` of that will be lost too; with no `loss`, it plans none.
    ///
    /// Returns false if the receiver is getting none of our shards.
    pub fn confirm(
        &mut self,
        now: Instant,
        host: HostId,
        entry: &Entry,
        loss: Option<f64>,
    ) -> bool {
        let horizon = expand(entry.horizon, 24, self.next_block);
        let (is_tail, mut is_receiving) = (self.queue.is_empty(), true);
        for block in &mut self.blocks {
            let Some(waiter) = block.waiters.get_mut(&host) else { continue };
            let lacking = match horizon.checked_sub(block.id) {
                None | Some(0) if entry.cut_short => break,
                None | Some(0) => block.pieces,
                Some(distance) => (entry.gaps.iter())
                    .find(|gap| u64::from(gap[0]) == distance)
                    .map_or(0, |gap| block.pieces.min(gap[1].into())),
            };
            if lacking == 0 {
                block.waiters.remove(&host);
                release(&mut self.awaited, host);
                continue;
            }
            let covered = block.counters.partition_point(|&counter| counter <= entry.newest);
            if lacking < waiter.lacking {
                *waiter = Waiter { lacking, progress: (covered, now) };
            }
            let (shards, since) = waiter.progress;
            is_receiving &= covered < shards + DEAF_AFTER.0 || now < since + DEAF_AFTER.1;
            is_receiving &= block.planned < MAX_SHARDS;
            // Shards sent after the entry was written may still fill the gap, so they count.
            if let Some(loss) = loss.filter(|_| covered + lacking > block.planned) {
                let expected = lacking as f64 * loss / (1.0 - loss);
                // With nothing else to send, a spare shard is cheaper than another round.
                let margin = if is_tail { 1.5 * expected.sqrt() + 0.5 } else { 0.0 };
                block.planned = MAX_SHARDS.min(covered + lacking + (expected + margin) as usize);
            }
        }
        self.blocks.retain(|block| !block.waiters.is_empty());
        is_receiving
    }

    /// Hands back every message that the hosts for which `is_gone` holds may lack.
    pub fn give_up(&mut self, is_gone: impl Fn(HostId) -> bool, events: &mut VecDeque<Event>) {
        for block in &mut self.blocks {
            for (to, range) in &mut block.messages {
                let lacks = |host: &mut HostId| is_gone(*host) && block.waiters.contains_key(host);
                let to: Vec<HostId> = to.extract_if(.., lacks).collect();
                if !to.is_empty() {
                    let message = Bytes::copy_from_slice(&block.bytes[range.clone()]);
                    events.push_back(Event::Undelivered { to, message });
                }
            }
            block.waiters.retain(|&host, _| !is_gone(host));
        }
        self.blocks.retain(|block| !block.waiters.is_empty());
        self.awaited.retain(|&host, _| !is_gone(host));
        for message in &mut self.queue {
            let to: Vec<HostId> = message.to.extract_if(.., |host| is_gone(*host)).collect();
            if !to.is_empty() {
                events.push_back(Event::Undelivered { to, message: message.bytes.clone() });
            }
        }
        self.drop_queued(|message| message.to.is_empty(), events);
    }

    pub fn abandon(&mut self, events: &mut VecDeque<Event>) {
        self.blocks.clear();
        self.awaited.clear();
        self.drop_queued(|_| true, events);
    }

    fn drop_queued(&mut self, unwanted: impl Fn(&Message) -> bool, events: &mut VecDeque<Event>) {
        let dropped = self.queue.iter().filter(|message| unwanted(message));
        let (count, bytes) = dropped.fold((0, 0), |(n, sum), m| (n + 1, sum + m.bytes.len()));
        if count > 0 {
            self.queue.retain(|message| !unwanted(message));
            self.queued_cost -= bytes + count * MESSAGE_COST;
            events.push_back(Event::Drained { bytes });
        }
    }

    fn can_begin_block(&self) -> bool {
        !self.queue.is_empty()
            && self.next_block - self.floor() < MAX_OPEN_BLOCKS
            && self.blocks.iter().map(|block| block.bytes.len()).sum::<usize>() < MAX_OPEN_BYTES
    }
}

fn release(awaited: &mut BTreeMap<HostId, usize>, host: HostId) {
    match awaited.get_mut(&host) {
        Some(blocks) if *blocks > 1 => *blocks -= 1,
        _ => drop(awaited.remove(&host)),
    }
}
