//! Rows in memory over a snapshot of the file, and which of them stay in memory.
//!
//! Each kind of row is kept whole while it is small, so that a small folder never reads its file and
//! a large one does not search it for kinds that it hardly has. Scratch rows are saved only when
//! they outgrow their share of memory.

use redb::{ReadOnlyTable, ReadableTable, StorageError};

use super::keys::{RECORD, SCRATCH};
use super::partition::Partition;

/// The most that one kind of row keeps in memory once it is saved.
const MAX_CACHED_BYTES: usize = 3 << 20;
const MAX_SCRATCH_BYTES: usize = 20 << 20;

pub(super) type Table = ReadOnlyTable<&'static [u8], &'static [u8]>;

pub(super) struct Layers {
    /// By the first byte of their keys.
    partitions: Vec<Partition>,
    /// Of the scratch rows that no save has to write yet, and of all other unsaved rows.
    scratch_bytes: usize,
    unsaved_bytes: usize,
    saved: Option<Table>,
}

impl Default for Layers {
    fn default() -> Self {
        let partitions = (0..=u8::MAX).map(|_| Partition::default()).collect();
        Self { partitions, scratch_bytes: 0, unsaved_bytes: 0, saved: None }
    }
}

fn kind_of(key: &[u8]) -> u8 {
    key.first().copied().unwrap_or(0)
}

/// Records are read once for each neighbour at most, and scratch rows in the file are of no use.
fn may_cache(kind: u8, partition: &Partition) -> bool {
    partition.bytes <= MAX_CACHED_BYTES && kind != RECORD && !SCRATCH.contains(&kind)
}

fn is_scratch(kind: u8, partition: &Partition) -> bool {
    SCRATCH.contains(&kind) && !partition.is_partial
}

impl Layers {
    pub fn load(table: Table) -> Result<Self, StorageError> {
        let (mut layers, mut start) = (Self::default(), Some(Vec::new()));
        while let Some(from) = start.take() {
            for row in table.range(&from[..]..)? {
                let (key, value) = row?;
                let kind = kind_of(key.value());
                let partition = &mut layers.partitions[usize::from(kind)];
                partition.cache(key.value(), value.value());
                if !may_cache(kind, partition) {
                    *partition = Partition::partial();
                    start = kind.checked_add(1).map(|next| vec![next]);
                    break;
                }
            }
        }
        Ok(Self { saved: Some(table), ..layers })
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, StorageError> {
        match (self.partitions[usize::from(kind_of(key))].get(key), &self.saved) {
            (None, Some(table)) => Ok(table.get(key)?.map(|row| row.value().to_vec())),
            (value, _) => Ok(value.flatten().map(Vec::from)),
        }
    }

    pub fn change(&mut self, key: Vec<u8>, value: Option<Box<[u8]>>) {
        let kind = kind_of(&key);
        let partition = &mut self.partitions[usize::from(kind)];
        let total = match is_scratch(kind, partition) {
            true => &mut self.scratch_bytes,
            false => &mut self.unsaved_bytes,
        };
        *total -= partition.unsaved_bytes;
        partition.change(key, value);
        *total += partition.unsaved_bytes;
    }

    /// What the next save would write.
    pub fn unsaved_bytes(&self) -> usize {
        self.unsaved_bytes + if self.spills() { self.scratch_bytes } else { 0 }
    }

    /// The rows that the next save has to write. `None` removes one.
    pub fn unsaved(&self) -> impl Iterator<Item = (&[u8], Option<&[u8]>)> {
        self.due_kinds().flat_map(|kind| self.partitions[usize::from(kind)].unsaved())
    }

    /// Follows a save of [`unsaved`](Self::unsaved), which gave `table`.
    pub fn note_saved(&mut self, table: Table) -> Result<(), StorageError> {
        for kind in Vec::from_iter(self.due_kinds()) {
            let partition = &mut self.partitions[usize::from(kind)];
            if !partition.is_partial && may_cache(kind, partition) {
                partition.note_saved();
            } else {
                let start: &[u8] = if kind == 0 { &[] } else { &[kind] };
                let first = table.range(start..)?.next().transpose()?;
                let has_rows = first.is_some_and(|(key, _)| kind_of(key.value()) == kind);
                *partition = if has_rows { Partition::partial() } else { Partition::default() };
            }
        }
        self.scratch_bytes = if self.spills() { 0 } else { self.scratch_bytes };
        (self.unsaved_bytes, self.saved) = (0, Some(table));
        Ok(())
    }

    /// Shows the rows that start with `prefix`, from `start` on, for as long as more are wanted.
    pub fn visit(
        &self,
        prefix: &[u8],
        start: &[u8],
        mut wants_more: impl FnMut(&[u8], &[u8]) -> bool,
    ) -> Result<(), StorageError> {
        let last = prefix.first().copied().unwrap_or(u8::MAX);
        for kind in kind_of(start)..=last {
            let start = if kind == kind_of(start) { start } else { &[kind] };
            let is_within = |key: &[u8]| kind_of(key) == kind && key.starts_with(prefix);
            if !self.visit_kind(start, is_within, &mut wants_more)? {
                break;
            }
        }
        Ok(())
    }

    /// Returns whether more rows are wanted.
    fn visit_kind(
        &self,
        start: &[u8],
        is_within: impl Fn(&[u8]) -> bool,
        mut wants_more: impl FnMut(&[u8], &[u8]) -> bool,
    ) -> Result<bool, StorageError> {
        let partition = &self.partitions[usize::from(kind_of(start))];
        let mut newer = partition.rows_from(start).take_while(|(key, _)| is_within(key)).peekable();
        if let Some(table) = self.saved.as_ref().filter(|_| partition.is_partial) {
            for row in table.range(start..)? {
                let (key, value) = row?;
                let key = key.value();
                if !is_within(key) {
                    break;
                }
                let mut is_replaced = false;
                while let Some((changed, value)) = newer.next_if(|(changed, _)| *changed <= key) {
                    is_replaced = changed == key;
                    if value.is_some_and(|value| !wants_more(changed, value)) {
                        return Ok(false);
                    }
                }
                if !is_replaced && !wants_more(key, value.value()) {
                    return Ok(false);
                }
            }
        }
        Ok(newer.all(|(key, value)| value.is_none_or(|value| wants_more(key, value))))
    }

    fn spills(&self) -> bool {
        self.scratch_bytes > MAX_SCRATCH_BYTES
    }

    fn due_kinds(&self) -> impl Iterator<Item = u8> {
        let is_due = |&(kind, partition): &(u8, &Partition)| {
            partition.unsaved_bytes > 0 && (self.spills() || !is_scratch(kind, partition))
        };
        (0..=u8::MAX).zip(&self.partitions).filter(is_due).map(|(kind, _)| kind)
    }
}
