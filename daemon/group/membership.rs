//! Keeps this host in the group while interfaces come and go.
//!
//! The kernel drops a multicast membership with its interface, and a switch may forget one. Neither
//! tells the socket. So the socket is opened again when its interface has changed, and also
//! whenever the group has been silent for a while.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use super::Error;
use super::address::{Interface, Local};
use super::socket::GroupSocket;

const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// Longer than two of the beacons that every idle host sends.
const MAX_SILENCE: Duration = Duration::from_secs(9);

pub struct Membership {
    group: SocketAddr,
    local: Local,
    /// What leads to the peers, if `local` leaves the interface open.
    preferred: Local,
    receive_buffer: usize,
    socket: Option<GroupSocket>,
    /// When another host was last heard, or else when the socket was opened.
    heard_at: Instant,
    next_check: Instant,
    /// The overflows of sockets that have been closed.
    earlier_drops: u64,
}

impl Membership {
    /// Tries to join. A failure is logged and retried later, unless `is_fatal` says otherwise.
    pub fn join(
        local: Local,
        group: SocketAddr,
        receive_buffer: usize,
        is_fatal: impl FnOnce(&Error) -> bool,
    ) -> Result<Self, Error> {
        let socket = match GroupSocket::open(local, group, receive_buffer) {
            Ok(socket) => Some(socket),
            Err(error) if is_fatal(&error) => return Err(error),
            Err(error) => {
                warn_of(local, &error);
                None
            }
        };
        let now = Instant::now();
        Ok(Self {
            group,
            local,
            preferred: local,
            receive_buffer,
            socket,
            heard_at: now,
            next_check: now + CHECK_INTERVAL,
            earlier_drops: 0,
        })
    }

    /// `None` while the join keeps failing.
    pub fn socket(&self) -> Option<&GroupSocket> {
        self.socket.as_ref()
    }

    /// When [`maintain`](Self::maintain) next has work.
    pub fn deadline(&self) -> Instant {
        self.next_check
    }

    /// How often a receive buffer was full, where the kernel tells.
    pub fn drops(&self) -> u64 {
        self.earlier_drops + self.socket().and_then(GroupSocket::drops).unwrap_or(0)
    }

    pub fn note_heard(&mut self, now: Instant) {
        self.heard_at = now;
    }

    /// Asks for the interface that has the address `local`, for as long as there is one.
    pub fn prefer(&mut self, now: Instant, local: IpAddr) {
        let is_open = matches!(self.local, Local::Address(_));
        if is_open && Interface::find(local, self.group).is_ok() {
            (self.preferred, self.next_check) = (Local::Address(local), now);
        }
    }

    /// Joins again if that is needed.
    pub fn maintain(&mut self, now: Instant) {
        if now < self.next_check {
            return;
        }
        self.next_check = now + CHECK_INTERVAL;
        let is_usable = self.preferred.interface(self.group).is_ok();
        let local = if is_usable { self.preferred } else { self.local };
        let is_silent = self.group.ip().is_multicast() && now >= self.heard_at + MAX_SILENCE;
        if !is_silent && self.socket().is_some_and(|socket| socket.is_current(local)) {
            return;
        }
        // The old socket is closed first. Linux leaves a group by interface index, so closing it
        // later could undo the new join, on a new interface that has the old one's index.
        self.earlier_drops = self.drops();
        let was_joined = self.socket.take().is_some();
        match GroupSocket::open(local, self.group, self.receive_buffer) {
            Ok(socket) => {
                if !was_joined {
                    tracing::info!("joined the group {}", self.group);
                }
                (self.socket, self.heard_at) = (Some(socket), now);
            }
            Err(error) if local != self.local => {
                tracing::warn!(
                    "the group cannot use the interface that leads to the peers: {error}"
                );
                (self.preferred, self.next_check) = (self.local, now);
            }
            Err(error) if was_joined => warn_of(local, &error),
            Err(error) => tracing::debug!(%error, "still not in the group"),
        }
    }
}

fn warn_of(local: Local, error: &Error) {
    if let Local::Interface(Interface { index, .. }) = local {
        return tracing::info!("leaving out the interface with index {index} for now: {error}");
    }
    tracing::warn!(
        "using QUIC alone, with a copy for each receiver, until the group can be joined: {error}"
    );
}
