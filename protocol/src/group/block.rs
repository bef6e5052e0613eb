//! Blocks: messages laid end to end and cut into pieces, with parity over the pieces.
//!
//! Each message follows its length plus one, in three bytes, so zero padding ends the block.

use bytes::Bytes;
use potluck_codec::{Buffers, Solver, combine, mul_add};

use super::fields::{Reader, put};

pub const MAX_PIECES: usize = 128;
pub const PREFIX_BYTES: usize = 3;

pub fn append_message(block: &mut Vec<u8>, message: &[u8]) {
    put(block, message.len() as u64 + 1, PREFIX_BYTES);
    block.extend_from_slice(message);
}

/// The weights of parity shard `index`. They are pseudorandom, so parity never runs out, and
/// nonzero, so any parity repairs any single loss.
fn weights(index: u16, pieces: usize) -> Vec<u8> {
    let mut weights = vec![0; pieces];
    let mut hasher = blake3::Hasher::new();
    hasher.update(&index.to_le_bytes()).finalize_xof().fill(&mut weights);
    weights.iter_mut().for_each(|weight| *weight = (*weight).max(1));
    weights
}

fn weighted_sums(weights: &[Vec<u8>], block: &[u8], piece_bytes: usize) -> Vec<Vec<u8>> {
    let weights: Vec<&[u8]> = weights.iter().map(Vec::as_slice).collect();
    let pieces: Vec<&[u8]> = block.chunks(piece_bytes).collect();
    combine(&weights, &pieces, piece_bytes.min(block.len()))
}

/// The parity shards of `block` with the given indices.
pub fn parity(block: &[u8], piece_bytes: usize, indices: std::ops::Range<u16>) -> Vec<Vec<u8>> {
    let pieces = block.len().div_ceil(piece_bytes);
    let weights: Vec<_> = indices.map(|index| weights(index, pieces)).collect();
    weighted_sums(&weights, block, piece_bytes)
}

/// A block on its way in.
pub struct Assembly {
    /// Missing pieces are zero.
    bytes: Vec<u8>,
    piece_bytes: usize,
    /// A bit for each piece.
    missing: u128,
    /// Always fewer than the missing pieces.
    parity: Vec<(u16, Vec<u8>)>,
    delivered_bytes: usize,
}

impl Assembly {
    pub fn new(pieces: usize, piece_bytes: usize) -> Self {
        let (bytes, missing) = (vec![0; pieces * piece_bytes], u128::MAX >> (MAX_PIECES - pieces));
        Self { bytes, piece_bytes, missing, parity: Vec::new(), delivered_bytes: 0 }
    }

    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    /// How many more shards it needs.
    pub fn lacking(&self) -> usize {
        self.missing.count_ones() as usize - self.parity.len()
    }

    pub fn insert(&mut self, index: u16, shard: &[u8]) {
        if self.missing == 0 || shard.len() > self.piece_bytes {
            return;
        }
        if usize::from(index) >= self.bytes.len() / self.piece_bytes {
            self.parity.push((index, shard.to_vec()));
        } else if self.missing >> index & 1 == 1 {
            self.fill(index.into(), shard);
        }
        if self.missing != 0 && self.lacking() == 0 {
            self.repair();
        }
    }

    /// The next message, once it and all before it are whole.
    pub fn next_message(&mut self) -> Option<Bytes> {
        let whole = self.bytes.len().min(self.missing.trailing_zeros() as usize * self.piece_bytes);
        let mut reader = Reader(&self.bytes[self.delivered_bytes..whole]);
        let len = reader.uint(PREFIX_BYTES)?.checked_sub(1)? as usize;
        let message = Bytes::copy_from_slice(reader.take(len)?);
        self.delivered_bytes += PREFIX_BYTES + len;
        Some(message)
    }

    fn fill(&mut self, piece: usize, shard: &[u8]) {
        self.bytes[piece * self.piece_bytes..][..shard.len()].copy_from_slice(shard);
        self.missing &= !(1 << piece);
    }

    /// Solves for the missing pieces, or drops the parity that turns out to say nothing new.
    fn repair(&mut self) {
        let pieces = self.bytes.len() / self.piece_bytes;
        let missing: Vec<usize> = (0..pieces).filter(|&i| self.missing >> i & 1 == 1).collect();
        let weights: Vec<_> = self.parity.iter().map(|&(i, _)| weights(i, pieces)).collect();
        let known_parts = weighted_sums(&weights, &self.bytes, self.piece_bytes);
        let mut solver = Solver::new(missing.len());
        let mut equations = weights.iter().zip(known_parts);
        self.parity.retain(|(_, shard)| {
            equations.next().is_some_and(|(weights, mut rest)| {
                mul_add(&mut rest, 1, shard);
                let unknowns: Vec<u8> = missing.iter().map(|&piece| weights[piece]).collect();
                solver.insert(&unknowns, rest)
            })
        });
        if let Some(solved) = solver.solve(&mut Buffers::default()) {
            self.parity.clear();
            missing.into_iter().zip(solved).for_each(|(piece, bytes)| self.fill(piece, &bytes));
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::seq::SliceRandom;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn any_shards_in_any_order_give_the_messages_with_almost_none_to_spare() {
        let mut spare = 0;
        for seed in 0..200 {
            let mut rng = StdRng::seed_from_u64(seed);
            let messages: Vec<Bytes> = (0..rng.random_range(1..9))
                .map(|_| (0..rng.random_range(0..4) * 83).map(|_| rng.random::<u8>()).collect())
                .collect();
            let mut block = Vec::new();
            messages.iter().for_each(|message| append_message(&mut block, message));
            let mut shards: Vec<Vec<u8>> = block.chunks(16).map(<[u8]>::to_vec).collect();
            let pieces = shards.len();
            shards.extend(parity(&block, 16, pieces as u16..pieces as u16 + 20));
            let mut shards: Vec<_> = (0..).zip(shards).collect();
            shards.shuffle(&mut rng);

            let (mut assembly, mut delivered) = (Assembly::new(pieces, 16), Vec::new());
            let used = shards.iter().position(|(index, shard)| {
                assembly.insert(*index, shard);
                delivered.extend(std::iter::from_fn(|| assembly.next_message()));
                assembly.lacking() == 0
            });
            assert_eq!(delivered, messages);
            spare += used.unwrap() + 1 - pieces;
        }
        assert!(spare <= 4, "{spare} shards were wasted");
    }
}
