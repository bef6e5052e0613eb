//! The folder on disk, and the lock that keeps a second store out of it.

use std::io;
use std::path::Path;
use std::sync::Arc;

use crate::disk::{Access, Disk, File};
use crate::model::encoding::Time;
use crate::{Error, FORMAT_VERSION, OpenError, layout};

const MAX_FORMAT_BYTES: u64 = 64;
/// Format 1, with owners or extended attributes in its index. Release 1 refuses to open it.
const EXTENDED_FORMAT: &str = "1+";

/// Turns format 1 into its extension. The rows stay as they are, so this is the whole migration.
pub(crate) fn extend_format(disk: &dyn Disk) -> io::Result<()> {
    let marker = disk.open(layout::FORMAT, Access::Write)?;
    marker.write_at(0, format!("{EXTENDED_FORMAT}\n").as_bytes())?;
    marker.flush()
}

pub(crate) struct LockedFolder {
    disk: Arc<dyn Disk>,
    /// The locked format file.
    marker: Box<dyn File>,
}

impl LockedFolder {
    /// Locks the state folder, making it if need be.
    pub fn lock(disk: Arc<dyn Disk>, dir: &Path) -> Result<Self, OpenError> {
        let failed = |cause| OpenError::State {
            dir: dir.into(),
            cause: Error::io("write", layout::STATE, cause),
        };
        disk.ensure_directory(layout::STATE).map_err(failed)?;
        disk.secure_state().map_err(|cause| OpenError::State {
            dir: dir.into(),
            cause: Error::io("use", layout::STATE, cause),
        })?;
        let marker = disk.open(layout::FORMAT, Access::Write).map_err(failed)?;
        if !marker.try_lock().map_err(failed)? {
            return Err(OpenError::Locked { dir: dir.into() });
        }
        let mut text = vec![0; marker.stat().map_err(failed)?.size.min(MAX_FORMAT_BYTES) as usize];
        marker.read_at(0, &mut text).map_err(failed)?;
        let found = String::from_utf8_lossy(&text);
        match found.trim_matches(|c: char| c.is_whitespace() || c == '\0') {
            "" => marker.write_at(0, format!("{FORMAT_VERSION}\n").as_bytes()).map_err(failed)?,
            found if found == FORMAT_VERSION.to_string() || found == EXTENDED_FORMAT => {}
            found => return Err(OpenError::Format { dir: dir.into(), found: found.into() }),
        }
        disk.ensure_directory(layout::STAGING).map_err(failed)?;
        Ok(Self { disk, marker })
    }

    pub fn disk(&self) -> &dyn Disk {
        &*self.disk
    }

    pub fn share_disk(&self) -> Arc<dyn Disk> {
        self.disk.clone()
    }

    /// The filesystem's time, once it has had a moment to leave `past`.
    pub fn clock_after(&self, past: Time) -> io::Result<Time> {
        self.marker.clock_after(past)
    }

    /// Refuses to go on in a folder that was unmounted, swapped or emptied along with its state.
    pub fn check_attached(&self) -> Result<(), Error> {
        let inode = |stat: io::Result<crate::disk::Stat>| stat.ok().map(|stat| stat.inode);
        let intact = self.disk.is_attached()
            && inode(self.disk.stat(layout::FORMAT))
                .is_some_and(|marked| Some(marked) == inode(self.marker.stat()));
        if intact { Ok(()) } else { Err(Error::FolderGone) }
    }
}
