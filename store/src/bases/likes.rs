//! Finds, for files that are new at their paths, the files that they probably came from.
//!
//! `app-2/lib/x.py` is like `app-1/lib/x.py`, and `libfoo-1.3.so` like a deleted `libfoo-1.2.so`.
//! The index has no table of names, so this reads a number of its rows that is in proportion to
//! the bytes at stake.

use std::collections::HashMap;
use std::rc::Rc;

use crate::catalogue::Catalogue;
use crate::index::keys::{self, key};
use crate::model::content::Content;
use crate::model::encoding::Time;
use crate::model::path;
use crate::model::slot::Slot;

/// Rows that may be read in the trash, and again in the folder: these, and one for so many bytes.
const FREE_ROWS: usize = 4096;
const BYTES_PER_ROW: u64 = 256;
/// Paths are compared by up to this many of their last components.
const MAX_COMPONENTS: usize = 8;

/// The greatest is preferred. A file that is being deleted ranks as it will in the trash, so that
/// hosts choose alike however far their commits have got.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    is_deleted: bool,
    /// Zero if it is deleted.
    mtime: Time,
    path: Vec<u8>,
}

struct Candidate {
    rank: Rank,
    content: Content,
}

/// For each suffix of the new files' paths, the best file whose path ends so.
#[derive(Default)]
struct Suffixes(HashMap<Vec<u8>, Option<Rc<Candidate>>>);

/// Shortest first.
fn suffixes(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    let starts = (0..path.len()).rev().filter(|&at| at == 0 || path[at - 1] == b'/');
    starts.take(MAX_COMPONENTS).map(|start| &path[start..])
}

/// Blanks every word that has a digit, as versions, dates and hashes do.
fn without_versions(path: &[u8]) -> Vec<u8> {
    let words = path.chunk_by(|a, b| a.is_ascii_alphanumeric() == b.is_ascii_alphanumeric());
    let blank = |word| if <[u8]>::iter(word).any(u8::is_ascii_digit) { &b"#"[..] } else { word };
    words.flat_map(blank).copied().collect()
}

impl Suffixes {
    fn seek(&mut self, path: &[u8]) {
        self.0.extend(suffixes(path).map(|suffix| (suffix.to_vec(), None)));
    }

    fn seeks_name_of(&self, path: &[u8]) -> bool {
        self.0.contains_key(path::split(path).1)
    }

    fn offer(&mut self, path: &[u8], candidate: &Rc<Candidate>) {
        for suffix in suffixes(path) {
            let Some(best) = self.0.get_mut(suffix) else { return };
            if best.as_ref().is_none_or(|best| candidate.rank >= best.rank) {
                *best = Some(candidate.clone());
            }
        }
    }

    /// The file that shares the longest suffix with `path`.
    fn best(&self, path: &[u8]) -> Option<&Rc<Candidate>> {
        suffixes(path).map_while(|suffix| self.0.get(suffix)?.as_ref()).last()
    }
}

#[derive(Default)]
struct Search {
    exact: Suffixes,
    /// Only for deleted files: `f1` and `f2` side by side have nothing in common.
    versionless: Suffixes,
}

impl Search {
    fn seeks_name_of(&self, path: &[u8]) -> bool {
        let name = path::split(path).1;
        self.exact.seeks_name_of(name) || self.versionless.seeks_name_of(&without_versions(name))
    }

    fn offer(&mut self, path: &[u8], content: Content, live_mtime: Option<Time>) {
        let (is_deleted, mtime) = (live_mtime.is_none(), live_mtime.unwrap_or_default());
        let rank = Rank { is_deleted, mtime, path: path.to_vec() };
        let candidate = Rc::new(Candidate { rank, content });
        self.exact.offer(path, &candidate);
        if is_deleted {
            self.versionless.offer(&without_versions(path), &candidate);
        }
    }
}

