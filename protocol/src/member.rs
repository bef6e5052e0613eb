//! Reading what a host reports about itself.

use prost::Message;

use crate::HostId;
use crate::attachment::Profile;
use crate::limits::{MAX_HOSTS, MAX_LIVE_ROUNDS};
use crate::wire::{Malformed, Member, require};

/// "scan" in ASCII. Second in `Member::links`, it marks a host that shares its first scan as it goes.
pub(crate) const SHARES_SCAN_TAG: u32 = 0x7363_616e;

/// "role" in ASCII. Last in `Member::links`, it follows a [`Profile`].
const PROFILE_TAG: u32 = 0x726f_6c65;

impl Profile {
    /// The end of `Member::links`. A host that has nothing to tell adds nothing.
    pub(crate) fn to_words(&self) -> Vec<u32> {
        let bytes = self.encode_to_vec();
        let word =
            |four: &[u8]| u32::from_le_bytes(std::array::from_fn(|at| *four.get(at).unwrap_or(&0)));
        let end = (!bytes.is_empty()).then_some([bytes.len() as u32, PROFILE_TAG]);
        bytes.chunks(4).map(word).chain(end.into_iter().flatten()).collect()
    }

    fn from_words(words: &[u32]) -> Option<Self> {
        let [words @ .., len, PROFILE_TAG] = words else { return None };
        let words = &words[words.len().checked_sub(len.div_ceil(4) as usize)?..];
        let bytes: Vec<u8> = words.iter().flat_map(|word| word.to_le_bytes()).collect();
        Self::decode(&bytes[..*len as usize]).ok()
    }
}

impl Member {
    /// The host's name.
    pub fn name(&self) -> &str {
        self.card.as_ref().map_or("", |card| &card.name)
    }

    /// Whether another host of the roster is in reach of its group datagrams.
    pub fn reaches(&self, host: HostId) -> bool {
        let is_itself = self.card.as_ref().is_some_and(|card| card.host() == host);
        !is_itself && self.hears.contains(&host.tag()) != self.hears_all_but
    }

    /// How many of the `others` in the roster it reaches.
    pub(crate) fn reach_count(&self, others: usize) -> usize {
        if self.hears_all_but { others.saturating_sub(self.hears.len()) } else { self.hears.len() }
    }

    /// Where this holds of every host, the network is taken to route.
    pub(crate) fn is_linked_to_leader(&self) -> bool {
        self.parent.is_none_or(|parent| parent == self.leader)
            || self.links.contains(&HostId(self.leader).tag())
    }

    pub(crate) fn profile(&self) -> Profile {
        Profile::from_words(&self.links).unwrap_or_default()
    }

    pub(crate) fn shares_scan(&self) -> bool {
        self.catalogue.is_none() && self.links.get(1) == Some(&SHARES_SCAN_TAG)
    }

    /// Whether it answers for the chunks that it holds.
    pub(crate) fn serves(&self) -> bool {
        self.catalogue.is_some() || self.shares_scan()
    }

    pub(crate) fn check(&self) -> Result<HostId, Malformed> {
        let card = self.card.as_ref().filter(|card| card.is_well_formed());
        let card = card.ok_or_else(|| Malformed("a member has no usable card".into()))?;
        require(self.cost.is_finite() && self.cost >= 0.0, "a member has an impossible cost")?;
        let hosts = [&self.hears, &self.links, &self.unreachable];
        require(hosts.iter().all(|list| list.len() <= 2 * MAX_HOSTS), "too many neighbours")?;
        let rounds = self.finished_rounds.len() + self.failed_rounds.len();
        require(rounds <= MAX_LIVE_ROUNDS, "too many rounds")?;
        Ok(card.host())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_profile_of_any_length_follows_the_links_and_a_broken_one_is_none() {
        let with =
            |words: Vec<u32>| Member { links: [vec![7, 8], words].concat(), ..Member::default() };
        assert!(Profile::default().to_words().is_empty());
        for len in 0..=255 {
            let profile =
                Profile { role: 2, release: vec![b'r'; len].into(), ..Profile::default() };
            assert_eq!(with(profile.to_words()).profile(), profile);
        }
        for len in [1, 8, 9, u32::MAX] {
            assert_eq!(with(vec![len, PROFILE_TAG]).profile(), Profile::default());
        }
    }
}
