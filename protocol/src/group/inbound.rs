//! What has arrived from one sender.

use std::collections::VecDeque;

use bytes::Bytes;

use super::block::Assembly;
use super::fields::expand;
use super::wire::{Entry, Shard};

/// The most gaps in one entry. The oldest come first, so later ones get their turn.
const MAX_GAPS: usize = 48;

enum Slot {
    Unseen,
    Partial(Assembly),
    Whole,
}

#[derive(Default)]
pub struct Inbound {
    /// Blocks before this are whole or no longer repaired.
    floor: u64,
    /// The blocks from the floor on: at most `MAX_OPEN_BLOCKS`.
    slots: VecDeque<Slot>,
    newest: u64,
    arrived: u32,
    received: u16,
}

impl Inbound {
    /// Counts a datagram, and tells whether it is the newest so far.
    pub fn count(&mut self, counter: u64, arrived: u32) -> bool {
        self.received = self.received.wrapping_add(1);
        let is_newest = counter > self.newest;
        if is_newest {
            (self.newest, self.arrived) = (counter, arrived);
        }
        is_newest
    }

    pub fn raise_floor(&mut self, floor: u64) {
        let passed = floor.saturating_sub(self.floor);
        self.slots.drain(..passed.min(self.slots.len() as u64) as usize);
        self.floor += passed;
    }

    /// Takes a shard. A block is begun only if it is the oldest, or those in progress leave room
    /// in `budget` bytes.
    pub fn insert(
        &mut self,
        shard: &Shard,
        piece_bytes: usize,
        budget: usize,
        mut deliver: impl FnMut(Bytes),
    ) {
        let block = expand(shard.block, 24, self.floor);
        self.raise_floor(block.saturating_sub(shard.open_before.into()));
        let Some(position) = block.checked_sub(self.floor).map(|p| p as usize) else { return };
        if position >= self.slots.len() {
            self.slots.resize_with(position + 1, || Slot::Unseen);
        }
        if matches!(self.slots[position], Slot::Unseen) && (position == 0 || self.held() < budget) {
            self.slots[position] = Slot::Partial(Assembly::new(shard.pieces, piece_bytes));
        }
        let Slot::Partial(assembly) = &mut self.slots[position] else { return };
        assembly.insert(shard.index, shard.bytes);
        while let Some(message) = assembly.next_message() {
            deliver(message);
        }
        if assembly.lacking() == 0 {
            self.slots[position] = Slot::Whole;
            let whole = self.slots.iter().take_while(|slot| matches!(slot, Slot::Whole)).count();
            self.raise_floor(self.floor + whole as u64);
        }
    }

    /// Frees the blocks in progress. If the sender returns, it is asked for them afresh.
    pub fn release(&mut self) {
        for slot in self.slots.iter_mut().filter(|slot| matches!(slot, Slot::Partial(_))) {
            *slot = Slot::Unseen;
        }
    }

    /// An entry with the counts and gaps filled in.
    pub fn entry(&self) -> Entry {
        let mut gaps = self.slots.iter().enumerate().filter_map(|(position, slot)| match slot {
            Slot::Unseen => Some((position, u8::MAX)),
            Slot::Partial(assembly) => Some((position, assembly.lacking() as u8)),
            Slot::Whole => None,
        });
        let listed: Vec<_> = gaps.by_ref().take(MAX_GAPS).collect();
        let unlisted = gaps.next();
        let end = unlisted.map_or(self.slots.len(), |(position, _)| position);
        Entry {
            newest: self.newest,
            arrived: self.arrived,
            received: self.received,
            horizon: self.floor + end as u64,
            cut_short: unlisted.is_some(),
            gaps: listed.into_iter().map(|(at, lacking)| [(end - at) as u8, lacking]).collect(),
            ..Entry::default()
        }
    }

    fn held(&self) -> usize {
        let size = |slot: &Slot| if let Slot::Partial(block) = slot { block.size() } else { 0 };
        self.slots.iter().map(size).sum()
    }
}