/// The content of a like file for each of the sorted `paths` that has one.
pub(super) fn like_files<'a>(
    catalogue: &Catalogue,
    paths: &[&'a [u8]],
    wanted_bytes: u64,
) -> Vec<(&'a [u8], Content)> {
    let (Some(first), Some(last)) = (paths.first(), paths.last()) else { return Vec::new() };
    if catalogue.counts().bytes == 0 && !catalogue.index().any(&[keys::TRASH]) {
        return Vec::new();
    }
    let mut search = Search::default();
    for path in paths {
        search.exact.seek(path);
        search.versionless.seek(&without_versions(path));
    }
    let rows = FREE_ROWS + (wanted_bytes / BYTES_PER_ROW) as usize;
    search_trash(catalogue, &mut search, rows);
    let common = first.iter().zip(*last).take_while(|(a, b)| a == b).count();
    search_folder(catalogue, &mut search, path::parent(&first[..common]), rows);
    let like = |&path: &&'a [u8]| {
        let exact = search.exact.best(path);
        let best = exact.or_else(|| search.versionless.best(&without_versions(path)))?;
        Some((path, best.content.clone()))
    };
    paths.iter().filter_map(like).collect()
}

/// Reads the newest batches that `rows` allow, oldest first, so that a path's last version wins.
fn search_trash(catalogue: &Catalogue, search: &mut Search, rows: usize) {
    let from =
        |batch: u64| catalogue.index().rows_from(key(keys::TRASH, &[&batch.to_be_bytes()]), 1);
    let now = u64::try_from(catalogue.now().as_nanos()).unwrap_or(u64::MAX);
    // A batch is named by its time in nanoseconds. These ages run from a second to centuries.
    let starts = (30..64).step_by(6).map(|power| now.saturating_sub(1 << power));
    let mut oldest = now;
    for start in starts {
        oldest = start;
        if from(start).nth(rows / 2).is_some() {
            break;
        }
    }
    let surplus = from(oldest).take(4 * rows).count().saturating_sub(rows);
    for (row, value) in from(oldest).skip(surplus).take(rows) {
        let Some(path) = row.get(9..).filter(|path| search.seeks_name_of(path)) else {
            continue;
        };
        let content = catalogue.index().parse(&value, |row| Content::decode(row.byte()?, row));
        content.into_iter().for_each(|content| search.offer(path, content, None));
    }
}

/// Reads what is below `directory`, then what else is below its parent, and so on.
fn search_folder(catalogue: &Catalogue, search: &mut Search, directory: &[u8], rows: usize) {
    let mut scopes: Vec<&[u8]> = [&b""[..]].into_iter().chain(path::ancestors(directory)).collect();
    scopes.extend((!directory.is_empty()).then_some(directory));
    // The rows of a directory's descendants all start with its path. So do a few others.
    let prefixes: Vec<_> = scopes.iter().map(|scope| key(keys::SLOT, &[scope])).collect();
    let outwards = prefixes.iter().enumerate().rev().flat_map(|(depth, prefix)| {
        let inner = prefixes.get(depth + 1);
        let before = catalogue.index().rows(prefix.clone());
        let before = before.take_while(move |(row, _)| inner.is_none_or(|inner| row < inner));
        let after = inner.map(|inner| [inner, &[0xff; 4][..]].concat());
        before
            .chain(after.into_iter().flat_map(|row| catalogue.index().rows_from(row, prefix.len())))
    });
    for (row, value) in outwards.take(rows) {
        let path = keys::slot_path(&row);
        if !search.seeks_name_of(&path) {
            continue;
        }
        let slot = catalogue.index().trust(Slot::decode(&path, &value)).unwrap_or_default();
        if let Some(local) = slot.local.as_ref().filter(|local| local.entry.content.size() > 0) {
            let live_mtime = slot.target().map(|_| local.entry.mtime);
            search.offer(&path, local.entry.content.clone(), live_mtime);
        }
    }
}
