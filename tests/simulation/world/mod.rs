//! A whole cluster in virtual time.
//!
//! Each host runs the shipping `Node`, `CoderLoop`, `FolderLoop` and `Store`. What the daemon does
//! with threads and sockets is modelled here, one file for each part. A broken rule panics.

mod coder;
mod folder;
mod group;
mod links;
mod network;
mod process;
mod streams;

use std::collections::BTreeMap;
use std::fmt::Arguments;
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use potluck_protocol::HostId;
use potluck_protocol::node::{Node, Outcome, View};
use potluck_protocol::wire::Transport;
use potluck_store::{MemoryDisk, Role, Status};
use rand::{RngExt, SeedableRng};

pub use self::network::{Network, Shape};
use self::process::Process;
use crate::deployment::Deployment;
use crate::privacy::Privacy;

/// Its output is the same in every release of `rand`, and it is quick without optimisation.
pub type Random = rand::rngs::Xoshiro256PlusPlus;

/// Tasks in one virtual second that show a cluster to be spinning, for each host.
const MAX_TASKS_A_SECOND: usize = 20_000;
const POLL: Duration = Duration::from_millis(50);

pub const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub const fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

/// How well the network and the threads behave. Delays are drawn from up to these bounds.
#[derive(Clone, Debug)]
pub struct Weather {
    pub latency: Duration,
    /// Before a node acts on its events, which lets more of them gather.
    pub reaction: Duration,
    /// For one job of the folder thread.
    pub disk_delay: Duration,
    pub planning_delay: Duration,
    pub gossip_loss: f64,
    pub duplication: f64,
    /// The share of group rows that wait for a repair, and so are overtaken.
    pub group_loss: f64,
    /// Bytes a second, shared by all senders.
    pub group_rate: u64,
}

impl Weather {
    pub const FAIR: Self = Self {
        latency: millis(1),
        reaction: Duration::from_micros(300),
        disk_delay: millis(1),
        planning_delay: millis(2),
        gossip_loss: 0.0,
        duplication: 0.0,
        group_loss: 0.0,
        group_rate: 12_500_000,
    };
}

/// How hosts learn of each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Discovery {
    /// Every host is given every address.
    Listed,
    /// Each finds the hosts that it can reach, as by mDNS.
    Nearby,
}

/// A machine, which outlives the daemons that run on it.
pub struct Host {
    pub disk: MemoryDisk,
    pub transport: Transport,
    pub cost: f64,
    pub quorum: Option<u32>,
    pub role: Role,
    pub is_dry_run: bool,
    /// Its `--first` patterns.
    pub first: Vec<&'static str>,
    /// False makes its daemons speak as release 1 does.
    pub can_pack: bool,
    /// Bytes a second, each way.
    pub rate: u64,
    /// How far its wall clock is ahead.
    pub skew: Duration,
    /// How its last daemon ended, if it did so by itself.
    pub outcome: Option<Outcome>,
    /// Bytes of frames and adverts that it sent.
    pub control_bytes: u64,
    /// And that were sent to it.
    pub control_bytes_in: u64,
    /// Bytes of rows that it sent over QUIC, by receiver.
    pub direct_bytes: BTreeMap<usize, u64>,
    /// What each step of a scan takes, besides the weather's delay.
    pub scan_step: Duration,
    /// Its disk has been full, which makes its trash give way.
    pub was_short_of_room: bool,
    sending_until: Duration,
    receiving_until: Duration,
    process: Option<Box<Process>>,
}

/// What the whole cluster has done. Bytes leave out the headers of QUIC and of datagrams.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Meter {
    pub control_bytes: u64,
    /// Frames and adverts other than the routes that renew a lease.
    pub chatter: u64,
    pub dials: u64,
    pub plans: u64,
    pub pack_jobs: u64,
    pub failed_rounds: u64,
    pub group_rows: u64,
    pub group_bytes: u64,
    pub direct_rows: u64,
    pub direct_bytes: u64,
    /// Of every message, with its time.
    pub digest: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Channel {
    Frame,
    Gossip,
    Row,
}

/// Gives the messages that arrive in place of one.
pub type Tamper = Box<dyn FnMut(Channel, Bytes) -> Vec<Bytes>>;
pub type PackHook = Box<dyn FnMut(usize, &MemoryDisk, &str)>;
type Task = Box<dyn FnOnce(&mut World)>;

