//! One version of one path, and its record.

use super::content::Content;
use super::encoding::{Decoded, Input, Time, put_bytes, put_number, require};
use super::metadata::Metadata;
use super::release::{LINK, Release};
use super::version::{Actor, Version};
use super::{derive, path, prefix};
use crate::{MAX_RECORD_BYTES, RecordId};

/// The permission bits that are synced. Set-id bits from a peer would be a way to its privileges.
pub const MODE_BITS: u32 = 0o777;
/// Set beside the kind when the version is the first-seen one, which is then left out.
pub const FIRST_SEEN: u8 = 0x80;
/// Set beside the kind when metadata follows. Release 1 skips such a record.
pub const HAS_METADATA: u8 = 0x20;

/// Makes the tombstone of a rule file that lost a conflict, so that no host takes it for a user's.
const RETIRING_ACTOR: Actor = *b"conflict";

pub fn record_id(record: &[u8]) -> RecordId {
    prefix(blake3::hash(record).as_bytes())
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub version: Version,
    pub content: Content,
    /// Zero unless it is a file or a directory.
    pub mode: u32,
    /// Zero unless it is a file.
    pub mtime: Time,
    pub metadata: Metadata,
}

/// The version that every host gives to this content on first seeing it at this path.
pub fn first_seen(path: &[u8], content: &Content) -> Version {
    Version::first(derive(b'o', &[path, &content.id()]))
}

impl Entry {
    /// An entry without mode or mtime.
    pub fn bare(version: Version, content: Content) -> Self {
        Self { version, content, mode: 0, mtime: Time::default(), metadata: Metadata::default() }
    }

    /// The tombstone that ends this version because its content has lost the name.
    pub fn retirement(&self, path: &[u8]) -> Self {
        let version = match path::is_rule_file(path) {
            true => Version::next(&[&self.version], &[&self.version], RETIRING_ACTOR),
            false => self.version.clone(),
        };
        Self::bare(version, Content::Deleted)
    }

    /// Whether this is a tombstone, and not one that is marked as a conflict's.
    pub fn is_plain_delete(&self) -> bool {
        self.content == Content::Deleted && !self.version.is_made_by(RETIRING_ACTOR)
    }

    /// Whether this stands for a directory that a commit made, and that has yet to get its mode.
    pub fn is_unfinished(&self) -> bool {
        self.version == Version::default()
    }

    /// Among concurrent live entries, the greatest keeps the name.
    pub fn rank(&self) -> impl Ord {
        let content = &self.content;
        let kind = (content.is_directory(), content.is_file());
        // A host that finds the link `current` in place must not take its seal away.
        let is_sealed = Release::linked_by(LINK, self).is_some();
        (kind, self.mtime, content, self.mode, &self.metadata, is_sealed, &self.version)
    }

    /// A strict partial order. The catalogue holds the entries that nothing supersedes.
    pub fn supersedes(&self, other: &Self) -> bool {
        if self.version != other.version {
            return self.version.covers(&other.version);
        }
        match (&self.content, &other.content) {
            (Content::Deleted, other) => *other != Content::Deleted,
            (Content::Withdrawn, other) => other.is_live(),
            (ours, theirs) => {
                ours == theirs && (&self.metadata, self.rank()) > (&other.metadata, other.rank())
            }
        }
    }

    /// The kind, with the flags that say what else is encoded.
    pub fn header(&self, path: &[u8]) -> u8 {
        let implied =
            self.version.highest() == 1 && self.version == first_seen(path, &self.content);
        let has_metadata = if self.metadata.is_empty() { 0 } else { HAS_METADATA };
        self.content.kind() | has_metadata | if implied { FIRST_SEEN } else { 0 }
    }

    /// Appends all but the path.
    pub fn encode(&self, path: &[u8], out: &mut Vec<u8>) {
        let header = self.header(path);
        out.push(header);
        self.content.encode(out);
        if header & FIRST_SEEN == 0 {
            self.version.encode(out);
        }
        if self.content.is_file() || self.content.is_directory() {
            put_number(out, self.mode.into());
        }
        if self.content.is_file() {
            self.mtime.encode(out);
        }
        if header & HAS_METADATA != 0 {
            self.metadata.encode(out);
        }
    }

    pub fn decode(path: &[u8], input: &mut Input) -> Decoded<Self> {
        let header = input.byte()?;
        let content = Content::decode(header & !(FIRST_SEEN | HAS_METADATA), input)?;
        let version = match header & FIRST_SEEN {
            0 => Version::decode(input)?,
            _ => first_seen(path, &content),
        };
        let mut entry = Self::bare(version, content);
        if entry.content.is_file() || entry.content.is_directory() {
            entry.mode = input.at_most(MODE_BITS.into())? as u32;
        }
        if entry.content.is_file() {
            entry.mtime = Time::decode(input)?;
        }
        if header & HAS_METADATA != 0 {
            entry.metadata = Metadata::decode(input)?;
        }
        Ok(entry)
    }

    pub fn to_record(&self, path: &[u8]) -> Vec<u8> {
        let mut record = Vec::with_capacity(path.len() + 160);
        record.push(0);
        put_bytes(&mut record, path);
        self.encode(path, &mut record);
        record
    }

    pub fn id(&self, path: &[u8]) -> RecordId {
        record_id(&self.to_record(path))
    }

    /// Accepts only the bytes that `to_record` gives, so that an entry has one id.
    pub fn from_record(record: &[u8]) -> Decoded<(&[u8], Self)> {
        require(record.len() <= MAX_RECORD_BYTES, "it is larger than 1 MiB")?;
        let mut input = Input(record);
        require(input.byte()? == 0, "it is of an unknown kind")?;
        let path = input.bytes()?;
        path::validate(path)?;
        let entry = Self::decode(path, &mut input)?;
        require(entry.to_record(path) == record, "it is not in its shortest form")?;
        Ok((path, entry))
    }
}
