//! From the hosts' offers to the pads that may be used, and by whom (Theorem 7).

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use prost::Message;

use super::mailbox::Mailbox;
use super::wire::Offer;
use super::{CONFIRMATION_BYTES, Error, MAX_PADS, PadId, Scheme};
use crate::limits::MAX_NAME_BYTES;
use crate::wire::decode_ids;
use crate::{HostId, bitmap};

/// Keeps the length of any key within 64 bits.
const MAX_PAD_BYTES: u64 = 1 << 48;

/// Who takes part, and who holds what.
pub(super) struct Table {
    pub hosts: Vec<HostId>,
    pub digest: Bytes,
    /// The hosts that are not compromised.
    pub keepers: Vec<HostId>,
    /// Every pad that anyone offers, with its holders.
    pub pads: BTreeMap<PadId, Vec<HostId>>,
    pad_bytes: u64,
}

/// The exchange that a table allows.
pub(super) struct Plan {
    pub scheme: Scheme,
    pub digest: blake3::Hash,
    /// The scheme's hosts and pads, by its numbers.
    pub keepers: Vec<HostId>,
    pub pads: Vec<PadId>,
    pub pad_bytes: u64,
    /// Offered pads that some host has on record as spent.
    pub stale: Vec<PadId>,
}

impl Plan {
    pub fn key_bytes(&self) -> u64 {
        self.scheme.key_pads().len() as u64 * self.pad_bytes - CONFIRMATION_BYTES as u64
    }
}

pub(super) fn decode_offer(letter: &[u8]) -> Option<Offer> {
    let offer = Offer::decode(letter).ok()?;
    let fits = offer.name.len() <= MAX_NAME_BYTES && offer.pad_bytes <= MAX_PAD_BYTES;
    (fits && decode_ids(&offer.pads).is_ok()).then_some(offer)
}

impl Table {
    /// `hosts` is ascending, and all of their letters have arrived.
    pub fn new(mailbox: &Mailbox, hosts: Vec<HostId>) -> Result<Self, Error> {
        let (letters, digest) = mailbox.letters(&hosts);
        let mut offers = BTreeMap::new();
        for (&host, letter) in hosts.iter().zip(letters) {
            let name = || mailbox.peers.get(&host).map_or("this host", |peer| &peer.name).into();
            offers.insert(host, decode_offer(letter).ok_or_else(|| Error::Malformed(name()))?);
        }
        let compromised = compromised_names(&offers, mailbox.me)?;
        let keepers: BTreeMap<HostId, &Offer> = (offers.iter())
            .filter(|(_, offer)| !compromised.contains(&offer.name))
            .map(|(&host, offer)| (host, offer))
            .collect();
        for offer in keepers.values() {
            let differs = |flag| Err(Error::FlagsDiffer { host: offer.name.clone(), flag });
            if offer.compromised != compromised {
                return differs("--compromised");
            } else if offer.hosts as usize != hosts.len() {
                return differs("--nodes");
            }
        }

        let mut holders = keepers.values().filter(|offer| !offer.pads.is_empty());
        let first = holders.next().copied().cloned().unwrap_or_default();
        if let Some(other) = holders.find(|offer| offer.pad_bytes != first.pad_bytes) {
            let (name, bytes) = (other.name.clone(), other.pad_bytes);
            return Err(Error::UnequalSizes(first.name, first.pad_bytes, name, bytes));
        }
        let mut pads: BTreeMap<PadId, Vec<HostId>> = BTreeMap::new();
        for (&host, offer) in &offers {
            let distinct: BTreeSet<&PadId> = offer.pads.as_chunks().0.iter().collect();
            distinct.into_iter().for_each(|&pad| pads.entry(pad).or_default().push(host));
            if pads.len() > MAX_PADS {
                return Err(Error::TooManyPads);
            }
        }
        let keepers = keepers.into_keys().collect();
        Ok(Self { hosts, digest, keepers, pads, pad_bytes: first.pad_bytes })
    }

    /// `spent` has every host's bitmap over [`pads`](Self::pads).
    pub fn plan(&self, spent: &[&[u8]]) -> Result<Plan, Error> {
        let (mut pads, mut holders, mut stale) = (Vec::new(), Vec::new(), Vec::new());
        for (index, (&pad, hosts)) in self.pads.iter().enumerate() {
            let places = hosts.iter().map(|host| self.keepers.binary_search(host).ok());
            if spent.iter().any(|bitmap| bitmap::contains(bitmap, index)) {
                stale.push(pad);
            } else if let Some(places) = places.collect::<Option<Vec<usize>>>() {
                pads.push(pad);
                holders.push(places);
            }
        }
        let (usable, spent) = (pads.len(), stale.len());
        let compromised = self.pads.len() - usable - spent;
        let scheme =
            (usable > 0).then(|| Scheme::plan(self.keepers.len(), &holders)).transpose()?;
        let scheme = scheme.filter(|scheme| !scheme.key_pads().is_empty());
        let scheme = scheme.ok_or(Error::NoCapacity { usable, spent, compromised })?;
        let bytes = scheme.key_pads().len() as u64 * self.pad_bytes;
        if bytes <= CONFIRMATION_BYTES as u64 {
            return Err(Error::TooShort { bytes });
        }
        let mut digest = blake3::Hasher::new_derive_key("potluck 1 key scheme");
        digest.update(&self.digest).update(blake3::hash(pads.as_flattened()).as_bytes());
        scheme.hash_into(&mut digest);
        let (keepers, pad_bytes) = (self.keepers.clone(), self.pad_bytes);
        Ok(Plan { scheme, digest: digest.finalize(), keepers, pads, pad_bytes, stale })
    }
}

/// This host's own list, unless a host that it trusts names it: a compromised host need not know.
fn compromised_names(offers: &BTreeMap<HostId, Offer>, me: HostId) -> Result<Vec<String>, Error> {
    let mine = &offers[&me];
    let accuses = |offer: &&Offer| {
        !mine.compromised.contains(&offer.name) && offer.compromised.contains(&mine.name)
    };
    let names = &offers.values().find(accuses).unwrap_or(mine).compromised;
    let known: BTreeSet<&String> = offers.values().map(|offer| &offer.name).collect();
    match names.iter().find(|name| !known.contains(name)) {
        Some(name) => Err(Error::UnknownName {
            name: name.clone(),
            known: known.into_iter().cloned().collect(),
        }),
        None => Ok(names.clone()),
    }
}
