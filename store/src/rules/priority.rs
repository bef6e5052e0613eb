//! The paths that are fetched before others.

use std::str::FromStr;
use std::sync::Arc;

use super::pattern::Pattern;
use crate::Error;
use crate::model::path;

/// A pattern as in an ignore file. One that matches a directory matches all that is below it.
#[derive(Clone)]
pub struct PathPattern(Arc<Pattern>);

impl FromStr for PathPattern {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let line = text.strip_prefix('.').filter(|rest| rest.starts_with('/')).unwrap_or(text);
        match Pattern::parse(line.as_bytes()).map_err(|cause| Error::refused(cause.to_string()))? {
            Some(pattern) if !pattern.is_negated && !line.trim_matches('/').is_empty() => {
                Ok(Self(pattern.into()))
            }
            _ => Err(Error::refused(
                "write a pattern such as '*.json' or /maps/, and \\ before a leading ! or #",
            )),
        }
    }
}

impl PathPattern {
    fn matches(&self, file: &[u8]) -> bool {
        let parents = std::iter::successors(Some(file), |&below| {
            Some(path::parent(below)).filter(|parent| !parent.is_empty())
        });
        let mut candidates = parents.skip(self.0.is_for_directories.into());
        candidates
            .any(|path| self.0.matches(if self.0.is_anchored { path } else { path::split(path).1 }))
    }
}

/// The position of the first pattern that matches. All from the 256th on share a rank.
pub(crate) fn rank(patterns: &[PathPattern], file: &[u8]) -> Option<u8> {
    patterns
        .iter()
        .position(|pattern| pattern.matches(file))
        .map(|rank| rank.try_into().unwrap_or(u8::MAX))
}
