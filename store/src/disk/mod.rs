//! The one way to the filesystem. Paths are relative to the folder and never follow a symlink.

#[cfg(feature = "simulation")]
pub mod memory;
pub mod real;
pub mod sparse;

use std::io;

use crate::model::encoding::{Decoded, Input, Time, put_number};
use crate::model::metadata::{Owner, Xattrs};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    File = 0,
    Directory = 1,
    Link = 2,
    /// A socket, device or pipe.
    Special = 3,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stat {
    pub kind: Kind,
    pub mode: u32,
    pub size: u64,
    pub inode: u64,
    pub mtime: Time,
    pub ctime: Time,
}

impl Stat {
    /// A directory's times and size follow its children, so only its mode counts.
    pub fn is_unchanged(&self, later: &Self) -> bool {
        match self.kind {
            Kind::Directory => (self.kind, self.mode) == (later.kind, later.mode),
            _ => self == later,
        }
    }

    /// Like `is_unchanged`, across a rename, which moves the ctime.
    pub fn is_only_moved(&self, later: &Self) -> bool {
        Self { ctime: later.ctime, ..*self } == *later
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        for number in [self.kind as u64, self.mode.into(), self.size, self.inode] {
            put_number(out, number);
        }
        self.mtime.encode(out);
        self.ctime.encode(out);
    }

