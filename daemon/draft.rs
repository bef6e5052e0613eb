//! Copies a build into the state folder, from where the store moves it into place as a release.
//!
//! The command that publishes does the copying, since the daemon's user may be unable to read the
//! build. That command may run as root, so it follows no link in the folder.

use std::ffi::{CStr, CString};
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail, ensure};
use potluck_store::Store;
use rustix::fs::{self, AtFlags, FileType, Gid, Mode, OFlags, Stat, Timespec, Timestamps, Uid};
use rustix::io::Errno;

use crate::failure::Failure;

const OPEN: OFlags =
    OFlags::RDONLY.union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC).union(OFlags::NONBLOCK);
/// Each level keeps two directories open.
const MAX_DEPTH: usize = 400;
/// Linux allows no longer value, nor list of names.
const MAX_XATTR_BYTES: usize = 64 << 10;
const DISCARDED: &CStr = c"discarded";

/// A copy of a build. What the store has not taken is removed when this is dropped.
pub struct Draft {
    pub number: u64,
    /// The directory of drafts, which is locked.
    drafts: File,
}

/// Refuses a build that cannot be copied into `dir`.
pub fn check_source(dir: &Path, source: &Path) -> anyhow::Result<()> {
    let real = source.canonicalize().and_then(|real| real.read_dir().map(|_| real));
    let real = real.map_err(|error| {
        anyhow!("cannot read {}: {error}. Give --from the build's directory", source.display())
    })?;
    let holds_folder = dir.canonicalize().is_ok_and(|dir| dir.starts_with(&real));
    ensure!(
        !holds_folder,
        "{} holds the folder itself. Give --from the build's directory",
        source.display()
    );
    Ok(())
}

fn open_directory(at: impl AsFd, name: impl rustix::path::Arg) -> io::Result<OwnedFd> {
    Ok(fs::openat(at, name, OPEN | OFlags::DIRECTORY, Mode::empty())?)
}

fn names_in(directory: impl AsFd) -> io::Result<Vec<CString>> {
    let entries = fs::Dir::read_from(directory)?.map(|entry| Ok(entry?.file_name().to_owned()));
    let mut names = entries.collect::<io::Result<Vec<_>>>()?;
    names.retain(|name| ![c".", c".."].contains(&name.as_c_str()));
    Ok(names)
}

fn remove(at: &impl AsFd, name: &CStr) -> io::Result<()> {
    match fs::unlinkat(at, name, AtFlags::empty()) {
        Err(Errno::ISDIR | Errno::PERM) => {}
        Err(Errno::NOENT) => return Ok(()),
        removed => return Ok(removed?),
    }
    let directory = open_directory(at, name)?;
    fs::fchmod(&directory, Mode::RWXU)?;
    names_in(&directory)?.iter().try_for_each(|name| remove(&directory, name))?;
    Ok(fs::unlinkat(at, name, AtFlags::REMOVEDIR)?)
}

