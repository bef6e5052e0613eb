//! When a half-done scan may tell what it has found.

/// Each part costs a save and a round, and parts compress apart. So one has at least this many
/// bytes or versions, and an eighth of those before it.
const MIN_BYTES: u64 = 64 << 20;
const MIN_VERSIONS: u64 = 8192;
const GROWTH: u64 = 8;

#[derive(Default)]
pub(super) struct Sharing {
    /// Bytes and versions: all that were recorded, and those that have been told.
    recorded: (u64, u64),
    shared: (u64, u64),
    /// A file has appeared that may be a renamed one. Peers would copy it if they heard of it alone.
    pub suspects_rename: bool,
}

impl Sharing {
    pub fn note_version(&mut self, bytes: u64) {
        self.recorded = (self.recorded.0.saturating_add(bytes), self.recorded.1 + 1);
    }

    /// Whether enough is new for a part, which then counts as shared.
    pub fn take_part(&mut self) -> bool {
        let is_enough =
            |all: u64, shared: u64, least: u64| all - shared >= least.max(shared / GROWTH);
        let is_due = !self.suspects_rename
            && (is_enough(self.recorded.0, self.shared.0, MIN_BYTES)
                || is_enough(self.recorded.1, self.shared.1, MIN_VERSIONS));
        if is_due {
            self.shared = self.recorded;
        }
        is_due
    }
}
