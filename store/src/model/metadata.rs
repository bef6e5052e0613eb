//! Owners and extended attributes, which are synced only on request.
//!
//! A host may be unable to apply them. So a scan never compares them with the record, but with what
//! it *saw* on this disk the last time. Only a difference from that is an edit.

use std::collections::BTreeMap;

use super::encoding::{Decoded, Input, put_bytes, put_number, require};

/// Of all the names and values of one path. The longest record has room for this much more.
pub const MAX_XATTR_BYTES: usize = 32 << 10;
pub const MAX_ACCOUNT_NAME_BYTES: usize = 255;
const MAX_XATTR_NAME_BYTES: usize = 255;
const HAS_OWNER: u8 = 1;
const IS_CHOSEN: u8 = 2;
const HAS_XATTRS: u8 = 4;

/// Which metadata a store syncs, beyond modes and times.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Synced {
    pub owners: bool,
    pub xattrs: bool,
}

impl Synced {
    pub fn any(self) -> bool {
        self.owners || self.xattrs
    }
}

/// A user or a group.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Account {
    pub id: u32,
    /// Empty if the host had no name for it.
    pub name: Vec<u8>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Owner {
    /// False if it is just what the daemon's own files get. It then yields to one that is chosen.
    pub is_chosen: bool,
    pub user: Account,
    pub group: Account,
}

pub type Xattrs = BTreeMap<Vec<u8>, Vec<u8>>;

/// A part that is `None` is not stated, and hosts leave it as they would without it.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Metadata {
    pub owner: Option<Box<Owner>>,
    pub xattrs: Option<Xattrs>,
}

/// Capabilities and labels, which are in `security.*`, would be a way to a host's privileges.
pub fn is_synced_xattr(name: &[u8]) -> bool {
    let is_acl = matches!(name, b"system.posix_acl_access" | b"system.posix_acl_default");
    (is_acl || name.starts_with(b"user.") || name.starts_with(b"trusted."))
        && name.len() <= MAX_XATTR_NAME_BYTES
        && !name.contains(&0)
}

pub fn fits(xattrs: &Xattrs) -> bool {
    // Each length takes up to three bytes.
    xattrs.iter().map(|(name, value)| name.len() + value.len() + 6).sum::<usize>()
        <= MAX_XATTR_BYTES
}

impl Account {
    /// By name, and by number where a name is lacking.
    fn is_same(&self, other: &Self) -> bool {
        match self.name.is_empty() || other.name.is_empty() {
            true => self.id == other.id,
            false => self.name == other.name,
        }
    }

    fn encode(&self, out: &mut Vec<u8>) {
        put_number(out, self.id.into());
        put_bytes(out, &self.name);
    }

    fn decode(input: &mut Input) -> Decoded<Self> {
        // The highest number means "no change" to `chown`.
        let (id, name) = (input.at_most(u64::from(u32::MAX - 1))? as u32, input.bytes()?);
        let is_name = name.len() <= MAX_ACCOUNT_NAME_BYTES && !name.contains(&0);
        require(is_name, "its owner has an impossible name")?;
        Ok(Self { id, name: name.to_vec() })
    }
}

/// One part of the metadata, as a scan judges it.
trait Part: Clone {
    fn is_same(&self, other: &Self) -> bool;
    /// Whether a user must have set it.
    fn is_chosen(&self) -> bool;
    /// `self`, with what users have changed between `seen` and `found`, if they have. A change
    /// towards `target` may be a commit's that crashed, and does not count.
    fn edited(&self, seen: &Self, found: &Self, target: Option<&Self>) -> Option<Self>;
}

impl Part for Box<Owner> {
    fn is_same(&self, other: &Self) -> bool {
        self.user.is_same(&other.user) && self.group.is_same(&other.group)
    }

    fn is_chosen(&self) -> bool {
        self.is_chosen
    }

    fn edited(&self, seen: &Self, found: &Self, target: Option<&Self>) -> Option<Self> {
        let edit = |of: fn(&Owner) -> &Account| {
            let is_target = target.is_some_and(|target| of(target).is_same(of(found)));
            (of(found).id != of(seen).id && !is_target).then(|| of(found).clone())
        };
        let (user, group) = (edit(|owner| &owner.user), edit(|owner| &owner.group));
        (user.is_some() || group.is_some()).then(|| {
            let user = user.unwrap_or_else(|| self.user.clone());
            let group = group.unwrap_or_else(|| self.group.clone());
            Box::new(Owner { is_chosen: true, user, group })
        })
    }
}

impl Part for Xattrs {
    fn is_same(&self, other: &Self) -> bool {
        self == other
    }

