//! The thread that owns the store, so that no disk wait blocks the network.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::{Duration, Instant, SystemTime};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};

use potluck_protocol::node::Input;
use potluck_store::{Error, OpenError, Options, Store};
use tokio::sync::{mpsc, oneshot, watch};

use super::backlog::{Backlog, Outbox};
use super::folder_loop::{FolderLoop, FolderState, HookState, Report};
use super::service::{Request, Source};

/// Most changes are announced sooner than this, and peers need no warning of those.
const BACKLOG_GRACE: Duration = Duration::from_millis(300);

enum Job {
    Request(Request),
    With { work: Box<dyn FnOnce(&mut Store) + Send>, awaits_scan: bool },
    Scan { paths: Vec<PathBuf>, closed: Vec<PathBuf>, done: oneshot::Sender<Result<(), Error>> },
    Begin,
    Stop(oneshot::Sender<()>),
}

impl Job {
    fn awaits_scan(&self) -> bool {
        matches!(self, Self::With { awaits_scan: true, .. } | Self::Scan { .. })
    }
}

/// A handle on the thread. The protocol bounds its queue: to the live rounds' chunks, and one
/// request of each other kind for each link.
#[derive(Clone)]
pub struct Folder {
    jobs: Sender<Job>,
    state: Arc<Mutex<FolderState>>,
    hashed_bytes: Arc<AtomicU64>,
    outbox: Arc<Mutex<Outbox>>,
    /// The watcher's, if there is one.
    backlog: Arc<OnceLock<watch::Receiver<Backlog>>>,
    hook: Arc<Mutex<HookState>>,
    syncs_metadata: bool,
}

impl Folder {
    /// Opens the store, and scans it in the background. The sources are for the coder and the packer.
    ///
    /// With `syncs_metadata`, nothing is scanned or changed before [`begin`](Self::begin).
    pub fn start(
        dir: &Path,
        options: Options,
        configure: impl FnOnce(&mut Store),
        syncs_metadata: bool,
        events: mpsc::UnboundedSender<Input>,
    ) -> Result<(Self, [Source; 2]), OpenError> {
        let hashed_bytes = options.progress.clone();
        let mut store = Store::open(dir, options)?;
        configure(&mut store);
        let sources = [(); 2].map(|()| Source(store.reader()));
        let (jobs, inbox) = crossbeam_channel::unbounded();
        let state = Arc::<Mutex<FolderState>>::default();
        let outbox = Arc::new(Mutex::new(Outbox::new(events)));
        let worker = Worker {
            inbox,
            outbox: outbox.clone(),
            state: state.clone(),
            waiting: VecDeque::new(),
            scan_done: None,
        };
        crate::threads::spawn("folder", move || worker.run(store, syncs_metadata));
        let (backlog, hook) = Default::default();
        Ok((Self { jobs, state, hashed_bytes, outbox, backlog, hook, syncs_metadata }, sources))
    }

    pub fn begin(&self) {
        self.jobs.send(Job::Begin).ok();
    }

    pub fn update_hook(&self, update: impl FnOnce(&mut HookState)) {
        update(&mut self.hook.lock().unwrap_or_else(PoisonError::into_inner));
    }

    pub fn request(&self, request: Request) {
        self.jobs.send(Job::Request(request)).ok();
    }

