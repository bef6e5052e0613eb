//! Lists and compares folders, independently of the store that is being demonstrated.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};

use crate::folder::STATE_FOLDER;

#[derive(Debug, PartialEq, Eq)]
pub enum Item {
    Directory { mode: u32 },
    File { mode: u32, content: blake3::Hash },
    Symlink { target: PathBuf },
}

/// Parents sort before their children.
pub type Listing = BTreeMap<PathBuf, Item>;

/// Everything under `root` that potluck syncs.
pub fn list(root: &Path) -> anyhow::Result<Listing> {
    let (mut listing, mut unvisited) = (Listing::new(), vec![PathBuf::new()]);
    while let Some(directory) = unvisited.pop() {
        let cannot_read = |path: &Path| format!("cannot read {}", root.join(path).display());
        for entry in fs::read_dir(root.join(&directory)).with_context(|| cannot_read(&directory))? {
            let path = directory.join(entry.with_context(|| cannot_read(&directory))?.file_name());
            if path.ends_with(STATE_FOLDER) {
                continue;
            }
            let item = describe(&root.join(&path)).with_context(|| cannot_read(&path))?;
            if let Some(Item::Directory { .. }) = item {
                unvisited.push(path.clone());
            }
            listing.extend(item.map(|item| (path, item)));
        }
    }
    Ok(listing)
}

fn describe(path: &Path) -> std::io::Result<Option<Item>> {
    let metadata = fs::symlink_metadata(path)?;
    let mode = metadata.permissions().mode() & 0o777;
    Ok(if metadata.is_dir() {
        Some(Item::Directory { mode })
    } else if metadata.is_symlink() {
        Some(Item::Symlink { target: fs::read_link(path)? })
    } else if metadata.is_file() {
        let content = blake3::Hasher::new().update_reader(File::open(path)?)?.finalize();
        Some(Item::File { mode, content })
    } else {
        None
    })
}

pub fn is_used(replica: &Path) -> bool {
    replica.read_dir().is_ok_and(|mut entries| entries.next().is_some())
}

pub fn check(replica: &Path, expected: &Listing) -> anyhow::Result<()> {
    let found = list(replica)?;
    let mut paths = expected.keys().chain(found.keys());
    if let Some(path) = paths.find(|path| expected.get(*path) != found.get(*path)) {
        bail!("{} differs from the original", replica.join(path).display());
    }
    Ok(())
}
