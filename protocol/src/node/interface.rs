//! What goes into a node and what comes out.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;

use crate::HostId;
use crate::exchange::{Interfaces, Job, Pace, Promised};
use crate::folder::{FolderEvent, FolderRequest, FolderSummary, PackEvent, PackRequest};
use crate::pack::{PackJob, PackResult};
use crate::schedule::{Schedule, Snapshot};
use crate::wire::{Card, Malformed, Member, Totals, Transport};

/// Children for each host. A tree of two such levels holds the largest cluster.
const FAN_OUT: usize = 16;

/// How a node takes part.
#[derive(Clone, Debug)]
pub struct Config {
    /// Who it is.
    pub card: Card,
    /// Its cost for each byte sent, relative to other hosts.
    pub cost: f64,
    /// The carrier that the user chose.
    pub transport: Transport,
    /// With `Some(n)`, it waits for n hosts and ends when they agree. Otherwise it never ends.
    pub quorum: Option<u32>,
    /// It wants [`View::overview`] kept up to date.
    pub watching: bool,
    /// Fresh randomness.
    pub seed: u64,
    /// How many neighbours it accepts as children. It refers later ones to those children.
    pub fan_out: usize,
}

impl Config {
    /// A host that runs for good, at the usual cost, on whichever carrier is better.
    pub fn new(card: Card, seed: u64) -> Self {
        let (transport, fan_out) = (Transport::Auto, FAN_OUT);
        Self { card, cost: 1.0, transport, quorum: None, watching: false, seed, fan_out }
    }
}

/// Something that happened. Links are reliable, ordered, and only ever to proven members.
#[derive(Debug)]
#[allow(missing_docs)]
pub enum Event {
    /// The addresses that the user gave, as they resolve now.
    Addresses(Vec<SocketAddr>),
    /// Discovery found something that may be a member.
    Discovered(SocketAddr),
    /// A member's group datagrams arrive.
    Heard {
        host: HostId,
        address: SocketAddr,
    },
    /// The address at which peers reach a host that listens on all of its interfaces.
    OwnAddress(SocketAddr),
    /// Ends an [`Action::Dial`]. `host` is `None` if it failed, and may be this host.
    Dialed {
        address: SocketAddr,
        host: Option<HostId>,
    },
    LinkUp {
        host: HostId,
        address: SocketAddr,
    },
    LinkDown {
        host: HostId,
    },
    Frame {
        from: HostId,
        bytes: Bytes,
    },
    Gossip {
        from: HostId,
        bytes: Bytes,
    },
    /// The hosts that the group carrier can serve.
    Reach(Vec<HostId>),
    /// The QUIC stream to a host broke, or never came up, and its rows are lost.
    StreamFailed {
        host: HostId,
        was_connected: bool,
    },
    /// Bytes a second that the group can carry, while this host sends and the network sets the pace.
    GroupRate(Option<u64>),
    /// An [`Action::Probe`] was acknowledged in time.
    ProbeWon {
        serial: u64,
    },
    Folder(FolderEvent),
    Planned(Box<Schedule>),
    RoundFailed {
        round: u64,
    },
    Progress {
        rows_handled: u64,
    },
    DeadlineReached,
}

/// Something for the driver to do.
#[derive(Debug)]
#[allow(missing_docs)]
pub enum Action {
    /// Answer with [`Event::Dialed`], after any [`Event::LinkUp`].
    Dial(SocketAddr),
    Send {
        to: HostId,
        bytes: Bytes,
    },
    /// Publish on the topic of this neighbour. It may be lost or duplicated.
    Gossip {
        to: HostId,
        bytes: Bytes,
    },
    /// Close the link, and answer with [`Event::LinkDown`].
    Disconnect {
        host: HostId,
        why: Malformed,
    },
    /// The cluster has changed; the carriers need to know.
    Roster(Vec<Card>),
    /// Send this many bytes of padding over QUIC, giving up after `within`.
    Probe {
        serial: u64,
        to: HostId,
        bytes: u32,
        within: Duration,
    },
    Folder(FolderRequest),
    Exchange(Job),
    /// Call [`Snapshot::plan`] on a worker, and answer with [`Event::Planned`].
    Plan(Box<Snapshot>),
    /// The node has ended, and every host below it knows.
    Finish(Outcome),
}

/// Something that happened to a node that [packs](super::Node::with_packing).
#[derive(Debug)]
#[allow(missing_docs)]
#[non_exhaustive]
pub enum Input {
    Event(Event),
    Folder(PackEvent),
    Packed(Box<PackResult>),
    /// Give this four times a second while a round is under way.
    Paced(Pace),
    /// Give this beside each [`Event::Reach`], on a host that is in the group on several interfaces.
    Interfaces(Interfaces),
    Promised(Promised),
}

/// Something for the driver of a node that [packs](super::Node::with_packing) to do.
#[derive(Debug)]
#[allow(missing_docs)]
#[non_exhaustive]
pub enum Task {
    Action(Action),
    Folder(PackRequest),
    /// Call [`PackJob::run`] on a worker, and answer with [`Input::Packed`].
    Pack(Box<PackJob>),
}

impl From<Event> for Input {
    fn from(event: Event) -> Self {
        Self::Event(event)
    }
}

/// How a node ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// All hosts hold the same folder.
    Identical,
    /// The named hosts cannot be completed.
    Incomplete(Vec<String>),
    /// The cluster already has `limits::MAX_HOSTS` hosts.
    ClusterFull,
}

/// What a node knows, for people to see.
#[derive(Clone, Debug, Default)]
pub struct View {
    /// The leader, once the roster names it.
    pub leader: Option<Card>,
    /// The leader's term.
    pub term: u64,
    /// All hosts, this one included.
    pub roster: Vec<Card>,
    /// The hosts in reach of the group carrier.
    pub reach: Vec<HostId>,
    /// The state of every host, on the leader and on hosts that watch.
    pub overview: Vec<Member>,
    /// This host's folder, once it is scanned.
    pub folder: Option<FolderSummary>,
    /// All hosts hold the same folder.
    pub in_sync: bool,
    /// The cluster's figures.
    pub totals: Totals,
}
