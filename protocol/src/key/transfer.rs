//! Carries a plan out, one stripe of all pads at a time, so that pads of any size fit in memory.

use std::collections::BTreeMap;

use bytes::Bytes;
use potluck_codec::{combine, mul_add};
use zeroize::Zeroizing;

use super::scheme::Decoder;
use super::table::Plan;
use super::wire::Piece;
use super::{CONFIRMATION_BYTES, Error, Kind, Vault, finish_secret_hash};
use crate::exchange::Outgoing;

const MAX_PIECE_BYTES: u64 = 64 << 10;
/// Bytes of all pads together in one stripe.
const MAX_STRIPE_BYTES: u64 = 4 << 20;
/// How far senders run ahead of the slowest host, in bytes of all pads together.
const WINDOW_BYTES: u64 = 16 << 20;

pub(super) struct Transfer {
    /// This host's number in the scheme.
    place: usize,
    tag: u64,
    decoder: Decoder,
    own_rows: Vec<usize>,
    pad_bytes: u64,
    piece_bytes: u64,
    stripes: u64,
    window: u64,
    /// Pieces sent, counted through the stripes.
    sent: u64,
    decoded: u64,
    /// By stripe, then by row.
    arrived: BTreeMap<u64, BTreeMap<usize, Bytes>>,
    /// Over the plan and every pad, so that no difference between hosts goes unnoticed.
    digest: Box<blake3::Hasher>,
    /// The first bytes of the key, which hide that digest and are used for nothing else.
    mask: Zeroizing<Vec<u8>>,
}

impl Transfer {
    pub fn new(plan: &Plan, place: usize) -> Result<Self, Error> {
        let pads = plan.pads.len() as u64;
        let piece_bytes = (MAX_STRIPE_BYTES / pads).min(MAX_PIECE_BYTES);
        let rows = &plan.scheme.rows;
        let mut digest = Box::new(blake3::Hasher::new_derive_key("potluck 1 pad confirmation"));
        digest.update(plan.digest.as_bytes());
        Ok(Self {
            place,
            tag: plan.digest.as_bytes()[..8].iter().fold(0, |tag, &b| tag << 8 | u64::from(b)),
            decoder: plan.scheme.decoder(place)?,
            own_rows: (0..rows.len()).filter(|&row| rows[row].sender == place).collect(),
            pad_bytes: plan.pad_bytes,
            piece_bytes,
            stripes: plan.pad_bytes.div_ceil(piece_bytes),
            window: WINDOW_BYTES / (pads * piece_bytes),
            sent: 0,
            decoded: 0,
            arrived: BTreeMap::new(),
            digest,
            mask: Zeroizing::new(Vec::with_capacity(CONFIRMATION_BYTES)),
        })
    }

    /// The stripes decoded, rounded down so that it changes a few times in a window.
    pub fn acknowledged(&self) -> u64 {
        self.decoded - self.decoded % (self.window / 4)
    }

    /// How much of each pad is decoded.
    pub fn decoded_bytes(&self) -> u64 {
        self.pad_bytes.min(self.decoded * self.piece_bytes)
    }

    /// This host's next piece, unless that is too far ahead of the `slowest` host's stripes.
    pub fn next_piece(
        &mut self,
        plan: &Plan,
        slowest: u64,
        vault: &mut impl Vault,
    ) -> Result<Option<Outgoing>, String> {
        let count = self.own_rows.len() as u64;
        let limit = self.stripes.min(slowest.saturating_add(self.window));
        let Some(stripe) = self.sent.checked_div(count).filter(|&stripe| stripe < limit) else {
            return Ok(None);
        };
        let index = self.own_rows[(self.sent % count) as usize];
        let row = &plan.scheme.rows[index];
        let mut payload = Zeroizing::new(vec![0; self.len(stripe)]);
        for &(pad, weight) in &row.terms {
            mul_add(&mut payload, weight, &self.read(plan, pad as usize, stripe, vault)?);
        }
        self.sent += 1;
        let payload = std::mem::take(&mut *payload).into();
        let piece = Piece { scheme: self.tag, stripe, row: index as u32, payload };
        let to = row.receivers.iter().map(|&place| plan.keepers[place]).collect();
        Ok(Some(Outgoing { to, row: Kind::Piece.wrap(&piece) }))
    }

