//! The changes to the set of records that have not been announced yet.

use std::collections::{BTreeMap, btree_map};

use crate::RecordId;

/// How the set of records has changed, each list in order.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Changes {
    pub added: Vec<RecordId>,
    pub removed: Vec<RecordId>,
}

/// Restamps beyond this many in one change are not noted, and go to peers as whole records.
const MAX_RESTAMPS: usize = 1 << 18;

#[derive(Default)]
pub(crate) struct ChangeLog {
    /// True for an added record. A change that undoes another leaves nothing. The ids are
    /// big-endian numbers, which compare faster than bytes.
    is_added: BTreeMap<u128, bool>,
    /// For an added record, the announced one from which it differs only in time or mode.
    restamps: BTreeMap<RecordId, RecordId>,
}

impl ChangeLog {
    pub fn add(&mut self, id: RecordId) {
        self.note(id, true);
    }

    pub fn remove(&mut self, id: RecordId) {
        self.note(id, false);
    }

    /// Call before `old` is removed.
    pub fn restamp(&mut self, id: RecordId, old: RecordId) {
        let is_announced = self.is_added.get(&u128::from_be_bytes(old)) != Some(&true);
        let announced = if is_announced { Some(old) } else { self.restamps.remove(&old) };
        if self.restamps.len() < MAX_RESTAMPS {
            self.restamps.extend(announced.map(|announced| (id, announced)));
        }
    }

    /// Empties the log. The pairs are restamps, each with the record that it replaces.
    pub fn take(&mut self) -> (Changes, Vec<(RecordId, RecordId)>) {
        let mut changes = Changes::default();
        let Self { is_added, restamps } = std::mem::take(self);
        for (id, added) in is_added {
            if added { &mut changes.added } else { &mut changes.removed }.push(id.to_be_bytes());
        }
        (changes, restamps.into_iter().collect())
    }

    fn note(&mut self, id: RecordId, added: bool) {
        match self.is_added.entry(u128::from_be_bytes(id)) {
            btree_map::Entry::Occupied(earlier) if *earlier.get() != added => {
                earlier.remove();
            }
            entry => {
                entry.or_insert(added);
            }
        }
    }
}
