//! One run of a daemon: its start, its end, and the loop around its node.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use potluck::folder::{Request, Source};
use potluck_protocol::HostId;
use potluck_protocol::folder::{FolderEvent, StoreOutcome};
use potluck_protocol::node::{Action, Config, Event, Input, Node, Outcome, Task};
use potluck_protocol::pack::PackJob;
use potluck_protocol::wire::Card;
use potluck_store::{Options, Store};
use rand::RngExt;

use super::coder::Coder;
use super::folder::FolderThread;
use super::group::GroupEnd;
use super::streams::Stream;
use super::{Discovery, World, address_of, host_of, millis};
use crate::privacy;

/// Time for a daemon's last messages to leave.
const LINGER: Duration = millis(10);
const MAX_ACTIONS: usize = 100_000;

pub struct Process {
    pub id: HostId,
    pub node: Node,
    /// The connections to each neighbour. The first one sends.
    pub links: BTreeMap<HostId, Vec<u64>>,
    pub members: BTreeSet<HostId>,
    pub discovered: BTreeSet<HostId>,
    pub coder: Coder,
    pub group: GroupEnd,
    pub streams: BTreeMap<HostId, Stream>,
    pub folder: FolderThread,
    /// What the packer's thread reads through.
    packer: Source,
    last_event: Duration,
    timer: Option<Duration>,
    will_act: bool,
}

impl World {
    /// Does nothing if the host is running, or if an injected fault keeps its store from opening.
    pub fn start(&mut self, host: usize) {
        if self.id(host).is_some() {
            return;
        }
        let options = Options { seed: self.random.random(), ..Options::default() };
        let machine = &mut self.hosts[host];
        machine.outcome = None;
        // Taken first, since a store can open although the power fails during one of its calls.
        let boot = machine.disk.crashes();
        let mut store = match Store::open_in_memory(&machine.disk, options) {
            Ok(store) => store,
            Err(error) => return self.trace(host, format_args!("cannot start: {error}")),
        };
        if machine.is_dry_run {
            store.begin_dry_run();
        }
        store.set_role(machine.role);
        if machine.can_pack {
            store.fetch_first(
                machine.first.iter().map(|pattern| pattern.parse().unwrap()).collect(),
            );
        }
        let id = HostId(self.random.random::<u64>() & !(0xff << 32) | (host as u64) << 32);
        let card = Card::new(id, &format!("h{host}"), address_of(host), 7401);
        let usual = Config::new(card, self.random.random());
        let config = Config {
            cost: machine.cost,
            transport: machine.transport,
            quorum: machine.quorum,
            watching: host == 1,
            fan_out: self.fan_out.unwrap_or(usual.fan_out),
            ..usual
        };
        let new_node = if machine.can_pack { Node::with_packing } else { Node::new };
        let mut node = new_node(config, self.epoch + self.now);
        if machine.is_dry_run {
            node.begin_dry_run();
        }
        machine.process = Some(Box::new(Process {
            id,
            node,
            packer: Source(store.reader()),
            links: BTreeMap::new(),
            members: BTreeSet::new(),
            discovered: BTreeSet::new(),
            coder: Coder::new(Source(store.reader()), self.epoch + self.now),
            group: GroupEnd::default(),
            streams: BTreeMap::new(),
            folder: FolderThread::new(store, boot, self.epoch + self.now),
            last_event: self.now,
            timer: None,
            will_act: false,
        }));
        self.trace(host, format_args!("starts as {id} ({})", id.0));
        let listed = if self.discovery == Discovery::Listed { self.all() } else { Vec::new() };
        self.tell(id, Event::Addresses(listed.into_iter().map(address_of).collect()));
        self.wake_folder(id);
        self.notice_changes();
    }

    /// Starts every host that is not running, within a few milliseconds.
    pub fn start_all(&mut self) {
        for host in self.all() {
            let delay = self.draw(millis(0)..=millis(20));
            self.later(delay, move |world| world.start(host));
        }
        self.run_for(millis(20));
    }

    /// As SIGTERM would.
    pub fn stop(&mut self, host: usize) {
        let Some(id) = self.id(host) else { return };
        self.trace(host, format_args!("stops"));
        for peer in self.process(id).links.keys().copied().collect::<Vec<_>>() {
            self.close_link(id, peer);
        }
        let now = self.wall_clock(host);
        self.process(id).folder.finish(now);
        self.hosts[host].process = None;
        self.notice_changes();
    }

    /// As SIGKILL would, or with a seed, a power cut.
    pub fn crash(&mut self, host: usize, power_cut: Option<u64>) {
        self.trace(host, format_args!("crashes, power cut {power_cut:?}"));
        match power_cut {
            Some(seed) => self.hosts[host].disk.cut_power(seed),
            None => self.hosts[host].disk.kill(),
        }
        if let Some(deployment) = &self.deployment {
            deployment.audit_link(host, &self.hosts[host].disk);
        }
        self.hosts[host].process = None;
        self.notice_changes();
    }

