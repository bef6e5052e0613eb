//! Making changes durable with as few calls as the filesystem allows.

use std::io;
use std::os::fd::OwnedFd;

use rustix::fs::{self, AtFlags, OFlags};
use rustix::io::Errno;

use super::{READ, RealDisk, to_io};
use crate::disk::present;
use crate::model::path;

/// From this many paths on, flushing the whole filesystem once is the cheaper way.
const FLUSH_ALL_FROM: usize = 24;

/// Whether `syncfs` here does all that `fsync` would, and reports what fails. On FUSE, NFS, SMB and
/// 9P it may never reach the server, so only filesystems that are known to be local qualify.
#[cfg(target_os = "linux")]
pub fn is_syncfs_enough(root: &OwnedFd) -> bool {
    const LOCAL: [u32; 8] = [
        0x0000_EF53, // ext2, ext3 and ext4
        0x5846_5342, // XFS
        0x9123_683E, // Btrfs
        0xF2F5_2010, // F2FS
        0xCA45_1A4E, // bcachefs
        0x2FC1_2FC1, // ZFS
        0x0102_1994, // tmpfs
        0x794C_7630, // overlayfs
    ];
    /// Before this release, `syncfs` returned success after a failed write.
    const REPORTS_ERRORS_FROM: [u32; 2] = [5, 8];
    let system = rustix::system::uname();
    let release = system.release().to_string_lossy();
    let release = release.split(|c: char| !c.is_ascii_digit()).map_while(|part| part.parse().ok());
    release.take(2).collect::<Vec<u32>>()[..] >= REPORTS_ERRORS_FROM[..]
        && fs::fstatfs(root).is_ok_and(|found| LOCAL.contains(&(found.f_type as u32)))
}

#[cfg(not(target_os = "linux"))]
pub fn is_syncfs_enough(_root: &OwnedFd) -> bool {
    false
}

impl RealDisk {
    pub(super) fn flush_paths(&self, paths: &[Vec<u8>]) -> io::Result<()> {
        let mut paths: Vec<&[u8]> = paths.iter().map(Vec::as_slice).collect();
        if self.is_syncfs_enough && paths.len() >= FLUSH_ALL_FROM {
            self.flush_filesystem()?;
            paths = self.below_other_mounts(&paths)?;
        }
        for mut path in paths {
            // If it has been removed, that is what has to last.
            while present(self.flush(path))?.is_none() && !path.is_empty() {
                path = path::parent(path);
            }
        }
        Ok(())
    }

    /// The paths that `syncfs` on the folder does not reach.
    fn below_other_mounts<'a>(&self, paths: &[&'a [u8]]) -> io::Result<Vec<&'a [u8]>> {
        let device = fs::fstat(&self.root)?.st_dev;
        let is_elsewhere = |directory| {
            let found = self
                .in_parent(directory, |at, name| fs::statat(at, name, AtFlags::SYMLINK_NOFOLLOW));
            found.is_ok_and(|found| found.st_dev != device)
        };
        let siblings = paths.chunk_by(|a, b| path::parent(a) == path::parent(b));
        let mut missed = Vec::new();
        for paths in siblings.filter(|paths| is_elsewhere(path::parent(paths[0]))) {
            missed.push(path::parent(paths[0]));
            missed.extend(paths);
        }
        Ok(missed)
    }

    fn flush(&self, path: &[u8]) -> io::Result<()> {
        match self.open_beneath(path, READ) {
            Err(Errno::ACCESS) if !self.is_syncfs_enough => {
                match self.open_beneath(path, READ | OFlags::WRONLY) {
                    Ok(file) => Ok(fs::fsync(file)?),
                    Err(_) => self.flush_filesystem(),
                }
            }
            Err(Errno::ACCESS | Errno::NXIO) => self.flush_filesystem(),
            opened => match fs::fsync(opened.map_err(to_io)?) {
                // Some network filesystems have no flush for directories.
                Err(Errno::INVAL) => Ok(()),
                flushed => Ok(flushed?),
            },
        }
    }

    fn flush_filesystem(&self) -> io::Result<()> {
        #[cfg(target_os = "linux")]
        fs::syncfs(&self.root)?;
        #[cfg(not(target_os = "linux"))]
        fs::sync();
        Ok(())
    }
}