    /// Runs `work` on the store once no scan is under way. `None` if the thread has stopped.
    pub async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Store) -> T + Send + 'static,
    ) -> Option<T> {
        self.run(true, work).await
    }

    /// Like `with`, but without `awaits_scan` the work may come between the steps of a scan.
    pub async fn run<T: Send + 'static>(
        &self,
        awaits_scan: bool,
        work: impl FnOnce(&mut Store) -> T + Send + 'static,
    ) -> Option<T> {
        let (done, result) = oneshot::channel();
        let work = Box::new(|store: &mut Store| drop(done.send(work(store))));
        self.jobs.send(Job::With { work, awaits_scan }).ok()?;
        result.await.ok()
    }

    /// Scans `paths` in steps, and returns once the node has been sent the changes. `closed` are files
    /// that were closed after writing. `None` if the thread has stopped.
    pub async fn scan(
        &self,
        paths: Vec<PathBuf>,
        closed: Vec<PathBuf>,
    ) -> Option<Result<(), Error>> {
        let (done, result) = oneshot::channel();
        self.jobs.send(Job::Scan { paths, closed, done }).ok()?;
        result.await.ok()
    }

    pub fn state(&self) -> FolderState {
        let state = self.state.lock().unwrap_or_else(PoisonError::into_inner).clone();
        let hashed_bytes = self.hashed_bytes.load(Ordering::Relaxed);
        let hook = self.hook.lock().unwrap_or_else(PoisonError::into_inner).clone();
        let (backlog, syncs_metadata) = (self.backlog(), self.syncs_metadata);
        FolderState { hashed_bytes, backlog, hook, syncs_metadata, ..state }
    }

    pub fn backlog(&self) -> Backlog {
        self.backlog.get().map(|backlog| backlog.borrow().clone()).unwrap_or_default()
    }

    /// Shows a watcher's backlog in this host's state at once, and to its peers if it lasts. It
    /// ends with the watcher.
    pub async fn follow(&self, mut backlog: watch::Receiver<Backlog>) {
        self.backlog.set(backlog.clone()).ok();
        loop {
            let emptied = backlog.wait_for(|backlog| *backlog == Backlog::Empty);
            drop(tokio::time::timeout(BACKLOG_GRACE, emptied).await);
            let latest = backlog.borrow_and_update().clone();
            self.outbox.lock().unwrap_or_else(PoisonError::into_inner).set_backlog(latest);
            if backlog.changed().await.is_err() {
                return;
            }
        }
    }

    /// Commits what is ready and closes the store. A scan stops after its current step. A slow
    /// disk is not waited for: the store is safe against a crash at any point.
    pub async fn stop(&self) {
        let (done, stopped) = oneshot::channel();
        self.jobs.send(Job::Stop(done)).ok();
        tokio::time::timeout(Duration::from_secs(3), stopped).await.ok();
    }
}

enum Stop {
    Asked(oneshot::Sender<()>),
    /// Every handle has been dropped.
    Abandoned,
}

struct Worker {
    inbox: Receiver<Job>,
    outbox: Arc<Mutex<Outbox>>,
    state: Arc<Mutex<FolderState>>,
    /// Jobs that await the end of the scan under way. Each has a caller that waits for it.
    waiting: VecDeque<Job>,
    scan_done: Option<oneshot::Sender<Result<(), Error>>>,
}

impl Worker {
    fn run(mut self, store: Store, mut is_held: bool) {
        while is_held {
            match self.inbox.recv() {
                Ok(Job::Begin) => is_held = false,
                Ok(Job::Stop(_)) | Err(_) => return drop(store),
                Ok(job) => self.waiting.push_back(job),
            }
        }
        let mut folder = FolderLoop::new(store, Instant::now());
        let stop = crate::threads::yielding_to_network(|| self.drive(&mut folder, true))
            .or_else(|| self.drive(&mut folder, false));
        if let Some(Stop::Asked(done)) = stop {
            folder.finish(SystemTime::now());
            drop(folder);
            done.send(()).ok();
        }
    }

    /// Runs steps until the thread must stop, or with `until_scanned`, until the first scan works.
    fn drive(&mut self, folder: &mut FolderLoop, until_scanned: bool) -> Option<Stop> {
        while !(until_scanned && folder.has_scanned()) {
            let has_released_jobs = !folder.is_scanning() && !self.waiting.is_empty();
            let deadline = folder.deadline(has_released_jobs || !self.inbox.is_empty());
            if Instant::now() >= deadline {
                folder.handle_deadline(SystemTime::now());
            } else {
                let released = self.waiting.pop_front_if(|_| has_released_jobs);
                match released.map_or_else(|| self.inbox.recv_deadline(deadline), Ok) {
                    Ok(job) if folder.is_scanning() && job.awaits_scan() => {
                        self.waiting.push_back(job);
                        continue;
                    }
                    Ok(Job::Scan { paths, closed, done }) => {
                        self.scan_done = Some(done);
                        folder.handle_scan(&paths, &closed, SystemTime::now());
                    }
                    Ok(Job::Request(request)) => folder.handle_request(request, SystemTime::now()),
                    Ok(Job::With { work, .. }) => folder.handle_work(work),
                    Ok(Job::Stop(done)) => return Some(Stop::Asked(done)),
                    Ok(Job::Begin) | Err(RecvTimeoutError::Timeout) => continue,
                    Err(RecvTimeoutError::Disconnected) => return Some(Stop::Abandoned),
                }
            }
            if let Some(Report { state, events, scanned }) = folder.end_step(Instant::now()) {
                *self.state.lock().unwrap_or_else(PoisonError::into_inner) = state;
                let mut outbox = self.outbox.lock().unwrap_or_else(PoisonError::into_inner);
                events.into_iter().for_each(|event| outbox.send(event));
                if let Some(outcome) = scanned
                    && let Some(done) = self.scan_done.take()
                {
                    done.send(outcome).ok();
                }
            }
        }
        None
    }
}
