//! How a host joins its cluster, checked and complete.

use std::net::SocketAddr;

use potluck_protocol::membership::Secret;
use potluck_protocol::wire::Transport;

pub struct Settings {
    pub secret: Secret,
    pub listen: SocketAddr,
    /// Each is HOST:PORT.
    pub peers: Vec<String>,
    pub name: String,
    pub transport: Transport,
    pub group: Option<SocketAddr>,
    /// The names of the interfaces for the group and discovery. Empty for all.
    pub interfaces: Vec<String>,
    /// Bytes a second on the wire.
    pub max_rate: Option<u64>,
    pub cost: f64,
}

impl Settings {
    /// Whether hosts that no `--peer` leads to are looked for.
    pub fn discovers(&self) -> bool {
        self.peers.is_empty() && !self.listen.ip().is_loopback()
    }
}

/// What differs between the commands that run an engine.
#[derive(Clone, Copy, Default)]
pub struct Mode {
    /// Wait for this many hosts, and end when they agree.
    pub quorum: Option<u32>,
    /// Ask the leader for the state of every host.
    pub watching: bool,
    /// Take in the cluster's records, and change nothing.
    pub is_dry_run: bool,
}
