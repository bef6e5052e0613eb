//! The files of a memory disk, and what a power cut would undo.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};

use crate::disk::{Kind, Stat};
use crate::model::encoding::Time;
use crate::model::metadata::Xattrs;
use crate::model::{derive, path};

pub const ROOT: u64 = 1;
const MAX_NAME_BYTES: usize = 255;

/// What it takes to undo one write.
#[derive(Clone)]
struct Overwritten {
    offset: usize,
    bytes: Vec<u8>,
    stored: usize,
    size: u64,
}

#[derive(Clone)]
pub struct Inode {
    pub stat: Stat,
    /// A file's bytes, followed by zeros up to its size; or a link's target.
    pub bytes: Vec<u8>,
    pub children: BTreeMap<Vec<u8>, u64>,
    pub links: u32,
    pub handles: u32,
    /// The user and the group. Changes to these and to the attributes are durable at once.
    pub owner: [u32; 2],
    pub xattrs: Xattrs,
    unflushed: Vec<Overwritten>,
    flushed_stat: Option<Stat>,
}

impl Inode {
    pub fn flush(&mut self) {
        self.unflushed.clear();
        self.flushed_stat = None;
    }

    /// What Linux may do after a failed flush: forget the writes, and report no error again.
    pub fn lose_writes(&mut self) {
        let size = self.stat.size;
        self.undo_writes(0);
        self.bytes.truncate(size as usize);
        self.stat.size = size;
    }

    pub fn contents(&self) -> Vec<u8> {
        let mut bytes = self.bytes.clone();
        bytes.resize(self.stat.size as usize, 0);
        bytes
    }

    pub fn allows(&self, bits: u32) -> io::Result<()> {
        if self.stat.mode & bits == bits { Ok(()) } else { Err(ErrorKind::PermissionDenied.into()) }
    }

    fn remember(&mut self, start: usize, end: usize) {
        let stored = self.bytes.len();
        let offset = start.min(stored);
        let bytes = self.bytes[offset..end.min(stored)].to_vec();
        self.unflushed.push(Overwritten { offset, bytes, stored, size: self.stat.size });
    }

    fn undo_writes(&mut self, kept: usize) {
        for undone in self.unflushed.split_off(kept).into_iter().rev() {
            self.bytes.resize(undone.stored, 0);
            self.bytes[undone.offset..][..undone.bytes.len()].copy_from_slice(&undone.bytes);
            self.stat.size = undone.size;
        }
    }
}

/// A name in a directory, and the inode behind it, if any.
#[derive(Clone)]
pub struct Binding {
    pub directory: u64,
    pub name: Vec<u8>,
    pub inode: Option<u64>,
}

impl Binding {
    pub fn to(&self, inode: Option<u64>) -> Self {
        Self { inode, ..self.clone() }
    }

    pub fn existing(&self) -> io::Result<u64> {
        self.inode.ok_or(ErrorKind::NotFound.into())
    }
}

/// What it takes to undo one change of names.
#[derive(Clone)]
struct Renaming {
    before: Vec<Binding>,
    /// Each inode that it touched, with its ctime before and after.
    ctimes: Vec<(u64, Time, Time)>,
}

#[derive(Clone)]
pub struct Tree {
    inodes: BTreeMap<u64, Inode>,
    next_inode: u64,
    /// As in a journalling filesystem, unflushed changes of names reach the disk in order, each
    /// together with the ctimes that it moved.
    journal: Vec<Renaming>,
    pub clock: Time,
    pub clock_is_frozen: bool,
    pub folds_case: bool,
    pub capacity: Option<u64>,
}

impl Default for Tree {
    fn default() -> Self {
        let mut tree = Self {
            inodes: BTreeMap::new(),
            next_inode: ROOT,
            journal: Vec::new(),
            clock: Time { seconds: 1_700_000_000, nanos: 0 },
            clock_is_frozen: false,
            folds_case: false,
            capacity: None,
        };
        tree.create(Kind::Directory, 0o755, b"");
        tree[ROOT].links = 1;
        tree
    }
}

impl std::ops::Index<u64> for Tree {
    type Output = Inode;

    fn index(&self, inode: u64) -> &Inode {
        &self.inodes[&inode]
    }
}

impl std::ops::IndexMut<u64> for Tree {
    fn index_mut(&mut self, inode: u64) -> &mut Inode {
        self.inodes.get_mut(&inode).expect("an inode lives while it is named or open")
    }
}

impl Tree {
    pub fn tick(&mut self) -> Time {
        if !self.clock_is_frozen {
            let nanos = self.clock.nanos + 1000;
            let seconds = self.clock.seconds + i64::from(nanos / 1_000_000_000);
            self.clock = Time { seconds, nanos: nanos % 1_000_000_000 };
        }
        self.clock
    }

    pub fn create(&mut self, kind: Kind, mode: u32, bytes: &[u8]) -> u64 {
        let (inode, now) = (self.next_inode, self.tick());
        self.next_inode += 1;
        let node = Inode {
            stat: Stat { kind, mode, size: bytes.len() as u64, inode, mtime: now, ctime: now },
            bytes: bytes.to_vec(),
            children: BTreeMap::new(),
            links: 0,
            handles: 0,
            owner: [0; 2],
            xattrs: Xattrs::new(),
            unflushed: Vec::new(),
            flushed_stat: None,
        };
        self.inodes.insert(inode, node);
        inode
    }

