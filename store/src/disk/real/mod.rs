//! The operating system's filesystem, reached from one open directory.

mod accounts;
mod directories;
mod flush;
mod metadata;
mod ownership;
mod state;

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, RenameFlags, Timespec, Timestamps};
use rustix::io::Errno;

use self::accounts::Accounts;
use self::directories::OpenDirectories;
use super::{Access, Disk, File, Kind, Listing, Ownership, Space, Stat};
use crate::layout;
use crate::model::encoding::Time;
use crate::model::entry::MODE_BITS;
use crate::model::metadata::{Owner, Xattrs};
use crate::model::path;

/// The unit of `st_blocks`.
const SECTOR_BYTES: u64 = 512;
/// Longer than the kernel's slowest tick.
const CLOCK_WAIT_MILLIS: u32 = 12;
#[cfg(target_os = "linux")]
const PASS_THROUGH: OFlags = OFlags::PATH.union(OFlags::DIRECTORY);
#[cfg(not(target_os = "linux"))]
const PASS_THROUGH: OFlags = OFlags::DIRECTORY;
/// Otherwise a scan would make the next flush write every file's inode.
#[cfg(target_os = "linux")]
const KEEP_ATIME: OFlags = OFlags::NOATIME;
#[cfg(not(target_os = "linux"))]
const KEEP_ATIME: OFlags = OFlags::empty();
/// Without `NONBLOCK`, opening a pipe that took a file's place would hang.
const READ: OFlags = OFlags::RDONLY.union(OFlags::NONBLOCK).union(OFlags::NOCTTY);

pub struct RealDisk {
    name: PathBuf,
    root: OwnedFd,
    is_syncfs_enough: bool,
    directories: Mutex<OpenDirectories>,
    accounts: Mutex<Accounts>,
}

fn to_io(errno: Errno) -> io::Error {
    match errno {
        Errno::LOOP | Errno::NOTDIR => Errno::NOENT.into(),
        other => other.into(),
    }
}

// The fields' types differ between platforms.
#[allow(clippy::unnecessary_cast)]
fn to_stat(stat: fs::Stat) -> Stat {
    Stat {
        kind: match FileType::from_raw_mode(stat.st_mode) {
            FileType::RegularFile => Kind::File,
            FileType::Directory => Kind::Directory,
            FileType::Symlink => Kind::Link,
            _ => Kind::Special,
        },
        mode: stat.st_mode as u32 & MODE_BITS,
        size: stat.st_size as u64,
        inode: stat.st_ino as u64,
        mtime: Time { seconds: stat.st_mtime as i64, nanos: stat.st_mtime_nsec as u32 },
        ctime: Time { seconds: stat.st_ctime as i64, nanos: stat.st_ctime_nsec as u32 },
    }
}

fn allocated_bytes(stat: &fs::Stat) -> u64 {
    (stat.st_blocks as u64).saturating_mul(SECTOR_BYTES).min(stat.st_size as u64)
}

fn only_mtime(mtime: Time) -> Timestamps {
    Timestamps {
        last_access: Timespec { tv_sec: 0, tv_nsec: fs::UTIME_OMIT },
        last_modification: Timespec { tv_sec: mtime.seconds, tv_nsec: mtime.nanos as _ },
    }
}

fn is_unsupported(errno: Errno) -> bool {
    [Errno::INVAL, Errno::NOSYS, Errno::NOTSUP].contains(&errno)
}

/// Filesystems without modes refuse to set them, which must not keep files from arriving.
fn tolerate_no_modes(result: Result<(), Errno>) -> Result<(), Errno> {
    result.or_else(|errno| if is_unsupported(errno) { Ok(()) } else { Err(errno) })
}

/// Follows no symlink, and never leaves `start`.
fn open_at(start: impl AsFd + Copy, path: &[u8], flags: OFlags) -> Result<OwnedFd, Errno> {
    let path: &[u8] = if path.is_empty() { b"." } else { path };
    let always = OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let creates = flags.contains(OFlags::CREATE);
    let mode = if creates { Mode::RUSR | Mode::WUSR } else { Mode::empty() };
    #[cfg(target_os = "linux")]
    {
        let resolve = fs::ResolveFlags::BENEATH | fs::ResolveFlags::NO_SYMLINKS;
        match fs::openat2(start, path, flags | always, mode, resolve) {
            // An old kernel, a sandbox, or a path that only fits name by name.
            Err(Errno::NOSYS | Errno::PERM | Errno::AGAIN | Errno::NAMETOOLONG) => {}
            opened => return opened,
        }
    }
    let (parent, name) = path::split(path);
    let mut directory: Option<OwnedFd> = None;
    for step in parent.split(|&byte| byte == b'/').filter(|step| !step.is_empty()) {
        let at = directory.as_ref().map_or(start.as_fd(), OwnedFd::as_fd);
        directory = Some(fs::openat(at, step, PASS_THROUGH | always, Mode::empty())?);
    }
    fs::openat(directory.as_ref().map_or(start.as_fd(), OwnedFd::as_fd), name, flags | always, mode)
}

