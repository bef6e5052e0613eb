//! The calls that trade records and chunks with other stores, and apply them.

use std::collections::BTreeMap;
use std::time::SystemTime;

use super::Store;
use crate::assembly::Assembler;
use crate::verify::Verifier;
use crate::{
    Base, Changes, ChunkKey, Error, Holding, PathPattern, Reader, Received, RecordId, Urgency,
    bases, record_pack,
};

impl Store {
    /// The net change since the last call. The first call lists every record.
    pub fn take_changes(&mut self) -> Changes {
        self.take_changes_and_restamps().0
    }

    /// Like [`take_changes`](Self::take_changes). It also pairs each added record that changes only
    /// a file's time or mode with the record that it replaces.
    pub fn take_changes_and_restamps(&mut self) -> (Changes, Vec<(RecordId, RecordId)>) {
        if self.scan_withholds_changes() {
            Default::default()
        } else {
            self.catalogue.take_changes()
        }
    }

    /// Like [`take_changes_and_restamps`](Self::take_changes_and_restamps), between the steps of a
    /// long scan. It saves the index and gives what the scan has found so far, if that is much.
    ///
    /// It gives nothing once the scan has missed a path or seen a file that may be renamed, so that
    /// peers never see half of a rename or of a replaced directory.
    pub fn take_scanned_changes(&mut self) -> Option<(Changes, Vec<(RecordId, RecordId)>)> {
        self.call(|Self { catalogue, scanner, .. }| {
            let is_saved = scanner.take_part() && catalogue.checkpointer().save().is_ok();
            is_saved.then(|| catalogue.take_changes())
        })
    }

    /// The records with these ids, up to `max_bytes`, and how many ids that used up: at least one.
    /// Unknown ids are skipped.
    pub fn records(
        &self,
        ids: &[RecordId],
        max_bytes: usize,
    ) -> Result<(Vec<Vec<u8>>, usize), Error> {
        self.catalogue.records(ids, max_bytes)
    }

    /// Like [`records`](Self::records), but as one pack where that is smaller, and within 4 MiB
    /// before packing. Beside each id stands whether the receiver is thought to have an entry that
    /// it restamps.
    pub fn packed_records(&self, ids: &[(RecordId, bool)]) -> Result<(Vec<Vec<u8>>, usize), Error> {
        record_pack::packed_records(&self.catalogue, ids)
    }

    /// The records in a pack, ready for [`merge`](Self::merge). `None` if this is not a whole pack.
    pub fn unpack_records(&self, pack: &[u8]) -> Option<Vec<Vec<u8>>> {
        record_pack::unpack_records(&self.catalogue, pack)
    }

    /// Joins records from a peer into the catalogue, and updates the wants. The folder is not
    /// touched. A bad record is skipped, with a notice in the status.
    pub fn merge(&mut self, records: &[impl AsRef<[u8]>], now: SystemTime) -> Result<(), Error> {
        self.call_at(now, |store| store.catalogue.merge(records))
    }

    /// The chunks of every file that the catalogue calls for, ignored or not, with their lengths.
    pub fn catalogued_chunks(&self) -> Result<BTreeMap<ChunkKey, u32>, Error> {
        self.catalogue.catalogued_chunks()
    }

    /// Distinct chunks that are needed and are nowhere on this disk, with their lengths, in the
    /// order of path and offset. If there are any, at least one is given, whatever `max_bytes`.
    pub fn wanted(
        &mut self,
        max_chunks: usize,
        max_bytes: u64,
        skip: &dyn Fn(&ChunkKey) -> bool,
    ) -> Result<Vec<(ChunkKey, u32)>, Error> {
        self.wanted_with(Urgency::Any, max_chunks, max_bytes, skip)
    }

    /// As [`wanted`](Self::wanted), with only the chunks of this urgency.
    pub fn wanted_with(
        &mut self,
        urgency: Urgency,
        max_chunks: usize,
        max_bytes: u64,
        skip: &dyn Fn(&ChunkKey) -> bool,
    ) -> Result<Vec<(ChunkKey, u32)>, Error> {
        self.catalogue.wants().wanted(urgency, max_chunks, max_bytes, skip)
    }

    /// Has the chunks of paths that match these patterns wanted before others, in their order.
    pub fn fetch_first(&mut self, patterns: Vec<PathPattern>) {
        self.call(|store| store.catalogue.scheduler_mut().wants_mut().fetch_first(patterns));
    }

    /// A base of up to `max_bytes` for those of `keys` that are wanted. It comes from each file's
    /// old version, or else from a file of the same name in another directory or in the trash.
    pub fn base_for(&self, keys: &[ChunkKey], max_bytes: u64) -> Result<Base, Error> {
        bases::base_for(&self.catalogue, keys, max_bytes)
    }

    /// Whether each chunk is held. The files that hold them are checked for changes, and with
    /// `reread` the chunks are hashed too; damage is then handled as by a scrub.
    pub fn holdings(
        &mut self,
        keys: &[ChunkKey],
        reread: bool,
        now: SystemTime,
    ) -> Result<Vec<Holding>, Error> {
        self.call_at(now, |Self { folder, catalogue, .. }| {
            Verifier::new(folder.disk(), catalogue).holdings(keys, reread)
        })
    }

    /// A reader of this store's chunks.
    pub fn reader(&self) -> Reader {
        let (index, signals) = (self.catalogue.index(), self.catalogue.signals());
        Reader::new(self.folder.share_disk(), index.clone(), signals.clone())
    }

    /// Verifies a chunk and stages it. From then on it is held, also after a restart.
    pub fn receive(&mut self, key: &ChunkKey, bytes: &[u8]) -> Result<Received, Error> {
        self.call(|Self { folder, catalogue, trash, .. }| {
            Assembler::new(folder.disk(), catalogue, trash).receive(key, bytes)
        })
    }

    /// Withdraws the versions that need these chunks, because no host has them. Returns how many.
    ///
    /// That can happen when a host loses its state or leaves for good. Hosts then keep the older
    /// versions that they hold. If a holder does return, its version comes back as a conflict.
    pub fn abandon(&mut self, keys: &[ChunkKey], now: SystemTime) -> Result<usize, Error> {
        self.call_at(now, |store| store.catalogue.abandon(keys))
    }

    /// Applies a bounded batch of whatever is ready, and returns whether more is.
    ///
    /// It costs next to nothing when idle. A path that fails shows in the status and is retried by
    /// later calls. It applies nothing between the steps of a scan.
    pub fn commit(&mut self, now: SystemTime) -> Result<bool, Error> {
        self.call_at(now, |Self { folder, catalogue, scanner, committer, trash, .. }| {
            // What a half-done scan has seen of the folder must stay true until it is recorded.
            if scanner.is_scanning() || catalogue.checkpointer().is_dry_run() {
                return Ok(false);
            }
            committer.commit(folder, catalogue, scanner, trash)
        })
    }
}
