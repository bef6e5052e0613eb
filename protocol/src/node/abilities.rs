//! Which hosts can pack, in a cluster that is being upgraded one host at a time.
//!
//! Release 1 relays only the fields that it knows. So a host announces that it can pack by a marker
//! among the tags of its links, which reaches any leader and any overview.

use std::collections::{BTreeMap, BTreeSet};

use super::Node;
use crate::HostId;
use crate::attachment::Attachment;
use crate::wire::{Card, Member};

/// "pack" in ASCII. It comes first in `Member::links`.
pub(super) const CAN_PACK_TAG: u32 = 0x7061_636b;

pub(super) fn announces_packing(member: &Member) -> bool {
    member.links.first() == Some(&CAN_PACK_TAG)
}

/// The members that can pack, and whose path to the leader carries attachments.
pub(super) fn packers(leader: HostId, members: &BTreeMap<HostId, &Member>) -> BTreeSet<HostId> {
    let has_path = |&host: &HostId| {
        let parent = |host: &HostId| members.get(host)?.parent.map(HostId);
        // Reports can lag behind the tree, and then form a loop.
        let path = std::iter::successors(Some(host), parent).take(members.len());
        let can_pack = |host: &HostId| members.get(host).is_some_and(|m| announces_packing(m));
        path.take_while(can_pack).any(|host| host == leader)
    };
    members.keys().copied().filter(has_path).collect()
}

/// What packing has spared the cluster's receivers, summed over them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Savings {
    /// Bytes of wanted chunks that were copied from old versions and like files.
    pub reused_bytes: u64,
    /// What compression took off the rest.
    pub compressed_bytes: u64,
}

impl Node {
    /// What packing has saved. A host that is behind a relay of release 1 is not told.
    pub fn savings(&self) -> Savings {
        let savings = self.bulletin_attachment().savings.unwrap_or_default();
        Savings { reused_bytes: savings.reused_bytes, compressed_bytes: savings.compressed_bytes }
    }

    /// The hosts that cannot pack. They, and the hosts that they lead, relay for or share a group
    /// with, are sent plain chunks.
    pub fn outdated_hosts(&self) -> Vec<Card> {
        let attachment = self.bulletin_attachment();
        let is_outdated = |card: &&Card| match attachment.savings {
            Some(_) => attachment.outdated.contains(&card.id),
            None => self.overview.iter().any(|member| {
                member.card.as_ref().is_some_and(|shown| shown.id == card.id)
                    && !announces_packing(member)
            }),
        };
        self.tree.roster().values().filter(is_outdated).cloned().collect()
    }

    /// Whether [`outdated_hosts`](Self::outdated_hosts) can tell yet.
    pub fn knows_outdated_hosts(&self) -> bool {
        self.bulletin().is_some()
            && (!self.needs_overview() || self.known_members().count() == self.tree.roster().len())
    }

    /// Without the leader's list of outdated hosts, a host works that out from the overview.
    pub(super) fn needs_overview(&self) -> bool {
        self.can_pack && self.bulletin().is_some() && self.tree.bulletin_attachment().is_empty()
    }

    pub(super) fn bulletin_attachment(&self) -> Attachment {
        Attachment::parse(self.tree.bulletin_attachment().clone()).unwrap_or_default()
    }
}
