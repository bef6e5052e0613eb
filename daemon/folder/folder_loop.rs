//! Decides when the folder scans, commits and reports. It has no threads or clocks, so the daemon
//! and the simulator drive the same loop.
//!
//! The driver keeps the queue of jobs, and repeats one step:
//!
//! 1. If [`FolderLoop::deadline`] has come, call [`FolderLoop::handle_deadline`]. Otherwise hand
//!    over the next job, or wait for one until then.
//! 2. Call [`FolderLoop::end_step`], and pass on any report.
//!
//! A long scan takes many steps, with jobs in between. Commits wait for its end.

use std::path::PathBuf;
use std::time::{Duration, Instant, SystemTime};

use potluck_protocol::folder::FolderRequest;
use potluck_protocol::node::Input;
use potluck_store::{Error, Status, Store};

use super::backlog::Backlog;
use super::service::{Request, Service};
use super::stall::StallDetector;

/// While chunks stream in, commits are this far apart, so that each flush covers many files.
const COMMIT_INTERVAL: Duration = Duration::from_millis(250);
/// How often the store may retry what failed or had not settled.
const RETRY_INTERVAL: Duration = Duration::from_millis(500);
/// How often a first scan that fails is tried again.
const FIRST_SCAN_RETRY: Duration = Duration::from_secs(5);
/// How often a run of chunks is interrupted to tell the node what changed.
const REPORT_INTERVAL: Duration = Duration::from_millis(100);

/// How long queued jobs are served between two steps of a scan.
const SCAN_PAUSE: Duration = Duration::from_millis(100);

/// The folder's state, for people to see.
#[derive(Clone, Default)]
pub struct FolderState {
    /// `None` during the first scan.
    pub status: Option<Status>,
    pub hashed_bytes: u64,
    pub received_bytes: u64,
    pub error: Option<String>,
    /// Why the folder stands still, if it has for long.
    pub stall: Option<String>,
    pub backlog: Backlog,
    pub hook: HookState,
    /// Owners or extended attributes are synced.
    pub syncs_metadata: bool,
}

/// What there is to say of the `--on-change` command.
#[derive(Clone, Default)]
pub struct HookState {
    pub error: Option<String>,
    pub notice: Option<String>,
}

/// What a step has to tell.
pub struct Report {
    pub state: FolderState,
    /// For the node, in this order.
    pub events: Vec<Input>,
    /// How the scan from [`FolderLoop::handle_scan`] went, if it has just ended.
    pub scanned: Option<Result<(), Error>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum ScanKind {
    First,
    Rescan,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    /// The end of an attempt at the first scan, or a commit.
    Timed,
    /// Any other step of a scan.
    Scan,
    Chunk,
    OtherJob,
}

pub struct FolderLoop {
    service: Service,
    /// Why the first scan failed. The node's requests wait until it works; the user's do not.
    first_scan_error: Option<String>,
    /// The scan that is under way.
    scan: Option<ScanKind>,
    scanned: Option<Result<(), Error>>,
    /// Requests that wait for the end of a scan. The protocol bounds them, as it does the jobs.
    deferred: Vec<Request>,
    last_step: Step,
    stall_detector: StallDetector,
    /// When the last timed step ended.
    timed_at: Instant,
    scan_stepped_at: Instant,
    reported_at: Instant,
}

impl FolderLoop {
    pub fn new(store: Store, now: Instant) -> Self {
        Self {
            service: Service::new(store),
            first_scan_error: None,
            scan: None,
            scanned: None,
            deferred: Vec::new(),
            last_step: Step::OtherJob,
            stall_detector: StallDetector::default(),
            timed_at: now,
            scan_stepped_at: now,
            reported_at: now,
        }
    }

    pub fn store(&self) -> &Store {
        self.service.store()
    }

    pub fn has_scanned(&self) -> bool {
        self.service.has_scanned()
    }

    pub fn is_scanning(&self) -> bool {
        self.scan.is_some()
    }

    /// When to scan or commit. While jobs are queued a commit waits longer, so that it takes more.
    pub fn deadline(&self, has_queued_jobs: bool) -> Instant {
        if self.is_scanning() {
            return self.scan_stepped_at
                + if has_queued_jobs { SCAN_PAUSE } else { Duration::ZERO };
        }
        let pause = if !self.has_scanned() {
            // A job may have removed the cause of the failure.
            if self.last_step == Step::Timed { FIRST_SCAN_RETRY } else { Duration::ZERO }
        } else if has_queued_jobs || !self.service.needs_commit() {
            RETRY_INTERVAL
        } else if self.service.is_receiving() {
            COMMIT_INTERVAL
        } else {
            Duration::ZERO
        };
        self.timed_at + pause
    }