    pub fn child(&self, directory: u64, name: &[u8]) -> io::Result<Binding> {
        let parent =
            self.inodes.get(&directory).filter(|parent| parent.stat.kind == Kind::Directory);
        let children = &parent.ok_or(ErrorKind::NotFound)?.children;
        if name.len() > MAX_NAME_BYTES {
            return Err(ErrorKind::InvalidFilename.into());
        }
        let found = match self.folds_case {
            true => children.iter().find(|(listed, _)| listed.eq_ignore_ascii_case(name)),
            false => children.get_key_value(name),
        };
        let name = found.map_or(name, |(listed, _)| listed).to_vec();
        Ok(Binding { directory, name, inode: found.map(|(_, &inode)| inode) })
    }

    pub fn binding(&self, path: &[u8]) -> io::Result<Binding> {
        let (parent, name) = path::split(path);
        self.child(self.resolve(parent)?, name)
    }

    pub fn resolve(&self, path: &[u8]) -> io::Result<u64> {
        if path.is_empty() { Ok(ROOT) } else { self.binding(path)?.existing() }
    }

    fn set(&mut self, binding: &Binding) -> Binding {
        let children = &mut self[binding.directory].children;
        let before = match binding.inode {
            Some(inode) => children.insert(binding.name.clone(), inode),
            None => children.remove(&binding.name),
        };
        for (inode, change) in [(binding.inode, 1), (before, -1)] {
            if let Some(inode) = inode {
                self[inode].links = self[inode].links.wrapping_add_signed(change);
            }
        }
        binding.to(before)
    }

    /// Changes names, all at once.
    pub fn bind(&mut self, bindings: &[Binding]) {
        let before: Vec<Binding> = bindings.iter().map(|binding| self.set(binding)).collect();
        let now = self.tick();
        let touched: BTreeSet<u64> =
            before.iter().chain(bindings).filter_map(|b| b.inode).collect();
        let touch = |inode| (inode, std::mem::replace(&mut self[inode].stat.ctime, now), now);
        let ctimes = touched.into_iter().map(touch).collect();
        self.journal.push(Renaming { before, ctimes });
    }

    pub fn flush_names(&mut self) {
        for unbound in std::mem::take(&mut self.journal).into_iter().flat_map(|done| done.before) {
            unbound.inode.into_iter().for_each(|inode| self.collect(inode));
        }
    }

    pub fn close(&mut self, inode: u64) {
        self[inode].handles -= 1;
        if self.journal.is_empty() {
            self.collect(inode);
        }
    }

    fn collect(&mut self, inode: u64) {
        if self.inodes.get(&inode).is_some_and(|node| node.links == 0 && node.handles == 0) {
            for child in
                self.inodes.remove(&inode).into_iter().flat_map(|node| node.children.into_values())
            {
                self[child].links -= 1;
                self.collect(child);
            }
        }
    }

    pub fn used_bytes(&self) -> u64 {
        self.inodes.values().filter(|node| node.links > 0).map(|node| node.bytes.len() as u64).sum()
    }

    pub fn write(&mut self, inode: u64, offset: usize, bytes: &[u8]) -> io::Result<()> {
        let end = offset + bytes.len();
        let growth = end.saturating_sub(self[inode].bytes.len()) as u64;
        if growth > 0 && self.capacity.is_some_and(|capacity| self.used_bytes() + growth > capacity)
        {
            return Err(ErrorKind::StorageFull.into());
        }
        let node = self.modify(inode);
        node.remember(offset, end);
        node.bytes.resize(node.bytes.len().max(end), 0);
        node.bytes[offset..end].copy_from_slice(bytes);
        node.stat.size = node.stat.size.max(end as u64);
        Ok(())
    }

    pub fn set_length(&mut self, inode: u64, length: u64) {
        let node = self.modify(inode);
        node.remember(length as usize, usize::MAX);
        node.bytes.truncate(length as usize);
        node.stat.size = length;
    }

    /// Moves the mtime and the ctime, as a write does.
    pub fn modify(&mut self, inode: u64) -> &mut Inode {
        let stat = self.change_attributes(inode);
        stat.mtime = stat.ctime;
        &mut self[inode]
    }

    pub fn change_attributes(&mut self, inode: u64) -> &mut Stat {
        let now = self.tick();
        let node = &mut self[inode];
        node.flushed_stat.get_or_insert(node.stat);
        node.stat.ctime = now;
        &mut node.stat
    }

    /// Undoes a part of what is unflushed; with a seed of 0, all of it.
    pub fn cut_power(&mut self, seed: u64) {
        let mut draws = 0_u64;
        let mut kept_of = |count: usize| {
            draws += 1;
            let draw =
                u64::from_le_bytes(derive(b'm', &[&seed.to_le_bytes(), &draws.to_le_bytes()]));
            if seed == 0 { 0 } else { (draw % (count as u64 + 1)) as usize }
        };
        let kept = kept_of(self.journal.len());
        for undone in self.journal.split_off(kept).into_iter().rev() {
            undone.before.iter().rev().for_each(|binding| drop(self.set(binding)));
            for (inode, before, after) in undone.ctimes {
                if self[inode].stat.ctime == after {
                    self[inode].stat.ctime = before;
                }
            }
        }
        for node in self.inodes.values_mut() {
            if let Some(flushed) = node.flushed_stat {
                node.undo_writes(kept_of(node.unflushed.len()));
                if kept_of(1) == 0 {
                    node.stat = Stat { size: node.stat.size, ..flushed };
                }
                node.flush();
            }
        }
        self.flush_names();
    }

    /// Copies `inode` of `source` and all below it, as `cp -a` would.
    pub fn copy_from(&mut self, source: &Self, inode: u64) -> u64 {
        let original = &source[inode];
        let copy = self.create(original.stat.kind, original.stat.mode, &original.bytes);
        (self[copy].stat.size, self[copy].stat.mtime) = (original.stat.size, original.stat.mtime);
        for (name, &child) in &original.children {
            let inode = Some(self.copy_from(source, child));
            self.set(&Binding { directory: copy, name: name.clone(), inode });
        }
        copy
    }
}
