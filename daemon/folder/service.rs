//! Answers the protocol's requests from a store. It has no threads or clocks of its own, so the
//! simulator runs it too.

use std::collections::{BTreeMap, BTreeSet};
use std::time::SystemTime;

use bytes::Bytes;
use potluck_protocol::exchange::ChunkSource;
use potluck_protocol::folder::{
    FolderEvent, FolderProfile, FolderRequest, FolderSummary, PackEvent, PackRequest, StoreOutcome,
};
use potluck_protocol::limits::{
    MAX_BASE_BYTES, MAX_EXPRESS_BYTES, MAX_RECORDS_BYTES, MAX_WANTED_BYTES, MAX_WANTED_CHUNKS,
};
use potluck_protocol::node::{Event, Input};
use potluck_protocol::wire::{Chunk, ChunkKey};
use potluck_store::{Changes, Error, Holding, Reader, Received, Store, Urgency};

use super::profile::profile_of;

/// Rounds that were cancelled are never concluded; this many outcomes are remembered.
const MAX_OPEN_ROUNDS: usize = 64;

/// Work for the folder. Both kinds are served in one order.
#[derive(Debug)]
pub enum Request {
    Folder(FolderRequest),
    Pack(PackRequest),
}

/// How far the first scan is.
#[derive(Clone, Copy, PartialEq, Eq)]
enum FirstScan {
    Private,
    /// Other hosts wait for it, and are told what it finds as it goes.
    Shared,
    Done,
}

pub struct Service {
    store: Store,
    first_scan: FirstScan,
    spoiled: BTreeMap<u64, StoreOutcome>,
    /// Something has changed since a commit last found nothing more to do.
    needs_commit: bool,
    /// Chunks are streaming in, so a commit can wait and take more of them at once.
    is_receiving: bool,
    last_summary: Option<FolderSummary>,
    last_profile: FolderProfile,
    last_error: Option<String>,
    received_bytes: u64,
    events: Vec<Input>,
}

impl Service {
    /// Takes a store that has not been scanned.
    pub fn new(mut store: Store) -> Self {
        let restored = PackEvent::Restored { ids: store.take_changes().added };
        let profile = profile_of(&store.status());
        Self {
            store,
            first_scan: FirstScan::Private,
            spoiled: BTreeMap::new(),
            needs_commit: true,
            is_receiving: false,
            last_summary: None,
            last_profile: profile.clone(),
            last_error: None,
            received_bytes: 0,
            events: [restored, PackEvent::Profiled(profile)].map(Input::Folder).into(),
        }
    }

    pub fn store(&self) -> &Store {
        &self.store
    }

    /// For scans and the user's commands, after which there may be something to commit.
    pub fn store_mut(&mut self) -> &mut Store {
        self.needs_commit = true;
        &mut self.store
    }

    pub fn needs_commit(&self) -> bool {
        self.needs_commit
    }

    pub fn is_receiving(&self) -> bool {
        self.is_receiving
    }

    /// Bytes of chunks that have arrived and were verified.
    pub fn received_bytes(&self) -> u64 {
        self.received_bytes
    }

    /// The failure of the store as a whole, until a commit works again.
    pub fn last_error(&self) -> Option<&str> {
        self.last_error.as_deref()
    }

    pub fn has_scanned(&self) -> bool {
        self.first_scan == FirstScan::Done
    }

    pub fn end_first_scan(&mut self) {
        self.first_scan = FirstScan::Done;
    }

    /// Tells the node what the first scan has found so far, if that is asked for and due.
    pub fn share_first_scan(&mut self) {
        if self.first_scan == FirstScan::Shared
            && let Some((Changes { added, removed }, pairs)) = self.store.take_scanned_changes()
        {
            let events = [PackEvent::Restamped { pairs }, PackEvent::Scanned { added, removed }];
            self.events.extend(events.map(Input::Folder));
        }
    }