    pub fn handle_deadline(&mut self, clock: SystemTime) {
        if let Some(kind) = self.scan {
            self.step_scan(kind, clock);
        } else if !self.has_scanned() {
            self.start_scan(ScanKind::First, &[PathBuf::new()], clock);
        } else {
            self.last_step = Step::Timed;
            self.service.commit(clock);
        }
    }

    /// Starts a rescan of `paths`, of which `closed` were closed after writing. No scan may be under way.
    pub fn handle_scan(&mut self, paths: &[PathBuf], closed: &[PathBuf], clock: SystemTime) {
        self.service.store_mut().suspect_writes(closed);
        self.start_scan(ScanKind::Rescan, paths, clock);
    }

    pub fn handle_request(&mut self, request: Request, clock: SystemTime) {
        let is_chunk = matches!(request, Request::Folder(FolderRequest::Store { .. }));
        self.last_step = if is_chunk { Step::Chunk } else { Step::OtherJob };
        // Requests are served in order, so those behind a deferred one wait too.
        let is_half_scanned = self.is_scanning() || !self.has_scanned();
        if !self.deferred.is_empty()
            || (is_half_scanned && self.service.needs_whole_scan(&request, clock))
        {
            self.deferred.push(request);
        } else {
            self.service.handle(request, clock);
        }
    }

    /// Runs a job of the watcher's or the user's. One that relies on a whole index, or that scans,
    /// should be kept back while [`is_scanning`](Self::is_scanning).
    pub fn handle_work(&mut self, work: impl FnOnce(&mut Store)) {
        self.last_step = Step::OtherJob;
        work(self.service.store_mut());
    }

    /// `now` is the time after the step. Pauses count from then, or commits that each outlast the
    /// pause would leave no time for jobs.
    pub fn end_step(&mut self, now: Instant) -> Option<Report> {
        match self.last_step {
            Step::Timed => self.timed_at = now,
            Step::Scan => self.scan_stepped_at = now,
            Step::Chunk if now < self.reported_at + REPORT_INTERVAL => return None,
            Step::Chunk | Step::OtherJob => self.reported_at = now,
        }
        let scanned = self.scanned.take();
        if !self.has_scanned() {
            let state =
                FolderState { error: self.first_scan_error.clone(), ..FolderState::default() };
            return Some(Report { state, events: self.service.take_events(), scanned });
        }
        if self.is_scanning() || (self.last_step == Step::Timed && self.service.needs_commit()) {
            self.stall_detector.note_progress();
        }
        let (status, received_bytes) = (self.store().status(), self.service.received_bytes());
        let state = FolderState {
            stall: self.stall_detector.check(now, &status, received_bytes),
            status: Some(status),
            received_bytes,
            error: self.service.last_error().map(str::to_owned),
            ..FolderState::default()
        };
        Some(Report { state, events: self.service.take_events(), scanned })
    }

    /// Commits what is ready, before the store is closed.
    pub fn finish(&mut self, clock: SystemTime) {
        if self.has_scanned() {
            self.service.commit(clock);
        }
    }

    fn start_scan(&mut self, kind: ScanKind, paths: &[PathBuf], clock: SystemTime) {
        match self.service.store_mut().start_scan(paths, clock) {
            Ok(()) => self.step_scan(kind, clock),
            Err(error) => self.end_scan(kind, Err(error), clock),
        }
    }

    fn step_scan(&mut self, kind: ScanKind, clock: SystemTime) {
        match self.service.store_mut().scan_step(clock) {
            Ok(true) => {
                (self.scan, self.last_step) = (Some(kind), Step::Scan);
                self.service.share_first_scan();
            }
            ended => self.end_scan(kind, ended.map(drop), clock),
        }
    }

    fn end_scan(&mut self, kind: ScanKind, outcome: Result<(), Error>, clock: SystemTime) {
        self.scan = None;
        // A rescan is no timed step, or a run of them would keep putting off the next commit.
        self.last_step = if kind == ScanKind::First { Step::Timed } else { Step::OtherJob };
        match (kind, outcome) {
            (ScanKind::Rescan, outcome) => self.scanned = Some(outcome),
            (ScanKind::First, Err(error)) => self.first_scan_error = Some(error.to_string()),
            (ScanKind::First, Ok(())) => {
                tracing::debug!(files = self.store().status().files, "scanned");
                self.service.end_first_scan();
            }
        }
        if self.has_scanned() {
            self.deferred.drain(..).for_each(|request| self.service.handle(request, clock));
        }
    }
}
