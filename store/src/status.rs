//! What a store tells about itself.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::fmt;
use std::path::PathBuf;

use crate::catalogue::{Catalogue, Role};
use crate::journal::Journal;
use crate::model::path;
use crate::model::slot::{Slot, State};
use crate::releases::is_current_replaced;
use crate::scan::Scanner;

/// The longest list in a status.
pub(crate) const MAX_LISTED: usize = 100;

/// The state of the folder on this host. Each list holds at most 100 items.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// Files and symlinks in the folder.
    pub files: u64,
    pub bytes: u64,
    /// The length of the distinct chunks that are wanted.
    pub missing_bytes: u64,
    pub missing_chunks: u64,
    /// The position of the earliest pattern to fetch first whose paths lack chunks.
    pub first_rank: Option<u8>,
    /// Paths where the folder and the catalogue do not agree yet.
    pub pending: u64,
    /// Pending paths that failed, or that this host cannot hold. They are retried.
    pub blocked: u64,
    /// Local paths that could not be scanned.
    pub unreadable: u64,
    /// Paths whose deletion awaits confirmation. On a mirror they are stray files.
    pub held_deletes: u64,
    /// Conflict copies in the folder.
    pub conflicts: Vec<PathBuf>,
    pub errors: Vec<Problem>,
    /// Things that were skipped, and do not keep the folder from being in sync.
    pub notices: Vec<Problem>,
    pub role: Role,
    /// The release that the link `current` names.
    pub release: Option<OsString>,
    /// Another build has been published under that name since.
    pub is_release_replaced: bool,
    /// Paths that differ from the catalogue and that the role keeps so: changes by other hosts on a
    /// source, and stray files on a mirror.
    pub withheld: u64,
    pub withheld_paths: Vec<PathBuf>,
    /// Changes here that are known and cannot be announced yet. They count as pending too.
    pub unannounced: u64,
    /// With a journal: these move on when a commit changes a path, and when it turns `current`.
    pub journaled_changes: u64,
    pub journaled_turns: u64,
}

/// A message about a path.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    /// Relative to the folder; empty if the message is about all of it.
    pub path: PathBuf,
    pub message: String,
}

impl fmt::Display for Problem {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        if !self.path.as_os_str().is_empty() {
            write!(formatter, "{}: ", self.path.display())?;
        }
        formatter.write_str(&self.message)
    }
}

/// Totals over the slots.
#[derive(Default)]
pub(crate) struct Counts {
    pub files: u64,
    pub bytes: u64,

    pub held_deletes: u64,
    pub conflicts: BTreeSet<Vec<u8>>,
    pub damaged: BTreeSet<Vec<u8>>,
}

impl Counts {
    /// Counts what `slot` has on disk, with a `sign` of 1 or -1.
    pub fn count(&mut self, path: &[u8], slot: &Slot, sign: i64) {
        let Some(local) = slot.local.as_ref().filter(|local| local.state != State::Ignored) else {
            return;
        };
        if local.state == State::Missing {
            self.held_deletes = self.held_deletes.wrapping_add_signed(sign);
        } else if !local.entry.content.is_directory() {
            self.files = self.files.wrapping_add_signed(sign);
            self.bytes = self.bytes.wrapping_add_signed(sign * local.entry.content.size() as i64);
            let lists = [
                (&mut self.conflicts, path::is_conflict_name(path)),
                (&mut self.damaged, local.damaged),
            ];
            for (list, _) in lists.into_iter().filter(|(_, belongs)| *belongs) {
                if sign < 0 {
                    list.remove(path)
                } else {
                    list.insert(path.to_vec())
                };
            }
        }
    }
}

fn problems<'a>(messages: impl Iterator<Item = (&'a [u8], &'a str)>) -> Vec<Problem> {
    let problem =
        |(path, message): (_, &str)| Problem { path: path::to_std(path), message: message.into() };
    messages.take(MAX_LISTED).map(problem).collect()
}

/// Messages by path.
#[derive(Default)]
struct Messages {
    current: BTreeMap<Vec<u8>, String>,
    /// From before the scan under way, which raises them again if they still hold.
    outdated: BTreeMap<Vec<u8>, String>,
}

impl Messages {
    fn insert(&mut self, path: &[u8], message: String) {
        self.outdated.remove(path);
        self.current.insert(path.to_vec(), message);
    }

    fn len(&self) -> usize {
        self.current.len() + self.outdated.len()
    }

