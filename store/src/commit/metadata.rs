//! Applying owners and extended attributes, where they are synced.

use std::io;

use super::Commit;
use crate::model::entry::Entry;
use crate::model::metadata::Metadata;
use crate::model::slot::Local;

impl Commit<'_> {
    /// Gives the file at `stored` the metadata of `target`. The mode is to be set afterwards.
    pub(super) fn apply_metadata(&mut self, stored: &[u8], target: &Entry) -> io::Result<()> {
        let Metadata { owner, xattrs } = target.metadata.only(self.catalogue.synced());
        if let Some(xattrs) = xattrs
            && !self.disk.set_xattrs(stored, &xattrs)?
        {
            self.catalogue.problems_mut().notice_for_good(
                "this host cannot apply some extended attributes. Other hosts keep them. To have \
                 them here, use a filesystem that holds them, and run potluck as root",
            );
        }
        if let Some(owner) = owner
            && !self.disk.set_owner(stored, &owner)?
        {
            self.catalogue.problems_mut().notice_for_good(
                "this host cannot apply some owners or groups. Other hosts keep them. To have \
                 them here, run potluck as root",
            );
        }
        Ok(())
    }

    pub(super) fn needs_metadata(&self, local: &Local, target: &Entry) -> bool {
        let synced = self.catalogue.synced();
        local.entry.metadata.only(synced) != target.metadata.only(synced)
            || target.metadata.is_unapplied(&local.seen, synced)
    }

    /// What `path` shows after a commit. Later scans take only differences from this for edits.
    pub(super) fn read_back(&self, path: &[u8]) -> Metadata {
        let synced = self.catalogue.synced();
        Metadata {
            owner: synced.owners.then(|| self.disk.owner(path).unwrap_or_default().into()),
            xattrs: synced.xattrs.then(|| self.disk.xattrs(path).unwrap_or_default()),
        }
    }
}
