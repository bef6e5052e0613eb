//! The paths that commits have changed, kept until they have been reported.
//!
//! A path is saved here before it is changed. So a crash can have a path reported that did not
//! change, but never loses one that did.

use std::path::PathBuf;

use crate::catalogue::Catalogue;
use crate::index::keys::{self, key};
use crate::model::path;

/// Of the paths in one report. The others come in the next.
const MAX_REPORT_BYTES: usize = 32 << 20;

#[derive(Default)]
pub(crate) struct Journal {
    pub is_kept: bool,
    /// Moves on whenever there is something new to report.
    pub changes: u64,
    /// Moves on whenever that includes a turn of the link.
    pub turns: u64,
}

impl Journal {
    pub fn keep(&mut self, catalogue: &Catalogue) {
        self.is_kept = true;
        let has_rows = |kind| catalogue.index().any(&[kind]);
        self.changes += u64::from(has_rows(keys::UNREPORTED) || has_rows(keys::REPORTING));
    }

    /// Returns whether `path` was not listed yet, so that `withdraw` may take it off again.
    pub fn announce(&self, catalogue: &Catalogue, path: &[u8]) -> bool {
        let row = key(keys::UNREPORTED, &[path]);
        let is_new = catalogue.index().get(&row).is_none();
        if is_new {
            catalogue.index().put(row, &[]);
            catalogue.checkpointer().require_save_before_commit();
        }
        is_new
    }

    pub fn withdraw(&self, catalogue: &Catalogue, path: &[u8]) {
        catalogue.index().remove(key(keys::UNREPORTED, &[path]));
    }

    /// The paths to report, those of a report that failed included.
    pub fn begin_report(&self, catalogue: &Catalogue) -> Vec<PathBuf> {
        let index = catalogue.index();
        for (row, _) in index.rows(vec![keys::UNREPORTED]) {
            index.put(key(keys::REPORTING, &[&row[1..]]), &[]);
            index.remove(row);
            catalogue.checkpointer().save_if_large();
        }
        let mut bytes = 0;
        let rows = index.rows(vec![keys::REPORTING]).take_while(|(row, _)| {
            bytes += row.len();
            bytes <= MAX_REPORT_BYTES
        });
        rows.map(|(row, _)| path::to_std(&row[1..])).collect()
    }

    pub fn end_report(&mut self, catalogue: &Catalogue, paths: &[PathBuf]) {
        for path in paths.iter().filter_map(|path| path::from_std(path)) {
            catalogue.index().remove(key(keys::REPORTING, &[&path]));
            catalogue.checkpointer().save_if_large();
        }
        self.changes += u64::from(catalogue.index().any(&[keys::REPORTING]));
        catalogue.checkpointer().try_save();
    }
}
