//! Files under construction. Each received byte is written once, at its final offset.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use crate::Error;
use crate::catalogue::read_slot;
use crate::checkpoint::Checkpointer;
use crate::disk::{Access, Disk, File, Stat, present};
use crate::holders::{copies, encode_extent};
use crate::index::Index;
use crate::index::keys::{self, key};
use crate::layout::{self, StageId};
use crate::model::UnixTime;
use crate::model::content::Span;
use crate::model::entry::Entry;
use crate::reader::Signals;

const MAX_OPEN_FILES: usize = 64;
/// How long a stage that nothing needs is kept while other work goes on.
const SPARE_LIFETIME: Duration = Duration::from_secs(600);
const MAX_SPARES: usize = 4096;
/// A smaller file is written sooner than it is cloned.
const MIN_CLONED_BYTES: u64 = 16 << 10;

pub(crate) struct Stager {
    disk: Arc<dyn Disk>,
    index: Index,
    checkpointer: Checkpointer,
    signals: Arc<Signals>,
    open: VecDeque<(StageId, Arc<dyn File>)>,
    /// Stages that no path needs now, and since when.
    spares: BTreeMap<StageId, Option<UnixTime>>,
    /// Stages from an earlier run, whose chunks have not been verified.
    leftovers: BTreeSet<StageId>,
    /// How far the copying of local chunks got when a commit ran out of its budget.
    cursor: Option<(StageId, u64)>,
    /// Stages that began as a reflink of another file, and so may hold chunks already.
    clones: BTreeSet<StageId>,
    lacks_reflinks: bool,
}

impl Stager {
    pub fn load(
        disk: Arc<dyn Disk>,
        index: Index,
        checkpointer: Checkpointer,
        signals: Arc<Signals>,
    ) -> Result<Self, Error> {
        let names = disk.list(layout::STAGING).and_then(|mut listing| listing.names());
        let names = names.map_err(|source| Error::io("read", layout::STAGING, source))?;
        let leftovers: BTreeSet<_> =
            names.iter().filter_map(|name| layout::parse_stage(name)).collect();
        let spares = leftovers.iter().map(|&stage| (stage, None)).collect();
        Ok(Self {
            disk,
            index,
            checkpointer,
            signals,
            open: VecDeque::new(),
            spares,
            leftovers,
            cursor: None,
            clones: BTreeSet::new(),
            lacks_reflinks: false,
        })
    }

    /// The staged file for `path`. Where the disk has reflinks, a new one starts as a clone of a
    /// file with the same content, or else of the version that it is to replace.
    ///
    /// `least_size` is what the file is known to hold. All chunks but a file's last are large enough to
    /// be cloned, so the end of any chunk will do.
    pub fn stage_for(
        &mut self,
        stage: &StageId,
        path: &[u8],
        least_size: u64,
    ) -> io::Result<Arc<dyn File>> {
        let was_open = self.open.iter().any(|(open, _)| open == stage);
        let file = self.stage_file(stage)?;
        if was_open || self.lacks_reflinks || least_size < MIN_CLONED_BYTES {
            return Ok(file);
        }
        let slot = read_slot(&self.index, path);
        let Some(content) = slot.to_build().map(|target| &target.content) else { return Ok(file) };
        if file.stat()?.size > 0 {
            return Ok(file);
        }
        let mut equal = [false, true]
            .into_iter()
            .flat_map(|in_trash| copies(&self.index, &content.id(), in_trash));
        let replaced = slot.local_content().filter(|old| old.size() > 0).map(|_| path.to_vec());
        let Some(source) = equal.next().map(|(place, _)| place.path()).or(replaced) else {
            return Ok(file);
        };
        let cloned = self.disk.reflink(&source, &layout::stage_path(stage));
        let length = match cloned {
            Ok(()) => content.size(),
            Err(error) if error.kind() == io::ErrorKind::Unsupported => {
                self.lacks_reflinks = true;
                return Ok(file);
            }
            // A part may have been cloned.
            Err(_) => 0,
        };
        file.set_length(length).inspect_err(|_| self.discard_stage(stage))?;
        if length > 0 {
            self.clones.insert(*stage);
        }
        Ok(file)
    }

