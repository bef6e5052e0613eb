//! Reading and applying the owners and extended attributes that are synced.

use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};

use rustix::fs::{self, AtFlags, Gid, Uid, XattrFlags};
use rustix::io::{Errno, Result};
use rustix::process::{getegid, geteuid};

use super::accounts::{Accounts, Database};
use super::ownership::{open, permitted};
use super::{is_unsupported, to_stat};
use crate::disk::Kind;
use crate::model::metadata::{Owner, Xattrs, fits, is_synced_xattr};

/// Linux allows no longer value, nor list of names.
const MAX_VALUE_BYTES: usize = 64 << 10;
const USUAL_VALUE_BYTES: usize = 512;

pub fn owner(at: BorrowedFd, name: &[u8], accounts: &mut Accounts) -> Result<Owner> {
    let stat = fs::statat(at, name, AtFlags::SYMLINK_NOFOLLOW)?;
    Ok(Owner {
        is_chosen: (stat.st_uid, stat.st_gid) != (geteuid().as_raw(), getegid().as_raw()),
        user: accounts.with_id(Database::Users, stat.st_uid),
        group: accounts.with_id(Database::Groups, stat.st_gid),
    })
}

pub fn set_owner(
    at: BorrowedFd,
    name: &[u8],
    owner: &Owner,
    accounts: &mut Accounts,
) -> Result<bool> {
    let user = accounts.local_id(Database::Users, &owner.user);
    let group = accounts.local_id(Database::Groups, &owner.group);
    let ids = || fs::statat(at, name, AtFlags::SYMLINK_NOFOLLOW).map(|s| (s.st_uid, s.st_gid));
    let chown =
        |user, group| permitted(fs::chownat(at, name, user, group, AtFlags::SYMLINK_NOFOLLOW));
    // One at a time, since any user may give a file one of their own groups.
    let found = ids()?;
    if found.1 != group {
        chown(None, Some(Gid::from_raw(group)))?;
    }
    if found.0 != user {
        chown(Some(Uid::from_raw(user)), None)?;
    }
    Ok(ids()? == (user, group))
}

fn read_growing(read: impl Fn(&mut [u8]) -> Result<usize>) -> Result<Vec<u8>> {
    let with_room = |room| {
        let mut bytes = vec![0; room];
        let length = read(&mut bytes)?;
        bytes.truncate(length);
        Ok(bytes)
    };
    with_room(USUAL_VALUE_BYTES).or_else(|errno| match errno {
        Errno::RANGE => with_room(MAX_VALUE_BYTES),
        other => Err(other),
    })
}

fn synced_names(file: &OwnedFd) -> Result<Vec<Vec<u8>>> {
    let list = read_growing(|bytes| fs::flistxattr(file, bytes))
        .or_else(|errno| if is_unsupported(errno) { Ok(Vec::new()) } else { Err(errno) })?;
    Ok(list.split(|&byte| byte == 0).filter(|name| is_synced_xattr(name)).map(Vec::from).collect())
}

fn value_of(file: &OwnedFd, name: &[u8]) -> Result<Vec<u8>> {
    read_growing(|bytes| fs::fgetxattr(file, name, bytes))
}

/// `None` for a link.
pub fn open_for_xattrs(at: BorrowedFd, name: &[u8]) -> Result<Option<OwnedFd>> {
    let kind = to_stat(fs::statat(at, name, AtFlags::SYMLINK_NOFOLLOW)?).kind;
    matches!(kind, Kind::File | Kind::Directory).then(|| open(at, name)).transpose()
}

pub fn xattrs(file: &OwnedFd) -> io::Result<Xattrs> {
    let mut xattrs = Xattrs::new();
    for name in synced_names(file)? {
        match value_of(file, &name) {
            Err(Errno::NODATA) => continue,
            value => xattrs.insert(name, value?),
        };
        if !fits(&xattrs) {
            return Err(io::Error::other("they are larger than 32 KiB"));
        }
    }
    Ok(xattrs)
}

pub fn set_xattrs(file: &OwnedFd, wanted: &Xattrs) -> Result<bool> {
    let mut is_applied = true;
    for name in synced_names(file)?.iter().filter(|name| !wanted.contains_key(*name)) {
        is_applied &= permitted(fs::fremovexattr(file, name))?;
    }
    // Access lists come last, since they may take away the right to set the others.
    for (name, value) in wanted.iter().rev() {
        if value_of(file, name).as_ref() != Ok(value) {
            is_applied &= match fs::fsetxattr(file, name, value, XattrFlags::empty()) {
                // Each filesystem has a limit of its own.
                Err(Errno::NOSPC | Errno::RANGE | Errno::TOOBIG) => false,
                set => permitted(set)?,
            };
        }
    }
    Ok(is_applied)
}
