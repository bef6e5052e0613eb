//! Working inside read-only directories.
//!
//! Such a directory is made writable for as long as it takes. Its real mode is saved first, so
//! that a crash cannot turn the loan into an edit.

use std::io;

use super::{Session, Setback, Step};
use crate::Store;
use crate::disk::present;
use crate::index::keys::{self, key};
use crate::model::entry::MODE_BITS;
use crate::model::path;

const OWNER_ALL: u32 = 0o700;

impl Store {
    pub(super) fn apply_unlocking(
        &mut self,
        step: &Step,
        session: &mut Session,
    ) -> Result<(), Setback> {
        let parent = path::parent(&step.path);
        if session.unlocked.as_deref() != Some(parent) {
            self.relock(session);
        }
        match self.apply(step, session) {
            Err(Setback::Failed(error))
                if error.kind() == io::ErrorKind::PermissionDenied
                    && session.unlocked.is_none()
                    && !parent.is_empty() =>
            {
                session.unlocked = Some(parent.to_vec());
                if self.unlock(parent)? {
                    self.apply(step, session)
                } else {
                    Err(Setback::Failed(error))
                }
            }
            outcome => outcome,
        }
    }

    /// Makes `directory` writable until `relock_all`. Returns false if it already was.
    pub(crate) fn unlock(&mut self, directory: &[u8]) -> io::Result<bool> {
        let mode = self.disk.stat(directory)?.mode;
        if mode & OWNER_ALL == OWNER_ALL {
            return Ok(false);
        }
        self.index.put(key(keys::UNLOCKED, &[directory]), &mode.to_le_bytes());
        self.save().map_err(io::Error::other)?;
        self.disk.set_mode(directory, mode | OWNER_ALL).map(|()| true)
    }

    pub(super) fn relock(&mut self, session: &mut Session) {
        if session.unlocked.take().is_some() {
            self.relock_all();
        }
    }

    /// Whether `mode` is only on loan, because giving the real one back has failed so far.
    pub(crate) fn is_unlocked(&self, directory: &[u8], mode: u32) -> bool {
        let real =
            self.index.get(&key(keys::UNLOCKED, &[directory])).and_then(|row| row.try_into().ok());
        real.is_some_and(|real| mode == u32::from_le_bytes(real) | OWNER_ALL)
    }

    pub(crate) fn relock_all(&mut self) {
        for (row, mode) in self.index.rows(vec![keys::UNLOCKED]) {
            let directory = &row[1..];
            let mode = self.index.parse(&mode, |mode| path::validate(directory).and(mode.array()));
            let Some(mode) = mode.map(|mode| u32::from_le_bytes(mode) & MODE_BITS) else { return };
            let restored = self.disk.stat(directory).and_then(|found| {
                if found.mode == mode | OWNER_ALL {
                    self.disk.set_mode(directory, mode)
                } else {
                    Ok(())
                }
            });
            if present(restored).is_ok() {
                self.unflushed.insert(directory.to_vec());
                self.index.remove(row);
            } else {
                // Scans try again.
                self.rescans.add(directory);
            }
        }
    }
}
