//! The rows of one kind that are in memory.

use std::borrow::Cow;
use std::collections::{BTreeMap, btree_map};

/// What a row costs in memory besides its bytes.
const ROW_OVERHEAD_BYTES: usize = 112;

/// Sorts as its bytes do. Most keys start with a hash, so `head` decides without following a pointer.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Key<'a> {
    head: u64,
    bytes: Cow<'a, [u8]>,
}

impl<'a> Key<'a> {
    fn new(bytes: impl Into<Cow<'a, [u8]>>) -> Self {
        let bytes = bytes.into();
        let head = std::array::from_fn(|index| bytes.get(index).copied().unwrap_or(0));
        Self { head: u64::from_be_bytes(head), bytes }
    }
}

struct Row {
    /// `None` removes the saved row.
    value: Option<Box<[u8]>>,
    is_saved: bool,
    may_be_in_file: bool,
}

impl Row {
    fn bytes(&self, key: &Key) -> usize {
        ROW_OVERHEAD_BYTES + key.bytes.len() + self.value.as_ref().map_or(0, |value| value.len())
    }
}

#[derive(Default)]
pub(super) struct Partition {
    rows: BTreeMap<Key<'static>, Row>,
    /// The file has rows of this kind that are not here. Otherwise it need not be read.
    pub is_partial: bool,
    pub bytes: usize,
    pub unsaved_bytes: usize,
}

impl Partition {
    pub fn partial() -> Self {
        Self { is_partial: true, ..Self::default() }
    }

    /// `None` if only the file can tell.
    pub fn get<'a>(&'a self, key: &'a [u8]) -> Option<Option<&'a [u8]>> {
        let rows: &BTreeMap<Key, Row> = &self.rows;
        let row = rows.get(&Key::new(key)).map(|row| row.value.as_deref());
        row.or((!self.is_partial).then_some(None))
    }

    pub fn rows_from<'a>(
        &'a self,
        start: &'a [u8],
    ) -> impl Iterator<Item = (&'a [u8], Option<&'a [u8]>)> {
        let rows: &BTreeMap<Key, Row> = &self.rows;
        rows.range(Key::new(start)..).map(|(key, row)| (&*key.bytes, row.value.as_deref()))
    }

    pub fn unsaved(&self) -> impl Iterator<Item = (&[u8], Option<&[u8]>)> {
        let unsaved = self.rows.iter().filter(|(_, row)| !row.is_saved);
        unsaved.map(|(key, row)| (&*key.bytes, row.value.as_deref()))
    }

    /// Keeps a copy of a row of the file.
    pub fn cache(&mut self, key: &[u8], value: &[u8]) {
        let row = Row { value: Some(value.into()), is_saved: true, may_be_in_file: true };
        let key = Key::new(key.to_vec());
        self.bytes += row.bytes(&key);
        self.rows.insert(key, row);
    }

    pub fn change(&mut self, key: Vec<u8>, value: Option<Box<[u8]>>) {
        let entry = self.rows.entry(Key::new(key));
        let mut row = Row { value, is_saved: false, may_be_in_file: self.is_partial };
        if let btree_map::Entry::Occupied(old) = &entry {
            let bytes = old.get().bytes(old.key());
            self.bytes -= bytes;
            self.unsaved_bytes -= if old.get().is_saved { 0 } else { bytes };
            row.may_be_in_file = old.get().may_be_in_file;
        }
        if row.value.is_some() || row.may_be_in_file {
            let bytes = row.bytes(entry.key());
            self.bytes += bytes;
            self.unsaved_bytes += bytes;
            entry.insert_entry(row);
        } else if let btree_map::Entry::Occupied(old) = entry {
            old.remove();
        }
    }

    /// Follows a save that wrote all of [`unsaved`](Self::unsaved).
    pub fn note_saved(&mut self) {
        self.rows.retain(|key, row| {
            (row.is_saved, row.may_be_in_file) = (true, true);
            self.bytes -= if row.value.is_none() { row.bytes(key) } else { 0 };
            row.value.is_some()
        });
        self.unsaved_bytes = 0;
    }
}
