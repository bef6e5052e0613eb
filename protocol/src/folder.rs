//! What the protocol asks of the folder, and what it hears back. Requests are served in order.

use std::collections::BTreeSet;

use bytes::Bytes;

use crate::HostId;
use crate::wire::{Chunk, ChunkKey, RecordId};

/// Work for the folder.
#[derive(Debug)]
#[allow(missing_docs)]
pub enum FolderRequest {
    /// Answer with [`FolderEvent::Records`], within `limits::MAX_RECORDS_BYTES`.
    LoadRecords { peer: HostId, ids: Vec<RecordId> },
    /// Answer with [`FolderEvent::Changed`] and then [`FolderEvent::Merged`].
    Merge { peer: HostId, records: Vec<Bytes> },
    /// Answer with [`FolderEvent::Wants`], within `limits::MAX_WANTED_CHUNKS` and `_BYTES`.
    ListWants { round: u64, skip: BTreeSet<ChunkKey> },
    /// Answer with [`FolderEvent::Holdings`]. With `reread`, hash each chunk before claiming it.
    CheckHoldings { round: u64, keys: Vec<ChunkKey>, reread: bool },
    /// No host holds these chunks: withdraw the versions that need them.
    Abandon { keys: Vec<ChunkKey> },
    /// Verify a decoded chunk and stage it.
    Store { round: u64, key: ChunkKey, bytes: Vec<u8> },
    /// The round has no more chunks for this host. Answer with [`FolderEvent::Stored`].
    Conclude { round: u64 },
}

/// News from the folder.
#[derive(Debug)]
#[allow(missing_docs)]
pub enum FolderEvent {
    /// The catalogue or the summary changed. The first of these ends the first scan.
    Changed {
        added: Vec<RecordId>,
        removed: Vec<RecordId>,
        summary: FolderSummary,
    },
    /// The records of the first `answered` ids, less any that are gone.
    Records {
        peer: HostId,
        records: Vec<Bytes>,
        answered: usize,
    },
    Merged {
        peer: HostId,
    },
    Wants {
        round: u64,
        chunks: Vec<Chunk>,
    },
    /// Indices into the keys that were asked about.
    Holdings {
        round: u64,
        held: Vec<usize>,
        wanted: Vec<usize>,
    },
    Stored {
        round: u64,
        outcome: StoreOutcome,
    },
}

/// Further work for the folder of a node that packs. It shares a queue with [`FolderRequest`].
#[derive(Debug)]
#[allow(missing_docs)]
#[non_exhaustive]
pub enum PackRequest {
    /// Answer with [`FolderEvent::Records`], which may hold one pack of the records in their place.
    /// [`FolderRequest::Merge`] must take such a pack. Beside each id stands whether the receiver
    /// has the record that it restamps.
    PackRecords { peer: HostId, ids: Vec<(RecordId, bool)> },
    /// Answer with [`PackEvent::Assessed`].
    Assess { round: u64, chunks: Vec<Chunk> },
    /// Other hosts wait for the first scan. Send [`PackEvent::Scanned`] as it goes on, and from then
    /// on serve the requests that only read. Until it ends, nothing is wanted and nothing merged.
    ShareScan,
    /// This mirror has merged the whole catalogue of the hosts that are no mirrors.
    TrustCatalogue,
    /// As [`FolderRequest::ListWants`], with only the chunks of the best rank that has any, within
    /// `limits::MAX_EXPRESS_BYTES`. It follows a [`FolderProfile::first_rank`].
    ListFirstWants { round: u64, skip: BTreeSet<ChunkKey> },
    /// The same, with only the chunks that have no rank, and within the usual limits.
    ListLaterWants { round: u64, skip: BTreeSet<ChunkKey> },
}

/// Further news from the folder of a node that packs. It shares a queue with [`FolderEvent`].
#[derive(Debug)]
#[allow(missing_docs)]
#[non_exhaustive]
pub enum PackEvent {
    /// The records that were stored, before the first [`FolderEvent::Changed`], which then lists
    /// only what the first scan changed.
    Restored { ids: Vec<RecordId> },
    /// What the first scan has changed so far, after [`PackRequest::ShareScan`]. It has no deletes.
    Scanned { added: Vec<RecordId>, removed: Vec<RecordId> },
    /// Records of the next [`FolderEvent::Changed`] that differ only in time or mode from those
    /// that they replace, each with that one.
    Restamped { pairs: Vec<(RecordId, RecordId)> },
    /// Whether the held chunks [compress](crate::pack::compresses); a base within
    /// `limits::MAX_BASE_BYTES`; and the wanted chunks that it serves.
    Assessed { round: u64, compresses: bool, base: Vec<Chunk>, based: Vec<ChunkKey> },
    /// It holds from the next [`FolderEvent::Changed`] on, or at once before the first.
    Profiled(FolderProfile),
}

/// Which way changes flow at a host.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// Both ways.
    #[default]
    Peer = 0,
    /// Only out.
    Source = 1,
    /// Only in.
    Mirror = 2,
}

/// What other hosts are told of a folder, besides its [`FolderSummary`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct FolderProfile {
    /// The host's role.
    pub role: Role,
    /// The name of its current release, of up to 255 bytes. Empty if it has none.
    pub release: Bytes,
    /// It has applied its whole catalogue, even if something else keeps it from being complete.
    pub has_applied: bool,
    /// It is a source, and has not taken some changes of other hosts.
    pub has_disputes: bool,
    /// The best rank, from 0, among the paths that are to be fetched first and that lack chunks.
    pub first_rank: Option<u8>,
}

/// How far the folder is from its catalogue.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FolderSummary {
    /// The folder matches the catalogue, and all of it could be read.
    pub complete: bool,
    /// Changes are being applied that need no more chunks.
    pub committing: bool,
    /// Bytes of chunks that are nowhere on this host.
    pub missing_bytes: u64,
    /// Bytes in the folder.
    pub folder_bytes: u64,
}

/// What became of a round's chunks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StoreOutcome {
    /// All were verified and staged.
    Verified,
    /// Some did not match their hashes.
    Corrupt,
    /// The disk refused some.
    Unwritable,
}
