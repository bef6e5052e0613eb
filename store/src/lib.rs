//! A synced folder: scanning, chunking, indexing and crash-safe commits.
//!
//! A [`Store`] keeps the folder's catalogue as a set of opaque records. Stores that keep passing
//! each other records, in any order, reach the same set; once they have also passed each other
//! the chunks that they want, they hold the same folder.
//!
//! ```
//! use std::time::SystemTime;
//! use potluck_store::{Options, Store};
//!
//! let (here, there) = (tempfile::tempdir()?, tempfile::tempdir()?);
//! std::fs::write(here.path().join("recipe"), "soup")?;
//! let mut sender = Store::open(here.path(), Options { seed: 1, ..Options::default() })?;
//! let mut receiver = Store::open(there.path(), Options { seed: 2, ..Options::default() })?;
//! let now = SystemTime::now();
//!
//! sender.scan(now)?;
//! let ids = sender.take_changes().added;
//! let (records, _consumed) = sender.records(&ids, 1 << 20)?;
//! receiver.merge(&records, now)?;
//!
//! let mut reader = sender.reader();
//! for (key, length) in receiver.wanted(1024, 1 << 30, &|_| false)? {
//!     let mut chunk = vec![0; length as usize];
//!     reader.read(&key, 0, &mut chunk)?;
//!     receiver.receive(&key, &chunk)?;
//! }
//! while receiver.commit(now)? {}
//! assert_eq!(std::fs::read(there.path().join("recipe"))?, b"soup");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # Driving a store
//!
//! - Scan once before the first merge. To answer peers during a long scan, use
//!   [`Store::start_scan`] and [`Store::scan_step`].
//! - Call [`Store::commit`] after merges and received chunks, and a few times a second while
//!   [`Status::pending`] is not zero: retries, unsettled files and disputed directories wait for
//!   `now` to advance. Each call that applies something costs a flush, so let chunks gather.
//! - Any call that takes `&mut self` can change the records, the wants and the holdings. A commit
//!   that makes a conflict copy adds records.
//! - A page of a long chunk list joins the set only once an entry names it. Fetch every record
//!   that a peer has and this store lacks before asking for any of them again.
//! - If every host has been asked and none holds a wanted chunk, call [`Store::abandon`].

mod assembly;
mod backoff;
mod bases;
mod catalogue;
mod checkpoint;
mod commit;
mod commit_queue;
mod disk;
mod error;
mod folder;
mod holders;
mod index;
mod journal;
mod layout;
mod model;
mod pages;
mod preview;
mod reader;
mod record_pack;
mod releases;
mod rescans;
mod rules;
mod scan;
mod scheduler;
mod scrub;
mod staging;
mod status;
mod store;
#[cfg(test)]
mod tests;
mod text;
mod trash;
mod unlock;
mod verify;
mod wants;

pub use assembly::Received;
pub use bases::Base;
pub use catalogue::{Changes, Role};
#[cfg(feature = "simulation")]
pub use disk::memory::{MemoryDisk, Node, Operation};
pub use error::{Error, OpenError};
pub use holders::Holding;
pub use preview::{Effect, Planned};
pub use reader::Reader;
pub use releases::Published;
pub use rules::{IgnoreRules, PathPattern};
pub use scan::ScanObserver;
pub use scrub::ScrubReport;
pub use status::{Problem, Status};
pub use store::{Options, Store};
pub use text::{NotText, decode_text};
pub use trash::Trashed;

/// The first bytes of a record's BLAKE3 hash.
pub type RecordId = [u8; 16];
/// The first bytes of a chunk's BLAKE3 hash. Files are verified against all 32.
pub type ChunkKey = [u8; 16];

/// No chunk is longer.
pub const MAX_CHUNK_BYTES: usize = 256 * 1024;
/// No record is longer.
pub const MAX_RECORD_BYTES: usize = 1024 * 1024;
/// The version of the state folder and of the records.
pub const FORMAT_VERSION: u32 = 1;

/// The id of a record.
pub fn record_id(record: &[u8]) -> RecordId {
    model::entry::record_id(record)
}

/// The key of a chunk.
pub fn chunk_key(chunk: &[u8]) -> ChunkKey {
    model::content::Span::of_chunk(chunk).key()
}
pub use wants::Urgency;
