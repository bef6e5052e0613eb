//! A memory disk as a store sees it: as an ordinary user, until the next crash.

use std::io::{self, ErrorKind};
use std::sync::MutexGuard;

use super::tree::{Binding, Inode, ROOT, Tree};
use super::{Machine, MemoryDisk, Operation};
use crate::disk::{Access, Disk, File, Kind, Listing, Ownership, Space, Stat, present};
use crate::model::encoding::Time;
use crate::model::metadata::{Account, Owner, Xattrs, is_synced_xattr};
use crate::model::path;

#[derive(Clone)]
pub struct Mount {
    pub disk: MemoryDisk,
    pub boot: u64,
}

impl Mount {
    fn machine(&self) -> io::Result<MutexGuard<'_, Machine>> {
        let machine = self.disk.machine();
        if machine.boot == self.boot {
            Ok(machine)
        } else {
            Err(io::Error::other("the host has crashed"))
        }
    }

    fn perform<T>(
        &self,
        operation: Operation,
        work: impl FnOnce(&mut Tree) -> io::Result<T>,
    ) -> io::Result<T> {
        let due = self.machine()?.count(operation);
        for interference in due {
            interference(&self.disk)?;
        }
        work(&mut self.machine()?.tree)
    }

    fn create(&self, path: &[u8], kind: Kind, mode: u32, bytes: &[u8]) -> io::Result<()> {
        // Finding that it exists is no write.
        vacant(&self.machine()?.tree, path)?;
        self.perform(Operation::Write, |tree| {
            let name = vacant(tree, path)?;
            let inode = tree.create(kind, mode, bytes);
            tree.bind(&[name.to(Some(inode))]);
            Ok(())
        })
    }

    fn remove(&self, path: &[u8], is_directory: bool) -> io::Result<()> {
        self.perform(Operation::Write, |tree| {
            let name = changeable(tree, path)?;
            let node = &tree[name.existing()?];
            match (node.stat.kind == Kind::Directory, is_directory) {
                (true, false) => return Err(ErrorKind::IsADirectory.into()),
                (false, true) => return Err(ErrorKind::NotFound.into()),
                _ if !node.children.is_empty() => return Err(ErrorKind::DirectoryNotEmpty.into()),
                _ => tree.bind(&[name.to(None)]),
            }
            Ok(())
        })
    }

    fn change_metadata(&self, path: &[u8], change: impl FnOnce(&mut Inode)) -> io::Result<bool> {
        if self.machine()?.refuses_metadata {
            return Ok(false);
        }
        self.perform(Operation::Write, |tree| {
            let inode = tree.resolve(path)?;
            tree.change_attributes(inode);
            change(&mut tree[inode]);
            Ok(true)
        })
    }

    fn handle(&self, path: &[u8], kind: Kind, mode: u32) -> io::Result<Box<Handle>> {
        let tree = &mut self.machine()?.tree;
        let inode = tree.resolve(path)?;
        if tree[inode].stat.kind != kind {
            return Err(ErrorKind::NotFound.into());
        }
        tree[inode].allows(mode)?;
        tree[inode].handles += 1;
        Ok(Box::new(Handle { mount: self.clone(), inode, holds_lock: false.into() }))
    }
}

fn changeable(tree: &Tree, path: &[u8]) -> io::Result<Binding> {
    let name = tree.binding(path)?;
    tree[name.directory].allows(0o300).map(|()| name)
}

fn vacant(tree: &Tree, path: &[u8]) -> io::Result<Binding> {
    match tree.binding(path)?.inode {
        Some(_) => Err(ErrorKind::AlreadyExists.into()),
        None => changeable(tree, path),
    }
}

impl Disk for Mount {
    fn stat(&self, path: &[u8]) -> io::Result<Stat> {
        let tree = &self.machine()?.tree;
        Ok(tree[tree.resolve(path)?].stat)
    }

    fn list(&self, path: &[u8]) -> io::Result<Box<dyn Listing>> {
        Ok(self.handle(path, Kind::Directory, 0o500)?)
    }

    fn open(&self, path: &[u8], access: Access) -> io::Result<Box<dyn File>> {
        if access == Access::Write && self.stat_if_present(path)?.is_none() {
            self.create(path, Kind::File, 0o600, b"")?;
        }
        Ok(self.handle(path, Kind::File, if access == Access::Write { 0o600 } else { 0o400 })?)
    }

    fn read_link(&self, path: &[u8]) -> io::Result<Vec<u8>> {
        let tree = &self.machine()?.tree;
        let node = &tree[tree.resolve(path)?];
        (node.stat.kind == Kind::Link)
            .then(|| node.bytes.clone())
            .ok_or(ErrorKind::InvalidInput.into())
    }

