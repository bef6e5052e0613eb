//! All that is known of one path: its concurrent versions, and what this disk holds.

use super::access::granting;
use super::content::Content;
use super::encoding::{Decoded, Input, Malformed, Time, put_number};
use super::entry::{Entry, first_seen};
use super::metadata::Metadata;
use super::release::Release;
use super::version::{Actor, Version};
use super::{derive, path};
use crate::disk::Stat;

/// The most concurrent versions of one path.
pub const MAX_SIBLINGS: usize = 4096;
/// The flags of a stored [`Local`].
const IS_DAMAGED: u8 = 1;
const HAS_SEEN_METADATA: u8 = 2;

/// How far the index's picture of a local path can be trusted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Present = 0,
    /// It changed or failed to read, and has not been scanned since.
    Stale = 1,
    /// It has been ignored since it was last scanned, so its absence is no delete.
    Ignored = 2,
    /// It is gone, and the delete awaits confirmation.
    Missing = 3,
}

/// The version that a path on this disk was last known to hold.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Local {
    pub entry: Entry,
    pub stamp: Stat,
    pub state: State,
    pub damaged: bool,
    /// The synced metadata, as this disk last showed it.
    pub seen: Metadata,
}

impl Local {
    pub fn new(entry: Entry, stamp: Stat) -> Self {
        Self { entry, stamp, state: State::Present, damaged: false, seen: Metadata::default() }
    }

    pub fn is_current(&self, found: &Stat) -> bool {
        self.state == State::Present && self.stamp.is_unchanged(found)
    }

    /// Whether `found` is this file with its end lost. A user's truncation would move its times.
    pub fn is_cut_short(&self, found: &Stat) -> bool {
        self.entry.content.is_file()
            && found.size < self.entry.content.size()
            && Stat { size: found.size, ..self.stamp } == *found
    }
}

/// What a scan found at a path.
pub struct Sighting {
    pub content: Content,
    pub stamp: Stat,
    /// What its version is to state, and what the disk showed.
    pub metadata: Metadata,
    pub seen: Metadata,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Slot {
    /// None of them supersedes another.
    pub entries: Vec<Entry>,
    pub local: Option<Local>,
}

impl Slot {
    pub fn admits(&self, entry: &Entry) -> bool {
        !self.entries.iter().any(|known| known == entry || known.supersedes(entry))
    }

    /// Joins `entry` into the set.
    pub fn insert(&mut self, entry: Entry) {
        if self.admits(&entry) {
            self.entries.retain(|known| !entry.supersedes(known));
            self.entries.push(entry);
        }
    }

    /// What the path should hold. Any live version beats a concurrent delete.
    pub fn target(&self) -> Option<&Entry> {
        self.live().max_by(|a, b| a.rank().cmp(&b.rank()))
    }

    pub fn live(&self) -> impl Iterator<Item = &Entry> {
        self.entries.iter().filter(|entry| entry.content.is_live())
    }

    /// The entries, and the version on this disk.
    pub fn known(&self) -> impl Iterator<Item = &Entry> {
        self.entries.iter().chain(self.local.as_ref().map(|local| &local.entry))
    }

    fn holding<'a>(&'a self, content: &'a Content) -> impl Iterator<Item = &'a Entry> {
        self.entries.iter().filter(move |entry| entry.content == *content)
    }

    pub fn local_content(&self) -> Option<&Content> {
        self.local.as_ref().map(|local| &local.entry.content)
    }

    fn sound_content(&self) -> Option<&Content> {
        self.local.as_ref().filter(|local| !local.damaged).map(|local| &local.entry.content)
    }

    pub fn has_local_directory(&self) -> bool {
        self.local.as_ref().is_some_and(|local| {
            local.entry.content.is_directory() && local.state == State::Present
        })
    }

    pub fn is_pending(&self) -> bool {
        match (&self.local, self.target()) {
            (Some(local), Some(target)) => {
                local.state != State::Missing && (local.damaged || local.entry != *target)
            }
            (local, target) => local.is_some() || target.is_some(),
        }
    }

    /// The target, if it is a file or link that has to be built before it can be put in place.
    pub fn to_build(&self) -> Option<&Entry> {
        let target = self.target().filter(|target| !target.content.is_directory())?;
        let in_place = |local: &Local| !local.damaged && local.entry.content == target.content;
        (!self.local.as_ref().is_some_and(in_place)).then_some(target)
    }

    /// Whether `found` is the indexed file, on its way to the target's mode and mtime. A crash can
    /// leave it so, and the new stamp then shows no write.
    pub fn explains_attributes(&self, found: &Stat) -> bool {
        let Some((Local { entry, stamp, .. }, target)) = self.local.as_ref().zip(self.target())
        else {
            return false;
        };
        entry.content == target.content
            && (found.inode, found.size) == (stamp.inode, stamp.size)
            && (found.mode, found.mtime) != (stamp.mode, stamp.mtime)
            && [stamp.mode, target.mode].contains(&found.mode)
            && [stamp.mtime, target.mtime].contains(&found.mtime)
    }

