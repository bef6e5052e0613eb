//! The release that this host's link names, and those that it named a moment ago.

use std::time::Duration;

use crate::model::UnixTime;
use crate::model::release::{LINK, Release};
use crate::model::slot::{Slot, State};

/// How long a release stays whole after the link has left it, for readers that have just followed it.
const READER_GRACE: Duration = Duration::from_secs(2);
const MAX_RETIRED: usize = 64;

#[derive(Default)]
pub(crate) struct Current {
    live: Option<Release>,
    /// Each with the time at which it stopped being live.
    retired: Vec<(Release, UnixTime)>,
}

impl Current {
    pub fn live(&self) -> Option<&Release> {
        self.live.as_ref()
    }

    /// Takes in the link's slot. Returns whether that changed the live release.
    pub fn follow(&mut self, link: &Slot, now: UnixTime) -> bool {
        let local = link.local.as_ref().filter(|local| local.state != State::Missing);
        let live = local.and_then(|local| Release::linked_by(LINK, &local.entry));
        if live == self.live {
            return false;
        }
        self.retired.drain(..self.retired.len().saturating_sub(MAX_RETIRED));
        self.retired.extend(std::mem::replace(&mut self.live, live).map(|left| (left, now)));
        true
    }

    /// The releases that were live a moment ago, each with how much longer it has to stay whole.
    pub fn retiring(&self, now: UnixTime) -> impl Iterator<Item = (&Release, Duration)> {
        let left = move |since: &UnixTime| READER_GRACE.saturating_sub(now.abs_diff(*since));
        let all = self.retired.iter().map(move |(release, since)| (release, left(since)));
        all.filter(|(_, left)| !left.is_zero())
    }
}
