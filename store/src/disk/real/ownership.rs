//! Owners, groups and POSIX access control lists.

use std::os::fd::{BorrowedFd, OwnedFd};

use rustix::fs::{self, AtFlags, Gid, Mode, OFlags, Uid};
use rustix::io::{Errno, Result};
use rustix::process::{getegid, geteuid};

use super::{READ, is_unsupported, to_stat, tolerate_no_modes};
use crate::disk::{Kind, Ownership};

const ACCESS_ACL: &str = "system.posix_acl_access";
const DEFAULT_ACL: &str = "system.posix_acl_default";
/// Enough for 63 entries.
const USUAL_ACL_BYTES: usize = 512;
/// Linux allows no longer attribute.
const MAX_ACL_BYTES: usize = 64 << 10;

pub fn open(at: BorrowedFd, name: &[u8]) -> Result<OwnedFd> {
    fs::openat(at, name, READ | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty())
}

/// Whether the error says that this user or this filesystem can never make the change.
fn is_refusal(errno: Errno) -> bool {
    is_unsupported(errno) || [Errno::PERM, Errno::ACCESS].contains(&errno)
}

/// Turns a refusal into false.
pub fn permitted(result: Result<()>) -> Result<bool> {
    result.map(|()| true).or_else(|errno| if is_refusal(errno) { Ok(false) } else { Err(errno) })
}

fn read_acl(file: &OwnedFd, name: &str) -> Result<Option<Vec<u8>>> {
    let read = |capacity| {
        let mut acl = vec![0_u8; capacity];
        let length = fs::fgetxattr(file, name, &mut acl[..])?;
        acl.truncate(length);
        Ok(acl)
    };
    let first = read(USUAL_ACL_BYTES);
    match if first == Err(Errno::RANGE) { read(MAX_ACL_BYTES) } else { first } {
        Err(errno) if errno == Errno::NODATA || is_refusal(errno) => Ok(None),
        acl => acl.map(Some),
    }
}

fn write_acl(file: &OwnedFd, name: &str, acl: &Option<Vec<u8>>) -> Result<bool> {
    permitted(match acl {
        Some(acl) => fs::fsetxattr(file, name, acl, fs::XattrFlags::empty()),
        None => fs::fremovexattr(file, name),
    })
}

pub fn read(at: BorrowedFd, name: &[u8]) -> Result<Ownership> {
    let stat = fs::statat(at, name, AtFlags::SYMLINK_NOFOLLOW)?;
    let kind = to_stat(stat).kind;
    let mut ownership = Ownership { user: stat.st_uid, group: stat.st_gid, ..Ownership::default() };
    ownership.is_setgid =
        kind == Kind::Directory && Mode::from_raw_mode(stat.st_mode).contains(Mode::SGID);
    if matches!(kind, Kind::File | Kind::Directory) {
        let file = match open(at, name) {
            Err(Errno::ACCESS) => return Ok(ownership),
            opened => opened?,
        };
        ownership.acl = read_acl(&file, ACCESS_ACL)?;
        if kind == Kind::Directory {
            ownership.default_acl = read_acl(&file, DEFAULT_ACL)?;
        }
    }
    Ok(ownership)
}

/// What the kernel would give a file made in `directory`, unless that is nothing special.
pub fn inherited(directory: Ownership) -> Option<Ownership> {
    (directory.is_setgid || directory.default_acl.is_some()).then(|| Ownership {
        user: geteuid().as_raw(),
        group: if directory.is_setgid { directory.group } else { getegid().as_raw() },
        acl: directory.default_acl,
        ..Ownership::default()
    })
}

/// Returns whether the group and the access list are now as wanted.
pub fn write(at: BorrowedFd, name: &[u8], wanted: &Ownership) -> Result<bool> {
    let found = read(at, name)?;
    if found == *wanted {
        return Ok(true);
    }
    let stat = || fs::statat(at, name, AtFlags::SYMLINK_NOFOLLOW);
    let chown = |user: Option<u32>, group: Option<u32>| {
        let (user, group) = (user.map(Uid::from_raw), group.map(Gid::from_raw));
        permitted(fs::chownat(at, name, user, group, AtFlags::SYMLINK_NOFOLLOW))
    };
    // Some filesystems accept a new group and do nothing.
    let mut is_kept = found.group == wanted.group
        || (chown(None, Some(wanted.group))? && stat()?.st_gid == wanted.group);
    if to_stat(stat()?).kind == Kind::Link {
        return chown(Some(wanted.user), None).map(|_| true);
    }
    let file = open(at, name)?;
    if found.acl != wanted.acl {
        is_kept &= write_acl(&file, ACCESS_ACL, &wanted.acl)?;
    }
    if found.default_acl != wanted.default_acl {
        write_acl(&file, DEFAULT_ACL, &wanted.default_acl)?;
    }
    let mut mode = Mode::from_raw_mode(fs::fstat(&file)?.st_mode);
    mode.set(Mode::SGID, wanted.is_setgid && is_kept);
    let set_mode = || permitted(tolerate_no_modes(fs::fchmod(&file, mode)));
    if found.is_setgid != wanted.is_setgid {
        set_mode()?;
    }
    if found.user != wanted.user && chown(Some(wanted.user), None)? && !set_mode()? {
        // With CAP_CHOWN but not CAP_FOWNER, a file that is given away can no longer be finished.
        chown(Some(found.user), None)?;
    }
    Ok(is_kept)
}

/// Keeps what is made in `directory` from inheriting an access list.
pub fn remove_default_acl(directory: &OwnedFd) -> Result<()> {
    if read_acl(directory, DEFAULT_ACL)?.is_some() {
        write_acl(directory, DEFAULT_ACL, &None)?;
    }
    Ok(())
}
