//! Notices changes in the folder, by events where the system gives them and by rescans always.

mod debounce;

use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant, SystemTime};

use notify::event::{ModifyKind, RenameMode};
use notify::{
    ErrorKind, EventKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher as _,
};
use potluck_store::{Error, Store};
use tokio::sync::Notify;

use self::debounce::{Debouncer, Scan};
use crate::folder::{Folder, STATE_FOLDER, expire_trash};

/// The rescan interval once events cannot be trusted.
const BLIND_RESCAN: Duration = Duration::from_secs(10);
/// The same after a change to a file with several names.
const HARD_LINK_RESCAN: Duration = Duration::from_secs(1);
/// Rescans take at most one part in this many of the time, however large the folder.
const RESCAN_SHARE: u32 = 20;
/// With more directories than this that cannot be watched, the whole folder is rescanned instead.
const MAX_FORBIDDEN: usize = 256;

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    wake: Notify,
}

#[derive(Default)]
struct State {
    debouncer: Debouncer,
    is_blind: bool,
    /// Directories that this user may not watch, such as `lost+found`. They alone are polled.
    forbidden: BTreeSet<PathBuf>,
    next_poll: Option<Instant>,
}

impl State {
    /// Returns false if polling the paths of `error` would not make up for it.
    fn forbid(&mut self, now: Instant, root: &Path, error: &notify::Error) -> bool {
        let is_denied =
            |error: &std::io::Error| error.kind() == std::io::ErrorKind::PermissionDenied;
        let (ErrorKind::Io(cause), [path]) = (&error.kind, &error.paths[..]) else { return false };
        let Ok(path) = path.strip_prefix(root) else { return false };
        if !is_denied(cause) || self.forbidden.len() >= MAX_FORBIDDEN {
            return false;
        }
        if !path.starts_with(STATE_FOLDER) {
            self.forbidden.insert(path.into());
            self.next_poll.get_or_insert(now + BLIND_RESCAN);
        }
        true
    }

    fn poll_if_due(&mut self, now: Instant) {
        if self.next_poll.is_some_and(|due| now >= due) {
            self.forbidden.iter().for_each(|path| self.debouncer.note(now, path.clone()));
            self.next_poll = Some(now + BLIND_RESCAN);
        }
    }
}

pub struct Watcher {
    dir: PathBuf,
    shared: Arc<Shared>,
    events: Option<RecommendedWatcher>,
}

impl Watcher {
    /// Call this before the first scan, so that no change falls between the two.
    pub fn start(dir: &Path) -> Self {
        let mut watcher = Self { dir: dir.into(), shared: Arc::default(), events: None };
        watcher.subscribe();
        watcher
    }

    fn subscribe(&mut self) {
        // Watches are scarce, so the old ones go first.
        self.events = None;
        let shared = &self.shared;
        let watch = |root: PathBuf| -> notify::Result<RecommendedWatcher> {
            let config = notify::Config::default()
                .with_follow_symlinks(false)
                .with_event_kinds(EventKindMask::CORE);
            let (shared, prefix) = (shared.clone(), root.clone());
            let mut watcher = RecommendedWatcher::new(move |e| shared.note(&prefix, e), config)?;
            watcher.watch(&root, RecursiveMode::Recursive)?;
            Ok(watcher)
        };
        // The store reports a folder that cannot be opened.
        let events = self.dir.canonicalize().ok().map(watch);
        self.events =
            events.and_then(|events| events.map_err(|error| shared.go_blind(&error)).ok());
    }

    /// Scans what changes, and everything each `interval`, until the folder stops.
    pub async fn run(mut self, folder: Folder, interval: Duration) {
        let (mut rescanned, mut rescan_took) = (Instant::now(), Duration::ZERO);
        // While it is set, changes have been missed, and every scan is a whole one.
        let mut failure: Option<String> = None;
        let mut has_other_names = false;
        loop {
            let now = Instant::now();
            let (scan, deadline) = {
                let mut state = self.shared.lock();
                state.poll_if_due(now);
                let interval = match (has_other_names, state.is_blind || failure.is_some()) {
                    (true, _) => interval.min(HARD_LINK_RESCAN),
                    (_, true) => interval.min(BLIND_RESCAN),
                    _ => interval,
                };
                let rescan_at = rescanned + interval.max(rescan_took * RESCAN_SHARE);
                let removals_due = state.debouncer.removals_due();
                let rescan_at = removals_due.map_or(rescan_at, |due| due.max(rescan_at));
                let scan = state.debouncer.take(now);
                let is_whole = now >= rescan_at || (scan.is_some() && failure.is_some());
                let scan = if is_whole { Some(Scan::Everything) } else { scan };
                let others = state.debouncer.deadline().into_iter().chain(state.next_poll);
                (scan, others.fold(rescan_at, Instant::min))
            };
            let Some(scan) = scan else {
                tokio::time::timeout_at(deadline.into(), self.shared.wake.notified()).await.ok();
                continue;
            };
            let (is_whole, dir) = (scan == Scan::Everything, self.dir.clone());
            let Some(scanned) = folder.with(move |store| perform(&scan, store, &dir)).await else {
                return;
            };
            has_other_names = !is_whole && (has_other_names || matches!(scanned, Ok(true)));
            let error = scanned.err().map(|error| error.to_string());
            if let Some(error) = error.as_ref().filter(|_| error != failure) {
                tracing::error!("{error}");
            }
            if failure.is_some() && error.is_none() {
                // A folder that was unmounted or moved away has lost its watches.
                self.subscribe();
                self.shared.lock().debouncer.note_overflow(Instant::now());
            }
            failure = error;
            if is_whole {
                (rescanned, rescan_took) = (Instant::now(), now.elapsed());
            }
        }
    }
}