    pub(super) fn tell(&mut self, id: HostId, input: impl Into<Input>) {
        let input = input.into();
        match &input {
            Input::Event(Event::Frame { .. } | Event::Gossip { .. } | Event::DeadlineReached) => {}
            input => self.trace(host_of(id), format_args!("<- {input:?}")),
        }
        self.meter.failed_rounds += u64::from(matches!(
            input,
            Input::Event(
                Event::RoundFailed { .. }
                    | Event::Folder(FolderEvent::Stored { outcome: StoreOutcome::Corrupt, .. })
            )
        ));
        let (now, instant) = (self.now, self.epoch + self.now);
        let process = self.process(id);
        process.last_event = now;
        process.node.handle_input(instant, input);
        if !std::mem::replace(&mut process.will_act, true) {
            let reaction = self.draw(Duration::ZERO..=self.weather.reaction);
            self.after(reaction, id, move |world| world.act(id));
        }
    }

    fn act(&mut self, id: HostId) {
        let mut count = 0;
        while let Some(task) = self.process(id).node.poll_task() {
            count += 1;
            assert!(count < MAX_ACTIONS, "livelock: h{} never stops acting", host_of(id));
            match task {
                Task::Action(action) => self.carry_out(id, action),
                Task::Folder(request) => self.queue_request(id, Request::Pack(request)),
                Task::Pack(job) => self.pack(id, *job),
                other => panic!("{other:?} is not modelled"),
            }
        }
        self.process(id).will_act = false;
        self.set_timer(id);
    }

    fn pack(&mut self, id: HostId, job: PackJob) {
        let (host, delay) = (host_of(id), self.delay(self.weather.planning_delay));
        self.meter.pack_jobs += 1;
        self.after(delay, id, move |world| {
            world.trace(host, format_args!("runs {job:?}"));
            if let Some(hook) = &mut world.before_packing {
                hook(host, &world.hosts[host].disk, &format!("{job:?}"));
            }
            let result = job.run(&mut world.process(id).packer);
            if !world.has_lost_power(id) {
                world.tell(id, Input::Packed(Box::new(result)));
            }
        });
    }

    fn deadline(&mut self, id: HostId) -> Option<Duration> {
        self.process(id).node.poll_deadline().map(|deadline| deadline - self.epoch)
    }

    fn set_timer(&mut self, id: HostId) {
        let Some(deadline) = self.deadline(id) else { return };
        let process = self.process(id);
        let has_advanced = deadline > process.last_event;
        assert!(has_advanced, "livelock: h{}'s deadline stays at {deadline:?}", host_of(id));
        if process.timer.is_some_and(|timer| timer <= deadline) {
            return;
        }
        process.timer = Some(deadline);
        self.at(deadline, id, move |world| {
            let process = world.process(id);
            if process.timer.take_if(|timer| *timer == deadline).is_none() || process.will_act {
                return;
            }
            // A needless wake-up could hide a deadline that the node forgot to ask for.
            match world.deadline(id) {
                Some(due) if due <= world.now => world.tell(id, Event::DeadlineReached),
                _ => world.set_timer(id),
            }
        });
    }

    fn carry_out(&mut self, id: HostId, action: Action) {
        let host = host_of(id);
        if !matches!(action, Action::Send { .. } | Action::Gossip { .. }) {
            self.trace(host, format_args!("-> {action:?}"));
        }
        match action {
            Action::Dial(address) => self.dial(id, address),
            Action::Send { to, bytes } => self.send_frame(id, to, bytes),
            Action::Gossip { to, bytes } => self.send_gossip(id, to, bytes),
            Action::Disconnect { host: peer, why } => {
                assert!(self.tamper.is_some(), "h{host} dropped honest h{}: {why}", host_of(peer));
                self.close_link(id, peer);
            }
            Action::Roster(cards) => {
                let members = cards.iter().map(Card::host).filter(|&other| other != id).collect();
                let before = std::mem::replace(&mut self.process(id).members, members);
                for gone in &before - &self.process(id).members {
                    self.drop_stream(id, gone);
                    self.forget_in_group(id, gone);
                }
                if !self.process(id).members.is_subset(&before) {
                    self.review_surroundings(id);
                }
            }
            Action::Probe { serial, to, bytes, within } => self.race(id, serial, to, bytes, within),
            Action::Folder(request) => self.request(id, request),
            Action::Exchange(job) => self.give_job(id, job),
            Action::Plan(snapshot) => {
                let start = Instant::now();
                let schedule = Box::new(snapshot.plan());
                self.planning_time += start.elapsed();
                self.meter.plans += 1;
                let delay = self.delay(self.weather.planning_delay);
                self.after(delay, id, move |world| world.tell(id, Event::Planned(schedule)));
            }
            Action::Finish(outcome) => {
                if outcome == Outcome::Identical && self.tamper.is_none() {
                    let own = privacy::shared(&self.hosts[host].disk);
                    let equal = self.hosts.iter().filter(|h| privacy::shared(&h.disk) == own);
                    let quorum = self.hosts[host].quorum.unwrap_or(0) as usize;
                    // The first to end answers for all, which keeps large clusters quick.
                    let is_first = self.hosts.iter().all(|other| other.outcome.is_none());
                    assert!(!is_first || equal.count() >= quorum, "h{host} ended too early");
                }
                self.hosts[host].outcome = Some(outcome);
                self.after(LINGER, id, move |world| world.stop(host));
            }
        }
    }
}
