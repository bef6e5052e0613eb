//! Control connections, as `daemon/net/links.rs` keeps them.
//!
//! A connection delivers in order, rides out a short cut, and times out at each end by itself.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use potluck_protocol::HostId;
use potluck_protocol::limits::{MAX_ADVERT_BYTES, MAX_FRAME_BYTES};
use potluck_protocol::node::Event;
use potluck_protocol::wire::{Advert, Frame};
use prost::Message;
use rand::RngExt;

use super::{Channel, World, address_of, host_of, millis, seconds};

pub const HANDSHAKE_TIMEOUT: Duration = seconds(4);
pub const IDLE_TIMEOUT: Duration = seconds(6);
const KEEP_ALIVE: Duration = millis(2200);
/// The first byte of a frame that holds a route.
const ROUTE_TAG: u8 = 1 << 3 | 2;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Opening,
    Open,
    Closed,
}

struct End {
    id: HostId,
    phase: Phase,
    /// When the last frame that is on its way here is due.
    busy_until: Duration,
    /// Frames that are due, and wait for the path or the handshake.
    held_up: VecDeque<Bytes>,
}

pub struct Connection {
    ends: [End; 2],
    broken_since: Option<Duration>,
}

impl Connection {
    fn end(&mut self, id: HostId) -> &mut End {
        &mut self.ends[usize::from(self.ends[1].id == id)]
    }
}

impl World {
    pub(super) fn dial(&mut self, id: HostId, address: SocketAddr) {
        self.meter.dials += 1;
        self.try_handshake(id, address, self.now + HANDSHAKE_TIMEOUT, millis(75));
    }

    /// The first packet is sent again after each `pause`, which doubles.
    fn try_handshake(&mut self, id: HostId, address: SocketAddr, end: Duration, pause: Duration) {
        let conclude =
            move |world: &mut Self, host| world.tell(id, Event::Dialed { address, host });
        let listener = (0..self.hosts.len()).find(|&host| address_of(host) == address);
        let listener = listener.and_then(|host| self.id(host));
        let Some(peer) = listener.filter(|&peer| self.can_talk(id, peer)) else {
            return match self.now + pause < end {
                true => {
                    self.after(pause, id, move |w| w.try_handshake(id, address, end, 2 * pause))
                }
                false => self.at(end, id, move |world| conclude(world, None)),
            };
        };
        let (there, back) = (3 * self.latency(), self.latency());
        if peer == id {
            return self.after(back, id, move |world| conclude(world, Some(id)));
        }
        self.serial += 1;
        let (number, phase, busy_until) = (self.serial, Phase::Opening, self.now);
        let ends = [id, peer].map(|id| End { id, phase, busy_until, held_up: VecDeque::new() });
        self.connections.insert(number, Connection { ends, broken_since: None });
        self.after(there, peer, move |world| _ = world.adopt(number, peer, id));
        self.after(there + back, id, move |world| {
            let is_up = world.adopt(number, id, peer);
            conclude(world, is_up.then_some(peer));
        });
    }

    fn adopt(&mut self, number: u64, id: HostId, peer: HostId) -> bool {
        let can_talk = self.can_talk(id, peer);
        let Some(connection) = self.connections.get_mut(&number) else { return false };
        if !can_talk || connection.end(id).phase == Phase::Closed {
            self.close_end(number, id, peer);
            return false;
        }
        connection.end(id).phase = Phase::Open;
        let is_dead_self = |other: &HostId| *other != peer && host_of(*other) == host_of(peer);
        if let Some(dead) = self.process(id).links.keys().copied().find(is_dead_self) {
            self.close_link(id, dead);
        }
        let link = self.process(id).links.entry(peer).or_default();
        link.push(number);
        if link.len() == 1 {
            self.tell(id, Event::LinkUp { host: peer, address: address_of(host_of(peer)) });
        }
        self.deliver(number, peer, id);
        true
    }

    pub(super) fn close_link(&mut self, id: HostId, peer: HostId) {
        let Some(link) = self.process(id).links.remove(&peer) else { return };
        link.into_iter().for_each(|number| self.close_end(number, id, peer));
        self.tell(id, Event::LinkDown { host: peer });
    }

    /// Closes a link at one end, as an overfull queue would.
    pub fn reset_link(&mut self, host: usize, peer: usize) {
        if let Some((id, peer)) = self.id(host).zip(self.id(peer)) {
            self.close_link(id, peer);
        }
    }

