//! Reliable broadcast over sealed datagrams. `docs/group.md` describes the protocol.
//!
//! Feed a [`Group`] through its `handle_*` methods, then drain it through `poll_*`. Hand it every
//! datagram that is waiting before a deadline, so that a stall of this host is not blamed on others.
//!
//! ```
//! use std::time::Instant;
//!
//! use potluck_protocol::HostId;
//! use potluck_protocol::group::{Command, Config, Event, Group};
//!
//! let mut now = Instant::now();
//! let start = |id| Group::new(Config::new(HostId(id), [7; 32], [id as u8; 16]), now);
//! let (mut hosts, mut buffer) = ([start(0), start(1)], Vec::new());
//! let message = 'run: loop {
//!     for (this, other) in [(0, 1), (1, 0)] {
//!         hosts[this].handle_deadline(now);
//!         while let Some(transmit) = hosts[this].poll_transmit(now, &mut buffer) {
//!             for datagram in buffer.chunks_mut(transmit.segment_size) {
//!                 hosts[other].handle_datagram(now, datagram, now);
//!             }
//!         }
//!         match hosts[this].poll_event() {
//!             Some(Event::Reach(to)) => {
//!                 hosts[this].handle_command(now, Command::Send { to, message: "soup".into() });
//!             }
//!             Some(Event::Delivered { message, .. }) => break 'run message,
//!             _ => {}
//!         }
//!     }
//!     now = now.max(hosts[0].poll_deadline().min(hosts[1].poll_deadline()));
//! };
//! assert_eq!(message, "soup");
//! ```

mod block;
mod fields;
mod inbound;
mod machine;
mod outage;
mod outbound;
mod pacer;
mod path;
mod peer;
mod rate;
mod receive;
mod report_timer;
mod seal;
mod straggler;
mod transmit;
mod wire;

use bytes::Bytes;
pub use machine::Group;
pub use seal::has_aes;

use crate::HostId;

/// The longest message. A longer one comes back as [`Event::Undelivered`].
pub const MAX_MESSAGE_BYTES: usize = 80 * 1024;
/// The longest [`Config::card`]. A longer one is cut.
pub const MAX_CARD_BYTES: usize = 32;
/// [`Config::max_datagram`] is brought into this range.
pub const DATAGRAM_BYTES: std::ops::RangeInclusive<usize> = 512..=1472;

/// How one host takes part in the group.
#[derive(Clone)]
pub struct Config {
    /// This host.
    pub host: HostId,
    /// Derived from the cluster secret.
    pub key: [u8; 32],
    /// Seeds the jitter of timers.
    pub seed: u64,
    /// Fresh randomness. Using it twice with the same host and key would reuse nonces.
    pub session: [u8; 16],
    /// Opaque bytes, told to whoever hears us.
    pub card: Bytes,
    /// The largest UDP payload that the interface carries.
    pub max_datagram: usize,
    /// What Ethernet, IP and UDP add to each datagram.
    pub header_bytes: usize,
    /// The most datagrams in one [`Transmit`].
    pub max_segments: usize,
    /// The bytes of datagrams that can wait for us without loss.
    pub receive_buffer: usize,
    /// A cap on what this host sends, in bytes a second on the wire.
    pub max_rate: Option<u64>,
    /// Wait for slow receivers instead of giving up on them.
    pub patient: bool,
}

impl Config {
    /// Settings for IPv4 on Ethernet, with no card and no cap.
    pub fn new(host: HostId, key: [u8; 32], session: [u8; 16]) -> Self {
        Self {
            host,
            key,
            seed: host.0,
            session,
            card: Bytes::new(),
            max_datagram: *DATAGRAM_BYTES.end(),
            header_bytes: 42,
            max_segments: 44,
            receive_buffer: 4 << 20,
            max_rate: None,
            patient: false,
        }
    }
}

/// What the caller asks for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Command {
    /// Delivers `message` reliably, in no particular order. Hosts outside `to` may get it too.
    Send { to: Vec<HostId>, message: Bytes },
    /// The cluster as it is now: the departed are forgotten, and newcomers are probed for.
    Members(Vec<HostId>),
    /// Drops everything queued or unrepaired. Queued bytes are reported as drained.
    Abandon,
    /// Starts afresh with another [`Config::max_datagram`], handing back what is undelivered.
    /// Peers learn the size once for each [`Config::session`], so that must be new too.
    Resize { max_datagram: usize, session: [u8; 16] },
}

/// What the caller is told.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// A message arrived.
    Delivered { from: HostId, message: Bytes },
    /// A host introduced itself for the first time.
    Heard { host: HostId, card: Bytes },
    /// The hosts that can be sent to have changed. These are all of them, in order.
    Reach(Vec<HostId>),
    /// These hosts are not known to have the message, and the group has stopped trying.
    Undelivered { to: Vec<HostId>, message: Bytes },
    /// Message bytes left the send queue. Every byte of every `Send` is reported once.
    Drained { bytes: usize },
}

/// Describes the datagrams that [`Group::poll_transmit`] laid end to end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Transmit {
    /// The length of each. The last may be shorter.
    pub segment_size: usize,
}

/// Counters and measurements. Bytes include [`Config::header_bytes`].
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Stats {
    /// Everything sent.
    pub sent_bytes: u64,
    /// The part of `sent_bytes` that was parity.
    pub repair_bytes: u64,
    /// The part of `sent_bytes` that was reports and probes.
    pub feedback_bytes: u64,
    /// Everything accepted from other hosts.
    pub received_bytes: u64,
    /// Bytes a second that the group carried from all senders, when this host last kept it busy.
    /// Zero until then. In a mesh, it covers this host and its neighbours.
    pub rate: u64,
    /// What it is known to carry when nothing else uses the network. At least `rate`.
    pub capacity: u64,
    /// Whether the network, rather than the hosts, set those rates.
    pub congested: bool,
    /// The recent share of our datagrams that a receiver missed.
    pub loss: f64,
    /// How long our datagrams recently waited in the network's queues.
    pub queue_delay: std::time::Duration,
    /// Times that a receiver was given up on as too slow.
    pub given_up: u64,
    /// Datagrams that were malformed, replayed or sealed with another key.
    pub rejected: u64,
    /// Datagrams of another protocol version.
    pub other_version: u64,
}
