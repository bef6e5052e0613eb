//! Failures of a whole call. Trouble with single paths goes to the status instead.

use std::io;
use std::path::PathBuf;

use crate::FORMAT_VERSION;
use crate::model::path;

/// Why a folder could not be opened.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum OpenError {
    #[error("cannot open the folder {}: {cause}. Check its name and permissions", .dir.display())]
    Folder { dir: PathBuf, cause: io::Error },
    #[error("another potluck is already syncing {}. Stop it first", .dir.display())]
    Locked { dir: PathBuf },
    #[error(
        "the state in {} has format {found:?}, but this potluck reads format {FORMAT_VERSION}. \
         Use the release that wrote it, or a later one",
        .dir.join(path::STATE_DIR).display()
    )]
    Format { dir: PathBuf, found: String },
    #[error("cannot sync {}: {cause}", .dir.display())]
    State { dir: PathBuf, cause: Error },
}

/// Why a call failed. Paths are relative to the folder.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("cannot {action} {}: {cause}{}", .path.display(), remedy(.cause))]
    Io { action: &'static str, path: PathBuf, cause: io::Error },
    #[error(
        "the folder or its .potluck was removed or replaced, so its drive may be unmounted. \
         No deletions were sent. Put it back, or restart to sync what is there now"
    )]
    FolderGone,
    #[error(
        "the index cannot be read: {cause}. No file was harmed. Restart, and if that does not \
         help, remove .potluck/index so that the folder is scanned afresh"
    )]
    Index { cause: String },
    #[error("cannot use .potluckignore: {cause}. Nothing is scanned until it is mended")]
    IgnoreFile { cause: String },
    #[error("that part of the chunk is not on this disk")]
    NotHeld,
    #[error("{} is not a path inside the folder. Give it relative to the folder", .path.display())]
    OutsideFolder { path: PathBuf },
    #[error("{} is not in the trash. List the trash to see what is", .path.display())]
    NotInTrash { path: PathBuf },
    /// The call does not suit the folder or the host's role. Nothing was changed.
    #[error("{why}")]
    Refused { why: String },
    /// A release was put in place, but could not be made current.
    #[error("{why}")]
    Unfinished { why: String },
}

impl Error {
    pub(crate) fn refused(why: impl Into<String>) -> Self {
        Self::Refused { why: why.into() }
    }

    pub fn io(action: &'static str, path: &[u8], cause: io::Error) -> Self {
        Self::Io { action, path: path::to_std(if path.is_empty() { b"." } else { path }), cause }
    }
}

/// Advice to append to a message about `error`.
pub(crate) fn remedy(error: &io::Error) -> &'static str {
    use io::ErrorKind::*;
    match error.kind() {
        StorageFull | QuotaExceeded => ". Free some space, and syncing carries on by itself",
        PermissionDenied => ". Give the user that runs potluck access to it",
        ReadOnlyFilesystem => ". Mount the drive for writing",
        InvalidFilename => ". This filesystem cannot hold the name; rename it on another host",
        CrossesDevices => ". Another filesystem is mounted there; ignore it and sync it separately",
        _ => "",
    }
}

pub(crate) fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}
