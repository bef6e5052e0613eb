//! The promises of roles and releases. They are checked after each step of a folder, and each crash.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use potluck_protocol::folder::{FolderEvent, PackEvent};
use potluck_protocol::node::{Event, Input};
use potluck_store::{MemoryDisk, Node, RecordId, Role};

/// The bytes of each file.
pub type Build = BTreeMap<String, Vec<u8>>;

#[derive(Default)]
struct Ledger {
    builds: BTreeMap<PathBuf, Build>,
    /// Hosts, each with a release that its user published or went back to.
    publishers: BTreeSet<(usize, PathBuf)>,
    /// Hosts, each with a release that its user broke while it was current.
    excused: BTreeSet<(usize, PathBuf)>,
    /// All that hosts have announced that are no mirrors.
    records: BTreeSet<RecordId>,
}

/// Clones share it.
#[derive(Clone, Default)]
pub struct Deployment(Rc<RefCell<Ledger>>);

fn directory_of(name: &str) -> PathBuf {
    Path::new("releases").join(name)
}

fn current(folder: &BTreeMap<PathBuf, Node>) -> Option<&PathBuf> {
    match folder.get(Path::new("current"))? {
        Node::Link { target } => Some(target),
        other => panic!("current is {other:?}"),
    }
}

impl Deployment {
    pub fn note_build(&self, name: &str, build: Build) {
        self.0.borrow_mut().builds.insert(directory_of(name), build);
    }

    pub fn note_publisher(&self, host: usize, name: &str) {
        self.0.borrow_mut().publishers.insert((host, directory_of(name)));
    }

    pub fn excuse_if_current(&self, host: usize, disk: &MemoryDisk, broken: &Path) {
        let release =
            current(&disk.snapshot()).filter(|release| broken.starts_with(release)).cloned();
        self.0.borrow_mut().excused.extend(release.map(|release| (host, release)));
    }

    /// `current` names a release that is there with every byte of its build.
    pub fn audit_link(&self, host: usize, disk: &MemoryDisk) {
        let (ledger, folder) = (self.0.borrow(), disk.snapshot());
        let Some(release) = current(&folder) else { return };
        if !ledger.excused.contains(&(host, release.clone())) {
            assert!(folder.contains_key(release), "h{host}'s current names nothing");
            for (path, built) in &ledger.builds[release] {
                let found = folder.get(&release.join(path));
                let is_whole = matches!(found, Some(Node::File { bytes, .. }) if bytes == built);
                assert!(is_whole, "h{host}'s current names {release:?}, which lacks {path}");
            }
        }
    }

    /// A step has changed nothing on a source but what its own user published or pruned.
    pub fn audit_source(&self, host: usize, before: &BTreeMap<PathBuf, Node>, disk: &MemoryDisk) {
        let (ledger, after) = (self.0.borrow(), disk.snapshot());
        let own =
            || ledger.publishers.iter().filter(|(by, _)| *by == host).map(|(_, release)| release);
        for path in before.keys().chain(after.keys()) {
            let is_in_order = match (before.get(path), after.get(path)) {
                (before, after) if before == after => true,
                (_, Some(Node::Link { target })) if path == "current" => {
                    own().any(|own| own == target)
                }
                (None, Some(_)) => own().any(|own| path.starts_with(own) || own.starts_with(path)),
                (Some(_), None) => own().any(|own| path.starts_with(own)),
                _ => false,
            };
            assert!(is_in_order, "the source h{host} was changed at {path:?}");
        }
    }

    /// A mirror has no record that another kind of host did not have first.
    pub fn audit_records(&self, host: usize, role: Role, input: &Input) {
        let (Input::Event(Event::Folder(FolderEvent::Changed { added, .. }))
        | Input::Folder(PackEvent::Scanned { added, .. } | PackEvent::Restored { ids: added })) =
            input
        else {
            return;
        };
        let records = &mut self.0.borrow_mut().records;
        match role {
            Role::Mirror => assert!(
                added.iter().all(|id| records.contains(id)),
                "the mirror h{host} made a record"
            ),
            _ => records.extend(added),
        }
    }
}
