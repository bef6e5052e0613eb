//! The names in the state folder.

pub const STATE: &[u8] = b".potluck";
/// Holds the format's version. It is also the lock, and the sign that the folder is still there.
pub const FORMAT: &[u8] = b".potluck/format";
pub const INDEX: &[u8] = b".potluck/index";
pub const NEW_INDEX: &[u8] = b".potluck/index.new";
pub const GITIGNORE: &[u8] = b".potluck/.gitignore";
/// Builds that are about to be published.
pub const DRAFTS: &[u8] = b".potluck/drafts";
pub const STAGING: &[u8] = b".potluck/staging";
pub const TRASH: &[u8] = b".potluck/trash";

/// Names the staged file for one content at one path.
pub type StageId = [u8; 16];
/// Names the trash of one commit: its time, in nanoseconds since 1970.
pub type Batch = u64;

pub fn stage_path(stage: &StageId) -> Vec<u8> {
    [STAGING, format!("/{:032x}", u128::from_be_bytes(*stage)).as_bytes()].concat()
}

pub fn parse_stage(name: &[u8]) -> Option<StageId> {
    u128::from_str_radix(str::from_utf8(name).ok()?, 16).ok().map(u128::to_be_bytes)
}

pub fn batch_path(batch: Batch) -> Vec<u8> {
    [TRASH, format!("/{batch}").as_bytes()].concat()
}

pub fn parse_batch(name: &[u8]) -> Option<Batch> {
    str::from_utf8(name).ok()?.parse().ok()
}

pub fn trash_path(batch: Batch, path: &[u8]) -> Vec<u8> {
    if path.is_empty() { batch_path(batch) } else { [&batch_path(batch)[..], b"/", path].concat() }
}

pub fn draft_path(draft: u64) -> Vec<u8> {
    [DRAFTS, format!("/{draft}").as_bytes()].concat()
}
