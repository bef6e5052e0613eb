//! Bringing the folder in line with the catalogue.
//!
//! A batch is staged and flushed, then the records behind it are saved, and only then is the
//! folder changed. The index learns of those changes after they are flushed in turn. So wherever a
//! crash falls, each path holds a whole version that the saved catalogue knows.

mod apply;
mod metadata;
mod ownership;
mod release;
mod rename;
mod tree;

use std::collections::BTreeSet;
use std::io;
use std::time::Duration;

use crate::Error;
use crate::assembly::{Assembler, Assembly};
use crate::catalogue::Catalogue;
use crate::checkpoint::{Checkpointer, CommitPermit};
use crate::commit_queue::CommitQueue;
use crate::disk::{Disk, Stat};
use crate::error::is_full;
use crate::folder::LockedFolder;
use crate::holders::Place;
use crate::journal::Journal;
use crate::layout::{self, Batch};
use crate::model::UnixTime;
use crate::model::entry::Entry;
use crate::model::path;
use crate::model::slot::Slot;
use crate::preview::effect;
use crate::rules::awaits_other_rules;
use crate::scan::Scanner;
use crate::trash::{OpenBatch, Trash};
use crate::wants::stage_id;
use ownership::Inheritance;
pub(crate) use ownership::without_group;
use rename::Origin;
use rename::Renames;

const MAX_BATCH_PATHS: usize = 4096;
/// How much one commit copies from local files.
const MAX_COPIED_BYTES: u64 = 64 << 20;

/// How often a rule file that waits for another is tried again.
const RULES_RECHECK: Duration = Duration::from_millis(500);

/// The change to one path of a batch.
struct Step {
    path: Box<[u8]>,
    /// What it is to hold; `None` removes it.
    target: Option<Entry>,
    /// The finished file: in staging, or in the trash if it is being renamed.
    staged: Option<(Place, Stat)>,
    /// Where in the trash the file is under its old name.
    renamed_from: Option<(Batch, Vec<u8>)>,
    /// The step only moves what the path holds to the trash, for another path to take.
    vacates: bool,
    /// The step changes the disk, and is in the journal.
    is_journaled: bool,
    /// The paths that are in the journal for this step alone.
    announced: Vec<Vec<u8>>,
}

/// What the preparations for one batch share.
struct Preparation {
    /// How many more bytes may be read from local files.
    budget: u64,
    inheritance: Inheritance,
    /// Trashed files that steps are going to take.
    taken: BTreeSet<Place>,
}

/// How far a path could be prepared.
enum Progress {
    Ready,
    OutOfBudget,
    /// It has to be planned anew, because something on this disk was not as indexed.
    Outdated,
    Postponed,
}

/// Why a step was not taken.
enum StepError {
    /// The disk is not as the index says.
    Changed,
    /// It depends on other paths, and is to be tried again within this time.
    Waits(Duration),
    /// The slot changed, which has scheduled the path again.
    Superseded,
    Failed(io::Error),
}

impl From<io::Error> for StepError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::NotFound | io::ErrorKind::AlreadyExists => Self::Changed,
            _ => Self::Failed(error),
        }
    }
}

/// What the steps of one batch share.
#[derive(Default)]
struct Applying {
    open_batch: OpenBatch,
    /// The directory that was made writable for the latest step.
    unlocked: Option<Vec<u8>>,
}

/// Applies the commit queue to the folder.
#[derive(Default)]
pub(crate) struct Committer {
    renames: Renames,
    /// The member of a release that the link last waited for.
    awaited_member: Option<Vec<u8>>,
    pub journal: Journal,
}

impl Committer {
    /// Applies one batch, and returns whether more is ready. No scan may be under way.
    pub fn commit(
        &mut self,
        folder: &LockedFolder,
        catalogue: &mut Catalogue,
        scanner: &mut Scanner,
        trash: &mut Trash,
    ) -> Result<bool, Error> {
        let now = catalogue.now();
        scanner.rescan_if_due(folder, catalogue)?;
        scanner.review_strays(catalogue);
        for path in catalogue.queue_mut().take_due(now) {
            catalogue.plan(&path);
        }
        let has_work = catalogue.queue().has_ready();
        if has_work {
            folder.check_attached()?;
            let Self { renames, awaited_member, journal } = self;
            Commit { disk: folder.disk(), catalogue, trash, renames, awaited_member, journal, now }
                .run()?;
            scanner.rescan_if_due(folder, catalogue)?;
            scanner.review_strays(catalogue);
        }
        let is_done = has_work && catalogue.scheduler().pending() == 0;
        catalogue.stager_mut().drop_spares(is_done, now);
        let has_more = |queue: &CommitQueue| queue.has_ready() || queue.has_due(now);
        // Until all that is ready is applied, the trash may hold files that are being renamed.
        if !has_more(catalogue.queue()) {
            trash.trim_trash(catalogue);
        }
        let checkpointer = catalogue.checkpointer();
        let needs_save = is_done
            || checkpointer.is_overdue(catalogue.counts().files)
            || (has_work && checkpointer.has_unsaved_edits());
        if needs_save && let Err(error) = trash.making_room(catalogue, Checkpointer::save) {
            tracing::warn!(%error, "the index is not saved");
        }
        catalogue.index().check().map(|()| has_more(catalogue.queue()))
    }
}

