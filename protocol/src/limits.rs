//! The bounds on everything that peers can make a host allocate.

/// Hosts in one cluster.
pub const MAX_HOSTS: usize = 250;
/// Neighbours that a host reports on interfaces besides its first.
pub const MAX_FURTHER_NEIGHBOURS: usize = 100;
/// Bytes in a host's name.
pub const MAX_NAME_BYTES: usize = 64;
/// Bytes in one message on a link.
pub const MAX_FRAME_BYTES: usize = 16 << 20;
/// Bytes in one gossiped advert: 16 KiB under gossipsub's limit, which counts its read-ahead.
pub const MAX_ADVERT_BYTES: usize = 48 << 10;
/// Bytes in one coded row, header included.
pub const MAX_ROW_BYTES: usize = 80 << 10;
/// Bytes in one chunk.
pub const MAX_CHUNK_BYTES: u32 = 256 << 10;
/// Bytes of records in one answer, unless a single record is larger.
pub const MAX_RECORDS_BYTES: usize = 1 << 20;
/// Bytes of padding in one probe of the unicast rate.
pub const MAX_PROBE_BYTES: u32 = 4 << 20;

/// Chunks that one host asks of one round.
pub const MAX_WANTED_CHUNKS: usize = 16_384;
/// Bytes that one host asks of one round.
pub const MAX_WANTED_BYTES: u64 = 40 << 20;
/// Bytes that one host asks of one express round.
pub const MAX_EXPRESS_BYTES: u64 = 8 << 20;
/// Bytes that one host may have to decode in one round. It holds them in memory at worst.
pub const MAX_DECODED_BYTES: u64 = 52 << 20;
/// Chunks in one round.
pub const MAX_ROUND_CHUNKS: usize = 65_536;
/// Bytes of chunks in one round.
pub const MAX_ROUND_BYTES: u64 = 2 << 30;
/// Rows that one host sends, or generations that it solves, in one round.
pub const MAX_ROUND_ROWS: usize = 1 << 19;
/// Rounds under way in the cluster.
pub const MAX_LIVE_ROUNDS: usize = 8;
/// The smallest and largest packet.
pub const PACKET_BYTES: std::ops::RangeInclusive<u32> = 1 << 10..=64 << 10;
/// Packets that one host solves for in one generation.
pub const MAX_UNKNOWNS: usize = 1024;
/// Receivers that a host names as having rows waiting for them.
pub const MAX_BACKLOGS: usize = 16;

/// Packs in one round.
pub const MAX_PACKS: usize = 8192;
/// Bytes of chunks in one pack, and so the most that one pack decompresses to.
pub const MAX_PACK_BYTES: u64 = 8 << 20;
/// Bytes of chunks that one host packs for one round. It keeps the packs in memory.
pub const MAX_BUILT_BYTES: u64 = 64 << 20;
/// Bytes of a host's own chunks in which it looks for one round's pieces.
pub const MAX_BASE_BYTES: u64 = 64 << 20;
/// The levels of zstd that a leader may ask for. Higher ones take much more memory.
pub const PACK_LEVELS: std::ops::RangeInclusive<i32> = 1..=12;