pub struct World {
    pub now: Duration,
    pub random: Random,
    pub hosts: Vec<Host>,
    pub weather: Weather,
    pub discovery: Discovery,
    /// In place of the usual, so that small clusters get the trees of large ones.
    pub fan_out: Option<usize>,
    pub meter: Meter,
    /// Real time spent in the planner. Nothing in the simulation depends on it.
    pub planning_time: Duration,
    pub tamper: Option<Tamper>,
    pub privacy: Privacy,
    /// `Some` where hosts have roles or releases, which are then audited at every step.
    pub deployment: Option<Deployment>,
    /// Runs before each step of packing, and is given the host that takes it.
    pub before_packing: Option<PackHook>,
    network: Network,
    epoch: Instant,
    /// Each task belongs to a daemon, and dies with it, or else to the world.
    agenda: BTreeMap<(Duration, u64), (Option<HostId>, Task)>,
    serial: u64,
    /// The current virtual second, and the tasks run in it.
    load: (u64, usize),
    connections: BTreeMap<u64, links::Connection>,
    group_busy_until: Duration,
    /// When a row last arrived, or a round began or ended.
    last_progress: Duration,
    is_traced: bool,
}

impl World {
    /// Hosts with empty folders, none of them running.
    pub fn new(seed: u64, shape: Shape, hosts: usize) -> Self {
        let mut random = Random::seed_from_u64(seed);
        let host = |_| Host {
            disk: MemoryDisk::new(),
            transport: Transport::Auto,
            cost: 1.0,
            quorum: None,
            role: Role::Peer,
            is_dry_run: false,
            first: Vec::new(),
            can_pack: true,
            rate: 12_500_000,
            skew: Duration::ZERO,
            outcome: None,
            control_bytes: 0,
            control_bytes_in: 0,
            direct_bytes: BTreeMap::new(),
            scan_step: Duration::ZERO,
            was_short_of_room: false,
            sending_until: Duration::ZERO,
            receiving_until: Duration::ZERO,
            process: None,
        };
        Self {
            now: Duration::ZERO,
            network: Network::new(shape, hosts, &mut random),
            random,
            hosts: (0..hosts).map(host).collect(),
            weather: Weather::FAIR,
            discovery: Discovery::Listed,
            fan_out: None,
            meter: Meter::default(),
            planning_time: Duration::ZERO,
            tamper: None,
            privacy: Privacy::default(),
            deployment: None,
            before_packing: None,
            epoch: Instant::now(),
            agenda: BTreeMap::new(),
            serial: 0,
            load: (0, 0),
            connections: BTreeMap::new(),
            group_busy_until: Duration::ZERO,
            last_progress: Duration::ZERO,
            is_traced: std::env::var_os("POTLUCK_TRACE").is_some(),
        }
    }

    pub fn run_for(&mut self, span: Duration) {
        self.run_while(span, |_| true);
    }

    /// Stops after `limit`, or right after the task that makes `goes_on` false.
    pub fn run_while(&mut self, limit: Duration, goes_on: impl Fn(&Self) -> bool) {
        let end = self.now + limit;
        while let Some(next) = self.agenda.first_entry().filter(|next| next.key().0 <= end) {
            let ((time, _), (owner, task)) = next.remove_entry();
            self.now = time;
            let count = if self.load.0 == time.as_secs() { self.load.1 + 1 } else { 0 };
            self.load = (time.as_secs(), count);
            assert!(count < MAX_TASKS_A_SECOND * self.hosts.len(), "livelock at {time:?}");
            if owner.is_none_or(|id| self.is_alive(id)) {
                task(self);
            }
            if !goes_on(self) {
                return;
            }
        }
        self.now = end;
    }

    /// Runs until `check` passes, and returns how long that took, or else its last complaint.
    pub fn run_until(
        &mut self,
        limit: Duration,
        mut check: impl FnMut(&Self) -> Result<(), String>,
    ) -> Result<Duration, String> {
        let start = self.now;
        while let Err(complaint) = check(self) {
            if self.now >= start + limit {
                return Err(format!("after {limit:?}, {complaint}"));
            }
            self.run_for(POLL.max((self.now - start) / 20));
        }
        Ok(self.now - start)
    }

    pub fn network(&self) -> &Network {
        &self.network
    }

    /// Changes who reaches whom. The hosts find out as they would in life.
    pub fn rewire(&mut self, change: impl FnOnce(&mut Network, &mut Random)) {
        change(&mut self.network, &mut self.random);
        self.notice_changes();
    }