    /// The version of a change made here. It follows what was on disk, and leaves other live
    /// versions concurrent, since the user never saw them.
    fn next_version(&self, actor: Actor, granted_bits: u32) -> Version {
        let local = self.local.as_ref().map(|local| &local.entry);
        let same = local.into_iter().flat_map(|local| self.holding(&local.content));
        let deletes = self.entries.iter().filter(|entry| entry.is_plain_delete());
        let seen: Vec<_> = same.chain(local).chain(deletes).map(|entry| &entry.version).collect();
        let known: Vec<_> = self.known().map(|entry| &entry.version).collect();
        Version::next(&seen, &known, granting(actor, granted_bits))
    }

    /// Takes in what a scan found.
    pub fn observe(&mut self, path: &[u8], sighting: Sighting, actor: Actor) {
        let Sighting { content, stamp, metadata, seen } = sighting;
        let mut entry = Entry { metadata, ..Entry::bare(Version::default(), content) };
        if entry.content.is_file() || entry.content.is_directory() {
            entry.mode = stamp.mode;
        }
        if entry.content.is_file() {
            entry.mtime = stamp.mtime;
        }
        if let Some(local) = self.local.as_ref().filter(|local| local.stamp.kind == stamp.kind) {
            // A filesystem that rounds times or fakes modes must not make edits of that.
            if local.stamp.mode == stamp.mode {
                entry.mode = local.entry.mode;
            }
            if local.stamp.mtime == stamp.mtime {
                entry.mtime = local.entry.mtime;
            }
        }
        let before = self.local.as_ref().map(|local| &local.entry);
        let same_content = before.filter(|before| before.content == entry.content);
        if let Some(before) =
            same_content.filter(|before| before.attributes() == entry.attributes())
        {
            entry.version = before.version.clone();
        } else if let Some(target) =
            self.target().filter(|target| entry.is_step_to(target, same_content))
        {
            // Until the target's mode is set, it has to be judged against the version before it.
            let before_chmod = same_content.filter(|_| entry.mode != target.mode);
            entry.version = before_chmod.unwrap_or(target).version.clone();
            if same_content.is_none() {
                self.retire_local(path);
            }
        } else {
            let is_new = before.is_none() && self.holding(&Content::Deleted).next().is_none();
            let granted_bits = before.map_or(0, |before| entry.grants_beyond(before));
            entry.version = match is_new {
                true => first_seen(path, &entry.content),
                false => self.next_version(actor, granted_bits),
            };
            self.insert(entry.clone());
        }
        self.local = Some(Local { seen, ..Local::new(entry, stamp) });
    }

    pub fn observe_delete(&mut self, actor: Actor) {
        let overtaken = self
            .local
            .as_ref()
            .is_none_or(|local| self.holding(&local.entry.content).next().is_none());
        if !overtaken {
            self.insert(Entry::bare(self.next_version(actor, 0), Content::Deleted));
        }
        self.local = None;
    }

    /// Publishes what is on disk as a new version.
    pub fn reassert(&mut self, actor: Actor) {
        let version = self.next_version(actor, 0);
        if let Some(local) = &mut self.local {
            local.entry.version = version;
            let entry = local.entry.clone();
            self.insert(entry);
        }
    }

    /// Publishes what is on disk, or that nothing is, as a version that ends all others.
    pub fn overrule(&mut self, actor: Actor, granted_bits: u32) {
        let version = self.version_over_all(granting(actor, granted_bits));
        let entry = match &mut self.local {
            Some(local) => {
                local.entry.version = version;
                local.entry.clone()
            }
            None => Entry::bare(version, Content::Deleted),
        };
        self.insert(entry);
    }

    pub fn version_over_all(&self, actor: Actor) -> Version {
        let known: Vec<_> = self.known().map(|entry| &entry.version).collect();
        Version::next(&known, &known, actor)
    }

    /// Whether what is on disk has to stay because the version that would replace it was
    /// withdrawn, or is itself a withdrawn version that turns out to exist.
    pub fn outlives_withdrawal(&self) -> bool {
        let Some(local) = &self.local else { return false };
        let version = &local.entry.version;
        let replaced = self.target().is_some()
            || self.holding(&Content::Deleted).any(|deleted| deleted.version.covers(version));
        let restated = self.holding(&local.entry.content).next().is_some();
        !restated
            && self.holding(&Content::Withdrawn).any(|gone| gone.version == *version || !replaced)
    }

    /// The version on disk, if it is live and has lost the name.
    pub fn loser(&self) -> Option<&Entry> {
        let content = self.local_content()?;
        self.target().filter(|target| target.content != *content)?;
        self.holding(content).max_by(|a, b| a.rank().cmp(&b.rank()))
    }