/// One batch, with the parts that it works on.
struct Commit<'a> {
    disk: &'a dyn Disk,
    catalogue: &'a mut Catalogue,
    trash: &'a mut Trash,
    renames: &'a mut Renames,
    awaited_member: &'a mut Option<Vec<u8>>,
    journal: &'a mut Journal,
    now: UnixTime,
}

impl Commit<'_> {
    fn run(&mut self) -> Result<(), Error> {
        let mut steps = self.prepare();
        if let Some(permit) = self.make_durable(&mut steps) {
            self.take_steps(&steps, permit);
        }
        self.catalogue.index().check()?;
        self.follow_renames(&steps);
        Ok(())
    }

    fn assembler(&mut self) -> Assembler<'_> {
        Assembler::new(self.disk, self.catalogue, self.trash)
    }

    fn prepare(&mut self) -> Vec<Step> {
        let mut steps = Vec::new();
        let mut preparation = Preparation {
            budget: MAX_COPIED_BYTES,
            inheritance: Inheritance::default(),
            taken: BTreeSet::new(),
        };
        for _ in 0..MAX_BATCH_PATHS {
            let Some(path) = self.catalogue.queue_mut().pop() else { break };
            let slot = self.catalogue.slot(&path);
            let target = slot.target().cloned();
            let mut step = Step {
                path,
                target,
                staged: None,
                renamed_from: None,
                vacates: false,
                is_journaled: false,
                announced: Vec::new(),
            };
            match self.prepare_step(&mut step, &slot, &mut preparation) {
                Ok(Progress::Ready) => {
                    self.announce(&mut step, &slot);
                    steps.push(step);
                }
                Ok(Progress::OutOfBudget) => {
                    self.catalogue.queue_mut().add_placement(&step.path);
                    break;
                }
                Ok(Progress::Outdated) => self.catalogue.plan(&step.path),
                Ok(Progress::Postponed) => {}
                Err(error) => self.assembler().fail(&step.path, &error),
            }
        }
        steps
    }

    fn announce(&self, step: &mut Step, slot: &Slot) {
        // A hook that leaves a stray file behind would otherwise run for ever.
        step.is_journaled =
            self.journal.is_kept && !slot.is_stray() && effect(self.catalogue, slot).is_some();
        if step.is_journaled {
            let copy = self.conflict_copy(&step.path, slot).map(|(copy, _)| copy);
            step.announced = copy.into_iter().chain([step.path.to_vec()]).collect();
            step.announced.retain(|path| self.journal.announce(self.catalogue, path));
        }
    }

    fn prepare_step(
        &mut self,
        step: &mut Step,
        slot: &Slot,
        preparation: &mut Preparation,
    ) -> io::Result<Progress> {
        let path = &*step.path.clone();
        if self.catalogue.narrow_target(path, slot, None) {
            // Storing the narrowed version has scheduled the path again.
            return Ok(Progress::Postponed);
        }
        if awaits_other_rules(self.catalogue, path, slot) {
            self.catalogue.queue_mut().postpone(path, self.now, RULES_RECHECK);
            return Ok(Progress::Postponed);
        }
        if self.waits_for_release(path, slot) {
            return Ok(Progress::Postponed);
        }
        let Some(target) = slot.to_build() else { return Ok(Progress::Ready) };
        let origin = self.find_origin(path, slot, target, &preparation.taken);
        match &origin {
            Origin::Awaited => return Ok(Progress::Postponed),
            Origin::Circular => {
                step.vacates = true;
                return Ok(Progress::Ready);
            }
            Origin::Trashed { batch, old_path, is_moved } => {
                step.renamed_from = Some((*batch, old_path.clone()));
                if *is_moved {
                    let place = Place::Trash(*batch, old_path.clone());
                    return Ok(self.prepare_move(step, target, place, preparation));
                }
            }
            Origin::Copied | Origin::Unrelated => {}
        }
        let stage = stage_id(path, &target.content);
        match self.assembler().assemble(&stage, path, &target.content, &mut preparation.budget) {
            Ok(Assembly::Complete) => {}
            Ok(Assembly::OutOfBudget) => return Ok(Progress::OutOfBudget),
            Ok(Assembly::LacksChunk) => return Ok(Progress::Outdated),
            Err(error) => {
                if is_full(&error) && self.has_copy(&target.content) {
                    // Half a copy would only take the room that other paths need.
                    self.catalogue.stager_mut().discard_stage(&stage);
                }
                return Err(error);
            }
        }
        let staged = layout::stage_path(&stage);
        let mode = self.set_owner(&staged, step, target, &mut preparation.inheritance)?;
        step.staged = Some((
            Place::Stage(stage),
            self.catalogue.stager_mut().finish_stage(&stage, target, mode)?,
        ));
        if matches!(origin, Origin::Copied) {
            self.note_copy(path, target);
        }
        Ok(Progress::Ready)
    }

    /// Stops counting on a file that a step was to put in place.
    fn discard_source(&mut self, staged: &Place) {
        match staged {
            Place::Stage(stage) => self.catalogue.stager_mut().discard_stage(stage),
            Place::Trash(batch, path) => self.catalogue.forget_trashed(*batch, path),
            Place::Folder(_) => {}
        }
    }

    /// Flushes the staged files and saves their records. Steps for which that fails are dropped.
    fn make_durable(&mut self, steps: &mut Vec<Step>) -> Option<CommitPermit> {
        let is_file =
            |step: &&Step| step.target.as_ref().is_some_and(|target| target.content.is_file());
        let staged = steps.iter().filter(is_file).filter_map(|step| step.staged.as_ref());
        let paths: Vec<_> = staged.map(|(place, _)| place.path()).collect();
        if let Err(error) = self.catalogue.checkpointer().flush_now(&paths) {
            // After a failed flush, what can be read back need not be what is on the disk.
            for step in steps.extract_if(.., |step| step.staged.is_some()) {
                step.staged.iter().for_each(|(place, _)| self.discard_source(place));
                self.assembler().fail(&step.path, &error);
            }
        }
        if steps.is_empty() {
            return None;
        }
        match self.trash.making_room(self.catalogue, Checkpointer::permit_commit) {
            Ok(permit) => Some(permit),
            Err(error) => {
                let error = io::Error::other(error);
                steps.drain(..).for_each(|step| self.assembler().fail(&step.path, &error));
                None
            }
        }
    }

    fn take_steps(&mut self, steps: &[Step], _permit: CommitPermit) {
        let mut applying = Applying::default();
        let signals = self.catalogue.signals().clone();
        for step in steps {
            if self.catalogue.index().check().is_err() {
                break;
            }
            let _moving = signals.moving();
            let outcome = self.apply_unlocking(step, &mut applying);
            match &outcome {
                Err(_) => step
                    .announced
                    .iter()
                    .for_each(|path| self.journal.withdraw(self.catalogue, path)),
                Ok(()) if step.is_journaled => {
                    self.journal.changes += 1;
                    self.journal.turns += u64::from(step.turns_link());
                }
                Ok(()) => {}
            }
            match outcome {
                // A turn is reported only once a power cut cannot undo it.
                Ok(()) if step.turns_link() => self.catalogue.checkpointer().try_save(),
                Ok(()) if path::is_rule_file(&step.path) => {
                    self.catalogue.rescans_mut().add(&step.path)
                }
                Ok(()) | Err(StepError::Superseded) => {}
                Err(StepError::Waits(longest)) => {
                    self.catalogue.queue_mut().postpone(&step.path, self.now, longest)
                }
                Err(StepError::Failed(error)) => self.assembler().fail(&step.path, &error),
                Err(StepError::Changed) => {
                    // If the rescan finds an edit, that clears this failure before anyone sees it.
                    let message = "something that is not synced is in its way, or a name that this \
                                   filesystem takes for the same. Rename one of them";
                    self.catalogue.queue_mut().fail(&step.path, self.now, message);
                    self.catalogue.rescans_mut().add(&step.path);
                }
            }
        }
        self.relock(&mut applying);
    }
}
