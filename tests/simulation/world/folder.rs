//! The thread that drives the daemon's folder loop, with a disk that takes time.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::time::{Duration, Instant, SystemTime};

use potluck::folder::{FolderLoop, Request};
use potluck_protocol::HostId;
use potluck_protocol::folder::FolderRequest;
use potluck_store::{Operation, Role, Status, Store};

use super::{World, host_of};

type Work = Box<dyn FnOnce(&mut Store, SystemTime)>;

enum Job {
    Request(Request),
    With(Work),
    Scan(Vec<PathBuf>),
}

pub struct FolderThread {
    machine: FolderLoop,
    inbox: VecDeque<Job>,
    /// The disk's count of crashes when the store was opened.
    boot: u64,
    busy_until: Duration,
    wake_at: Option<Duration>,
}

impl FolderThread {
    pub fn new(store: Store, boot: u64, now: Instant) -> Self {
        Self {
            machine: FolderLoop::new(store, now),
            inbox: VecDeque::new(),
            boot,
            busy_until: Duration::ZERO,
            wake_at: None,
        }
    }

    pub fn status(&self) -> Status {
        self.machine.store().status()
    }

    pub fn finish(&mut self, now: SystemTime) {
        self.machine.finish(now);
    }

    /// Returns false if there was nothing to do.
    fn step(&mut self, now: Instant, clock: SystemTime) -> bool {
        if now >= self.machine.deadline(!self.inbox.is_empty()) {
            self.machine.handle_deadline(clock);
            return true;
        }
        if self.machine.is_scanning() && !matches!(self.inbox.front(), Some(Job::Request(_))) {
            self.machine.handle_deadline(clock);
            return true;
        }
        match self.inbox.pop_front() {
            Some(Job::Scan(paths)) => self.machine.handle_scan(&paths, &[], clock),
            Some(Job::Request(request)) => self.machine.handle_request(request, clock),
            Some(Job::With(work)) => self.machine.handle_work(|store| work(store, clock)),
            None => return false,
        }
        true
    }
}

impl World {
    /// Queues work for a running host's store, as its watcher and the user's commands do.
    pub fn with_store(&mut self, host: usize, work: impl FnOnce(&mut Store, SystemTime) + 'static) {
        if let Some(id) = self.id(host) {
            self.process(id).folder.inbox.push_back(Job::With(Box::new(work)));
            self.wake_folder(id);
        }
    }

    /// Queues a scan, as a running host's watcher does.
    pub fn scan_paths(&mut self, host: usize, paths: Vec<PathBuf>) {
        if let Some(id) = self.id(host) {
            self.process(id).folder.inbox.push_back(Job::Scan(paths));
            self.wake_folder(id);
        }
    }

    /// Holds up the folder thread, as a long scan or a slow flush would.
    pub fn stall_folder(&mut self, host: usize, span: Duration) {
        if let Some(process) = &mut self.hosts[host].process {
            process.folder.busy_until = process.folder.busy_until.max(self.now + span);
        }
    }

    /// Whether a host has scanned, and has done all that was queued.
    pub fn is_folder_idle(&self, host: usize) -> bool {
        self.hosts[host].process.as_ref().is_some_and(|process| {
            let FolderThread { machine, inbox, busy_until, .. } = &process.folder;
            machine.has_scanned()
                && !machine.is_scanning()
                && inbox.is_empty()
                && *busy_until <= self.now
        })
    }

    pub(super) fn request(&mut self, id: HostId, request: FolderRequest) {
        self.queue_request(id, Request::Folder(request));
    }

    pub(super) fn queue_request(&mut self, id: HostId, request: Request) {
        self.process(id).folder.inbox.push_back(Job::Request(request));
        self.wake_folder(id);
    }

    pub(super) fn wake_folder(&mut self, id: HostId) {
        let (now, epoch) = (self.now, self.epoch);
        let folder = &mut self.process(id).folder;
        let due =
            if folder.inbox.is_empty() { folder.machine.deadline(false) - epoch } else { now };
        let due = due.max(folder.busy_until).max(now);
        if folder.wake_at.is_none_or(|wake| due < wake) {
            folder.wake_at = Some(due);
            self.at(due, id, move |world| {
                let folder = &mut world.process(id).folder;
                if folder.wake_at.take_if(|wake| *wake == due).is_some() {
                    match folder.busy_until <= due {
                        true => world.run_folder(id),
                        false => world.wake_folder(id),
                    }
                }
            });
        }
    }

    /// Ends a daemon whose disk has lost power in the middle of a call.
    pub(super) fn has_lost_power(&mut self, id: HostId) -> bool {
        let is_off = self.hosts[host_of(id)].disk.crashes() != self.process(id).folder.boot;
        if is_off {
            self.crash(host_of(id), None);
        }
        is_off
    }

    fn run_folder(&mut self, id: HostId) {
        let (host, now) = (host_of(id), self.now);
        let (clock, took) = (self.wall_clock(host), self.delay(self.weather.disk_delay));
        self.hosts[host].disk.set_time(clock);
        let instant = self.epoch + now;
        let disk = self.hosts[host].disk.clone();
        let changes = || disk.performed(Operation::Write) + disk.performed(Operation::Rename);
        let changes_before = changes();
        let scans = |world: &mut Self| {
            let FolderThread { machine, inbox, .. } = &world.process(id).folder;
            (machine.is_scanning() || !machine.has_scanned())
                && instant >= machine.deadline(!inbox.is_empty())
        };
        let took = took + if scans(self) { self.hosts[host].scan_step } else { Duration::ZERO };
        let is_source = self.hosts[host].role == Role::Source;
        let before = is_source.then(|| disk.snapshot());
        if self.process(id).folder.step(instant, clock) {
            if changes() != changes_before {
                self.privacy.audit(host, &disk);
                if let Some(deployment) = &self.deployment {
                    deployment.audit_link(host, &disk);
                    before.iter().for_each(|before| deployment.audit_source(host, before, &disk));
                }
            }
            if self.has_lost_power(id) {
                return;
            }
            let folder = &mut self.process(id).folder;
            folder.busy_until = folder.busy_until.max(now + took);
            let report = folder.machine.end_step(instant + took);
            for event in report.into_iter().flat_map(|report| report.events) {
                if let Some(deployment) = &self.deployment {
                    deployment.audit_records(host, self.hosts[host].role, &event);
                }
                self.after(took, id, move |world| world.tell(id, event));
            }
        }
        self.wake_folder(id);
    }
}