    /// The rule file on disk, if it is to go although no user edited or deleted it. Another host
    /// has then made a conflict copy of it or of a later version, but that may never arrive.
    fn unlifted_rules(&self, path: &[u8]) -> Option<&Entry> {
        let held = &self.local.as_ref().filter(|_| path::is_rule_file(path))?.entry;
        let follows =
            |entry: &Entry| entry.version != held.version && entry.version.covers(&held.version);
        let is_lifted = self.entries.iter().any(|entry| entry.is_plain_delete() && follows(entry))
            || self
                .target()
                .is_some_and(|target| target.content == held.content || follows(target));
        (held.content.is_file() && !is_lifted && !self.outlives_withdrawal()).then_some(held)
    }

    /// Whether the conflict copy `copy`, whose slot this is, has been made before and has since been
    /// changed or removed. Only a user's delete makes a copy of a rule file needless.
    pub fn has_outgrown(&self, path: &[u8], copy: &Entry) -> bool {
        self.entries.iter().any(|known| {
            known.version.covers(&copy.version)
                && known.content != copy.content
                && (known.is_plain_delete() || !path::is_rule_file(path))
        })
    }

    /// The loser's new path and entry.
    ///
    /// Only a host that holds the content undamaged makes the copy, so a copy can be supplied.
    pub fn conflict_copy(&self, path: &[u8]) -> Option<(Vec<u8>, Entry)> {
        let content = self.sound_content()?;
        let loser = self.loser().or_else(|| self.unlifted_rules(path))?;
        // The release that it names is kept, and can be made current again.
        if Release::linked_by(path, loser).is_some() {
            return None;
        }
        let mut version = Vec::new();
        loser.version.encode(&mut version);
        let mark = u32::from_be_bytes(derive(b'n', &[path, &content.id(), &version]));
        let copy = path::conflict_name(path, mark);
        // The copy mostly holds what the winner does, so it is as private.
        let mode = loser.mode & !self.target().map_or(0, |target| loser.grants_beyond(target));
        let entry = Entry { version: first_seen(&copy, content), mode, ..loser.clone() };
        Some((copy, entry))
    }

    /// Ends the live versions of the local content, and no others.
    pub fn retire_local(&mut self, path: &[u8]) {
        let Some(content) = self.sound_content() else { return };
        let tombstones: Vec<_> =
            self.holding(content).map(|entry| entry.retirement(path)).collect();
        tombstones.into_iter().for_each(|tombstone| self.insert(tombstone));
    }

    pub fn encode(&self, path: &[u8]) -> Vec<u8> {
        let mut out = Vec::with_capacity(192);
        put_number(&mut out, self.entries.len() as u64);
        self.entries.iter().for_each(|entry| entry.encode(path, &mut out));
        if let Some(local) = &self.local {
            let has_seen = if local.seen.is_empty() { 0 } else { HAS_SEEN_METADATA };
            out.extend([local.state as u8, has_seen | if local.damaged { IS_DAMAGED } else { 0 }]);
            local.stamp.encode(&mut out);
            let listed = self.entries.iter().position(|entry| *entry == local.entry);
            put_number(&mut out, listed.map_or(0, |index| index as u64 + 1));
            if listed.is_none() {
                local.entry.encode(path, &mut out);
            }
            if has_seen != 0 {
                local.seen.encode(&mut out);
            }
        }
        out
    }

    pub fn decode(path: &[u8], bytes: &[u8]) -> Decoded<Self> {
        let mut input = Input(bytes);
        let entries = input.list(bytes.len(), |input| Entry::decode(path, input))?;
        if input.0.is_empty() {
            return Ok(Self { entries, local: None });
        }
        let states = [State::Present, State::Stale, State::Ignored, State::Missing];
        let state = *states.get(usize::from(input.byte()?)).ok_or(Malformed("unknown state"))?;
        let flags = input.at_most((IS_DAMAGED | HAS_SEEN_METADATA).into())? as u8;
        let stamp = Stat::decode(&mut input)?;
        let entry = match input.at_most(entries.len() as u64)? as usize {
            0 => Entry::decode(path, &mut input)?,
            listed => entries[listed - 1].clone(),
        };
        let seen = match flags & HAS_SEEN_METADATA {
            0 => Metadata::default(),
            _ => Metadata::decode(&mut input)?,
        };
        input.finish()?;
        let damaged = flags & IS_DAMAGED != 0;
        Ok(Self { entries, local: Some(Local { entry, stamp, state, damaged, seen }) })
    }
}

impl Entry {
    pub fn attributes(&self) -> (u32, Time, &Metadata) {
        (self.mode, self.mtime, &self.metadata)
    }

    /// Whether a commit of `target`, cut short before the index was saved, could have left this.
    fn is_step_to(&self, target: &Self, same_content: Option<&Self>) -> bool {
        self.content == target.content
            && same_content.is_none_or(|before| {
                [before.mode, target.mode].contains(&self.mode)
                    && [before.mtime, target.mtime].contains(&self.mtime)
                    && [&before.metadata, &target.metadata].contains(&&self.metadata)
            })
    }
}
