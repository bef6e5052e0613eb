//! What the user can ask of a store, whether a daemon has it open or not.

use std::ffi::OsString;
use std::path::Path;
use std::time::{Duration, SystemTime};

use potluck_store::{Error, Role, Store};
use serde::{Deserialize, Serialize};

#[derive(Clone, Serialize, Deserialize)]
pub enum AdminCommand {
    Scrub,
    ListTrash,
    /// Not a `PathBuf`, which JSON can hold only if it is UTF-8.
    Restore(OsString),
    EmptyTrash {
        older_than: Option<Duration>,
    },
    ConfirmDeletes,
    UndoDeletes,
    Override,
    CheckRelease {
        name: OsString,
        is_new: bool,
    },
    Publish {
        name: OsString,
        draft: Option<u64>,
        keep: usize,
    },
}

#[derive(Serialize, Deserialize)]
pub enum Answer {
    Scrubbed(Scrubbed),
    Trash(Vec<Trashed>),
    Count(u64),
    StraysTrashed(u64),
    Published(Published),
}

#[derive(Serialize, Deserialize)]
pub struct Published {
    pub files: u64,
    pub bytes: u64,
    pub ignored: u64,
    pub pruned: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Scrubbed {
    pub files: u64,
    pub bytes: u64,
    pub damaged_files: u64,
    pub damaged: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Trashed {
    pub path: String,
    pub size: u64,
    pub trashed_at: SystemTime,
}

#[derive(Debug, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Refusal {
    message: String,
    pub is_bad_input: bool,
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        let is_bad_input = matches!(
            error,
            Error::OutsideFolder { .. } | Error::NotInTrash { .. } | Error::Refused { .. }
        );
        Self { message: error.to_string(), is_bad_input }
    }
}

impl AdminCommand {
    /// Whether it relies on an index that a scan has brought up to date.
    pub fn needs_whole_scan(&self) -> bool {
        !matches!(self, Self::ListTrash | Self::EmptyTrash { .. } | Self::CheckRelease { .. })
    }

    /// Does a bounded share of the work, so that syncing goes on meanwhile. `None` asks for more.
    pub fn step(&self, store: &mut Store, now: SystemTime) -> Result<Option<Answer>, Refusal> {
        let shown = |path: &Path| path.display().to_string();
        Ok(Some(match self {
            Self::Scrub => {
                let Some(report) = store.scrub_step(now)? else { return Ok(None) };
                let (files, bytes, damaged_files) =
                    (report.files, report.bytes, report.damaged_files);
                let damaged = report.damaged.iter().map(|path| shown(path)).collect();
                Answer::Scrubbed(Scrubbed { files, bytes, damaged_files, damaged })
            }
            Self::ListTrash => {
                let items = store.trash_list()?.into_iter().map(|item| Trashed {
                    path: shown(&item.path),
                    size: item.size,
                    trashed_at: item.trashed_at,
                });
                Answer::Trash(items.collect())
            }
            Self::Restore(path) => Answer::Count(store.trash_restore(path.as_ref(), now)?),
            Self::EmptyTrash { older_than } => Answer::Count(store.empty_trash(*older_than, now)?),
            Self::ConfirmDeletes if store.status().role == Role::Mirror => {
                Answer::StraysTrashed(store.confirm_deletes(now)?)
            }
            Self::ConfirmDeletes => Answer::Count(store.confirm_deletes(now)?),
            Self::UndoDeletes => Answer::Count(store.undo_deletes(now)?),
            Self::Override => Answer::Count(store.override_disputes(now)?),
            Self::CheckRelease { name, is_new } => {
                store.check_release(name, *is_new).map(|()| Answer::Count(0))?
            }
            Self::Publish { name, draft, keep } => {
                let done = store.publish(name, *draft, *keep, now)?;
                let pruned = done.pruned.iter().map(|name| shown(name.as_ref())).collect();
                Answer::Published(Published {
                    files: done.files,
                    bytes: done.bytes,
                    ignored: done.ignored,
                    pruned,
                })
            }
        }))
    }
}
