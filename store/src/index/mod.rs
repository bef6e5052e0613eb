//! An ordered map of bytes: recent changes in memory, over a snapshot of redb.
//!
//! Reads return no errors. One that fails marks the index as broken, after which nothing is
//! saved, the folder is left alone, and every public call of the store fails.

mod backend;
mod file;
pub mod keys;

use std::collections::BTreeMap;
use std::fmt::Display;
use std::ops::Bound;
use std::sync::{Arc, OnceLock, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

pub use file::IndexFile;
use redb::{ReadOnlyTable, ReadableTable, StorageError};

use crate::Error;
use crate::model::encoding::{Decoded, Input};

/// What a change costs in memory besides its bytes.
const CHANGE_OVERHEAD_BYTES: usize = 96;
const FIRST_PAGE_ROWS: usize = 4;
const MAX_PAGE_ROWS: usize = 256;
const MAX_PAGE_BYTES: usize = 1 << 20;

type Table = ReadOnlyTable<&'static [u8], &'static [u8]>;
pub type Row = (Vec<u8>, Vec<u8>);

#[derive(Default)]
struct Layers {
    /// `None` removes the saved row.
    changes: BTreeMap<Box<[u8]>, Option<Box<[u8]>>>,
    unsaved_bytes: usize,
    saved: Option<Table>,
}

#[derive(Default)]
struct Shared {
    layers: RwLock<Layers>,
    fault: OnceLock<String>,
}

/// A handle; clones see the same map.
#[derive(Clone, Default)]
pub struct Index(Arc<Shared>);

impl Index {
    fn read(&self) -> RwLockReadGuard<'_, Layers> {
        self.0.layers.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn write(&self) -> RwLockWriteGuard<'_, Layers> {
        self.0.layers.write().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn check(&self) -> Result<(), Error> {
        self.0.fault.get().map_or(Ok(()), |cause| Err(Error::Index { cause: cause.clone() }))
    }

    /// Unwraps something read from the index, or marks the index as broken.
    pub fn trust<T>(&self, read: Result<T, impl Display>) -> Option<T> {
        read.map_err(|cause| self.0.fault.get_or_init(|| cause.to_string())).ok()
    }

    pub fn parse<T>(
        &self,
        bytes: &[u8],
        decode: impl FnOnce(&mut Input) -> Decoded<T>,
    ) -> Option<T> {
        self.trust(decode(&mut Input(bytes)))
    }

    pub fn get(&self, key: &[u8]) -> Option<Vec<u8>> {
        let layers = self.read();
        match layers.changes.get(key) {
            Some(change) => change.as_deref().map(Vec::from),
            None => self.trust(layers.saved.as_ref()?.get(key))?.map(|row| row.value().to_vec()),
        }
    }

    pub fn put(&self, key: Vec<u8>, value: &[u8]) {
        self.change(key, Some(value.into()));
    }

    pub fn remove(&self, key: Vec<u8>) {
        self.change(key, None);
    }

    fn change(&self, key: Vec<u8>, value: Option<Box<[u8]>>) {
        let size = |value: &Option<Box<[u8]>>| value.as_ref().map_or(0, |value| value.len());
        let mut layers = self.write();
        let key_bytes = key.len() + CHANGE_OVERHEAD_BYTES;
        layers.unsaved_bytes += size(&value);
        match layers.changes.insert(key.into(), value) {
            Some(replaced) => layers.unsaved_bytes -= size(&replaced),
            None => layers.unsaved_bytes += key_bytes,
        }
    }

    pub fn unsaved_bytes(&self) -> usize {
        self.read().unsaved_bytes
    }

    /// The rows whose keys start with `prefix`, in order. They are read a page ahead, so changes
    /// made meanwhile may not show.
    pub fn rows(&self, prefix: Vec<u8>) -> Rows {
        self.rows_from(prefix.clone(), prefix.len())
    }

    /// Like `rows`, from `start` on, for the prefix that is its first `prefix_length` bytes.
    pub fn rows_from(&self, start: Vec<u8>, prefix_length: usize) -> Rows {
        let page = Vec::new().into_iter();
        Rows { index: self.clone(), next: Some(start), prefix_length, page, limit: FIRST_PAGE_ROWS }
    }

    pub fn any(&self, prefix: &[u8]) -> bool {
        self.any_from(prefix, prefix)
    }

    pub fn any_from(&self, prefix: &[u8], start: &[u8]) -> bool {
        let mut found = false;
        self.trust(self.visit(prefix, start, |_, _| {
            found = true;
            false
        }));
        found
    }

    fn visit(
        &self,
        prefix: &[u8],
        start: &[u8],
        mut wants_more: impl FnMut(&[u8], &[u8]) -> bool,
    ) -> Result<(), StorageError> {
        let layers = self.read();
        let changes = layers.changes.range::<[u8], _>((Bound::Included(start), Bound::Unbounded));
        let mut changes = changes.take_while(|(key, _)| key.starts_with(prefix)).peekable();
        if let Some(table) = &layers.saved {
            for row in table.range(start..)? {
                let (key, value) = row?;
                let key = key.value();
                if !key.starts_with(prefix) {
                    break;
                }
                let mut replaced = false;
                while let Some((changed, value)) =
                    changes.next_if(|(changed, _)| ***changed <= *key)
                {
                    replaced = **changed == *key;
                    if value.as_ref().is_some_and(|value| !wants_more(changed, value)) {
                        return Ok(());
                    }
                }
                if !replaced && !wants_more(key, value.value()) {
                    return Ok(());
                }
            }
        }
        changes.all(|(key, value)| value.as_ref().is_none_or(|value| wants_more(key, value)));
        Ok(())
    }
}

pub struct Rows {
    index: Index,
    next: Option<Vec<u8>>,
    prefix_length: usize,
    page: std::vec::IntoIter<Row>,
    limit: usize,
}

impl Iterator for Rows {
    type Item = Row;

    fn next(&mut self) -> Option<Row> {
        if self.page.len() == 0 {
            let start = self.next.take()?;
            let (mut page, mut bytes) = (Vec::new(), 0);
            let visited = self.index.visit(&start[..self.prefix_length], &start, |key, value| {
                page.push((key.to_vec(), value.to_vec()));
                bytes += value.len();
                if page.len() == self.limit || bytes >= MAX_PAGE_BYTES {
                    self.next = Some([key, &[0]].concat());
                }
                self.next.is_none()
            });
            self.index.trust(visited)?;
            self.page = page.into_iter();
            self.limit = (self.limit * 4).min(MAX_PAGE_ROWS);
        }
        self.page.next()
    }
}
