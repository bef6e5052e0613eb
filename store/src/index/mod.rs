//! An ordered map of bytes: rows in memory, over a snapshot of redb.
//!
//! Reads return no errors. One that fails marks the index as broken, after which nothing is
//! saved, the folder is left alone, and every public call of the store fails.

mod backend;
mod file;
pub mod keys;
mod layers;
mod partition;

use std::fmt::Display;
use std::sync::{Arc, OnceLock, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

pub use file::IndexFile;
use layers::Layers;

use crate::Error;
use crate::model::encoding::{Decoded, Input};

const FIRST_PAGE_ROWS: usize = 4;
const MAX_PAGE_ROWS: usize = 256;
const MAX_PAGE_BYTES: usize = 1 << 20;

pub type Row = (Vec<u8>, Vec<u8>);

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
        self.trust(self.read().get(key))?
    }

    pub fn put(&self, key: Vec<u8>, value: &[u8]) {
        self.write().change(key, Some(value.into()));
    }

    pub fn remove(&self, key: Vec<u8>) {
        self.write().change(key, None);
    }

    pub fn unsaved_bytes(&self) -> usize {
        self.read().unsaved_bytes()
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
        self.trust(self.read().visit(prefix, start, |_, _| {
            found = true;
            false
        }));
        found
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
            let visited =
                self.index.read().visit(&start[..self.prefix_length], &start, |key, value| {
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