impl Draft {
    /// Waits for any other `publish` in this folder to end.
    pub fn copy(dir: &Path, source: &Path) -> Result<Self, Failure> {
        let in_state =
            || format!("cannot write in {}", dir.join(crate::folder::STATE_FOLDER).display());
        let (draft, copier) = Self::begin(dir).with_context(in_state).map_err(Failure::failed)?;
        let mut copier = Copier { path: source.into(), ..copier };
        let mut copy = || -> anyhow::Result<()> {
            let from = fs::open(source, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
            copier.copy(&from, c".", &draft.drafts, &CString::new(draft.number.to_string())?, 0)
        };
        copy().map_err(|error| {
            let is_bad_input = !error.is::<io::Error>() && !error.is::<Errno>();
            let error = error.context(format!("cannot copy {}", copier.path.display()));
            if is_bad_input { Failure::usage(error) } else { Failure::failed(error) }
        })?;
        Ok(draft)
    }

    fn begin(dir: &Path) -> io::Result<(Self, Copier)> {
        let number = rand::random();
        let path = Store::draft_path(number);
        let [drafts, state] = [1, 2].map(|up| path.iter().nth_back(up).unwrap_or_default());
        let state = open_directory(File::open(dir)?, state)?;
        let owner = fs::fstat(&state)?;
        let is_root = rustix::process::geteuid().is_root();
        let owner = (owner.st_uid != 0).then_some((owner.st_uid, owner.st_gid));
        match fs::mkdirat(&state, drafts, Mode::RWXU) {
            Ok(()) | Err(Errno::EXIST) => {}
            Err(errno) => return Err(errno.into()),
        }
        let draft = Self { number, drafts: open_directory(&state, drafts)?.into() };
        if let Some((user, group)) = owner.filter(|_| is_root) {
            fs::fchown(&draft.drafts, Some(Uid::from_raw(user)), Some(Gid::from_raw(group)))?;
        }
        draft.drafts.lock()?;
        draft.discard_all()?;
        let buffers = [(); 2].map(|()| vec![0; MAX_XATTR_BYTES]);
        Ok((draft, Copier { path: PathBuf::new(), is_root, owner, buffers }))
    }

    fn discard_all(&self) -> io::Result<()> {
        for name in names_in(&self.drafts)? {
            // A daemon may be about to take it, and must get all of it or nothing.
            remove(&self.drafts, DISCARDED)?;
            fs::renameat(&self.drafts, &name, &self.drafts, DISCARDED).ok();
        }
        remove(&self.drafts, DISCARDED)
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if self.drafts.try_lock().is_ok() {
            self.discard_all().ok();
        }
    }
}

struct Copier {
    /// What is being copied, for messages.
    path: PathBuf,
    is_root: bool,
    /// The daemon's user and group, unless that is root. It has to own what it syncs.
    owner: Option<(u32, u32)>,
    /// For the names and for the values of extended attributes.
    buffers: [Vec<u8>; 2],
}

impl Copier {
    fn copy(
        &mut self,
        from: &OwnedFd,
        name: &CStr,
        to: &impl AsFd,
        new_name: &CStr,
        depth: usize,
    ) -> anyhow::Result<()> {
        ensure!(depth <= MAX_DEPTH, "it is over {MAX_DEPTH} directories deep");
        let stat = fs::statat(from, name, AtFlags::SYMLINK_NOFOLLOW)?;
        let kind = FileType::from_raw_mode(stat.st_mode);
        let needed = if kind == FileType::Directory { Mode::RUSR | Mode::XUSR } else { Mode::RUSR };
        ensure!(
            self.owner.is_none() || Mode::from_raw_mode(stat.st_mode).contains(needed),
            "its mode would keep the daemon from reading it. Run chmod -R u+rX on the build"
        );
        let (original, copy) = match kind {
            FileType::Symlink => {
                fs::symlinkat(fs::readlinkat(from, name, Vec::new())?, to, new_name)?;
                return self.give_away(to, new_name, &stat);
            }
            FileType::RegularFile => {
                let create = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
                let mut original = File::from(fs::openat(from, name, OPEN, Mode::empty())?);
                let mut copy =
                    File::from(fs::openat(to, new_name, create, Mode::RUSR | Mode::WUSR)?);
                io::copy(&mut original, &mut copy)?;
                (original.into(), copy.into())
            }
            FileType::Directory => {
                fs::mkdirat(to, new_name, Mode::RWXU)?;
                let (original, copy) = (open_directory(from, name)?, open_directory(to, new_name)?);
                for child in names_in(&original)? {
                    // A build that is itself a synced folder has state, which is no part of it.
                    if child.to_bytes() != crate::folder::STATE_FOLDER.as_bytes() {
                        self.path.push(std::ffi::OsStr::from_bytes(child.to_bytes()));
                        self.copy(&original, &child, &copy, &child, depth + 1)?;
                        self.path.pop();
                    }
                }
                (original, copy)
            }
            _ => bail!("sockets, pipes and devices are not synced. Remove it from the build"),
        };
        self.copy_xattrs(&original, &copy);
        let mtime = Timespec { tv_sec: stat.st_mtime as _, tv_nsec: stat.st_mtime_nsec as _ };
        fs::futimens(&copy, &Timestamps { last_access: mtime, last_modification: mtime })?;
        fs::fchmod(&copy, Mode::from_raw_mode(stat.st_mode & 0o777))?;
        self.give_away(to, new_name, &stat)
    }

    fn give_away(&self, at: impl AsFd, name: &CStr, original: &Stat) -> anyhow::Result<()> {
        if self.is_root {
            let (user, group) = self.owner.unwrap_or((original.st_uid, original.st_gid));
            let (user, group) = (Some(Uid::from_raw(user)), Some(Gid::from_raw(group)));
            match fs::chownat(at, name, user, group, AtFlags::SYMLINK_NOFOLLOW) {
                // Root in a container may lack the right, and then runs the daemon as well.
                Err(Errno::PERM | Errno::INVAL) if self.owner.is_none() => {}
                given => given?,
            }
        }
        Ok(())
    }

    /// As far as the two filesystems allow. Capabilities and labels stay behind.
    fn copy_xattrs(&mut self, original: &OwnedFd, copy: &OwnedFd) {
        let [names, value] = &mut self.buffers;
        let length = fs::flistxattr(original, &mut names[..]).unwrap_or(0);
        let mut names: Vec<_> = names[..length].split(|&byte| byte == 0).collect();
        names.retain(|name| !name.is_empty() && !name.starts_with(b"security."));
        // Access lists come last, since they may take away the right to set the others.
        names.sort_by_key(|name| name.starts_with(b"system."));
        for name in names {
            if let Ok(length) = fs::fgetxattr(original, name, &mut value[..]) {
                fs::fsetxattr(copy, name, &value[..length], fs::XattrFlags::empty()).ok();
            }
        }
    }
}