impl RealDisk {
    pub fn new(dir: &Path) -> io::Result<Self> {
        let root = fs::open(dir, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
        let is_syncfs_enough = flush::is_syncfs_enough(&root);
        Ok(Self {
            name: std::path::absolute(dir)?,
            root,
            is_syncfs_enough,
            directories: Mutex::default(),
            accounts: Mutex::default(),
        })
    }

    fn open_beneath(&self, path: &[u8], flags: OFlags) -> Result<OwnedFd, Errno> {
        open_at(&self.root, path, flags)
    }

    fn directories(&self) -> MutexGuard<'_, OpenDirectories> {
        self.directories.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn accounts(&self) -> MutexGuard<'_, Accounts> {
        self.accounts.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn directory(&self, path: &[u8]) -> Result<Arc<OwnedFd>, Errno> {
        let nearest = self.directories().nearest(path);
        let opened = Arc::new(match nearest {
            Some((directory, [])) => return Ok(directory),
            Some((above, rest)) => open_at(&above, rest, PASS_THROUGH)?,
            None => self.open_beneath(path, PASS_THROUGH)?,
        });
        self.directories().keep(path, &opened);
        Ok(opened)
    }

    /// Like `in_parent`, for a call that changes what `path` names.
    fn changing<T>(
        &self,
        path: &[u8],
        call: impl FnOnce(BorrowedFd, &[u8]) -> Result<T, Errno>,
    ) -> Result<T, Errno> {
        let outcome = self.in_parent(path, call);
        self.directories().forget(path);
        outcome
    }

    fn in_parent<T>(
        &self,
        path: &[u8],
        call: impl FnOnce(BorrowedFd, &[u8]) -> Result<T, Errno>,
    ) -> Result<T, Errno> {
        match path::split(path) {
            ([], name) => call(self.root.as_fd(), name),
            (parent, name) => call(self.directory(parent)?.as_fd(), name),
        }
    }

    fn rename_with(&self, from: &[u8], to: &[u8], flags: RenameFlags) -> Result<(), Errno> {
        self.changing(from, |source, from| {
            self.changing(to, |target, to| fs::renameat_with(source, from, target, to, flags))
        })
    }
}

impl Disk for RealDisk {
    fn stat(&self, path: &[u8]) -> io::Result<Stat> {
        let stat = self.in_parent(path, |at, name| fs::statat(at, name, AtFlags::SYMLINK_NOFOLLOW));
        stat.map(to_stat).map_err(to_io)
    }

    fn list(&self, path: &[u8]) -> io::Result<Box<dyn Listing>> {
        let directory =
            self.in_parent(path, |at, name| open_at(at, name, OFlags::DIRECTORY)).map_err(to_io)?;
        Ok(Box::new(fs::Dir::new(directory)?))
    }

    fn open(&self, path: &[u8], access: Access) -> io::Result<Box<dyn File>> {
        let opened = match access {
            Access::Read => match self.open_beneath(path, READ | KEEP_ATIME) {
                // Only a file's owner may ask for that.
                Err(Errno::PERM) => self.open_beneath(path, READ),
                opened => opened,
            },
            Access::Write => self.open_beneath(path, OFlags::RDWR | OFlags::CREATE),
        };
        let file = opened.map_err(to_io)?;
        if access == Access::Write && path::parent(path) == layout::STAGING {
            // A hard link would let the writes, and the new owner, reach some other file.
            let found = fs::fstat(&file)?;
            if found.st_nlink > 1 || to_stat(found).kind != Kind::File {
                return Err(Errno::NOENT.into());
            }
        }
        Ok(Box::new(std::fs::File::from(file)))
    }

    fn read_link(&self, path: &[u8]) -> io::Result<Vec<u8>> {
        let target = self.in_parent(path, |at, name| fs::readlinkat(at, name, Vec::new()));
        Ok(target.map_err(to_io)?.into_bytes())
    }

    fn make_link(&self, path: &[u8], target: &[u8]) -> io::Result<()> {
        self.in_parent(path, |at, name| fs::symlinkat(target, at, name)).map_err(to_io)
    }

    fn make_directory(&self, path: &[u8]) -> io::Result<()> {
        self.changing(path, |at, name| fs::mkdirat(at, name, Mode::RWXU)).map_err(to_io)
    }

    fn remove_file(&self, path: &[u8]) -> io::Result<()> {
        self.in_parent(path, |at, name| fs::unlinkat(at, name, AtFlags::empty())).map_err(to_io)
    }