    fn iter(&self) -> impl Iterator<Item = (&[u8], &str)> {
        self.current.iter().chain(&self.outdated).map(|(path, message)| (&path[..], &message[..]))
    }
}

/// What the user is told about paths that were skipped or could not be read.
#[derive(Default)]
pub(crate) struct Problems {
    unreadable: Messages,
    notices: Messages,
    rules_error: Option<String>,
    /// Notices about the host, which no scan clears.
    lasting: BTreeSet<&'static str>,
}

impl Problems {
    pub fn notice(&mut self, path: &[u8], message: String) {
        if self.notices.current.len() < MAX_LISTED || self.notices.current.contains_key(path) {
            self.notices.insert(path, message);
        }
    }

    pub fn notice_for_good(&mut self, message: &'static str) {
        self.lasting.insert(message);
    }

    pub fn note_unreadable(&mut self, path: &[u8], message: String) {
        self.unreadable.insert(path, message);
    }

    pub fn has_rules_error(&self) -> bool {
        self.rules_error.is_some()
    }

    pub fn set_rules_error(&mut self, error: Option<String>) {
        self.rules_error = error;
    }

    /// Messages about the paths that a scan covers show until `end_scan`, so that a half-done scan
    /// does not make the folder look healthy.
    pub fn begin_scan(&mut self, is_covered: impl Fn(&[u8]) -> bool) {
        for Messages { current, outdated } in [&mut self.unreadable, &mut self.notices] {
            outdated.extend(current.extract_if(.., |path, _| is_covered(path)));
        }
    }

    pub fn end_scan(&mut self) {
        self.unreadable.outdated.clear();
        self.notices.outdated.clear();
    }
}

pub(crate) fn status(catalogue: &Catalogue, scanner: &Scanner, journal: &Journal) -> Status {
    let scan_has_findings = scanner.has_findings();
    let (counts, Problems { unreadable, notices, rules_error, lasting }) =
        (catalogue.counts(), catalogue.problems());
    let broken = catalogue.index().check().err().map(|error| error.to_string());
    let save_error = catalogue.checkpointer().failure();
    let general = [&broken, &save_error, rules_error];
    let general = general.into_iter().flatten().map(|message| (&[][..], &message[..]));
    let damaged = counts.damaged.iter().filter(|path| !catalogue.queue().has_failed(path));
    let damaged =
        damaged.map(|path| (&path[..], "it is damaged, and awaits a good copy from another host"));
    let of_rules: Vec<_> = catalogue.rules().notices().collect();
    let of_rules = of_rules.iter().map(|(path, message)| (*path, &message[..]));
    // A scan saves its edits when it ends, so until then they are no sign of a failure.
    let is_unsaved = catalogue.checkpointer().has_unsaved_edits();
    let is_blocked = is_unsaved && (!scan_has_findings || save_error.is_some());
    let unannounced = catalogue.rescans().len() as u64 + u64::from(is_unsaved || scan_has_findings);
    let lasting = lasting.iter().map(|message| (&[][..], *message));
    let withheld_paths = catalogue.withheld_paths().take(MAX_LISTED);
    Status {
        files: counts.files,
        bytes: counts.bytes,
        missing_bytes: catalogue.wants().missing_bytes(),
        missing_chunks: catalogue.wants().missing_chunks(),
        first_rank: catalogue.wants().first_rank(),
        pending: catalogue.scheduler().pending() + unannounced,
        blocked: catalogue.queue().failures().len() as u64 + u64::from(is_blocked),
        unreadable: unreadable.len() as u64 + u64::from(rules_error.is_some()),
        held_deletes: counts.held_deletes + scanner.held_strays(catalogue),
        conflicts: counts
            .conflicts
            .iter()
            .take(MAX_LISTED)
            .map(|path| path::to_std(path))
            .collect(),
        errors: problems(
            general.chain(catalogue.queue().failures()).chain(unreadable.iter()).chain(damaged),
        ),
        notices: problems(lasting.chain(of_rules).chain(notices.iter())),
        role: catalogue.role(),
        release: catalogue.current().live().map(|live| path::to_std(&live.name).into()),
        is_release_replaced: is_current_replaced(catalogue),
        withheld: catalogue.withheld().paths,
        withheld_paths: withheld_paths.map(|path| path::to_std(&path)).collect(),
        unannounced,
        journaled_changes: journal.changes,
        journaled_turns: journal.turns,
    }
}
