//! The thread that owns the store, as `daemon/folder/worker.rs` runs it.

use std::collections::VecDeque;
use std::time::{Duration, SystemTime};

use potluck::folder::Service;
use potluck_protocol::HostId;
use potluck_protocol::folder::FolderRequest;
use potluck_protocol::node::Event;
use potluck_store::{Status, Store};

use super::{World, host_of, millis};

const COMMIT_INTERVAL: Duration = millis(250);
const RETRY_INTERVAL: Duration = millis(500);

type Errand = Box<dyn FnOnce(&mut Store, SystemTime)>;

enum Job {
    Request(FolderRequest),
    With(Errand),
}

pub struct FolderThread {
    unscanned: Option<Store>,
    service: Option<Service>,
    inbox: VecDeque<Job>,
    /// The disk's count of crashes when the store was opened.
    boot: u64,
    committed: Duration,
    busy_until: Duration,
    wake_at: Option<Duration>,
}

impl FolderThread {
    pub fn new(store: Store, boot: u64) -> Self {
        Self {
            unscanned: Some(store),
            service: None,
            inbox: VecDeque::new(),
            boot,
            committed: Duration::ZERO,
            busy_until: Duration::ZERO,
            wake_at: None,
        }
    }

    pub fn status(&self) -> Option<Status> {
        self.service.as_ref().map(Service::store).or(self.unscanned.as_ref()).map(Store::status)
    }

    pub fn finish(&mut self, now: SystemTime) {
        self.service.iter_mut().for_each(|service| service.commit(now));
    }

    fn commit_due(&self) -> Duration {
        let Some(service) = &self.service else { return Duration::ZERO };
        self.committed
            + match (service.needs_commit() && self.inbox.is_empty(), service.is_receiving()) {
                (true, false) => Duration::ZERO,
                (true, true) => COMMIT_INTERVAL,
                (false, _) => RETRY_INTERVAL,
            }
    }

    /// Does one job, and tells whether the node is to hear of it at once.
    fn work(&mut self, now: Duration, clock: SystemTime) -> bool {
        let is_commit_due = now >= self.commit_due();
        let Some(service) = &mut self.service else {
            let scanned = self.unscanned.take_if(|store| store.scan(clock).is_ok());
            self.busy_until = if scanned.is_some() { now } else { now + 10 * RETRY_INTERVAL };
            self.service = scanned.map(Service::new);
            return true;
        };
        if is_commit_due {
            service.commit(clock);
            self.committed = now;
            return true;
        }
        match self.inbox.pop_front() {
            Some(Job::Request(request)) => {
                let is_chunk = matches!(request, FolderRequest::Store { .. });
                service.handle(request, clock);
                return !is_chunk;
            }
            Some(Job::With(errand)) => errand(service.store_mut(), clock),
            None => {}
        }
        true
    }
}

impl World {
    /// Queues work for a running host's store, as its watcher and the user's commands do.
    pub fn errand(&mut self, host: usize, errand: impl FnOnce(&mut Store, SystemTime) + 'static) {
        if let Some(id) = self.id(host) {
            self.process(id).folder.inbox.push_back(Job::With(Box::new(errand)));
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
            let FolderThread { service, inbox, busy_until, .. } = &process.folder;
            service.is_some() && inbox.is_empty() && *busy_until <= self.now
        })
    }

    pub(super) fn request(&mut self, id: HostId, request: FolderRequest) {
        self.process(id).folder.inbox.push_back(Job::Request(request));
        self.wake_folder(id);
    }

    pub(super) fn wake_folder(&mut self, id: HostId) {
        let now = self.now;
        let folder = &mut self.process(id).folder;
        let due = if folder.inbox.is_empty() { folder.commit_due() } else { now };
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
        let is_news = self.process(id).folder.work(now, clock);
        if self.has_lost_power(id) {
            return;
        }
        let folder = &mut self.process(id).folder;
        folder.busy_until = folder.busy_until.max(now + took);
        let events = folder.service.as_mut().filter(|_| is_news).map(Service::take_events);
        for event in events.into_iter().flatten() {
            self.after(took, id, move |world| world.tell(id, Event::Folder(event)));
        }
        self.wake_folder(id);
    }
}