    fn make_link(&self, path: &[u8], target: &[u8]) -> io::Result<()> {
        self.create(path, Kind::Link, 0o777, target)
    }

    fn make_directory(&self, path: &[u8]) -> io::Result<()> {
        self.create(path, Kind::Directory, 0o700, b"")
    }

    fn remove_file(&self, path: &[u8]) -> io::Result<()> {
        self.remove(path, false)
    }

    fn remove_directory(&self, path: &[u8]) -> io::Result<()> {
        self.remove(path, true)
    }

    fn rename(&self, from: &[u8], to: &[u8]) -> io::Result<()> {
        self.perform(Operation::Rename, |tree| {
            let source = changeable(tree, from)?;
            let inode = source.existing()?;
            tree.bind(&[source.to(None), vacant(tree, to)?.to(Some(inode))]);
            Ok(())
        })
    }

    fn replace(&self, from: &[u8], to: &[u8]) -> io::Result<()> {
        self.perform(Operation::Rename, |tree| {
            let (source, target) = (changeable(tree, from)?, changeable(tree, to)?);
            if target.inode.is_some_and(|inode| tree[inode].stat.kind == Kind::Directory) {
                return Err(ErrorKind::IsADirectory.into());
            }
            tree.bind(&[source.to(None), target.to(Some(source.existing()?))]);
            Ok(())
        })
    }

    fn exchange(&self, first: &[u8], second: &[u8]) -> io::Result<()> {
        if self.machine()?.lacks_exchange {
            return Err(ErrorKind::Unsupported.into());
        }
        self.perform(Operation::Rename, |tree| {
            let (first, second) = (changeable(tree, first)?, changeable(tree, second)?);
            tree.bind(&[first.to(Some(second.existing()?)), second.to(Some(first.existing()?))]);
            Ok(())
        })
    }

    fn set_mode(&self, path: &[u8], mode: u32) -> io::Result<()> {
        self.perform(Operation::Write, |tree| {
            tree.change_attributes(tree.resolve(path)?).mode = mode;
            Ok(())
        })
    }

    fn set_mtime(&self, path: &[u8], mtime: Time) -> io::Result<()> {
        self.perform(Operation::Write, |tree| {
            tree.change_attributes(tree.resolve(path)?).mtime = mtime;
            Ok(())
        })
    }

    fn flush_many(&self, paths: &[Vec<u8>]) -> io::Result<()> {
        if paths.is_empty() {
            return Ok(());
        }
        self.perform(Operation::Flush, |tree| {
            for path in paths {
                let inode = present(tree.resolve(path))?.unwrap_or(ROOT);
                tree[inode].flush();
                if tree[inode].stat.kind == Kind::Directory {
                    tree.flush_names();
                }
            }
            Ok(())
        })
    }

    fn is_attached(&self) -> bool {
        self.machine().is_ok() && self.stat(path::STATE_DIR.as_bytes()).is_ok()
    }

    // On a memory disk, owners decide nothing and are not inherited.

    fn secure_state(&self) -> io::Result<()> {
        Ok(())
    }

    fn ownership(&self, path: &[u8]) -> io::Result<Ownership> {
        self.stat(path).map(|_| Ownership::default())
    }

    fn inherited_ownership(&self, directory: &[u8]) -> io::Result<Option<Ownership>> {
        self.stat(directory).map(|_| None)
    }

    fn set_ownership(&self, path: &[u8], _ownership: &Ownership) -> io::Result<bool> {
        self.stat(path).map(|_| true)
    }

    fn owner(&self, path: &[u8]) -> io::Result<Owner> {
        let tree = &self.machine()?.tree;
        let ids = tree[tree.resolve(path)?].owner;
        let [user, group] = ids.map(|id| Account { id, name: Vec::new() });
        Ok(Owner { is_chosen: ids != [0; 2], user, group })
    }

    fn set_owner(&self, path: &[u8], owner: &Owner) -> io::Result<bool> {
        self.change_metadata(path, |node| node.owner = [owner.user.id, owner.group.id])
    }

    fn xattrs(&self, path: &[u8]) -> io::Result<Xattrs> {
        let tree = &self.machine()?.tree;
        let all = tree[tree.resolve(path)?].xattrs.clone();
        Ok(all.into_iter().filter(|(name, _)| is_synced_xattr(name)).collect())
    }

