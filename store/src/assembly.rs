//! Filling staged files, with chunks from peers and from elsewhere on this disk.

use std::io;
use std::time::Duration;

use crate::catalogue::Catalogue;
use crate::disk::sparse::{ZERO_CHUNK, ZEROS, read_cost};
use crate::disk::{Disk, present};
use crate::error::{is_full, remedy};
use crate::layout::{self, StageId};
use crate::model::content::{Content, Span};
use crate::trash::Trash;
use crate::verify::Verifier;
use crate::wants::Want;
use crate::{ChunkKey, Error};

/// What became of a chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Received {
    Stored,
    /// The bytes are not the chunk's. It is still wanted.
    Corrupt,
    /// Nothing needs it, or it could not be written: the status then says why, and it is wanted
    /// again later.
    Unwanted,
}

/// How far a stage could be completed.
pub(crate) enum Assembly {
    Complete,
    OutOfBudget,
    /// A chunk that was on this disk no longer is.
    LacksChunk,
}

pub(crate) struct Assembler<'a> {
    disk: &'a dyn Disk,
    catalogue: &'a mut Catalogue,
    /// Gives up room when the disk is full.
    trash: &'a mut Trash,
}

impl<'a> Assembler<'a> {
    pub fn new(disk: &'a dyn Disk, catalogue: &'a mut Catalogue, trash: &'a mut Trash) -> Self {
        Self { disk, catalogue, trash }
    }

    pub fn receive(&mut self, key: &ChunkKey, bytes: &[u8]) -> Result<Received, Error> {
        self.catalogue.index().check()?;
        let mut wants = self.catalogue.wants().wants_of(key).peekable();
        if wants.peek().is_none() {
            return Ok(Received::Unwanted);
        }
        let chunk = Span::of_chunk(bytes);
        if chunk.key() != *key {
            return Ok(Received::Corrupt);
        }
        for Want { path, stage, offset, chunk: listed } in wants {
            let written = match listed == chunk {
                true => self.making_room(|this| {
                    this.catalogue
                        .stager_mut()
                        .stage_for(&stage, &path, offset + bytes.len() as u64)?
                        .write_sparse(offset, bytes)
                }),
                false => Err(misdescribed()),
            };
            if let Err(error) = written {
                self.fail(&path, &error);
            } else {
                self.catalogue.scheduler_mut().note_staged(&stage, offset, &chunk);
                return self.catalogue.index().check().map(|()| Received::Stored);
            }
        }
        Ok(Received::Unwanted)
    }

    /// Has a path retried later, and shows the error in the status until then.
    pub fn fail(&mut self, path: &[u8], error: &io::Error) {
        let now = self.catalogue.now();
        self.catalogue.scheduler_mut().drop_wants(path);
        let mut message = format!("cannot be synced: {error}{}", remedy(error));
        if is_full(error) {
            self.catalogue.stager_mut().drop_spares(true, now);
            if self.trash.free_room(self.catalogue) {
                return self.catalogue.queue_mut().postpone(path, now, Duration::ZERO);
            }
            message += &self.trash.advice(now);
        }
        self.catalogue.queue_mut().fail(path, now, &message);
    }

    /// Copies in the chunks that are elsewhere on this disk.
    pub fn assemble(
        &mut self,
        stage: &StageId,
        path: &[u8],
        content: &Content,
        budget: &mut u64,
    ) -> io::Result<Assembly> {
        if let Content::Link(link) = content {
            let staged = layout::stage_path(stage);
            self.disk.ensure_directory(layout::STAGING)?;
            present(self.disk.remove_file(&staged))?;
            return self.disk.make_link(&staged, link).map(|()| Assembly::Complete);
        }
        let file = self.catalogue.stager_mut().stage_for(stage, path, content.size())?;
        let is_clone = self.catalogue.stager_mut().is_clone(stage);
        let resumed = self.catalogue.stager_mut().resume_copying(stage);
        let mut buffer = Vec::new();
        for (offset, chunk) in self.catalogue.chunks(content, resumed) {
            if self.catalogue.stager_mut().is_filled(stage, offset) {
                continue;
            }
            if *budget == 0 {
                self.catalogue.stager_mut().pause_copying(stage, offset);
                return Ok(Assembly::OutOfBudget);
            }
            if chunk == *ZERO_CHUNK {
                self.making_room(|_| file.write_sparse(offset, &ZEROS))?;
            } else if !(is_clone && file.holds(offset, &chunk, &mut buffer)?) {
                let losses = self.catalogue.signals().lost_stages();
                match Verifier::new(self.disk, self.catalogue)
                    .read_verified(&chunk.key(), &mut buffer)
                {
                    Some(found) if found != chunk => return Err(misdescribed()),
                    // The lost stage may be this one.
                    Some(_) if losses == self.catalogue.signals().lost_stages() => {
                        self.making_room(|_| file.write_sparse(offset, &buffer))?
                    }
                    _ => return Ok(Assembly::LacksChunk),
                }
            }
            self.catalogue.scheduler_mut().note_staged(stage, offset, &chunk);
            *budget = budget.saturating_sub(read_cost(&chunk));
        }
        Ok(Assembly::Complete)
    }

    /// Repeats `write` for as long as it lacks room and the trash has some to give.
    fn making_room(
        &mut self,
        mut write: impl FnMut(&mut Self) -> io::Result<()>,
    ) -> io::Result<()> {
        loop {
            match write(self) {
                Err(error) if is_full(&error) && self.trash.free_room(self.catalogue) => {}
                outcome => return outcome,
            }
        }
    }
}

fn misdescribed() -> io::Error {
    io::Error::other("a peer's record misdescribes one of its chunks. Save the file again there")
}
