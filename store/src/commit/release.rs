//! The steps that concern releases. The link names only a release that is whole, and that release
//! stays whole for as long as it is named.

use std::time::Duration;

use super::{Commit, Step, StepError};
use crate::catalogue::Role;
use crate::layout;
use crate::model::content::Content;
use crate::model::path;
use crate::model::release::{self, Release};
use crate::model::slot::Slot;
use crate::releases::{Gap, find_gap};
use crate::trash::OpenBatch;

/// Waiting paths are woken by the change that they wait for. This is in case it was missed.
const RECHECK: Duration = Duration::from_secs(5);
/// Records arrive in any order, so a wait is an error only once the catalogue has been quiet.
const GRACE: Duration = Duration::from_secs(10);

impl Commit<'_> {
    /// Postpones `path` if applying it now could leave the link on a partial release.
    pub(super) fn waits_for_release(&mut self, path: &[u8], slot: &Slot) -> bool {
        match slot.target().and_then(|target| Release::linked_by(path, target)) {
            Some(release) => self.awaits_members(path, &release),
            None => self.awaits_turn(path, slot),
        }
    }

    fn awaits_members(&mut self, link: &[u8], release: &Release) -> bool {
        // While the member that comes last is pending, the others need not be looked at.
        let known = self.awaited_member.take().filter(|member| {
            release::split(member).is_some_and(|(name, _)| name == release.name)
                && self.catalogue.is_pending(member, &self.catalogue.slot(member))
        });
        let gap = known.map(Gap::Pending).or_else(|| find_gap(self.disk, self.catalogue, release));
        let cause = match gap {
            None => {
                // The members' names have to be flushed before the link's is.
                self.catalogue.checkpointer().require_save_before_commit();
                return false;
            }
            Some(Gap::Pending(member)) => {
                *self.awaited_member = Some(member);
                None
            }
            Some(Gap::Changed(member)) => {
                self.catalogue.rescans_mut().add_later(&member);
                Some(format!("{} differs from it", path::to_std(&member).display()))
            }
            Some(Gap::Lacking(count)) => Some(format!("{count} of its paths are lacking")),
            Some(Gap::Ignored) => {
                let message =
                    "it is not turned, as the release is ignored here. Change .potluckignore";
                self.wait(link, Some(message));
                return true;
            }
            Some(Gap::Mixed) => Some("two builds have had its name".into()),
        };
        let name = path::to_std(&release.name);
        let message = cause.map(|cause| {
            format!(
                "it is not turned to the release {}, as {cause}. Check that the host which \
                 published it is connected, or publish it again under a new name",
                name.display()
            )
        });
        self.wait(link, message.as_deref());
        true
    }

    fn awaits_turn(&mut self, path: &[u8], slot: &Slot) -> bool {
        let Some((name, _)) = release::split(path) else { return false };
        let is_kept = slot.outlives_withdrawal() && self.catalogue.role() != Role::Mirror;
        let breaks =
            |release: &Release| !is_kept && release.name == name && release.is_broken_by(slot);
        let current = self.catalogue.current();
        if current.live().is_some_and(breaks) {
            let link = self.catalogue.slot(release::LINK);
            let is_turning = link.target().is_some_and(|target| {
                Release::linked_by(release::LINK, target).is_none_or(|next| next.name != name)
            });
            let message = "it stays, as the current release needs it. Publish another release";
            self.wait(path, (!is_turning).then_some(message));
            return true;
        }
        let retiring = current.retiring(self.now).filter(|(release, _)| breaks(release));
        if let Some(left) = retiring.map(|(_, left)| left).max() {
            self.catalogue.queue_mut().postpone(path, self.now, left);
            return true;
        }
        if slot.known().any(|entry| Release::holding(path, entry).is_some()) && slot.local.is_some()
        {
            // A power cut must not bring back a link to the release that this changes.
            self.catalogue.checkpointer().require_save_before_commit();
        }
        false
    }

    fn wait(&mut self, path: &[u8], error: Option<&str>) {
        match error.filter(|_| self.is_grace_over(path, GRACE)) {
            Some(error) => self.catalogue.queue_mut().fail(path, self.now, error),
            None => self.catalogue.queue_mut().postpone(path, self.now, RECHECK),
        }
    }

    /// Turns the link in one rename, on any filesystem. Returns false if `step` is no such turn.
    pub(super) fn turn_link(&mut self, step: &Step, slot: &Slot) -> Result<bool, StepError> {
        let (path, is_link) = (&*step.path, |content| matches!(content, &Content::Link(_)));
        let is_turn = step.turns_link()
            && slot.local_content().is_some_and(is_link)
            && self.conflict_copy(path, slot).is_none();
        let Some((staged, _)) = step.staged.as_ref().filter(|_| is_turn) else { return Ok(false) };
        if let Err(error) = self.disk.replace(&staged.path(), path) {
            return Err(self.stage_error(staged, error));
        }
        self.record_staged(step).map(|()| true)
    }

    /// Moves a directory of a pruned release to the trash, with the ignored files that it holds.
    pub(super) fn trash_directory(&mut self, path: &[u8]) -> Result<(), StepError> {
        let batch = self.trash.prepare_batch(self.catalogue, &mut OpenBatch::default(), path)?;
        let mode = self.disk.stat(path)?.mode;
        self.disk.set_mode(path, mode | 0o700)?;
        let moved = self.disk.rename(path, &layout::trash_path(batch, path));
        Ok(moved.inspect_err(|_| _ = self.disk.set_mode(path, mode))?)
    }
}

impl Step {
    pub(super) fn turns_link(&self) -> bool {
        self.target.as_ref().is_some_and(|target| Release::linked_by(&self.path, target).is_some())
    }
}
