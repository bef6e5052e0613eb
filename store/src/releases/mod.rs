//! Looking at the releases in the folder. `model::release` says what one is.

mod publish;

use crate::catalogue::Catalogue;
use crate::disk::Disk;
use crate::model::path;
use crate::model::release::{LINK, Membership, RELEASES, Release};
use crate::model::slot::{Slot, State};
pub use publish::Published;
pub(crate) use publish::Publisher;

/// What keeps the link from naming a release.
pub(crate) enum Gap {
    /// This member is on its way, and is the last that is.
    Pending(Vec<u8>),
    /// This member is not as the last scan saw it.
    Changed(Vec<u8>),
    /// So many members are not known here, or were removed.
    Lacking(usize),
    /// Another release of the same name has files in the directory.
    Mixed,
    /// This host's rules keep the whole directory away.
    Ignored,
}

/// The slots at and below a directory.
pub(crate) fn tree(
    catalogue: &Catalogue,
    directory: &[u8],
) -> impl Iterator<Item = (Vec<u8>, Slot)> + use<> {
    let root = (directory.to_vec(), catalogue.slot(directory));
    [root].into_iter().chain(catalogue.descendants(directory))
}

/// `None` if all of `release` is in the folder.
pub(crate) fn find_gap(disk: &dyn Disk, catalogue: &Catalogue, release: &Release) -> Option<Gap> {
    if catalogue.rules().in_force().ignores(&path::to_std(&release.directory()), true) {
        return Some(Gap::Ignored);
    }
    let (mut members, mut pending, mut is_mixed) = (0, None, false);
    for (path, slot) in tree(catalogue, &release.directory()) {
        let (is_pending, target) = (catalogue.is_pending(&path, &slot), slot.target());
        let (local, target) = (slot.local_content(), target.map(|target| &target.content));
        let Some(content) = (if is_pending { target.or(local) } else { local.or(target) }) else {
            continue;
        };
        let is_here = slot.local.as_ref().is_some_and(|local| local.state != State::Missing);
        match release.membership(&slot, content) {
            Membership::Unsealed => {}
            _ if is_pending => pending = pending.max(Some(path)),
            Membership::Foreign => is_mixed |= is_here,
            Membership::Member => {
                members += usize::from(is_here || catalogue.rules().ignores_slot(&path, &slot));
            }
        }
    }
    let lacking = release.seal.members().saturating_sub(members);
    (pending.map(Gap::Pending))
        .or(is_mixed.then_some(Gap::Mixed))
        .or((lacking > 0).then_some(Gap::Lacking(lacking)))
        .or_else(|| find_changed(disk, catalogue, release).map(Gap::Changed))
}

fn find_changed(disk: &dyn Disk, catalogue: &Catalogue, release: &Release) -> Option<Vec<u8>> {
    let has_changed = |(path, slot): &(Vec<u8>, Slot)| {
        slot.local.as_ref().is_some_and(|local| {
            !matches!(local.state, State::Ignored | State::Missing)
                && release.has_sealed(slot)
                && (local.damaged || !disk.stat(path).is_ok_and(|found| local.is_current(&found)))
        })
    };
    tree(catalogue, &release.directory()).find(has_changed).map(|(path, _)| path)
}

/// The releases that have been current and are not gone yet, the latest first.
pub(crate) fn history(catalogue: &Catalogue) -> Vec<Release> {
    let link = catalogue.slot(LINK);
    let dated = |(path, slot): (Vec<u8>, Slot)| {
        let mut directories = slot.known().filter(|entry| entry.content.is_directory());
        let release = directories.find_map(|entry| Release::holding(&path, entry))?;
        let versions = link.known().map(|entry| &entry.version);
        let listing = versions.filter(|version| version.lists(release.seal.0));
        Some((listing.map(|version| version.counter(release.seal.0)).max()?, release))
    };
    let mut releases: Vec<_> = catalogue.children(RELEASES).filter_map(dated).collect();
    releases.sort_unstable();
    releases.into_iter().rev().map(|(_, release)| release).collect()
}

/// Whether the link is to turn to another build that has the current release's name.
pub(crate) fn is_current_replaced(catalogue: &Catalogue) -> bool {
    catalogue.current().live().is_some_and(|live| {
        let next = catalogue.slot(LINK).target().and_then(|link| Release::linked_by(LINK, link));
        next.is_some_and(|next| next.name == live.name && next.seal != live.seal)
    })
}
