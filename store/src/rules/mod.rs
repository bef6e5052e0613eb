//! `.potluckignore` and its conflict copies.

mod file;
mod load;
mod pattern;
mod priority;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};

use self::file::RuleFile;
pub(crate) use self::load::{RuleLoader, are_rules_coming, awaits_other_rules};
pub use self::priority::PathPattern;
pub(crate) use self::priority::rank;
use crate::Error;
use crate::model::UnixTime;
use crate::model::path::{self, IGNORE_FILE};
use crate::model::slot::Slot;

/// What a folder's ignore files keep out of syncing. Clones are cheap.
#[derive(Clone, Default)]
pub struct IgnoreRules(Arc<RuleSet>);

#[derive(Default)]
struct RuleSet {
    /// Each is read by itself, so a `!` in one lifts nothing that another ignores.
    files: Vec<Arc<RuleFile>>,
    /// The latest directory, with a final `/`, that is neither ignored nor below one that is.
    /// Paths are mostly asked about in order, so few of their parents need matching again.
    last_synced_directory: Mutex<Vec<u8>>,
}

impl IgnoreRules {
    /// The rules in the bytes of one ignore file.
    pub fn parse(source: &[u8]) -> Result<Self, Error> {
        let file = RuleFile::parse(IGNORE_FILE, source.to_vec());
        Ok(Self::of(vec![Arc::new(file.map_err(|cause| Error::IgnoreFile { cause })?)]))
    }

    fn of(files: Vec<Arc<RuleFile>>) -> Self {
        Self(Arc::new(RuleSet { files, ..RuleSet::default() }))
    }

    /// Whether `path`, which is relative to the folder, is ignored or below an ignored directory.
    pub fn ignores(&self, path: &Path, is_directory: bool) -> bool {
        path::from_std(path).filter(|path| !path.is_empty()).is_some_and(|path| {
            self.ignores_name(&path, is_directory) || self.ignores_parent(&path)
        })
    }

    /// Whether a change at `path` can change the rules, even if that path is ignored.
    pub fn are_read_from(path: &Path) -> bool {
        path::from_std(path).is_some_and(|path| path::is_rule_file(&path))
    }

    fn ignores_name(&self, path: &[u8], is_directory: bool) -> bool {
        // Other hosts need a copy's rules, so `*.conflict-*` must not keep it from them.
        let path = if path::is_rule_file(path) { IGNORE_FILE } else { path };
        self.0.files.iter().any(|file| file.ignores(path, is_directory))
    }

    /// As in git, nothing below an ignored directory can be brought back.
    fn ignores_parent(&self, path: &[u8]) -> bool {
        if self.0.files.is_empty() {
            return false;
        }
        let mut last = self.0.last_synced_directory.lock().unwrap_or_else(PoisonError::into_inner);
        let shared = last.iter().zip(path).take_while(|(ours, theirs)| ours == theirs).count();
        for slash in (shared..path.len()).filter(|&at| path[at] == b'/') {
            if self.ignores_name(&path[..slash], true) {
                return true;
            }
            path[..=slash].clone_into(&mut last);
        }
        false
    }
}

/// The rules in force in a store.
#[derive(Default)]
pub(crate) struct Rules {
    in_force: IgnoreRules,
    /// Files whose rules still hold although they were found gone or empty, and since when.
    vanished: BTreeMap<Vec<u8>, UnixTime>,
}

impl Rules {
    pub fn in_force(&self) -> &IgnoreRules {
        &self.in_force
    }

    pub fn has_same_files(&self, other: &Self) -> bool {
        let [ours, theirs] = [self, other].map(|rules| rules.in_force.0.files.iter());
        ours.map(Arc::as_ptr).eq(theirs.map(Arc::as_ptr))
    }

    /// Whether the last part of `path` is ignored, whatever its parents are.
    pub fn ignores_name(&self, path: &[u8], is_directory: bool) -> bool {
        self.in_force.ignores_name(path, is_directory)
    }

    pub fn ignores_slot(&self, path: &[u8], slot: &Slot) -> bool {
        let contents =
            || slot.local_content().into_iter().chain(slot.target().map(|target| &target.content));
        !self.in_force.0.files.is_empty()
            && (contents().any(|content| self.ignores_name(path, content.is_directory()))
                || self.in_force.ignores_parent(path))
    }

    /// Whether `path` is a rule file that may be in the middle of being saved.
    pub fn has_just_vanished(&self, path: &[u8]) -> bool {
        self.vanished.contains_key(path)
    }

    /// What the user should know of each file.
    pub fn notices(&self) -> impl Iterator<Item = (&[u8], String)> {
        self.in_force.0.files.iter().flat_map(|file| {
            let is_copy = file.name != IGNORE_FILE;
            let holds =
                "its rules hold too. Move those that you want to .potluckignore, and remove it";
            let messages = is_copy.then(|| holds.to_owned()).into_iter().chain(file.notice());
            messages.map(|message| (&file.name[..], message))
        })
    }
}