    /// Keeps a piece that this host needs. Duplicates and pieces for others are dropped.
    pub fn receive(&mut self, piece: Piece) {
        let expected = self.decoded..self.stripes.min(self.decoded + self.window);
        if piece.scheme == self.tag
            && expected.contains(&piece.stripe)
            && piece.payload.len() == self.len(piece.stripe)
            && self.decoder.rows.binary_search(&(piece.row as usize)).is_ok()
        {
            let stripe = self.arrived.entry(piece.stripe).or_default();
            stripe.entry(piece.row as usize).or_insert(piece.payload);
        }
    }

    /// Decodes the next stripe into the draft of the key, if all of its pieces are here.
    pub fn decode(&mut self, plan: &Plan, vault: &mut impl Vault) -> Result<bool, String> {
        let stripe = self.decoded;
        let arrived = self.arrived.get(&stripe).map_or(0, BTreeMap::len);
        if stripe == self.stripes || arrived < self.decoder.rows.len() {
            return Ok(false);
        }
        let mut pads = vec![Zeroizing::new(Vec::new()); plan.pads.len()];
        for pad in (0..pads.len()).filter(|&pad| plan.scheme.holds(self.place, pad)) {
            pads[pad] = self.read(plan, pad, stripe, vault)?;
        }
        let reduce = |(row, payload): (usize, Bytes)| {
            let mut rest = Zeroizing::new(payload.to_vec());
            for &(pad, weight) in &plan.scheme.rows[row].terms {
                mul_add(&mut rest, weight, &pads[pad as usize]);
            }
            rest
        };
        let rests: Vec<_> =
            self.arrived.remove(&stripe).into_iter().flatten().map(reduce).collect();
        let sources: Vec<&[u8]> = rests.iter().map(|rest| &rest[..]).collect();
        let weights: Vec<&[u8]> = self.decoder.weights.iter().map(Vec::as_slice).collect();
        let solved = combine(&weights, &sources, self.len(stripe));
        for (&pad, bytes) in self.decoder.unknowns.iter().zip(solved) {
            pads[pad] = Zeroizing::new(bytes);
        }

        pads.iter().for_each(|pad| _ = self.digest.update(pad));
        for pad in plan.scheme.key_pads().iter().map(|&pad| &pads[pad]) {
            let (mask, key) = pad.split_at(pad.len().min(CONFIRMATION_BYTES - self.mask.len()));
            self.mask.extend_from_slice(mask);
            vault.append(key)?;
        }
        self.decoded += 1;
        Ok(true)
    }

    /// Call until it gives the confirmation, and then no more.
    ///
    /// The mask is a one-time pad, so the confirmation is independent of the rest of the key
    /// whatever the hash function's weaknesses.
    pub fn confirm(&mut self) -> Option<Bytes> {
        let has_sent_all = self.sent == self.stripes * self.own_rows.len() as u64;
        (has_sent_all && self.decoded == self.stripes).then(|| {
            let mut confirmation = vec![0; CONFIRMATION_BYTES];
            finish_secret_hash(&mut self.digest, &mut confirmation);
            mul_add(&mut confirmation, 1, &self.mask);
            confirmation.into()
        })
    }

    fn len(&self, stripe: u64) -> usize {
        self.piece_bytes.min(self.pad_bytes - stripe * self.piece_bytes) as usize
    }

    fn read(
        &self,
        plan: &Plan,
        pad: usize,
        stripe: u64,
        vault: &mut impl Vault,
    ) -> Result<Zeroizing<Vec<u8>>, String> {
        let mut bytes = Zeroizing::new(vec![0; self.len(stripe)]);
        vault.read(&plan.pads[pad], stripe * self.piece_bytes, &mut bytes)?;
        Ok(bytes)
    }
}
