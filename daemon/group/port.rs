//! The group on one interface: a socket, and a state machine with a rate of its own.

use std::collections::BTreeMap;
use std::io::{ErrorKind, IoSliceMut};
use std::net::SocketAddr;
use std::time::{Duration, Instant, SystemTime};

use potluck_protocol::group::{self, Command, Config, Group};
use potluck_protocol::{HostId, decode_address};
use quinn_udp::RecvMeta;

use super::address::Local;
use super::membership::Membership;
use super::scope::Place;
use super::socket::GroupSocket;
use super::{Error, Event};
use crate::net::meter::header_bytes;

/// Buffers filled by one system call. With receive offload each may get 64 KiB.
pub const BUFFERS: usize = 16;
pub const BUFFER_BYTES: usize = 1 << 16;
/// System calls for reading each socket, and for writing, in one turn of the loop.
const READS_PER_TURN: usize = 16;
const WRITES_PER_TURN: usize = 8;
/// A datagram that seems to have waited longer than this was stamped before the clock was set.
const MAX_AGE: Duration = Duration::from_secs(5);
/// Beyond this, the addresses of hosts that are out of reach are forgotten.
const MAX_ADDRESSES: usize = 2048;

pub struct Port {
    pub number: u32,
    pub place: Place,
    pub membership: Membership,
    pub machine: Group,
    /// It sends nothing, as no member has been heard here.
    pub is_standing_by: bool,
    pub reach: Vec<HostId>,
    pub has_new_reach: bool,
    /// Where the hosts that were heard take control connections.
    pub addresses: BTreeMap<HostId, SocketAddr>,
    pub send_errors: u64,
    /// The size of datagram that the state machine was last given. `None` while not in the group.
    max_datagram: Option<usize>,
    /// The latest batch, its datagrams' size, and how much of it has been sent.
    outgoing: Vec<u8>,
    segment_size: usize,
    sent: usize,
}

impl Port {
    /// `granted` is the receive buffer that the kernel gives for the one in `config`.
    pub fn open(
        number: u32,
        place: Place,
        config: &Config,
        granted: usize,
        is_fatal: impl FnOnce(&Error) -> bool,
    ) -> Result<Self, Error> {
        let membership =
            Membership::join(place.local, place.group, config.receive_buffer, is_fatal)?;
        let max_datagram = membership.socket().map(GroupSocket::max_datagram);
        let config = Config {
            session: rand::random(),
            header_bytes: header_bytes(place.group.is_ipv4()),
            max_datagram: config.max_datagram.min(max_datagram.unwrap_or(usize::MAX)),
            // The kernel charges a datagram up to twice its size.
            receive_buffer: granted / 2,
            ..config.clone()
        };
        Ok(Self {
            number,
            is_standing_by: place.is_standby,
            place,
            membership,
            machine: Group::new(config, Instant::now()),
            reach: Vec::new(),
            has_new_reach: false,
            addresses: BTreeMap::new(),
            send_errors: 0,
            max_datagram,
            outgoing: Vec::new(),
            segment_size: 0,
            sent: 0,
        })
    }

    pub fn interface_index(&self) -> Option<u32> {
        self.membership.socket().map(GroupSocket::interface_index)
    }

    /// Whether the kernel has yet to take the latest batch.
    pub fn is_blocked(&self) -> bool {
        self.sent < self.outgoing.len()
    }

    pub fn deadline(&self) -> Instant {
        let check = self.membership.deadline();
        if self.is_standing_by { check } else { check.min(self.machine.poll_deadline()) }
    }

    /// Hands back all that is undelivered, before the port is dropped.
    pub fn close(&mut self) {
        self.restart(0);
    }

    fn restart(&mut self, max_datagram: usize) {
        self.machine.handle_command(
            Instant::now(),
            Command::Resize { max_datagram, session: rand::random() },
        );
    }

    /// Runs the timers, and sends what is due.
    pub fn step(&mut self) {
        self.membership.maintain(Instant::now());
        // A new MTU needs a new session. So does a join after a failure, to look for peers at once.
        let current = self.membership.socket().map(GroupSocket::max_datagram);
        if std::mem::replace(&mut self.max_datagram, current) != current
            && let Some(max_datagram) = current
        {
            self.restart(max_datagram);
        }
        if !self.is_standing_by {
            self.machine.handle_deadline(Instant::now());
            self.transmit();
        }
    }

