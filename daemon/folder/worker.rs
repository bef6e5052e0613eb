//! The thread that owns the store, so that no disk wait blocks the network.

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant, SystemTime};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use potluck_protocol::folder::FolderRequest;
use potluck_protocol::node::Event;
use potluck_store::{OpenError, Options, Status, Store};
use tokio::sync::{mpsc, oneshot};

use super::service::{Service, Source};

/// While chunks stream in, commits are this far apart, so that each flush covers many files.
const COMMIT_INTERVAL: Duration = Duration::from_millis(250);
/// How often the store may retry what failed or had not settled.
const RETRY_INTERVAL: Duration = Duration::from_millis(500);
/// How often a run of requests is interrupted to tell the node what changed.
const REPORT_INTERVAL: Duration = Duration::from_millis(100);

enum Job {
    Request(FolderRequest),
    With(Box<dyn FnOnce(&mut Store) + Send>),
    Stop(oneshot::Sender<()>),
}

/// The folder's state, for people to see.
#[derive(Clone, Default)]
pub struct FolderState {
    /// `None` during the first scan.
    pub status: Option<Status>,
    pub hashed_bytes: u64,
    pub received_bytes: u64,
    pub error: Option<String>,
}

/// A handle on the thread. The protocol bounds its queue: to the live rounds' chunks, and one
/// request of each other kind for each link.
#[derive(Clone)]
pub struct Folder {
    jobs: Sender<Job>,
    state: Arc<Mutex<FolderState>>,
    hashed_bytes: Arc<AtomicU64>,
}

impl Folder {
    /// Opens the store, and scans it in the background.
    pub fn start(
        dir: &Path,
        options: Options,
        events: mpsc::UnboundedSender<Event>,
    ) -> Result<(Self, Source), OpenError> {
        let hashed_bytes = options.progress.clone();
        let store = Store::open(dir, options)?;
        let source = Source(store.reader());
        let (jobs, inbox) = crossbeam_channel::unbounded();
        let state = Arc::<Mutex<FolderState>>::default();
        let worker = Worker { inbox, events, state: state.clone() };
        crate::threads::spawn("folder", move || worker.run(store));
        Ok((Self { jobs, state, hashed_bytes }, source))
    }

    pub fn request(&self, request: FolderRequest) {
        self.jobs.send(Job::Request(request)).ok();
    }

    /// Runs `work` on the store between requests. `None` if the thread has stopped.
    pub async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Store) -> T + Send + 'static,
    ) -> Option<T> {
        let (done, result) = oneshot::channel();
        self.jobs.send(Job::With(Box::new(|store| drop(done.send(work(store)))))).ok()?;
        result.await.ok()
    }

    pub fn state(&self) -> FolderState {
        let state = self.state.lock().unwrap_or_else(PoisonError::into_inner).clone();
        FolderState { hashed_bytes: self.hashed_bytes.load(Ordering::Relaxed), ..state }
    }

    /// Commits what is ready and closes the store. A long scan is not waited for: the store is
    /// safe against a crash at any point.
    pub async fn stop(&self) {
        let (done, stopped) = oneshot::channel();
        self.jobs.send(Job::Stop(done)).ok();
        tokio::time::timeout(Duration::from_secs(3), stopped).await.ok();
    }
}

struct Worker {
    inbox: Receiver<Job>,
    events: mpsc::UnboundedSender<Event>,
    state: Arc<Mutex<FolderState>>,
}

impl Worker {
    fn run(self, store: Store) {
        let scanned = crate::threads::yielding_to_network(|| self.scan_first(store));
        let Some((store, requests)) = scanned else { return };
        tracing::debug!(files = store.status().files, "scanned");
        let mut service = Service::new(store);
        let (mut committed, mut reported) = (Instant::now(), Instant::now());
        requests.into_iter().for_each(|request| service.handle(request, SystemTime::now()));
        self.report(&mut service);
        loop {
            let pause = match (service.needs_commit(), service.is_receiving()) {
                (true, false) if self.inbox.is_empty() => Duration::ZERO,
                (true, _) if self.inbox.is_empty() => COMMIT_INTERVAL,
                _ => RETRY_INTERVAL,
            };
            if committed.elapsed() >= pause {
                service.commit(SystemTime::now());
                committed = Instant::now();
                self.report(&mut service);
                continue;
            }
            let job = self.inbox.recv_deadline(committed + pause);
            let is_chunk = matches!(job, Ok(Job::Request(FolderRequest::Store { .. })));
            match job {
                Ok(Job::Request(request)) => service.handle(request, SystemTime::now()),
                Ok(Job::With(work)) => work(service.store_mut()),
                Ok(Job::Stop(done)) => {
                    service.commit(SystemTime::now());
                    drop(service);
                    return done.send(()).unwrap_or(());
                }
                Err(RecvTimeoutError::Timeout) => continue,
                Err(RecvTimeoutError::Disconnected) => return,
            }
            if !is_chunk || reported.elapsed() >= REPORT_INTERVAL {
                reported = Instant::now();
                self.report(&mut service);
            }
        }
    }

    /// A host that has not scanned must not tell others what it has, so their requests are put
    /// aside until a scan works. The user's commands are served. `None` if told to stop.
    fn scan_first(&self, mut store: Store) -> Option<(Store, Vec<FolderRequest>)> {
        let mut requests = Vec::new();
        while let Err(error) = store.scan(SystemTime::now()) {
            let error = error.to_string();
            let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
            if state.error.replace(error.clone()).as_ref() != Some(&error) {
                tracing::error!("{error}");
            }
            drop(state);
            match self.inbox.recv_timeout(10 * RETRY_INTERVAL) {
                Ok(Job::Request(request)) => requests.push(request),
                Ok(Job::With(work)) => work(&mut store),
                Ok(Job::Stop(done)) => {
                    drop(store);
                    done.send(()).ok();
                    return None;
                }
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return None,
            }
        }
        Some((store, requests))
    }

    fn report(&self, service: &mut Service) {
        *self.state.lock().unwrap_or_else(PoisonError::into_inner) = FolderState {
            status: Some(service.store().status()),
            hashed_bytes: 0,
            received_bytes: service.received_bytes(),
            error: service.last_error().map(str::to_owned),
        };
        for event in service.take_events() {
            self.events.send(Event::Folder(event)).ok();
        }
    }
}
