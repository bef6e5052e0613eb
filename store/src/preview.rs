//! What commits would do to the folder.

use std::path::PathBuf;

use crate::catalogue::{Catalogue, Role};
use crate::index::keys;
use crate::model::path;
use crate::model::slot::{Slot, State};

/// What a commit does to a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Effect {
    Make,
    Replace,
    Delete,
    /// The content stays, and its mode, time, owner or extended attributes change.
    Adjust,
}

/// A change that is still to be made here.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Planned {
    pub path: PathBuf,
    pub effect: Effect,
    pub is_directory: bool,
    /// The size of the new file, or of the one that is deleted.
    pub bytes: u64,
    /// Where the file that is here now is kept, if it has lost a conflict.
    pub conflict_copy: Option<PathBuf>,
}

/// `None` if applying `slot` changes only the index.
pub(crate) fn effect(catalogue: &Catalogue, slot: &Slot) -> Option<Effect> {
    let (role, synced) = (catalogue.role(), catalogue.synced());
    match (&slot.local, slot.target()) {
        (None, target) => target.map(|_| Effect::Make),
        (Some(local), _) if local.state == State::Missing => None,
        _ if slot.outlives_withdrawal() && role != Role::Mirror => None,
        (_, None) => Some(Effect::Delete),
        (Some(local), Some(target)) if local.damaged || local.entry.content != target.content => {
            Some(Effect::Replace)
        }
        _ if role == Role::Source => None,
        (Some(local), Some(target)) => {
            let is_unapplied = target.metadata.is_unapplied(&local.seen, synced);
            (is_unapplied || !slot.agrees_with_disk(synced)).then_some(Effect::Adjust)
        }
    }
}

pub(crate) fn preview(catalogue: &Catalogue) -> Vec<Planned> {
    let plan = |(path, slot): (Vec<u8>, Slot)| {
        let effect = effect(catalogue, &slot).filter(|_| catalogue.is_pending(&path, &slot))?;
        let content = slot.target().map(|target| &target.content).or(slot.local_content())?;
        let copy = slot.conflict_copy(&path).filter(|_| catalogue.role() != Role::Mirror);
        Some(Planned {
            path: path::to_std(&path),
            effect,
            is_directory: content.is_directory(),
            bytes: if effect == Effect::Adjust { 0 } else { content.size() },
            conflict_copy: copy.map(|(copy, _)| path::to_std(&copy)),
        })
    };
    let mut planned: Vec<_> = catalogue.slots(vec![keys::SLOT]).filter_map(plan).collect();
    planned.sort_by(|a, b| a.path.cmp(&b.path));
    planned
}
