//! The signatures that a holder gives of its pieces, and a receiver's answers to them.

use super::base::Base;
use super::pieces::{HASH_BYTES, Piece, Pieces, put_hash, read_hash};
use crate::attachment::Part;
use crate::bitmap;

/// A coarse piece's least fine hash is a MinHash sketch: the more of the piece survives in the
/// base, the likelier it is found there. A false match only costs a finer look, so it can be short.
const SKETCH_BYTES: usize = 4;
pub(crate) const COARSE_SIGNATURE_BYTES: usize = HASH_BYTES + SKETCH_BYTES;
/// A coarse piece is worth refining if one this near to it, or its sketch, is in the base.
const NEIGHBOURS: usize = 1;

pub(super) fn sign_coarse(pieces: &Pieces) -> Part {
    let mut hashes = Vec::new();
    for (coarse, fine) in pieces.coarse() {
        put_hash(&mut hashes, coarse.hash);
        // Ordered by their last bytes, so that the first bytes of the least one stay uniform.
        let least = fine.iter().map(|piece| piece.hash).min_by_key(|&hash| hash as u16);
        put_hash(&mut hashes, least.unwrap_or(0));
        hashes.truncate(hashes.len() - (HASH_BYTES - SKETCH_BYTES));
    }
    Part { hashes: hashes.into(), ..Part::default() }
}

pub(super) fn match_coarse(signature: &[u8], base: &Base) -> Part {
    let (found, is_alike): (Vec<bool>, Vec<bool>) = coarse_hashes(signature)
        .map(|(hash, sketch)| (base.find(hash).is_some(), base.has_prefix(sketch, SKETCH_BYTES)))
        .unzip();
    let is_promising = |&index: &usize| {
        let near = index.saturating_sub(NEIGHBOURS)..found.len().min(index + NEIGHBOURS + 1);
        !found[index] && is_alike[near].contains(&true)
    };
    Part {
        found: bitmap::of((0..found.len()).filter(|&index| found[index])),
        refined: bitmap::of((0..found.len()).filter(is_promising)),
        ..Part::default()
    }
}

pub(super) fn sign_fine(pieces: &Pieces, refined: &[u8]) -> Part {
    let (mut hashes, mut counts) = (Vec::new(), Vec::new());
    for (index, (_, fine)) in pieces.coarse().enumerate() {
        if bitmap::contains(refined, index) {
            counts.push(fine.len() as u8);
            fine.iter().for_each(|Piece { hash, .. }| put_hash(&mut hashes, *hash));
        }
    }
    Part { hashes: hashes.into(), counts: counts.into(), ..Part::default() }
}

/// A leaf continues a copy only if looking it up leads right behind the leaf before it. So a copy
/// can be split at any leaf, as it must be when receivers have different bases.
pub(super) fn match_fine(coarse_signature: &[u8], fine: &Part, base: &Base) -> Part {
    let mut counts = fine.counts.iter();
    let mut fine_hashes = fine.hashes.chunks_exact(HASH_BYTES).map(read_hash);
    let mut leaves = Vec::new();
    for (index, (hash, _)) in coarse_hashes(coarse_signature).enumerate() {
        match bitmap::contains(&fine.refined, index) {
            true => {
                leaves.extend(fine_hashes.by_ref().take(counts.next().map_or(0, |&n| n.into())))
            }
            false => leaves.push(hash),
        }
    }
    let (mut found, mut breaks, mut starts) = (Vec::new(), Vec::new(), Vec::new());
    let (mut end, mut is_copying) = (0, false);
    for (leaf, hash) in leaves.into_iter().enumerate() {
        let place = base.find(hash);
        if let Some(place) = &place {
            found.push(leaf);
            if !is_copying || place.start != end {
                breaks.extend(is_copying.then_some(leaf));
                starts.push(place.start.wrapping_sub(end).cast_signed());
            }
            end = place.end;
        }
        is_copying = place.is_some();
    }
    Part { found: bitmap::of(found), breaks: bitmap::of(breaks), starts, ..Part::default() }
}

fn coarse_hashes(signature: &[u8]) -> impl Iterator<Item = (u64, u64)> {
    let entries = signature.chunks_exact(COARSE_SIGNATURE_BYTES);
    entries.map(|entry| (read_hash(&entry[..HASH_BYTES]), read_hash(&entry[HASH_BYTES..])))
}