    fn is_chosen(&self) -> bool {
        !self.is_empty()
    }

    fn edited(&self, seen: &Self, found: &Self, target: Option<&Self>) -> Option<Self> {
        let is_edited = |name: &&Vec<u8>| {
            let value = found.get(*name);
            value != seen.get(*name) && target.is_none_or(|target| value != target.get(*name))
        };
        let mut edited = None;
        for name in seen.keys().chain(found.keys()).filter(is_edited) {
            let edited = edited.get_or_insert_with(|| self.clone());
            match found.get(name) {
                Some(value) => edited.insert(name.clone(), value.clone()),
                None => edited.remove(name),
            };
        }
        edited.map(|edited| if fits(&edited) { edited } else { found.clone() })
    }
}

/// Brings one part of a version, and what was seen of it, up to date with what a scan found.
fn observe<P: Part>(
    stated: &mut Option<P>,
    seen: &mut Option<P>,
    found: Option<P>,
    target: Option<&P>,
    is_source: bool,
) {
    let Some(found) = found else { return };
    let edited = match (&*seen, &*stated) {
        (Some(seen), stated) => stated.as_ref().unwrap_or(&found).edited(seen, &found, target),
        (None, None) => found.is_chosen().then(|| found.clone()),
        (None, Some(stated)) if stated.is_same(&found) => None,
        (None, Some(stated)) if is_source || (found.is_chosen() && !stated.is_chosen()) => {
            Some(found.clone())
        }
        // It has yet to be applied here.
        (None, Some(_)) => return,
    };
    (*stated, *seen) = (edited.or(stated.take()), Some(found));
}

impl Metadata {
    pub fn is_empty(&self) -> bool {
        self.owner.is_none() && self.xattrs.is_none()
    }

    pub fn only(&self, synced: Synced) -> Self {
        Self {
            owner: self.owner.as_ref().filter(|_| synced.owners).cloned(),
            xattrs: self.xattrs.as_ref().filter(|_| synced.xattrs).cloned(),
        }
    }

    /// Whether all the synced parts are here.
    pub fn has_all(&self, synced: Synced) -> bool {
        (self.owner.is_some() || !synced.owners) && (self.xattrs.is_some() || !synced.xattrs)
    }

    /// Whether this states a synced part that has never been applied or seen on this disk.
    pub fn is_unapplied(&self, seen: &Self, synced: Synced) -> bool {
        (synced.owners && self.owner.is_some() && seen.owner.is_none())
            || (synced.xattrs && self.xattrs.is_some() && seen.xattrs.is_none())
    }

    /// Takes in what a scan `found`, and updates `seen`.
    pub fn observe(&mut self, seen: &mut Self, found: Self, target: &Self, is_source: bool) {
        observe(&mut self.owner, &mut seen.owner, found.owner, target.owner.as_ref(), is_source);
        let target = target.xattrs.as_ref();
        observe(&mut self.xattrs, &mut seen.xattrs, found.xattrs, target, is_source);
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        let chosen = |owner: &Owner| if owner.is_chosen { IS_CHOSEN } else { 0 };
        let owner = self.owner.as_ref().map_or(0, |owner| HAS_OWNER | chosen(owner));
        out.push(owner | self.xattrs.as_ref().map_or(0, |_| HAS_XATTRS));
        if let Some(owner) = &self.owner {
            owner.user.encode(out);
            owner.group.encode(out);
        }
        if let Some(xattrs) = &self.xattrs {
            put_number(out, xattrs.len() as u64);
            for (name, value) in xattrs {
                put_bytes(out, name);
                put_bytes(out, value);
            }
        }
    }

    pub fn decode(input: &mut Input) -> Decoded<Self> {
        let (parts, mut metadata) = (input.byte()?, Self::default());
        if parts & HAS_OWNER != 0 {
            let (user, group) = (Account::decode(input)?, Account::decode(input)?);
            let is_chosen = parts & IS_CHOSEN != 0;
            metadata.owner = Some(Box::new(Owner { is_chosen, user, group }));
        }
        if parts & HAS_XATTRS != 0 {
            let pair = |input: &mut Input| Ok((input.bytes()?.to_vec(), input.bytes()?.to_vec()));
            let xattrs = Xattrs::from_iter(input.list(MAX_XATTR_BYTES / 6, pair)?);
            require(fits(&xattrs), "its extended attributes are larger than 32 KiB")?;
            let are_synced = xattrs.keys().all(|name| is_synced_xattr(name));
            require(are_synced, "it has an extended attribute of a kind that is not synced")?;
            metadata.xattrs = Some(xattrs);
        }
        Ok(metadata)
    }
}