    fn close_end(&mut self, number: u64, id: HostId, peer: HostId) {
        let (latency, can_talk) = (self.latency(), self.can_talk(id, peer));
        let Some(connection) = self.connections.get_mut(&number) else { return };
        connection.end(id).phase = Phase::Closed;
        // If the news is lost, the peer's next keep-alive goes unanswered.
        let heard = self.now + if can_talk { latency } else { IDLE_TIMEOUT };
        let heard = heard.max(connection.end(peer).busy_until);
        self.at(heard, peer, move |world| world.lose(number, peer, id));
    }

    fn lose(&mut self, number: u64, id: HostId, peer: HostId) {
        if self.process(id).links.get(&peer).is_some_and(|link| link.contains(&number)) {
            self.close_link(id, peer);
        } else if let Some(connection) = self.connections.get_mut(&number) {
            connection.end(id).phase = Phase::Closed;
        }
    }

    pub(super) fn review_connections(&mut self) {
        for number in self.connections.keys().copied().collect::<Vec<_>>() {
            let Connection { ends, broken_since } = &self.connections[&number];
            let (a, b, since) = (ends[0].id, ends[1].id, self.now);
            if ends.iter().all(|end| end.phase == Phase::Closed || !self.is_alive(end.id)) {
                self.connections.remove(&number);
                continue;
            }
            let is_broken = !self.can_talk(a, b);
            if is_broken == broken_since.is_some() {
                continue;
            }
            self.connections.get_mut(&number).unwrap().broken_since = is_broken.then_some(since);
            for (id, peer) in [(a, b), (b, a)] {
                if !is_broken {
                    let resent = self.draw(millis(1)..=millis(500));
                    self.after(resent, id, move |world| world.deliver(number, peer, id));
                    continue;
                }
                let timeout = self.draw(IDLE_TIMEOUT - KEEP_ALIVE..=IDLE_TIMEOUT);
                self.after(timeout, id, move |world| {
                    let connection = world.connections.get(&number);
                    if connection.is_some_and(|found| found.broken_since == Some(since)) {
                        world.lose(number, id, peer);
                    }
                });
            }
        }
    }

    pub(super) fn send_frame(&mut self, id: HostId, to: HostId, bytes: Bytes) {
        assert!(bytes.len() <= MAX_FRAME_BYTES, "a frame of {} bytes", bytes.len());
        let Some(&number) = self.process(id).links.get(&to).and_then(|link| link.first()) else {
            return;
        };
        self.count_control::<Frame>(id, to, &bytes);
        self.meter.chatter += u64::from(bytes[0] != ROUTE_TAG);
        let (due, frames) = (self.now + self.latency(), self.arrivals(Channel::Frame, bytes));
        let end = self.connections.get_mut(&number).expect("this end is open").end(to);
        end.busy_until = end.busy_until.max(due);
        let due = end.busy_until;
        self.at(due, to, move |world| {
            let Some(connection) = world.connections.get_mut(&number) else { return };
            connection.end(to).held_up.extend(frames);
            world.deliver(number, id, to);
        });
    }

    fn deliver(&mut self, number: u64, from: HostId, to: HostId) {
        let is_routed = self.network.routes(host_of(from), host_of(to));
        let Some(end) = self.connections.get_mut(&number).map(|c| c.end(to)) else { return };
        if is_routed && end.phase == Phase::Open {
            for bytes in std::mem::take(&mut end.held_up) {
                self.tell(to, Event::Frame { from, bytes });
            }
        }
    }

    pub(super) fn send_gossip(&mut self, from: HostId, to: HostId, bytes: Bytes) {
        assert!(bytes.len() <= MAX_ADVERT_BYTES, "an advert of {} bytes", bytes.len());
        self.count_control::<Advert>(from, to, &bytes);
        self.meter.chatter += 1;
        let copies = usize::from(!self.random.random_bool(self.weather.gossip_loss))
            + usize::from(self.random.random_bool(self.weather.duplication));
        for bytes in vec![self.arrivals(Channel::Gossip, bytes); copies].concat() {
            let delay = self.latency() + self.latency();
            self.after(delay, to, move |world| {
                if world.can_talk(from, to) && world.process(to).links.contains_key(&from) {
                    world.tell(to, Event::Gossip { from, bytes });
                }
            });
        }
    }

    fn count_control<M>(&mut self, from: HostId, to: HostId, bytes: &[u8])
    where
        M: Message + Default + std::fmt::Debug,
    {
        // Each has a length in front.
        let len = 4 + bytes.len() as u64;
        self.meter.control_bytes += len;
        self.hosts[host_of(from)].control_bytes += len;
        self.hosts[host_of(to)].control_bytes_in += len;
        if self.is_traced {
            let message = M::decode(bytes).expect("a node sends what it can read");
            self.trace(host_of(from), format_args!("to h{}: {len} {message:?}", host_of(to)));
        }
    }
}
