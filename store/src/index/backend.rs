//! redb's file, behind a queue that absorbs failed writes.
//!
//! redb refuses all further use after one failed write. A full disk is an ordinary event here, so
//! what fails is queued, in order, and redb is not told. [`Backend::drain`] reports the truth.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::{fmt, io};

use redb::{BackendError, StorageBackend};

use crate::disk::File;

enum Step {
    Write(u64, Vec<u8>),
    SetLength(u64),
    Flush,
}

struct Queue {
    /// At most one transaction's worth, since none starts until the queue is empty.
    steps: VecDeque<Step>,
    /// The file's length once all steps are done.
    length: u64,
    /// The file's length now.
    stored_length: u64,
    skips_flushes: bool,
}

#[derive(Clone)]
pub struct Backend {
    file: Arc<dyn File>,
    queue: Arc<Mutex<Queue>>,
}

impl Backend {
    pub fn new(file: Box<dyn File>) -> io::Result<Self> {
        let length = file.stat()?.size;
        let queue =
            Queue { steps: VecDeque::new(), length, stored_length: length, skips_flushes: false };
        Ok(Self { file: file.into(), queue: Arc::new(Mutex::new(queue)) })
    }

    fn queue(&self) -> MutexGuard<'_, Queue> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// For a file that does not have its real name yet, and so needs only one flush at the end.
    pub fn skip_flushes(&self, skip: bool) {
        self.queue().skips_flushes = skip;
    }

    /// Retries what failed. On success, all that redb believes durable is.
    pub fn drain(&self) -> io::Result<()> {
        let mut queue = self.queue();
        while let Some(step) = queue.steps.front() {
            match *step {
                Step::Write(offset, ref bytes) => self.file.write_at(offset, bytes)?,
                Step::Flush => self.file.flush()?,
                Step::SetLength(length) => {
                    self.file.set_length(length)?;
                    queue.stored_length = length;
                }
            }
            queue.steps.pop_front();
        }
        Ok(())
    }
}

impl fmt::Debug for Backend {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("Backend")
    }
}

impl StorageBackend for Backend {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.queue().length)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let queue = self.queue();
        let end = offset.saturating_add(out.len() as u64);
        if end > queue.length {
            return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
        }
        let within = |position: u64| (position.clamp(offset, end) - offset) as usize;
        let (stored, beyond) = out.split_at_mut(within(queue.stored_length));
        self.file.read_at(offset, stored)?;
        beyond.fill(0);
        for step in &queue.steps {
            match step {
                Step::Write(start, bytes) => {
                    let overlap = within(*start)..within(start + bytes.len() as u64);
                    if !overlap.is_empty() {
                        let skipped = offset.saturating_sub(*start) as usize;
                        out[overlap.clone()].copy_from_slice(&bytes[skipped..][..overlap.len()]);
                    }
                }
                Step::SetLength(length) => out[within(*length)..].fill(0),
                Step::Flush => {}
            }
        }
        Ok(())
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        let mut queue = self.queue();
        queue.length = length;
        if queue.steps.is_empty() && self.file.set_length(length).is_ok() {
            queue.stored_length = length;
        } else {
            queue.steps.push_back(Step::SetLength(length));
        }
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        let mut queue = self.queue();
        if !queue.skips_flushes && (!queue.steps.is_empty() || self.file.flush().is_err()) {
            queue.steps.push_back(Step::Flush);
        }
        Ok(())
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> Result<(), BackendError> {
        let mut queue = self.queue();
        if !queue.steps.is_empty() || self.file.write_at(offset, bytes).is_err() {
            queue.steps.push_back(Step::Write(offset, bytes.to_vec()));
        }
        Ok(())
    }
}
