//! Bounds from below what all rounds together left unrevealed of a folder.
//!
//! Suppose that the eavesdropper is given every chunk that was in two rounds, or in a round for which
//! some host's share is missing. The other rounds then have no chunk in common, and each reveals at
//! most as many bytes as its hosts were told to send.

use std::collections::BTreeMap;

use super::Ledger;
use super::wire::{Account, Share};
use crate::bitmap;
use crate::wire::Chunk;

/// What the catalogue says of each chunk: its hash, and where it was cut.
const ADVERTISED_BYTES: u32 = 32 + 4;

/// The chunks that are not known to be wholly revealed.
pub(super) struct Remainder {
    pub chunks: Vec<Chunk>,
    /// How much of them is unrevealed, at least.
    pub bytes: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum Fate {
    Untouched,
    InRound(u64),
    LeftOut,
}

#[derive(Default)]
struct Round {
    hosts: u32,
    /// By position. A copied state folder repeats a share, which must not pass for another's.
    sent_bytes: BTreeMap<u32, u64>,
    chunk_bytes: u64,
}

impl Round {
    fn surplus(&self) -> u64 {
        let is_accounted = self.hosts > 0 && self.sent_bytes.keys().copied().eq(0..self.hosts);
        let sent = self.sent_bytes.values().fold(0u64, |sum, &bytes| sum.saturating_add(bytes));
        if is_accounted { self.chunk_bytes.saturating_sub(sent) } else { 0 }
    }
}

/// This host's account of `chunks`, which ascend by key. It lacks those at the indices `absent`.
pub(super) fn account(chunks: &[Chunk], absent: &[usize], ledger: Ledger) -> Account {
    let mut inventory = blake3::Hasher::new_derive_key("potluck 1 key inventory");
    chunks.iter().for_each(|chunk| _ = inventory.update(&chunk.key));
    let renumber = |share: Share| {
        let index = |key| chunks.binary_search_by_key(key, |chunk| chunk.key).ok();
        let mut indices: Vec<usize> = share.keys.as_chunks().0.iter().filter_map(index).collect();
        indices.sort_unstable();
        let step = |last: &mut usize, index| Some((index - std::mem::replace(last, index)) as u32);
        let steps = indices.into_iter().scan(0, step).collect();
        Share { steps, keys: Default::default(), ..share }
    };
    Account {
        inventory: inventory.finalize().as_bytes().to_vec().into(),
        absent: bitmap::of(absent.iter().copied()),
        shares: ledger.0.into_iter().map(renumber).collect(),
    }
}

/// Adds up the hosts' accounts, one at a time.
pub(super) struct Audit {
    fates: Vec<Fate>,
    rounds: BTreeMap<u64, Round>,
}

impl Audit {
    pub fn new(chunks: usize) -> Self {
        Self { fates: vec![Fate::Untouched; chunks], rounds: BTreeMap::new() }
    }

    /// `None` if the account names a chunk that the folder does not have.
    pub fn add(&mut self, account: &Account) -> Option<()> {
        for index in bitmap::items(&account.absent) {
            *self.fates.get_mut(index)? = Fate::LeftOut;
        }
        for share in &account.shares {
            let round = self.rounds.entry(share.round).or_default();
            if share.hosts > 0 {
                round.hosts = round.hosts.max(share.hosts);
                let sent = round.sent_bytes.entry(share.position).or_default();
                *sent = share.sent_bytes.max(*sent);
            }
            let mut index = 0usize;
            for &step in &share.steps {
                index = index.checked_add(step as usize)?;
                let (fate, here) = (self.fates.get_mut(index)?, Fate::InRound(share.round));
                *fate = if [Fate::Untouched, here].contains(fate) { here } else { Fate::LeftOut };
            }
        }
        Some(())
    }

    pub fn remainder(mut self, chunks: &[Chunk]) -> Remainder {
        let worth = |chunk: &Chunk| u64::from(chunk.len.saturating_sub(ADVERTISED_BYTES));
        let mut untouched_bytes = 0;
        for (chunk, fate) in chunks.iter().zip(&self.fates) {
            match fate {
                Fate::Untouched => untouched_bytes += worth(chunk),
                Fate::InRound(id) => {
                    self.rounds.entry(*id).or_default().chunk_bytes += worth(chunk)
                }
                Fate::LeftOut => {}
            }
        }
        let surplus: BTreeMap<u64, u64> =
            self.rounds.iter().map(|(&id, round)| (id, round.surplus())).collect();
        let remains = |(_, fate): &(&Chunk, &Fate)| match fate {
            Fate::Untouched => true,
            Fate::InRound(id) => surplus[id] > 0,
            Fate::LeftOut => false,
        };
        Remainder {
            chunks: chunks.iter().zip(&self.fates).filter(remains).map(|(&c, _)| c).collect(),
            bytes: untouched_bytes + surplus.values().sum::<u64>(),
        }
    }
}
