//! Moves each pending path along: it awaits pages, then wants chunks, then joins the commit queue.

use std::collections::BTreeSet;

use crate::checkpoint::Checkpointer;
use crate::commit_queue::CommitQueue;
use crate::holders::is_held;
use crate::index::Index;
use crate::layout::StageId;
use crate::model::UnixTime;
use crate::model::content::{Content, Span};
use crate::model::slot::Slot;
use crate::pages;
use crate::staging::Stager;
use crate::wants::{Want, Wants, stage_id};

pub(crate) struct Scheduler {
    index: Index,
    checkpointer: Checkpointer,
    /// How many paths are scheduled.
    pending: u64,
    awaiting_pages: BTreeSet<Vec<u8>>,
    wants: Wants,
    stager: Stager,
    queue: CommitQueue,
}

impl Scheduler {
    pub fn new(index: Index, checkpointer: Checkpointer, stager: Stager) -> Self {
        Self {
            wants: Wants::new(index.clone(), checkpointer.clone()),
            index,
            checkpointer,
            pending: 0,
            awaiting_pages: BTreeSet::new(),
            stager,
            queue: CommitQueue::default(),
        }
    }

    pub fn pending(&self) -> u64 {
        self.pending
    }

    pub fn wants(&self) -> &Wants {
        &self.wants
    }

    pub fn wants_mut(&mut self) -> &mut Wants {
        &mut self.wants
    }

    pub fn queue(&self) -> &CommitQueue {
        &self.queue
    }

    pub fn queue_mut(&mut self) -> &mut CommitQueue {
        &mut self.queue
    }

    pub fn stager_mut(&mut self) -> &mut Stager {
        &mut self.stager
    }

    /// Starts the work that a pending slot calls for.
    pub fn schedule(&mut self, path: &[u8], slot: &Slot, now: UnixTime) {
        self.pending += 1;
        self.plan(path, slot, now);
    }

    /// Undoes `schedule`. Staged chunks stay for a while, since the next version may share them.
    pub fn unschedule(&mut self, path: &[u8], slot: &Slot) {
        self.pending -= 1;
        self.queue.forget(path);
        self.awaiting_pages.remove(path);
        if let Some(target) = slot.to_build() {
            self.wants.drop_wants(path);
            self.stager.keep_as_spare(stage_id(path, &target.content));
        }
    }

    /// Wants what a pending path lacks, or else makes it ready.
    pub fn plan(&mut self, path: &[u8], slot: &Slot, now: UnixTime) {
        let built = slot.to_build().map(|target| &target.content);
        let Some(content) = built.filter(|content| content.is_file()) else {
            return match slot.target() {
                Some(_) => self.queue.add_placement(path),
                None => self.queue.add_removal(path),
            };
        };
        if !pages::has_pages(&self.index, content) {
            self.awaiting_pages.insert(path.to_vec());
            return;
        }
        if !pages::has_sound_pages(&self.index, content) {
            let message =
                "a peer sent a chunk list that does not add up. Save the file again there";
            return self.queue.fail(path, now, message);
        }
        let stage = stage_id(path, content);
        self.resume_stage(stage, content);
        let mut is_complete = true;
        for (offset, chunk) in pages::chunks(&self.index, content, 0) {
            if !is_held(&self.index, &chunk.key()) {
                self.wants.add_want(&Want { path: path.to_vec(), stage, offset, chunk });
                is_complete = false;
            }
        }
        if is_complete {
            self.queue.add_placement(path);
        }
    }

    /// Ends the wants that a file found in the folder can meet.
    pub fn satisfy_from(&mut self, content: &Content) {
        if self.wants.missing_chunks() > 0 {
            for (_, chunk) in pages::chunks(&self.index, content, 0) {
                if self.wants.is_wanted(&chunk.key()) && is_held(&self.index, &chunk.key()) {
                    self.wants.satisfy(&mut self.queue, &chunk.key());
                    self.checkpointer.save_if_large();
                }
            }
        }
    }

    /// Puts a stage to use, picking up what an earlier run left in it.
    fn resume_stage(&mut self, stage: StageId, content: &Content) {
        let Some(file) = self.stager.resume(&stage) else { return };
        let mut buffer = Vec::new();
        for (offset, chunk) in pages::chunks(&self.index, content, 0) {
            let Ok(is_staged) = file.holds(offset, &chunk, &mut buffer) else { break };
            if is_staged {
                self.note_staged(&stage, offset, &chunk);
            }
        }
    }

    /// Records a chunk that has been written to a stage, and ends the wants of it.
    pub fn note_staged(&mut self, stage: &StageId, offset: u64, chunk: &Span) {
        self.stager.index_chunk(stage, offset, chunk);
        self.wants.satisfy(&mut self.queue, &chunk.key());
        self.checkpointer.save_if_large();
    }

    pub fn drop_wants(&mut self, path: &[u8]) {
        self.wants.drop_wants(path);
    }

    /// The paths whose targets lacked a page. They are to be planned again.
    pub fn take_awaiting_pages(&mut self) -> BTreeSet<Vec<u8>> {
        std::mem::take(&mut self.awaiting_pages)
    }
}