    fn remove_directory(&self, path: &[u8]) -> io::Result<()> {
        self.changing(path, |at, name| fs::unlinkat(at, name, AtFlags::REMOVEDIR)).map_err(to_io)
    }

    fn rename(&self, from: &[u8], to: &[u8]) -> io::Result<()> {
        match self.rename_with(from, to, RenameFlags::NOREPLACE) {
            Err(errno) if is_unsupported(errno) => match self.stat_if_present(to)? {
                Some(_) => Err(Errno::EXIST),
                None => self.rename_with(from, to, RenameFlags::empty()),
            },
            renamed => renamed,
        }
        .map_err(to_io)
    }

    fn replace(&self, from: &[u8], to: &[u8]) -> io::Result<()> {
        self.rename_with(from, to, RenameFlags::empty()).map_err(to_io)
    }

    fn exchange(&self, first: &[u8], second: &[u8]) -> io::Result<()> {
        self.rename_with(first, second, RenameFlags::EXCHANGE).map_err(|errno| {
            if is_unsupported(errno) { io::ErrorKind::Unsupported.into() } else { to_io(errno) }
        })
    }

    fn set_mode(&self, path: &[u8], mode: u32) -> io::Result<()> {
        let changed = self.in_parent(path, |at, name| {
            let found = fs::statat(at, name, AtFlags::SYMLINK_NOFOLLOW)?;
            let kept = match FileType::from_raw_mode(found.st_mode) {
                FileType::Directory => {
                    Mode::from_raw_mode(found.st_mode) & (Mode::SGID | Mode::SVTX)
                }
                FileType::RegularFile => Mode::empty(),
                _ => return Err(Errno::NOENT),
            };
            let mode = Mode::from_raw_mode(mode as _) | kept;
            // `chmodat` follows links, so it serves only where the owner may not open the file.
            match fs::openat(at, name, READ | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty()) {
                Err(Errno::ACCESS) => fs::chmodat(at, name, mode, AtFlags::empty()),
                opened => fs::fchmod(opened?, mode),
            }
        });
        tolerate_no_modes(changed).map_err(to_io)
    }

    fn set_mtime(&self, path: &[u8], mtime: Time) -> io::Result<()> {
        let times = only_mtime(mtime);
        self.in_parent(path, |at, name| fs::utimensat(at, name, &times, AtFlags::SYMLINK_NOFOLLOW))
            .map_err(to_io)
    }

    fn flush_many(&self, paths: &[Vec<u8>]) -> io::Result<()> {
        // A flush can take long.
        self.directories().forget_all();
        self.flush_paths(paths)
    }

    fn keep_directories_open(&self, is_keeping: bool) {
        self.directories().set_keeping(is_keeping);
    }

    fn is_attached(&self) -> bool {
        self.directories().forget_all();
        let identity = |stat: fs::Stat| (stat.st_dev, stat.st_ino);
        let named = fs::stat(&self.name).map(identity);
        named.is_ok() && named == fs::fstat(&self.root).map(identity)
    }

    fn secure_state(&self) -> io::Result<()> {
        self.secure_state_folder()
    }

    fn ownership(&self, path: &[u8]) -> io::Result<Ownership> {
        self.in_parent(if path.is_empty() { b"." } else { path }, ownership::read).map_err(to_io)
    }

    fn inherited_ownership(&self, directory: &[u8]) -> io::Result<Option<Ownership>> {
        self.ownership(directory).map(ownership::inherited)
    }

    fn set_ownership(&self, path: &[u8], wanted: &Ownership) -> io::Result<bool> {
        self.in_parent(path, |at, name| ownership::write(at, name, wanted)).map_err(to_io)
    }

    fn owner(&self, path: &[u8]) -> io::Result<Owner> {
        self.in_parent(path, |at, name| metadata::owner(at, name, &mut self.accounts()))
            .map_err(to_io)
    }

    fn set_owner(&self, path: &[u8], owner: &Owner) -> io::Result<bool> {
        self.in_parent(path, |at, name| metadata::set_owner(at, name, owner, &mut self.accounts()))
            .map_err(to_io)
    }

    fn xattrs(&self, path: &[u8]) -> io::Result<Xattrs> {
        let file = self.in_parent(path, metadata::open_for_xattrs).map_err(to_io)?;
        file.map_or(Ok(Xattrs::new()), |file| metadata::xattrs(&file))
    }

    fn set_xattrs(&self, path: &[u8], xattrs: &Xattrs) -> io::Result<bool> {
        match self.in_parent(path, metadata::open_for_xattrs) {
            Ok(Some(file)) => Ok(metadata::set_xattrs(&file, xattrs)?),
            Ok(None) => Ok(true),
            Err(Errno::ACCESS) => Ok(false),
            Err(errno) => Err(to_io(errno)),
        }
    }