    /// Reads what waits. Returns how many bytes came with their times of arrival.
    pub fn receive(&mut self, incoming: &mut [u8], on_event: &mut impl FnMut(Event)) -> usize {
        let (mut timed_bytes, received_before) = (0, self.machine.stats().received_bytes);
        for number in 0..self.membership.socket().map_or(0, |socket| socket.descriptors().len()) {
            for _ in 0..READS_PER_TURN {
                let mut events = Vec::new();
                let may_have_more = self.read(number, incoming, &mut timed_bytes, &mut events);
                // The callback may block, which would make later datagrams seem to have arrived late.
                events.into_iter().for_each(&mut *on_event);
                if !may_have_more {
                    break;
                }
            }
        }
        if self.machine.stats().received_bytes > received_before {
            self.membership.note_heard(Instant::now());
            self.is_standing_by = false;
        }
        timed_bytes
    }

    fn read(
        &mut self,
        number: usize,
        incoming: &mut [u8],
        timed_bytes: &mut usize,
        events: &mut Vec<Event>,
    ) -> bool {
        let Some(socket) = self.membership.socket() else { return false };
        let mut chunks = incoming.chunks_mut(BUFFER_BYTES);
        let mut buffers: [_; BUFFERS] =
            std::array::from_fn(|_| IoSliceMut::new(chunks.next().unwrap_or_default()));
        let mut metas = [RecvMeta::default(); BUFFERS];
        let filled = socket.receive(number, &mut buffers, &mut metas);
        // The wall clock is read first, so that a stall between the two reads makes arrivals seem
        // late. One that seemed early would be taken for the network's least delay, and then all
        // later ones for queueing.
        let wall_clock = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let now = Instant::now();
        for (buffer, meta) in buffers.iter_mut().zip(&metas[..filled]) {
            if let (Local::Interface(own), Some(index)) = (self.place.local, meta.interface_index)
                && own.index != index
            {
                continue;
            }
            let age = meta.timestamp.and_then(|timestamp| wall_clock.checked_sub(timestamp));
            let arrived = age
                .filter(|&age| age < MAX_AGE)
                .and_then(|age| now.checked_sub(age))
                .unwrap_or(now);
            *timed_bytes += if meta.timestamp.is_some() { meta.len } else { 0 };
            for datagram in buffer[..meta.len].chunks_mut(meta.stride.max(1)) {
                self.machine.handle_datagram(now, datagram, arrived);
            }
            events.extend(std::iter::from_fn(|| self.poll_event(Some(meta.addr))));
        }
        filled == BUFFERS
    }

    /// `source` is the sender of the datagram that was handled last.
    pub fn poll_event(&mut self, source: Option<SocketAddr>) -> Option<Event> {
        loop {
            match self.machine.poll_event()? {
                group::Event::Delivered { message, .. } => return Some(Event::Delivered(message)),
                group::Event::Undelivered { to, message } => {
                    return Some(Event::Undelivered { to, message });
                }
                group::Event::Drained { bytes } => {
                    return Some(Event::Drained { interface: self.number, bytes });
                }
                group::Event::Reach(hosts) => (self.reach, self.has_new_reach) = (hosts, true),
                group::Event::Heard { host, card } => {
                    let Some(address) = decode_address(&card)
                        .zip(source)
                        .map(|(card, source)| locate(card, source))
                    else {
                        continue;
                    };
                    if self.addresses.len() >= MAX_ADDRESSES {
                        self.addresses.retain(|host, _| self.reach.contains(host));
                    }
                    self.addresses.insert(host, address);
                    return Some(Event::Heard { host, address });
                }
            }
        }
    }

    fn transmit(&mut self) {
        for _ in 0..WRITES_PER_TURN {
            if !self.is_blocked() {
                self.sent = 0;
                let transmit = self.machine.poll_transmit(Instant::now(), &mut self.outgoing);
                let Some(transmit) = transmit else { return };
                self.segment_size = transmit.segment_size;
                self.machine.handle_departure(Instant::now());
            }
            let Some(socket) = self.membership.socket() else {
                self.sent = self.outgoing.len();
                continue;
            };
            while self.sent < self.outgoing.len() {
                match socket.send(&self.outgoing[self.sent..], self.segment_size) {
                    Ok(bytes) => self.sent += bytes,
                    Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                    // The state machine sees this as loss, and gives up on its peers if it lasts.
                    Err(error) => {
                        tracing::debug!(%error, "cannot send to the group");
                        self.send_errors += 1;
                        self.sent = self.outgoing.len();
                    }
                }
            }
        }
    }
}

/// Completes the address on a card from its datagram's source: all of an unspecified one, and the
/// zone of a link-local one.
pub(super) fn locate(card: SocketAddr, mut source: SocketAddr) -> SocketAddr {
    match (card, source) {
        _ if card.ip().is_unspecified() => {
            source.set_port(card.port());
            source
        }
        (SocketAddr::V6(mut card), SocketAddr::V6(source)) if card.ip().is_unicast_link_local() => {
            card.set_scope_id(source.scope_id());
            card.into()
        }
        _ => card,
    }
}