    fn stage_file(&mut self, stage: &StageId) -> io::Result<Arc<dyn File>> {
        if let Some((_, file)) = self.open.iter().find(|(open, _)| open == stage) {
            return Ok(file.clone());
        }
        let path = layout::stage_path(stage);
        let file: Arc<dyn File> =
            Arc::from(self.disk.open(&path, Access::Write).or_else(|error| {
                match error.kind() {
                    // It already has the mode of a read-only file.
                    io::ErrorKind::PermissionDenied => {
                        self.disk.set_mode(&path, 0o600).or(Err(error))?
                    }
                    // The directory is gone, or a link has the stage's name.
                    io::ErrorKind::NotFound => {
                        self.discard_stage(stage);
                        self.disk.ensure_directory(layout::STAGING)?
                    }
                    _ => return Err(error),
                }
                self.disk.open(&path, Access::Write)
            })?);
        self.open.truncate(MAX_OPEN_FILES - 1);
        self.open.push_front((*stage, file.clone()));
        Ok(file)
    }

    pub fn index_chunk(&self, stage: &StageId, offset: u64, chunk: &Span) {
        let extent = encode_extent(offset, chunk.length);
        self.index.put(key(keys::STAGED, &[&chunk.key(), stage]), &extent);
        self.index.put(key(keys::FILLED, &[stage, &offset.to_be_bytes()]), &chunk.key());
    }

    pub fn is_filled(&self, stage: &StageId, offset: u64) -> bool {
        self.index.get(&key(keys::FILLED, &[stage, &offset.to_be_bytes()])).is_some()
    }

    pub fn is_clone(&self, stage: &StageId) -> bool {
        self.clones.contains(stage)
    }

    /// Remembers how far local chunks have been copied into `stage`.
    pub fn pause_copying(&mut self, stage: &StageId, offset: u64) {
        self.cursor = Some((*stage, offset));
    }

    /// The offset from which local chunks are still to be copied into `stage`.
    pub fn resume_copying(&mut self, stage: &StageId) -> u64 {
        self.cursor.take_if(|(paused, _)| paused == stage).map_or(0, |(_, offset)| offset)
    }

    /// Marks a stage as needed. Returns its file if an earlier run left it, with chunks to verify.
    pub fn resume(&mut self, stage: &StageId) -> Option<Arc<dyn File>> {
        self.spares.remove(stage);
        self.leftovers.remove(stage).then(|| self.stage_file(stage).ok())?
    }

    /// Gives an assembled stage the target's mtime and `mode`, and returns its stamp.
    pub fn finish_stage(&mut self, stage: &StageId, target: &Entry, mode: u32) -> io::Result<Stat> {
        if !target.content.is_file() {
            return self.disk.stat(&layout::stage_path(stage));
        }
        let file = self.stage_file(stage)?;
        file.set_attributes(mode, target.mtime)?;
        self.open.retain(|(open, _)| open != stage);
        if mode & 0o400 == 0 {
            // It cannot be opened again to be flushed.
            file.flush().inspect_err(|_| self.discard_stage(stage))?;
        }
        let stamp = file.stat()?;
        if stamp.size != target.content.size() {
            self.discard_stage(stage);
            return Err(io::Error::other(
                "its staged copy was tampered with, and is fetched again",
            ));
        }
        Ok(stamp)
    }

    /// Drops the rows of a stage whose file has been moved or removed.
    pub fn forget_stage(&mut self, stage: &StageId) {
        self.open.retain(|(open, _)| open != stage);
        self.cursor.take_if(|(paused, _)| paused == stage);
        self.spares.remove(stage);
        self.leftovers.remove(stage);
        self.clones.remove(stage);
        for (row, chunk) in self.index.rows(key(keys::FILLED, &[stage])) {
            self.index.remove(row);
            self.index.remove(key(keys::STAGED, &[&chunk, stage]));
            self.checkpointer.save_if_large();
        }
    }

    pub fn discard_stage(&mut self, stage: &StageId) {
        self.forget_stage(stage);
        self.signals.lose_stage();
        if let Err(error) = present(self.disk.remove_file(&layout::stage_path(stage))) {
            tracing::debug!(%error, "a staged file stays until the next start");
        }
    }

    pub fn keep_as_spare(&mut self, stage: StageId) {
        if self.open.iter().any(|(open, _)| *open == stage)
            || self.index.any(&key(keys::FILLED, &[&stage]))
        {
            self.spares.insert(stage, None);
        }
    }

    pub fn drop_spares(&mut self, all: bool, now: UnixTime) {
        let all = all || self.spares.len() > MAX_SPARES + self.leftovers.len();

        let expired = self.spares.extract_if(.., |_, since| {
            all || now.abs_diff(*since.get_or_insert(now)) >= SPARE_LIFETIME
        });
        for stage in expired.map(|(stage, _)| stage).collect::<Vec<_>>() {
            self.discard_stage(&stage);
        }
    }
}