    pub fn decode(input: &mut Input) -> Decoded<Self> {
        Ok(Self {
            kind: [Kind::File, Kind::Directory, Kind::Link][input.at_most(2)? as usize],
            mode: input.at_most(0o777)? as u32,
            size: input.number()?,
            inode: input.number()?,
            mtime: Time::decode(input)?,
            ctime: Time::decode(input)?,
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    /// Reads and writes, creating a private file if there is none.
    Write,
}

/// Who the permission bits apply to. A file that is replaced passes it on.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Ownership {
    pub user: u32,
    pub group: u32,
    /// The POSIX access control list, as the kernel encodes it.
    pub acl: Option<Vec<u8>>,
    /// What a directory passes on to new files: an access list, and its group.
    pub default_acl: Option<Vec<u8>>,
    pub is_setgid: bool,
}

/// The filesystem's room, in bytes.
#[derive(Clone, Copy, Debug)]
pub struct Space {
    pub available: u64,
    pub total: u64,
}

/// Where a parent is missing or is not a directory, calls fail with `NotFound`.
pub trait Disk: Send + Sync {
    fn stat(&self, path: &[u8]) -> io::Result<Stat>;
    fn list(&self, path: &[u8]) -> io::Result<Box<dyn Listing>>;
    fn open(&self, path: &[u8], access: Access) -> io::Result<Box<dyn File>>;
    fn read_link(&self, path: &[u8]) -> io::Result<Vec<u8>>;
    fn make_link(&self, path: &[u8], target: &[u8]) -> io::Result<()>;
    /// The directory starts private.
    fn make_directory(&self, path: &[u8]) -> io::Result<()>;
    fn remove_file(&self, path: &[u8]) -> io::Result<()>;
    fn remove_directory(&self, path: &[u8]) -> io::Result<()>;
    /// Never replaces: fails with `AlreadyExists` instead.
    fn rename(&self, from: &[u8], to: &[u8]) -> io::Result<()>;
    /// Like `rename`, but a file or link at `to` is lost.
    fn replace(&self, from: &[u8], to: &[u8]) -> io::Result<()>;
    /// Swaps two names at once, or fails with `Unsupported`.
    fn exchange(&self, first: &[u8], second: &[u8]) -> io::Result<()>;
    fn set_mode(&self, path: &[u8], mode: u32) -> io::Result<()>;
    fn set_mtime(&self, path: &[u8], mtime: Time) -> io::Result<()>;
    /// Makes files' data and attributes, and directories' names, survive a power cut.
    fn flush_many(&self, paths: &[Vec<u8>]) -> io::Result<()>;
    /// Whether the folder's name still leads to the directory that was opened.
    fn is_attached(&self) -> bool;
    /// Makes the state folder private, or refuses one that someone else may have prepared.
    fn secure_state(&self) -> io::Result<()>;
    fn ownership(&self, path: &[u8]) -> io::Result<Ownership>;
    /// What a file made in `directory` would get. `None` if that is what staged files start with.
    fn inherited_ownership(&self, directory: &[u8]) -> io::Result<Option<Ownership>>;
    /// Changes what is permitted, and returns whether that included the group and the access list.
    /// An access list brings permission bits along, so the mode is to be set afterwards.
    fn set_ownership(&self, path: &[u8], ownership: &Ownership) -> io::Result<bool>;
    fn owner(&self, path: &[u8]) -> io::Result<Owner>;
    /// Goes by the names that this host knows, and else by number. False if that is not permitted.
    fn set_owner(&self, path: &[u8], owner: &Owner) -> io::Result<bool>;
    /// Those of the kinds that are synced. A link has none.
    fn xattrs(&self, path: &[u8]) -> io::Result<Xattrs>;
    /// Sets these, and removes the others that are synced. False if not all of that is permitted.
    /// The mode is to be set afterwards.
    fn set_xattrs(&self, path: &[u8], xattrs: &Xattrs) -> io::Result<bool>;
    /// Makes the empty file `to` share the blocks of `from`, or fails with `Unsupported`.
    fn reflink(&self, from: &[u8], to: &[u8]) -> io::Result<()>;
    /// How much of a file is not holes.
    fn allocated_bytes(&self, path: &[u8]) -> io::Result<u64>;
    /// `None` if the filesystem does not tell.
    fn space(&self) -> Option<Space>;

    /// While true, calls may go on using the directories that earlier ones found.
    fn keep_directories_open(&self, _is_keeping: bool) {}

    fn stat_if_present(&self, path: &[u8]) -> io::Result<Option<Stat>> {
        present(self.stat(path))
    }

    /// Whether the file's bytes can be edited under an unchanged stamp, so that a difference is no
    /// sign of damage.
    fn hides_mapped_writes(&self, path: &[u8]) -> bool {
        self.open(path, Access::Read).is_ok_and(|file| file.hides_mapped_writes())
    }

    fn ensure_directory(&self, path: &[u8]) -> io::Result<()> {
        match self.make_directory(path) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
            made => made,
        }
    }
}

/// Turns `NotFound` into `None`.
pub fn present<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

/// An open directory.
pub trait Listing {
    /// In byte order.
    fn names(&mut self) -> io::Result<Vec<Box<[u8]>>>;
    fn stat(&self, name: &[u8]) -> io::Result<Stat>;
}

/// An open file, which stays the same file when it is renamed.
pub trait File: Send + Sync {
    /// Fills `buffer`, or fails.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    fn set_length(&self, length: u64) -> io::Result<()>;
    fn set_attributes(&self, mode: u32, mtime: Time) -> io::Result<()>;
    fn stat(&self) -> io::Result<Stat>;
    fn flush(&self) -> io::Result<()>;
    /// False if someone else holds the lock. It lasts until the file is closed.
    fn try_lock(&self) -> io::Result<bool>;
    /// Reads the filesystem's clock by touching this file, giving it a moment to leave `past`.
    fn clock_after(&self, past: Time) -> io::Result<Time>;
    /// Returns once a write that another process has begun is over, where the system allows.
    fn await_writer(&self);
    /// Whether a write through a memory map can leave the stamp as it was, even after a flush.
    fn hides_mapped_writes(&self) -> bool {
        false
    }
    /// False if looking for holes would be in vain.
    fn has_holes(&self) -> bool;
    /// How many bytes from `offset` on are known to be a hole within the file.
    fn hole_at(&self, offset: u64) -> u64;
    /// Frees a range, which then reads as zeros. Not every filesystem can.
    fn punch_hole(&self, offset: u64, length: u64) -> io::Result<()>;
}
