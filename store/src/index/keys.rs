//! The keys of the index. Each kind of row has its own first byte.

use crate::model::path;

/// Parent, 0, name: a slot.
pub const SLOT: u8 = b'e';
/// Record id: the entry's path.
pub const RECORD: u8 = b'i';
/// Record id: a page.
pub const PAGE: u8 = b'p';
/// Record id: how many entries, and how many files on this disk, name the page.
pub const PAGE_USES: u8 = b'r';
/// Chunk key, content id: the chunk's offset and length in that content.
pub const CHUNK: u8 = b'c';
/// Content id, place: the stamp of a file with that content, and whether it is damaged.
pub const HOLDER: u8 = b'h';
/// Content id, chunk key: the chunk is bad in the damaged holders of that content.
pub const DAMAGE: u8 = b'd';
/// Batch, path: the content of a file in the trash.
pub const TRASH: u8 = b't';
/// Path: the mode to give back to a directory that was made writable.
pub const UNLOCKED: u8 = b'u';
/// Path: the group that the file was left with, because its own could not be kept.
pub const WRONG_GROUP: u8 = b'g';
/// Alone: the host's role, unless it is a peer.
pub const ROLE: u8 = b'o';
/// Path: the id of the content that a source or mirror was asked to put there, or nothing.
pub const REQUESTED: u8 = b'q';
/// Path: a commit has changed it, and that has not been reported.
pub const UNREPORTED: u8 = b'j';
/// Path: its change is being reported, or the report failed.
pub const REPORTING: u8 = b'k';

/// Path, 0, offset: a chunk that the file lacks.
pub const QUEUE: u8 = b'Q';
/// Rank, path: it lacks chunks, and is to be fetched first.
pub const FIRST: u8 = b'P';
/// Chunk key, path: the stage and offset that await the chunk.
pub const WANT: u8 = b'W';
/// Chunk key, stage: the offset and length of a chunk in a staged file.
pub const STAGED: u8 = b'S';
/// Stage, offset: the key of the chunk there.
pub const FILLED: u8 = b'F';
/// Path: it differs from the catalogue, and the host's role keeps it so.
pub const WITHHELD: u8 = b'H';
/// These rows are saved only to bound memory, and are rebuilt at each start.
pub const SCRATCH: [u8; 6] = [QUEUE, FIRST, WANT, STAGED, FILLED, WITHHELD];

pub fn key(kind: u8, parts: &[&[u8]]) -> Vec<u8> {
    let mut key = Vec::with_capacity(1 + parts.iter().map(|part| part.len()).sum::<usize>());
    key.push(kind);
    parts.iter().for_each(|part| key.extend_from_slice(part));
    key
}

/// Keeps a directory's children together, in the order of their names.
pub fn slot(path: &[u8]) -> Vec<u8> {
    let (parent, name) = path::split(path);
    key(SLOT, &[parent, &[0], name])
}

pub fn slot_path(key: &[u8]) -> Vec<u8> {
    match &key[1..] {
        [0, name @ ..] => name.to_vec(),
        nested => nested.iter().map(|&byte| if byte == 0 { b'/' } else { byte }).collect(),
    }
}
