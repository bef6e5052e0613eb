//! The directories that were opened last. A path is resolved from the nearest of them, so that the
//! cost of a call does not grow with the depth of its directory.
//!
//! They are kept only within one call of the store. A directory that a user moves meanwhile is still
//! worked on, just as if the move had come a moment later.

use std::os::fd::OwnedFd;
use std::sync::Arc;

/// A commit works in the folder, the trash and the staging directory by turns.
const MAX_KEPT: usize = 8;

#[derive(Default)]
pub(super) struct OpenDirectories {
    is_keeping: bool,
    /// The one that was used last comes last.
    kept: Vec<(Vec<u8>, Arc<OwnedFd>)>,
}

/// The rest of `path`, if it is `directory` or below it.
fn below<'a>(directory: &[u8], path: &'a [u8]) -> Option<&'a [u8]> {
    let rest = path.strip_prefix(directory)?;
    if rest.is_empty() { Some(rest) } else { rest.strip_prefix(b"/") }
}

impl OpenDirectories {
    pub fn set_keeping(&mut self, is_keeping: bool) {
        self.is_keeping = is_keeping;
        self.forget_all();
    }

    /// The deepest directory at or above `path`, and the way from there.
    pub fn nearest<'a>(&mut self, path: &'a [u8]) -> Option<(Arc<OwnedFd>, &'a [u8])> {
        let above = self.kept.iter().enumerate();
        let above = above.filter_map(|(place, (kept, _))| Some((place, below(kept, path)?)));
        let (place, rest) = above.min_by_key(|(_, rest)| rest.len())?;
        self.kept[place..].rotate_left(1);
        Some((self.kept.last()?.1.clone(), rest))
    }

    pub fn keep(&mut self, path: &[u8], directory: &Arc<OwnedFd>) {
        if self.is_keeping {
            self.kept.push((path.to_vec(), directory.clone()));
            self.kept.drain(..self.kept.len().saturating_sub(MAX_KEPT));
        }
    }

    /// Call it when `path` is made, removed or renamed.
    pub fn forget(&mut self, path: &[u8]) {
        self.kept.retain(|(kept, _)| below(path, kept).is_none());
    }

    pub fn forget_all(&mut self) {
        self.kept.clear();
    }
}
