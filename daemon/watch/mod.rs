//! Notices changes in the folder, by events where the system gives them and by rescans always.

mod debounce;

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant, SystemTime};

use notify::{ErrorKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher as _};
use tokio::sync::Notify;

use self::debounce::{Debouncer, Scan};
use crate::folder::{Folder, STATE_FOLDER};

/// The rescan interval once events cannot be trusted.
const BLIND_RESCAN: Duration = Duration::from_secs(10);
/// Rescans take at most one part in this many of the time, however large the folder.
const RESCAN_SHARE: u32 = 20;

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    wake: Notify,
}

#[derive(Default)]
struct State {
    debouncer: Debouncer,
    is_blind: bool,
}

pub struct Watcher {
    shared: Arc<Shared>,
    _events: Option<RecommendedWatcher>,
}

impl Watcher {
    /// Call this before the first scan, so that no change falls between the two.
    pub fn start(dir: &Path) -> Self {
        let shared = Arc::<Shared>::default();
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
        let events = dir.canonicalize().ok().map(watch);
        let events = events.and_then(|events| events.map_err(|error| shared.go_blind(&error)).ok());
        Self { shared, _events: events }
    }

    /// Scans what changes, and everything each `interval`, until the folder stops.
    pub async fn run(self, folder: Folder, interval: Duration) {
        let (mut rescanned, mut rescan_took) = (Instant::now(), Duration::ZERO);
        loop {
            let now = Instant::now();
            let (scan, deadline) = {
                let mut state = self.shared.lock();
                let interval = if state.is_blind { interval.min(BLIND_RESCAN) } else { interval };
                let rescan_at = rescanned + interval.max(rescan_took * RESCAN_SHARE);
                let scan = state.debouncer.take(now);
                let scan = if now >= rescan_at { Some(Scan::Everything) } else { scan };
                (scan, state.debouncer.deadline().map_or(rescan_at, |due| due.min(rescan_at)))
            };
            let Some(scan) = scan else {
                tokio::time::timeout_at(deadline.into(), self.shared.wake.notified()).await.ok();
                continue;
            };
            let is_whole = scan == Scan::Everything;
            let scanned = folder.with(move |store| match scan {
                Scan::Paths(paths) => store.scan_paths(&paths, SystemTime::now()),
                Scan::Everything => {
                    store.scan(SystemTime::now())?;
                    store.expire_trash(SystemTime::now()).map(drop)
                }
            });
            match scanned.await {
                Some(Ok(())) => {}
                Some(Err(error)) => {
                    tracing::error!("{error}");
                    tokio::time::sleep(BLIND_RESCAN).await;
                    self.shared.lock().debouncer.note_overflow(now);
                }
                None => return,
            }
            if is_whole {
                (rescanned, rescan_took) = (Instant::now(), now.elapsed());
            }
        }
    }
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn note(&self, root: &Path, event: notify::Result<notify::Event>) {
        let (now, event) = match event {
            Ok(event) => (Instant::now(), event),
            Err(error) => return self.go_blind(&error),
        };
        let debouncer = &mut self.lock().debouncer;
        let was_idle = debouncer.is_idle();
        if event.need_rescan() {
            tracing::warn!("the system dropped file events; scanning the whole folder");
            debouncer.note_overflow(now);
        }
        for path in event.paths.iter().filter_map(|path| path.strip_prefix(root).ok()) {
            if path.as_os_str().is_empty() {
                debouncer.note_overflow(now);
            } else if !path.starts_with(STATE_FOLDER) {
                debouncer.note(now, path.to_owned());
            }
        }
        if was_idle && !debouncer.is_idle() {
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
    fn lost_events_and_exhausted_watches_lead_to_rescans() {
        let (shared, root) = (Shared::default(), Path::new("/folder"));
        let later = Instant::now() + Duration::from_secs(100);
        let event = || notify::Event::new(notify::EventKind::Other);
        shared.note(root, Ok(event().add_path(root.join(".potluck/index"))));
        assert_eq!(shared.lock().debouncer.take(later), None);
        shared.note(root, Ok(event().set_flag(Flag::Rescan)));
        assert_eq!(shared.lock().debouncer.take(later), Some(Scan::Everything));
        assert!(!shared.lock().is_blind);
        shared.note(root, Err(notify::Error::new(ErrorKind::MaxFilesWatch)));
        assert!(shared.lock().is_blind);
    }
}