    fn set_xattrs(&self, path: &[u8], xattrs: &Xattrs) -> io::Result<bool> {
        self.change_metadata(path, |node| {
            node.xattrs.retain(|name, _| !is_synced_xattr(name));
            node.xattrs.extend(xattrs.clone());
        })
    }

    fn reflink(&self, from: &[u8], to: &[u8]) -> io::Result<()> {
        if !self.machine()?.has_reflinks {
            return Err(ErrorKind::Unsupported.into());
        }
        self.perform(Operation::Write, |tree| {
            let bytes = tree[tree.resolve(from)?].contents();
            tree.write(tree.resolve(to)?, 0, &bytes)
        })
    }

    fn allocated_bytes(&self, path: &[u8]) -> io::Result<u64> {
        let tree = &self.machine()?.tree;
        Ok(tree[tree.resolve(path)?].bytes.len() as u64)
    }

    fn space(&self) -> Option<Space> {
        let tree = &self.machine().ok()?.tree;
        let total = tree.capacity?;
        Some(Space { available: total.saturating_sub(tree.used_bytes()), total })
    }
}

struct Handle {
    mount: Mount,
    inode: u64,
    holds_lock: std::sync::atomic::AtomicBool,
}

impl Drop for Handle {
    fn drop(&mut self) {
        let mut machine = self.mount.disk.machine();
        machine.tree.close(self.inode);
        if *self.holds_lock.get_mut() && machine.boot == self.mount.boot {
            machine.locked.remove(&self.inode);
        }
    }
}

impl Listing for Handle {
    fn names(&mut self) -> io::Result<Vec<Box<[u8]>>> {
        Ok(self.mount.machine()?.tree[self.inode]
            .children
            .keys()
            .map(|name| name[..].into())
            .collect())
    }

    fn stat(&self, name: &[u8]) -> io::Result<Stat> {
        let tree = &self.mount.machine()?.tree;
        Ok(tree[tree.child(self.inode, name)?.existing()?].stat)
    }
}

impl File for Handle {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.mount.perform(Operation::Read, |tree| {
            let node = &tree[self.inode];
            if !buffer.is_empty() && offset.saturating_add(buffer.len() as u64) > node.stat.size {
                return Err(ErrorKind::UnexpectedEof.into());
            }
            let stored = node.bytes.get(offset as usize..).unwrap_or_default();
            let (filled, hole) = buffer.split_at_mut(stored.len().min(buffer.len()));
            filled.copy_from_slice(&stored[..filled.len()]);
            hole.fill(0);
            Ok(())
        })
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.mount.perform(Operation::Write, |tree| tree.write(self.inode, offset as usize, bytes))
    }

    fn set_length(&self, length: u64) -> io::Result<()> {
        self.mount.perform(Operation::Write, |tree| {
            tree.set_length(self.inode, length);
            Ok(())
        })
    }

    fn set_attributes(&self, mode: u32, mtime: Time) -> io::Result<()> {
        self.mount.perform(Operation::Write, |tree| {
            let stat = tree.change_attributes(self.inode);
            (stat.mode, stat.mtime) = (mode, mtime);
            Ok(())
        })
    }

    fn stat(&self) -> io::Result<Stat> {
        Ok(self.mount.machine()?.tree[self.inode].stat)
    }

    fn flush(&self) -> io::Result<()> {
        let flushed = self.mount.perform(Operation::Flush, |tree| {
            tree[self.inode].flush();
            Ok(())
        });
        if flushed.is_err() {
            self.mount.machine()?.tree[self.inode].lose_writes();
        }
        flushed
    }

    fn try_lock(&self) -> io::Result<bool> {
        let is_ours = self.mount.machine()?.locked.insert(self.inode);
        self.holds_lock.fetch_or(is_ours, std::sync::atomic::Ordering::Relaxed);
        Ok(is_ours)
    }

    fn clock_after(&self, _past: Time) -> io::Result<Time> {
        Ok(self.mount.machine()?.tree.tick())
    }

    fn await_writer(&self) {}

    fn has_holes(&self) -> bool {
        File::stat(self).is_ok_and(|stat| stat.size > 0 && self.hole_at(stat.size - 1) > 0)
    }

    /// Only the end of a file can be a hole here.
    fn hole_at(&self, offset: u64) -> u64 {
        let Ok(machine) = self.mount.machine() else { return 0 };
        let node = &machine.tree[self.inode];
        if offset < node.bytes.len() as u64 { 0 } else { node.stat.size.saturating_sub(offset) }
    }

    fn punch_hole(&self, _offset: u64, _length: u64) -> io::Result<()> {
        Err(ErrorKind::Unsupported.into())
    }
}