    /// Whether the answer would mislead the node while a scan is half done.
    pub fn needs_whole_scan(&mut self, request: &Request, now: SystemTime) -> bool {
        match request {
            Request::Pack(PackRequest::ShareScan | PackRequest::TrustCatalogue) => false,
            Request::Folder(FolderRequest::Merge { .. } | FolderRequest::ListWants { .. })
            | Request::Pack(
                PackRequest::ListFirstWants { .. } | PackRequest::ListLaterWants { .. },
            ) if !self.has_scanned() => true,
            _ if !self.has_scanned() => self.first_scan == FirstScan::Private,
            // The node would not hear how the set of records has changed, and would keep asking.
            Request::Folder(FolderRequest::Merge { .. } | FolderRequest::LoadRecords { .. })
            | Request::Pack(PackRequest::PackRecords { .. }) => self.store.scan_withholds_changes(),
            // The scan may yet find the chunk, and a version whose chunks no host holds is withdrawn.
            Request::Folder(FolderRequest::CheckHoldings { keys, .. }) => {
                let holdings = self.store_mut().holdings(keys, false, now);
                holdings.is_ok_and(|holdings| holdings.contains(&Holding::Neither))
            }
            _ => false,
        }
    }

    /// Every request gets its answer: one that fails gets an empty one, and is made again later.
    pub fn handle(&mut self, request: Request, now: SystemTime) {
        match request {
            Request::Folder(request) => self.handle_folder_request(request, now),
            Request::Pack(request) => self.handle_pack_request(request),
        }
    }

    fn handle_pack_request(&mut self, request: PackRequest) {
        let answer = match request {
            PackRequest::PackRecords { peer, ids } => {
                let packed = self.store.packed_records(&ids);
                let (records, answered) = self.check(packed).unwrap_or((Vec::new(), ids.len()));
                let records = records.into_iter().map(Into::into).collect();
                Event::Folder(FolderEvent::Records { peer, records, answered }).into()
            }
            PackRequest::Assess { round, chunks } => {
                let keys: Vec<ChunkKey> = chunks.iter().map(|chunk| chunk.key).collect();
                let base = self.store.base_for(&keys, MAX_BASE_BYTES);
                let base = self.check(base).unwrap_or_default();
                Input::Folder(PackEvent::Assessed {
                    round,
                    compresses: potluck_protocol::pack::compresses(
                        &chunks,
                        &mut Source(self.store.reader()),
                    ),
                    base: base.chunks.into_iter().map(|(key, len)| Chunk { key, len }).collect(),
                    based: base.serves,
                })
            }
            PackRequest::ListFirstWants { round, skip } => {
                Event::Folder(self.list_wants(round, Urgency::First, &skip)).into()
            }
            PackRequest::ListLaterWants { round, skip } => {
                Event::Folder(self.list_wants(round, Urgency::Later, &skip)).into()
            }
            PackRequest::ShareScan if !self.has_scanned() => {
                return self.first_scan = FirstScan::Shared;
            }
            PackRequest::TrustCatalogue => return self.store_mut().trust_catalogue(),
            _ => return,
        };
        self.note_changes();
        self.events.push(answer);
    }

    fn handle_folder_request(&mut self, request: FolderRequest, now: SystemTime) {
        let event = match request {
            FolderRequest::LoadRecords { peer, ids } => {
                let loaded = self.store.records(&ids, MAX_RECORDS_BYTES);
                let (records, answered) = self.check(loaded).unwrap_or((Vec::new(), ids.len()));
                let records = records.into_iter().map(Into::into).collect();
                FolderEvent::Records { peer, records, answered }
            }
            FolderRequest::Merge { peer, records } => {
                self.merge(&records, now);
                FolderEvent::Merged { peer }
            }
            FolderRequest::ListWants { round, skip } => self.list_wants(round, Urgency::Any, &skip),
            FolderRequest::CheckHoldings { round, keys, reread } => {
                let holdings = self.store_mut().holdings(&keys, reread, now);
                let holdings = self.check(holdings).unwrap_or_default();
                let all = |kind| (0..holdings.len()).filter(|&i| holdings[i] == kind).collect();
                FolderEvent::Holdings {
                    round,
                    held: all(Holding::Held),
                    // The rest of the first scan may find them.
                    wanted: if self.has_scanned() { all(Holding::Wanted) } else { Vec::new() },
                }
            }
            FolderRequest::Abandon { keys } => {
                let abandoned = self.store_mut().abandon(&keys, now);
                if let Some(count @ 1..) = self.check(abandoned) {
                    tracing::warn!("withdrew {count} file versions whose content no host has");
                }
                return;
            }
            FolderRequest::Store { round, key, bytes } => return self.receive(round, &key, &bytes),
            FolderRequest::Conclude { round } => {
                self.is_receiving = false;
                let outcome = self.spoiled.remove(&round).unwrap_or(StoreOutcome::Verified);
                FolderEvent::Stored { round, outcome }
            }
        };
        // The node must know the folder's new state before it acts on the answer.
        self.note_changes();
        self.events.push(Event::Folder(event).into());
    }