    pub fn all(&self) -> Vec<usize> {
        (0..self.hosts.len()).collect()
    }

    pub fn id(&self, host: usize) -> Option<HostId> {
        self.hosts.get(host)?.process.as_ref().map(|process| process.id)
    }

    pub fn view(&self, host: usize) -> Option<View> {
        self.hosts[host].process.as_ref().map(|process| process.node.view())
    }

    pub fn node(&self, host: usize) -> &Node {
        &self.hosts[host].process.as_ref().expect("it is running").node
    }

    pub fn is_stranded(&self, host: usize) -> bool {
        self.node(host).is_stranded(self.epoch + self.now)
    }

    pub fn status(&self, host: usize) -> Option<Status> {
        Some(self.hosts[host].process.as_ref()?.folder.status())
    }

    /// The host that `host` takes for its leader.
    pub fn leader(&self, host: usize) -> Option<usize> {
        let leader = self.view(host)?.leader?.host();
        self.is_alive(leader).then(|| host_of(leader))
    }

    pub fn wall_clock(&self, host: usize) -> SystemTime {
        SystemTime::UNIX_EPOCH + seconds(1_800_000_000) + self.now + self.hosts[host].skew
    }

    pub fn draw(&mut self, range: RangeInclusive<Duration>) -> Duration {
        let micros = range.start().as_micros() as u64..=range.end().as_micros() as u64;
        Duration::from_micros(self.random.random_range(micros))
    }

    pub fn trace(&self, host: usize, what: Arguments) {
        if self.is_traced {
            eprintln!("{:10.4} h{host} {:.700}", self.now.as_secs_f64(), what.to_string());
        }
    }

    pub fn later(&mut self, delay: Duration, task: impl FnOnce(&mut Self) + 'static) {
        self.serial += 1;
        self.agenda.insert((self.now + delay, self.serial), (None, Box::new(task)));
    }

    fn at(&mut self, time: Duration, owner: HostId, task: impl FnOnce(&mut Self) + 'static) {
        self.serial += 1;
        self.agenda.insert((time.max(self.now), self.serial), (Some(owner), Box::new(task)));
    }

    fn after(&mut self, delay: Duration, owner: HostId, task: impl FnOnce(&mut Self) + 'static) {
        self.at(self.now + delay, owner, task);
    }

    /// Mostly far under `bound`, as real delays are.
    fn delay(&mut self, bound: Duration) -> Duration {
        let bound = if self.random.random_ratio(1, 8) { bound } else { bound / 8 };
        self.draw(bound / 4..=bound)
    }

    fn latency(&mut self) -> Duration {
        self.delay(self.weather.latency)
    }

    fn is_alive(&self, id: HostId) -> bool {
        self.id(host_of(id)) == Some(id)
    }

    fn can_talk(&self, a: HostId, b: HostId) -> bool {
        self.is_alive(a) && self.is_alive(b) && self.network.routes(host_of(a), host_of(b))
    }

    fn process(&mut self, id: HostId) -> &mut Process {
        self.hosts[host_of(id)].process.as_mut().expect("tasks die with their daemon")
    }

    fn notice_changes(&mut self) {
        self.review_connections();
        for id in self.all().into_iter().filter_map(|host| self.id(host)).collect::<Vec<_>>() {
            self.review_surroundings(id);
        }
    }

    /// The messages that arrive in place of `bytes`.
    fn arrivals(&mut self, channel: Channel, bytes: Bytes) -> Vec<Bytes> {
        let hash = u64::from_le_bytes(*blake3::hash(&bytes).as_bytes().first_chunk().unwrap());
        self.meter.digest = (self.meter.digest.rotate_left(7) ^ hash) ^ self.now.as_nanos() as u64;
        match &mut self.tamper {
            Some(tamper) => tamper(channel, bytes),
            None => vec![bytes],
        }
    }
}

/// An id is random but for one byte, which names its machine.
fn host_of(id: HostId) -> usize {
    (id.0 >> 32) as u8 as usize
}

fn address_of(host: usize) -> SocketAddr {
    ([192, 0, 2, host as u8], 7400).into()
}

fn time_to_send(bytes: usize, rate: u64) -> Duration {
    Duration::from_micros(bytes as u64 * 1_000_000 / rate + 1)
}
