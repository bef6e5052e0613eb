//! Reading owners and extended attributes during a scan, where they are synced.

use super::record::MAX_COPIES;
use super::step::Step;
use crate::catalogue::Role;
use crate::disk::{Kind, Stat};
use crate::holders::{Place, copies};
use crate::model::content::Content;
use crate::model::metadata::Metadata;
use crate::model::slot::{Local, Sighting, Slot};

impl Step<'_> {
    /// Whether the metadata of a path whose stamp is unchanged has to be recorded again.
    pub(super) fn has_unseen_metadata(&mut self, path: &[u8], local: &Local) -> bool {
        let synced = self.catalogue.synced();
        // A directory's stamp does not show such changes.
        synced.any()
            && !local.damaged
            && (!local.seen.has_all(synced)
                || (local.stamp.kind == Kind::Directory && self.read_metadata(path) != local.seen))
    }

    pub(super) fn sighting(
        &mut self,
        path: &[u8],
        slot: &Slot,
        content: Content,
        stamp: Stat,
    ) -> Sighting {
        let synced = self.catalogue.synced();
        let found = self.read_metadata(path);
        let target = slot.target();
        let known = slot.local.as_ref().filter(|local| local.stamp.kind == stamp.kind);
        let renamed = known.is_none().then(|| self.before_rename(&content, &stamp)).flatten();
        let known = known.or(renamed.as_ref());
        let known = known.map(|local| (local.entry.metadata.clone(), local.seen.only(synced)));
        // A commit may have put the target here, and crashed.
        let placed = target.filter(|target| target.content == content);
        let placed = || placed.map(|target| (target.metadata.clone(), Metadata::default()));
        let Some((mut metadata, mut seen)) = known.or_else(placed) else {
            return Sighting { content, stamp, metadata: found.clone(), seen: found };
        };
        let target = target.map(|target| target.metadata.clone()).unwrap_or_default();
        metadata.observe(&mut seen, found, &target, self.catalogue.role() == Role::Source);
        Sighting { content, stamp, metadata, seen }
    }

    /// A file that is renamed keeps the metadata that this host could not give it.
    fn before_rename(&self, content: &Content, stamp: &Stat) -> Option<Local> {
        if !self.catalogue.synced().any() {
            return None;
        }
        let mut equal = copies(self.catalogue.index(), &content.id(), false).take(MAX_COPIES);
        match equal.find(|(_, copy)| copy.inode == stamp.inode)? {
            (Place::Folder(old_path), _) => self.catalogue.slot(&old_path).local,
            _ => None,
        }
    }

    fn read_metadata(&mut self, path: &[u8]) -> Metadata {
        let synced = self.catalogue.synced();
        let xattrs = synced.xattrs.then(|| self.disk.xattrs(path)).transpose();
        let xattrs = xattrs.unwrap_or_else(|cause| {
            let message = format!("its extended attributes are not synced: {cause}");
            self.catalogue.problems_mut().notice(path, message);
            None
        });
        let owner = synced.owners.then(|| self.disk.owner(path).ok()).flatten();
        Metadata { owner: owner.map(Box::new), xattrs }
    }
}
