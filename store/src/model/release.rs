//! Releases: directories `releases/NAME`, and the link `current` that names one of them.
//!
//! Records arrive in any order, so a host has to be told what a whole release is. Every *member* of
//! a release, and the link to it, has the release's *seal* as an actor in its version. The seal
//! says how many members there are. To release 1 it is an actor like any other.

use super::content::Content;
use super::entry::Entry;
use super::slot::Slot;
use super::version::{Actor, Version};
use super::{derive, path};

pub const LINK: &[u8] = b"current";
pub const RELEASES: &[u8] = b"releases";
/// What a seal can count.
pub const MAX_MEMBERS: usize = (1 << 24) - 1;
/// Every host that prunes a release makes the same tombstones.
const PRUNING_ACTOR: Actor = *b"-pruned-";

/// Three bytes for the number of members, two at random, and three that tie those to the name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Seal(pub Actor);

impl Seal {
    pub fn new(name: &[u8], members: usize, nonce: [u8; 2]) -> Self {
        let count = (members as u32).to_le_bytes();
        let head = [count[0], count[1], count[2], nonce[0], nonce[1]];
        let check: [u8; 3] = derive(b'l', &[name, &head]);
        Self(std::array::from_fn(|at| if at < 5 { head[at] } else { check[at - 5] }))
    }

    /// The latest seal for this name in `version`. A name that is used again has several.
    pub fn of(version: &Version, name: &[u8]) -> Option<Self> {
        let is_for_name = |seal: &Self| {
            *seal == Self::new(name, seal.members(), [seal.0[3], seal.0[4]]) && seal.members() > 0
        };
        version.actors_latest_first().into_iter().map(Self).find(is_for_name)
    }

    /// The release's directory counts as one.
    pub fn members(self) -> usize {
        u32::from_le_bytes([self.0[0], self.0[1], self.0[2], 0]) as usize
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Release {
    pub name: Vec<u8>,
    pub seal: Seal,
}

/// How a path below a release's directory stands to that release.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Membership {
    Member,
    /// It belongs to another release of the same name.
    Foreign,
    /// It was added later, as a cache may be.
    Unsealed,
}

pub fn directory_of(name: &[u8]) -> Vec<u8> {
    path::join(RELEASES, name)
}

/// The release's name in a path at or below its directory, and the rest: nothing, or `/` and more.
pub fn split(path: &[u8]) -> Option<(&[u8], &[u8])> {
    let below = path.strip_prefix(RELEASES)?.strip_prefix(b"/")?;
    Some(below.split_at(below.iter().position(|&byte| byte == b'/').unwrap_or(below.len())))
}

/// The tombstone that prunes these versions of a path.
pub fn tombstone(versions: &[&Version]) -> Entry {
    Entry::bare(Version::next(versions, versions, PRUNING_ACTOR), Content::Deleted)
}

impl Release {
    /// The release that `entry` makes current, if it is a sealed version of the link.
    pub fn linked_by(path: &[u8], entry: &Entry) -> Option<Self> {
        let (LINK, Content::Link(target)) = (path, &entry.content) else { return None };
        let (name, _) = split(target).filter(|(_, rest)| rest.is_empty())?;
        Self::sealed(name, &entry.version)
    }

    /// The release of which `entry` is or was a member.
    pub fn holding(path: &[u8], entry: &Entry) -> Option<Self> {
        Self::sealed(split(path)?.0, &entry.version)
    }

    fn sealed(name: &[u8], version: &Version) -> Option<Self> {
        Seal::of(version, name).map(|seal| Self { name: name.to_vec(), seal })
    }

    pub fn directory(&self) -> Vec<u8> {
        directory_of(&self.name)
    }

    /// The version of a member at a path that has had none.
    pub fn first_version(&self) -> Version {
        Version::first(self.seal.0)
    }

    /// Whether `slot` has a version that follows from this release.
    pub fn has_sealed(&self, slot: &Slot) -> bool {
        slot.known().any(|entry| entry.version.lists(self.seal.0))
    }

    /// Of the versions of `slot` that have this content.
    pub fn membership(&self, slot: &Slot, content: &Content) -> Membership {
        let equal = slot.known().filter(|entry| entry.content == *content);
        let seals: Vec<Seal> =
            equal.filter_map(|entry| Seal::of(&entry.version, &self.name)).collect();
        match seals.contains(&self.seal) {
            true => Membership::Member,
            false if seals.is_empty() => Membership::Unsealed,
            false => Membership::Foreign,
        }
    }

    /// Whether applying `slot`, which is below this release's directory, would take a member away
    /// or bring in a part of another release.
    pub fn is_broken_by(&self, slot: &Slot) -> bool {
        match slot.target() {
            None => self.has_sealed(slot),
            Some(target) if slot.local_content() == Some(&target.content) => false,
            Some(target) => match self.membership(slot, &target.content) {
                Membership::Member => false,
                Membership::Foreign => true,
                Membership::Unsealed => self.has_sealed(slot),
            },
        }
    }
}

impl Slot {
    pub fn is_pruned(&self) -> bool {
        self.target().is_none()
            && self.entries.iter().any(|entry| entry.version.is_made_by(PRUNING_ACTOR))
    }

    /// Whether what is on disk is a member of a release, as it was published.
    pub fn holds_unedited_member(&self, path: &[u8]) -> bool {
        self.local.as_ref().is_some_and(|local| {
            Release::holding(path, &local.entry)
                .is_some_and(|release| local.entry.version.is_made_by(release.seal.0))
        })
    }
}