    fn list_wants(
        &mut self,
        round: u64,
        urgency: Urgency,
        skip: &BTreeSet<ChunkKey>,
    ) -> FolderEvent {
        let max_bytes =
            if urgency == Urgency::First { MAX_EXPRESS_BYTES } else { MAX_WANTED_BYTES };
        let wanted = self
            .store
            .wanted_with(urgency, MAX_WANTED_CHUNKS, max_bytes, &|key| skip.contains(key));
        let wanted = self.check(wanted).into_iter().flatten();
        FolderEvent::Wants { round, chunks: wanted.map(|(key, len)| Chunk { key, len }).collect() }
    }

    /// Applies one batch of what is ready, and retries what failed before.
    pub fn commit(&mut self, now: SystemTime) {
        let committed = self.store.commit(now);
        if committed.is_ok() && self.store.status().missing_bytes == 0 {
            self.last_error = None;
        }
        self.needs_commit = self.check(committed).unwrap_or(false);
        self.is_receiving = false;
    }

    pub fn take_events(&mut self) -> Vec<Input> {
        self.note_changes();
        std::mem::take(&mut self.events)
    }

    fn merge(&mut self, records: &[Bytes], now: SystemTime) {
        let unpacked = match records {
            [pack] => self.store.unpack_records(pack),
            _ => None,
        };
        let merged = match unpacked {
            Some(records) => self.store_mut().merge(&records, now),
            None => self.store_mut().merge(records, now),
        };
        self.check(merged);
    }

    fn receive(&mut self, round: u64, key: &ChunkKey, bytes: &[u8]) {
        self.is_receiving = true;
        let received = self.store_mut().receive(key, bytes);
        let outcome = match self.check(received) {
            Some(Received::Stored) => return self.received_bytes += bytes.len() as u64,
            // The store drops the wants of a file that it cannot write.
            Some(Received::Unwanted) if self.store.status().blocked > 0 => StoreOutcome::Unwritable,
            Some(Received::Unwanted) => return,
            Some(Received::Corrupt) => StoreOutcome::Corrupt,
            None => StoreOutcome::Unwritable,
        };
        if self.spoiled.len() >= MAX_OPEN_ROUNDS {
            self.spoiled.pop_first();
        }
        self.spoiled.entry(round).or_insert(outcome);
    }

    fn note_changes(&mut self) {
        if !self.has_scanned() {
            return;
        }
        let ((changes, pairs), status) =
            (self.store.take_changes_and_restamps(), self.store.status());
        if !pairs.is_empty() {
            self.events.push(Input::Folder(PackEvent::Restamped { pairs }));
        }
        let is_whole =
            [status.pending, status.unreadable, status.held_deletes, status.withheld] == [0; 4];
        let complete = is_whole && status.missing_bytes == 0 && self.last_error.is_none();
        let summary = FolderSummary {
            complete,
            committing: self.needs_commit && !complete && status.missing_bytes == 0,
            missing_bytes: status.missing_bytes,
            folder_bytes: status.bytes,
        };
        let (added, removed) = (changes.added, changes.removed);
        let profile = profile_of(&status);
        let has_new_profile = profile != self.last_profile;
        if has_new_profile {
            self.last_profile = profile.clone();
            self.events.push(Input::Folder(PackEvent::Profiled(profile)));
        }
        let has_new_summary = self.last_summary.replace(summary) != Some(summary);
        if has_new_summary || has_new_profile || added.len() + removed.len() > 0 {
            self.events
                .push(Event::Folder(FolderEvent::Changed { added, removed, summary }).into());
        }
    }

    fn check<T>(&mut self, result: Result<T, Error>) -> Option<T> {
        let error = match result {
            Ok(value) => return Some(value),
            Err(error) => error.to_string(),
        };
        // An error that lasts is logged from the status.
        tracing::debug!(error, "a call to the store failed");
        self.last_error = Some(error);
        None
    }
}

/// A store's reader, as the exchange needs it.
pub struct Source(pub Reader);

impl ChunkSource for Source {
    fn read(&mut self, key: &ChunkKey, offset: u32, buffer: &mut [u8]) -> Result<(), String> {
        self.0.read(key, offset, buffer).map_err(|error| error.to_string())
    }

    fn release(&mut self) {
        self.0.release();
    }
}
