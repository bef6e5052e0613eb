//! Turns a stream of file events into a few scans.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::{Duration, Instant};

const QUIET: Duration = Duration::from_millis(80);
/// The longest that a steady trickle of changes delays a scan.
const TRICKLE: Duration = Duration::from_secs(5);
/// The same for a flood. A mass delete must be seen whole to be recognised as one.
const FLOOD: Duration = Duration::from_secs(60);
/// Beyond this many paths, the whole folder is scanned instead.
const MAX_PATHS: usize = 20_000;

#[derive(Debug, PartialEq, Eq)]
pub enum Scan {
    Paths(Vec<PathBuf>),
    Everything,
}

#[derive(Clone, Copy)]
struct Burst {
    first: Instant,
    last: Instant,
}

impl Burst {
    fn extend(burst: Option<Self>, now: Instant) -> Self {
        Self { first: burst.map_or(now, |burst| burst.first), last: now }
    }

    fn due(self, longest: Duration) -> Instant {
        (self.last + QUIET).min(self.first + longest)
    }
}

#[derive(Default)]
pub struct Debouncer {
    paths: BTreeMap<PathBuf, Burst>,
    /// The arrival of new paths. One busy file does not prolong it.
    batch: Option<Burst>,
    has_overflowed: bool,
}

impl Debouncer {
    pub fn note(&mut self, now: Instant, path: PathBuf) {
        if self.has_overflowed || self.paths.len() >= MAX_PATHS {
            return self.note_overflow(now);
        }
        let known = self.paths.get(&path).copied();
        self.paths.insert(path, Burst::extend(known, now));
        if known.is_none() {
            self.batch = Some(Burst::extend(self.batch, now));
        }
    }

    /// Events were lost, so any path may have changed.
    pub fn note_overflow(&mut self, now: Instant) {
        self.paths.clear();
        (self.has_overflowed, self.batch) = (true, Some(Burst::extend(self.batch, now)));
    }

    pub fn is_idle(&self) -> bool {
        self.paths.is_empty() && !self.has_overflowed
    }

    pub fn deadline(&self) -> Option<Instant> {
        match self.batch {
            Some(batch) => Some(batch.due(if self.has_overflowed { FLOOD } else { TRICKLE })),
            None => self.paths.values().map(|burst| burst.due(TRICKLE)).min(),
        }
    }

    /// The scan that is due. Files that are still being written wait for the next.
    pub fn take(&mut self, now: Instant) -> Option<Scan> {
        self.deadline().filter(|&deadline| now >= deadline)?;
        self.batch = None;
        if std::mem::take(&mut self.has_overflowed) {
            return Some(Scan::Everything);
        }
        let settled = self.paths.extract_if(.., |_, burst| now >= burst.due(TRICKLE));
        let paths: Vec<PathBuf> = settled.map(|(path, _)| path).collect();
        (!paths.is_empty()).then_some(Scan::Paths(paths))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_being_written_delays_only_itself_and_not_forever() {
        let (mut debouncer, start) = (Debouncer::default(), Instant::now());
        debouncer.note(start, "small".into());
        let scans = (0..=500).filter_map(|step| {
            let now = start + Duration::from_millis(10 * step);
            debouncer.note(now, "log".into());
            Some((step, debouncer.take(now)?))
        });
        let only = |name: &str| Scan::Paths(vec![name.into()]);
        assert_eq!(scans.collect::<Vec<_>>(), [(8, only("small")), (500, only("log"))]);
    }

    #[test]
    fn a_flood_or_lost_events_lead_to_one_whole_scan_when_quiet_returns() {
        let (mut debouncer, mut now) = (Debouncer::default(), Instant::now());
        for file in 0..5 * MAX_PATHS {
            now += Duration::from_micros(100);
            debouncer.note(now, file.to_string().into());
            assert_eq!(debouncer.take(now), None);
        }
        assert_eq!(debouncer.take(now + QUIET), Some(Scan::Everything));
        assert_eq!(debouncer.deadline(), None);
        debouncer.note_overflow(now);
        assert_eq!(debouncer.take(now + QUIET), Some(Scan::Everything));
    }
}
