//! `.potluckignore`.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;

use ignore::gitignore::{Gitignore, GitignoreBuilder};

use crate::disk::{Access, Kind};
use crate::index::keys;
use crate::model::path;
use crate::model::slot::Slot;
use crate::{Error, Store, decode_text};

pub(crate) const IGNORE_FILE: &[u8] = b".potluckignore";
const MAX_IGNORE_FILE_BYTES: u64 = 1 << 20;

#[derive(Default)]
pub(crate) struct Rules {
    source: Vec<u8>,
    matcher: Option<Gitignore>,
}

impl Rules {
    fn parse(source: Vec<u8>) -> Result<Self, String> {
        let text = decode_text(&source).map_err(|error| error.to_string())?;
        let mut builder = GitignoreBuilder::new(".");
        for (number, line) in (1..).zip(text.replace("\r\n", "\n").split(['\n', '\r'])) {
            builder.add_line(None, line).map_err(|error| format!("line {number}: {error}"))?;
        }
        let matcher = builder.build().map_err(|error| error.to_string())?;
        Ok(Self { source, matcher: Some(matcher).filter(|matcher| !matcher.is_empty()) })
    }

    /// Whether the last part of `path` is ignored, whatever its parents are.
    pub fn ignores_name(&self, path: &[u8], is_directory: bool) -> bool {
        let matched = |matcher: &Gitignore| {
            matcher.matched(OsStr::from_bytes(path), is_directory).is_ignore()
        };
        self.matcher.as_ref().is_some_and(matched)
    }

    /// As in git, nothing below an ignored directory can be brought back.
    pub fn ignores_parent(&self, path: &[u8]) -> bool {
        self.matcher.is_some()
            && path::ancestors(path).any(|parent| self.ignores_name(parent, true))
    }

    pub fn ignores_slot(&self, path: &[u8], slot: &Slot) -> bool {
        let contents =
            || slot.local_content().into_iter().chain(slot.target().map(|target| &target.content));
        self.matcher.is_some()
            && (contents().any(|content| self.ignores_name(path, content.is_directory()))
                || self.ignores_parent(path))
    }
}

impl Store {
    fn read_ignore_file(&self) -> io::Result<Vec<u8>> {
        let Some(stat) = self.disk.stat_if_present(IGNORE_FILE)? else { return Ok(Vec::new()) };
        if stat.kind != Kind::File || stat.size > MAX_IGNORE_FILE_BYTES {
            return Err(io::Error::other("it must be a plain file of at most 1 MiB"));
        }
        let mut source = vec![0; stat.size as usize];
        self.disk.open(IGNORE_FILE, Access::Read)?.read_at(0, &mut source)?;
        Ok(source)
    }

    /// The rules on disk, if they differ from those in force.
    ///
    /// Rules that cannot be read stop all scans: a guess could publish what they keep private.
    pub(crate) fn read_rules(&mut self) -> Result<Option<Rules>, Error> {
        let source = self.read_ignore_file().map_err(|error| error.to_string());
        let rules = source.and_then(|source| {
            (source != self.rules.source).then(|| Rules::parse(source)).transpose()
        });
        let rules = rules.map_err(|cause| Error::IgnoreFile { cause });
        self.tally.rules_error = rules.as_ref().err().map(Error::to_string);
        rules
    }

    /// Puts the rules on disk in force. Returns whether they are new.
    pub(crate) fn reload_rules(&mut self) -> Result<bool, Error> {
        let Some(rules) = self.read_rules()? else { return Ok(false) };
        for (path, slot) in self.slots(vec![keys::SLOT]) {
            self.set_aside(&path, &slot);
        }
        self.rules = rules;
        for (path, slot) in self.slots(vec![keys::SLOT]) {
            self.take_up(&path, slot);
        }
        Ok(true)
    }
}