/// Returns whether a changed file has hard links, whose names get no event of their own.
fn perform(scan: &Scan, store: &mut Store, dir: &Path) -> Result<bool, Error> {
    let Scan::Paths(paths) = scan else {
        store.scan(SystemTime::now())?;
        expire_trash(store);
        return Ok(false);
    };
    store.scan_paths(paths, SystemTime::now())?;
    let mut found = paths.iter().filter_map(|path| dir.join(path).symlink_metadata().ok());
    Ok(found.any(|found| found.is_file() && found.nlink() > 1))
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn note(&self, root: &Path, event: notify::Result<notify::Event>) {
        let now = Instant::now();
        let event = match event {
            Ok(event) => event,
            Err(error) if self.lock().forbid(now, root, &error) => return self.wake.notify_one(),
            Err(error) => return self.go_blind(&error),
        };
        // A move within the folder follows this with an event for both names, which cancels it.
        let moved_away = EventKind::Modify(ModifyKind::Name(RenameMode::From));
        let is_removal = event.kind.is_remove() || event.kind == moved_away;
        let debouncer = &mut self.lock().debouncer;
        let was_waiting = debouncer.waiting();
        if event.need_rescan() {
            tracing::warn!("the system dropped file events; scanning the whole folder");
            debouncer.note_overflow(now);
        }
        for path in event.paths.iter().filter_map(|path| path.strip_prefix(root).ok()) {
            if path.as_os_str().is_empty() {
                debouncer.note_overflow(now);
            } else if path.starts_with(STATE_FOLDER) {
                continue;
            } else if is_removal {
                debouncer.note_removal(now, path.to_owned());
            } else {
                debouncer.note(now, path.to_owned());
            }
        }
        if debouncer.waiting() != was_waiting {
            self.wake.notify_one();
        }
    }

    fn go_blind(&self, error: &notify::Error) {
        let is_gone = |error: &std::io::Error| error.kind() == std::io::ErrorKind::NotFound;
        let remedy = match &error.kind {
            // A directory that vanished before it could be watched needs no watch.
            ErrorKind::PathNotFound => return,
            ErrorKind::Io(error) if is_gone(error) => return,
            ErrorKind::MaxFilesWatch => ". Raise fs.inotify.max_user_watches and restart",
            _ => "",
        };
        if !std::mem::replace(&mut self.lock().is_blind, true) {
            let seconds = BLIND_RESCAN.as_secs();
            tracing::warn!(
                "cannot watch the folder, so rescanning every {seconds} s: {error}{remedy}"
            );
            self.wake.notify_one();
        }
    }
}

#[cfg(test)]
mod tests {
    use notify::event::Flag;

    use super::*;

    #[test]
    fn a_directory_that_may_not_be_watched_is_polled_alone() {
        let (shared, root) = (Shared::default(), Path::new("/folder"));
        let denied = notify::Error::io(std::io::ErrorKind::PermissionDenied.into());
        shared.note(root, Err(denied.add_path(root.join("lost+found"))));
        let (mut state, start) = (shared.lock(), Instant::now());
        assert!(!state.is_blind);
        for now in [start + BLIND_RESCAN, start + 2 * BLIND_RESCAN] {
            state.poll_if_due(now);
            let scan = state.debouncer.take(now + Duration::from_secs(1));
            assert_eq!(scan, Some(Scan::Paths(vec!["lost+found".into()])));
        }
    }

    #[test]
    fn lost_events_and_exhausted_watches_lead_to_rescans() {
        let (shared, root) = (Shared::default(), Path::new("/folder"));
        let later = Instant::now() + Duration::from_secs(100);
        let event = || notify::Event::new(EventKind::Other);
        shared.note(root, Ok(event().add_path(root.join(".potluck/index"))));
        assert_eq!(shared.lock().debouncer.take(later), None);
        shared.note(root, Ok(event().set_flag(Flag::Rescan)));
        assert_eq!(shared.lock().debouncer.take(later), Some(Scan::Everything));
        assert!(!shared.lock().is_blind);
        shared.note(root, Err(notify::Error::new(ErrorKind::MaxFilesWatch)));
        assert!(shared.lock().is_blind);
    }
}
