//! Reading the rule files, and changing the rules in force so that only a user lifts one.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::file::RuleFile;
use super::{IgnoreRules, Rules};
use crate::Error;
use crate::catalogue::Catalogue;
use crate::disk::{Access, Disk, Kind};
use crate::index::keys;
use crate::model::UnixTime;
use crate::model::path::{self, IGNORE_FILE};
use crate::model::slot::Slot;

const MAX_RULE_FILE_BYTES: u64 = 1 << 20;
const MAX_RULE_FILES: usize = 1024;
/// Editors save by emptying or renaming a file first. Its rules outlast that by this long.
const SAVE_GRACE: Duration = Duration::from_secs(1);

fn rule_slots(catalogue: &Catalogue) -> impl Iterator<Item = (Vec<u8>, Slot)> + use<> {
    catalogue.slots(keys::slot(IGNORE_FILE)).filter(|(path, _)| path::is_rule_file(path))
}

/// Whether `path` is a rule file that is to be removed while another is on its way. The user
/// may have moved its rules there, so that one has to arrive first.
pub(crate) fn awaits_other_rules(catalogue: &Catalogue, path: &[u8], slot: &Slot) -> bool {
    path::is_rule_file(path) && slot.target().is_none() && are_rules_coming(catalogue)
}

pub(crate) fn are_rules_coming(catalogue: &Catalogue) -> bool {
    rule_slots(catalogue)
        .any(|(name, slot)| slot.to_build().is_some() && catalogue.is_pending(&name, &slot))
}

pub(crate) struct RuleLoader<'a> {
    disk: &'a dyn Disk,
    catalogue: &'a mut Catalogue,
}

impl<'a> RuleLoader<'a> {
    pub fn new(disk: &'a dyn Disk, catalogue: &'a mut Catalogue) -> Self {
        Self { disk, catalogue }
    }

    /// Listing a large folder takes long, so without `lists` only known names are given.
    fn rule_file_names(&self, lists: bool) -> io::Result<BTreeSet<Vec<u8>>> {
        let mut names = BTreeSet::from([IGNORE_FILE.to_vec()]);
        names.extend(self.catalogue.rules().in_force.0.files.iter().map(|file| file.name.clone()));
        names.extend(
            rule_slots(self.catalogue)
                .filter(|(_, slot)| slot.local.is_some())
                .map(|(name, _)| name),
        );
        if lists {
            let listed = self.disk.list(b"")?.names()?;
            names.extend(listed.into_iter().filter(|name| path::is_rule_file(name)).map(Vec::from));
        }
        Ok(names)
    }

    /// Empty if there is no such file.
    fn read_rule_file(&self, name: &[u8]) -> io::Result<Vec<u8>> {
        let Some(stat) = self.disk.stat_if_present(name)? else { return Ok(Vec::new()) };
        if stat.kind != Kind::File && name != IGNORE_FILE {
            // Only a plain file has rules that a conflict could displace.
            return Ok(Vec::new());
        }
        if stat.kind != Kind::File || stat.size > MAX_RULE_FILE_BYTES {
            return Err(io::Error::other("it must be a plain file of at most 1 MiB"));
        }
        if self.catalogue.slot(name).local.is_some_and(|local| local.is_cut_short(&stat)) {
            let cause = "the disk has lost its end. Copy it from another host";
            return Err(io::Error::other(cause));
        }
        let mut source = vec![0; stat.size as usize];
        self.disk.open(name, Access::Read)?.read_at(0, &mut source)?;
        Ok(source)
    }

    /// When a file whose rules are in force was first found gone or empty, if they still hold.
    fn vanished_since(&self, name: &[u8]) -> Option<UnixTime> {
        let since =
            self.catalogue.rules().vanished.get(name).copied().unwrap_or(self.catalogue.now());
        let slot = self.catalogue.slot(name);
        let holds = match &slot.local {
            Some(local) => {
                local.entry.content.size() > 0 && self.catalogue.now().abs_diff(since) < SAVE_GRACE
            }
            // A commit took it away, and has yet to put its successor there.
            None => self.catalogue.is_pending(name, &slot),
        };
        holds.then_some(since)
    }

    fn try_read_rules(&self, names: BTreeSet<Vec<u8>>) -> Result<Rules, String> {
        let (mut files, mut vanished) = (Vec::new(), BTreeMap::new());
        for name in names {
            let named = |cause: String| match name == IGNORE_FILE {
                true => cause,
                false => format!("in its copy {}: {cause}", path::to_std(&name).display()),
            };
            let source = self.read_rule_file(&name).map_err(|error| named(error.to_string()))?;
            match self.catalogue.rules().in_force.0.files.iter().find(|file| file.name == name) {
                Some(known) if known.source == source => files.push(known.clone()),
                Some(known) if source.is_empty() => {
                    if let Some(since) = self.vanished_since(&name) {
                        files.push(known.clone());
                        vanished.insert(name, since);
                    }
                }
                None if source.is_empty() => {}
                _ => files.push(Arc::new(RuleFile::parse(&name, source).map_err(named)?)),
            }
            if files.len() > MAX_RULE_FILES {
                return Err(format!("it has over {MAX_RULE_FILES} conflict copies. Remove some"));
            }
        }
        Ok(Rules { in_force: IgnoreRules::of(files), vanished })
    }

    /// The rules that the disk calls for. With `lists`, copies that no scan has seen are found too.
    ///
    /// Rules that cannot be read stop all scans: a guess could publish what they keep private.
    pub fn read_rules(&mut self, lists: bool) -> Result<Rules, Error> {
        let names = self.rule_file_names(lists).map_err(|cause| Error::io("read", b"", cause))?;
        let rules = self.try_read_rules(names).map_err(|cause| Error::IgnoreFile { cause });
        self.catalogue.problems_mut().set_rules_error(rules.as_ref().err().map(Error::to_string));
        rules
    }

    /// Whether the rule files still say what they did when the scan began.
    pub fn rules_are_current(&self) -> bool {
        let rules = self.rule_file_names(false).ok().map(|names| self.try_read_rules(names));
        matches!(rules, Some(Ok(rules)) if self.catalogue.rules().has_same_files(&rules))
    }

    /// Puts the rules on disk in force. Returns whether they are new.
    pub fn reload_rules(&mut self, lists: bool) -> Result<bool, Error> {
        self.retire_displaced_rule_files();
        let rules = self.read_rules(lists)?;
        Ok(self.catalogue.set_rules(rules))
    }

    /// The rule files that a later scan has to look at again.
    pub fn vanished_rule_files(&self) -> Vec<Vec<u8>> {
        self.catalogue
            .rules()
            .vanished
            .keys()
            .filter(|name| self.catalogue.slot(name).local.is_some())
            .cloned()
            .collect()
    }

    /// Finishes a commit that moved a losing rule file away and then crashed. The scan would take
    /// that for a user's delete or edit, which lifts the file's rules on other hosts.
    fn retire_displaced_rule_files(&mut self) {
        for (name, slot) in rule_slots(self.catalogue) {
            let Some(local) = slot.conflict_copy(&name).and(slot.local) else { continue };
            let inode = self.disk.stat_if_present(&name).map(|found| found.map(|stat| stat.inode));
            if inode.is_ok_and(|inode| inode != Some(local.stamp.inode)) {
                self.catalogue.checkpointer().flush_before_save(Vec::new());
                self.catalogue.edit_slot(&name, |slot| {
                    slot.retire_local(&name);
                    slot.local = None;
                });
            }
        }
    }
}
