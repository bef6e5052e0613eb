//! The calls for deployments: roles, releases, metadata, the journal of changes, and dry runs.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::SystemTime;

use super::Store;
use crate::model::metadata::Synced;
use crate::model::path;
use crate::model::release::LINK;
use crate::releases::Publisher;
use crate::{Error, Planned, Published, Role, layout, preview};

impl Store {
    /// Call it before the first scan. The folder remembers its role until it is given another.
    pub fn set_role(&mut self, role: Role) {
        self.call(|store| store.catalogue.set_role(role));
    }

    /// Tells a mirror that it has merged the whole catalogue of a host that is no mirror. Until
    /// then it removes no stray file.
    pub fn trust_catalogue(&mut self) {
        self.scanner.trust_catalogue();
    }

    /// Publishes what a source holds, over the changes of other hosts that it has not taken. Their
    /// versions go to their trash. Returns how many paths that was.
    pub fn override_disputes(&mut self, now: SystemTime) -> Result<u64, Error> {
        if self.catalogue.role() != Role::Source {
            return Err(Error::refused("this host is no source. Run it with --role source first"));
        }
        self.scan(now)?;
        self.call(|Self { catalogue, .. }| {
            let count = catalogue.overrule_withheld();
            catalogue.checkpointer().save().map(|()| count)
        })
    }

    /// Syncs owners and groups, and extended attributes, or stops doing so. Call it before the first
    /// scan, and only if no host runs release 1: that can read neither their records nor the index.
    pub fn sync_metadata(&mut self, owners: bool, xattrs: bool) {
        self.call(|store| store.catalogue.set_synced(Synced { owners, xattrs }));
    }

    /// Where a build has to be for [`publish`](Self::publish), relative to the folder. Each build
    /// gets a number of its own.
    pub fn draft_path(draft: u64) -> PathBuf {
        path::to_std(&layout::draft_path(draft))
    }

    /// Refuses a name that no folder would take for a release.
    pub fn check_release_name(name: &OsStr) -> Result<(), Error> {
        Publisher::check_name(name.as_bytes())
    }

    /// Refuses a release that [`publish`](Self::publish) would, so that no build is copied in vain.
    pub fn check_release(&mut self, name: &OsStr, is_new: bool) -> Result<(), Error> {
        self.call(|store| store.publisher().check(name.as_bytes(), is_new))
    }

    /// Moves a [draft](Self::draft_path) to `releases/NAME`, or else takes the release that is there,
    /// and turns the link `current` to it. Other hosts turn theirs when they have all of it.
    ///
    /// The `keep` releases that were current last stay, this one among them. Others are pruned.
    pub fn publish(
        &mut self,
        name: &OsStr,
        draft: Option<u64>,
        keep: usize,
        now: SystemTime,
    ) -> Result<Published, Error> {
        let published =
            self.call_at(now, |store| store.publisher().publish(name.as_bytes(), draft, keep))?;
        let is_turning = |store: &Self| store.catalogue.slot(LINK).is_pending();
        while is_turning(self) && self.commit(now)? {}
        if is_turning(self) {
            let failure = self.catalogue.queue().failures().find(|(path, _)| *path == LINK);
            let cause = failure.map_or("its files have just changed", |(_, message)| message);
            let why =
                format!("the release is published, but `current` has not turned here: {cause}");
            return Err(Error::Unfinished { why });
        }
        Ok(published)
    }

    fn publisher(&mut self) -> Publisher<'_> {
        let Self { folder, catalogue, scanner, .. } = self;
        Publisher { folder, catalogue, scanner }
    }

    /// Has commits keep a journal of the paths that they change, which survives crashes.
    pub fn keep_journal(&mut self) {
        self.committer.journal.keep(&self.catalogue);
    }

    /// The paths in the journal, up to 32 MiB of them. They stay there until
    /// [`end_report`](Self::end_report) is given them.
    pub fn begin_report(&mut self) -> Vec<PathBuf> {
        self.call(|store| store.committer.journal.begin_report(&store.catalogue))
    }

    /// Takes reported paths out of the journal, unless they have changed again since.
    pub fn end_report(&mut self, paths: &[PathBuf]) {
        self.call(|store| store.committer.journal.end_report(&store.catalogue, paths));
    }

    /// From now on, nothing is saved and nothing committed. Its records must not reach a store that
    /// does commit.
    pub fn begin_dry_run(&mut self) {
        self.catalogue.checkpointer().begin_dry_run();
    }

    /// What commits are going to change, in the order of paths.
    pub fn preview(&mut self) -> Result<Vec<Planned>, Error> {
        self.scanner.review_strays(&mut self.catalogue);
        let planned = preview::preview(&self.catalogue);
        self.catalogue.index().check().map(|()| planned)
    }
}
