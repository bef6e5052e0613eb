//! The catalogue's values and rules, free of I/O.

pub mod access;
pub mod content;
pub mod encoding;
pub mod entry;
pub mod metadata;
pub mod path;
pub mod release;
pub mod slot;
pub mod version;

/// The first `N` bytes of a hash.
pub fn prefix<const N: usize>(hash: &[u8; 32]) -> [u8; N] {
    std::array::from_fn(|index| hash[index])
}

/// Hashes `parts` so that neither other purposes nor any file's bytes can give the same result.
pub fn derive<const N: usize>(purpose: u8, parts: &[&[u8]]) -> [u8; N] {
    let mut key = *b"potluck store format 1 purpose _";
    key[31] = purpose;
    let mut message = Vec::with_capacity(parts.iter().map(|part| 4 + part.len()).sum());
    for part in parts {
        message.extend_from_slice(&(part.len() as u32).to_le_bytes());
        message.extend_from_slice(part);
    }
    prefix(blake3::keyed_hash(&key, &message).as_bytes())
}

/// The time since 1970, by the caller's clock.
pub type UnixTime = std::time::Duration;