    #[cfg(target_os = "linux")]
    fn reflink(&self, from: &[u8], to: &[u8]) -> io::Result<()> {
        let source = self.open_beneath(from, READ).map_err(to_io)?;
        let target = self.open_beneath(to, OFlags::RDWR).map_err(to_io)?;
        fs::ioctl_ficlone(target, source).map_err(|errno| match errno {
            Errno::NOTSUP | Errno::NOSYS | Errno::NOTTY => io::ErrorKind::Unsupported.into(),
            other => to_io(other),
        })
    }

    #[cfg(not(target_os = "linux"))]
    fn reflink(&self, _from: &[u8], _to: &[u8]) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn allocated_bytes(&self, path: &[u8]) -> io::Result<u64> {
        let stat = self.in_parent(path, |at, name| fs::statat(at, name, AtFlags::SYMLINK_NOFOLLOW));
        stat.map(|stat| allocated_bytes(&stat)).map_err(to_io)
    }

    fn space(&self) -> Option<Space> {
        let found = fs::fstatvfs(&self.root).ok().filter(|found| found.f_blocks > 0)?;
        let bytes = |blocks: u64| blocks.saturating_mul(found.f_frsize);
        Some(Space { available: bytes(found.f_bavail), total: bytes(found.f_blocks) })
    }
}

impl Listing for fs::Dir {
    fn names(&mut self) -> io::Result<Vec<Box<[u8]>>> {
        let mut names = Vec::new();
        while let Some(entry) = self.read() {
            match entry?.file_name().to_bytes() {
                b"." | b".." => {}
                name => names.push(name.into()),
            }
        }
        names.sort_unstable();
        names.dedup();
        Ok(names)
    }

    fn stat(&self, name: &[u8]) -> io::Result<Stat> {
        fs::statat(self.fd()?, name, AtFlags::SYMLINK_NOFOLLOW).map(to_stat).map_err(to_io)
    }
}

impl File for std::fs::File {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.read_exact_at(buffer, offset)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn set_length(&self, length: u64) -> io::Result<()> {
        self.set_len(length)
    }

    fn set_attributes(&self, mode: u32, mtime: Time) -> io::Result<()> {
        fs::futimens(self, &only_mtime(mtime))?;
        Ok(tolerate_no_modes(fs::fchmod(self, Mode::from_raw_mode(mode as _)))?)
    }

    fn stat(&self) -> io::Result<Stat> {
        Ok(to_stat(fs::fstat(self)?))
    }

    fn flush(&self) -> io::Result<()> {
        self.sync_data()
    }

    fn try_lock(&self) -> io::Result<bool> {
        match std::fs::File::try_lock(self) {
            Ok(()) => Ok(true),
            Err(std::fs::TryLockError::WouldBlock) => Ok(false),
            Err(std::fs::TryLockError::Error(error)) => Err(error),
        }
    }

    fn clock_after(&self, past: Time) -> io::Result<Time> {
        let now = Timespec { tv_sec: 0, tv_nsec: fs::UTIME_NOW };
        for _ in 0..CLOCK_WAIT_MILLIS {
            fs::futimens(self, &Timestamps { last_access: now, last_modification: now })?;
            let clock = File::stat(self)?.ctime;
            if clock != past {
                return Ok(clock);
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        Ok(past)
    }

    #[cfg(target_os = "linux")]
    fn hides_mapped_writes(&self) -> bool {
        // tmpfs, ramfs and hugetlbfs never write pages back, so they do not track them.
        const IN_MEMORY: [u32; 3] = [0x0102_1994, 0x8584_58F6, 0x9584_58F6];
        fs::fstatfs(self).is_ok_and(|found| IN_MEMORY.contains(&(found.f_type as u32)))
    }

    fn await_writer(&self) {
        // Unlike a read, this seek takes the lock that a write holds. Its answer is of no use.
        let _ = fs::seek(self, fs::SeekFrom::Data(0));
    }

    fn has_holes(&self) -> bool {
        fs::fstat(self).is_ok_and(|stat| allocated_bytes(&stat) < stat.st_size as u64)
    }

    fn hole_at(&self, offset: u64) -> u64 {
        let end = match fs::seek(self, fs::SeekFrom::Data(offset)) {
            // No data follows.
            Err(Errno::NXIO) => fs::fstat(self).map(|stat| stat.st_size as u64),
            data => data,
        };
        end.map_or(0, |end| end.saturating_sub(offset))
    }

    fn punch_hole(&self, offset: u64, length: u64) -> io::Result<()> {
        let flags = fs::FallocateFlags::PUNCH_HOLE | fs::FallocateFlags::KEEP_SIZE;
        Ok(fs::fallocate(self, flags, offset, length)?)
    }
}
