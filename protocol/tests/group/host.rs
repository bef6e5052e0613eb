//! One simulated host: the state machine, its socket's buffer, and a caller that sends rows.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;
use std::time::{Duration, Instant};

use bytes::Bytes;
use potluck_protocol::HostId;
use potluck_protocol::group::{Command, Config, Event, Group};

use crate::link::Link;

pub const ROW_BYTES: usize = 16 * 1024;
const KEPT_QUEUED: usize = 512 * 1024;

/// The row with this number, which is unique in a run.
pub fn row(number: u32) -> Bytes {
    // Seven bytes, so that no two pieces of a row are alike.
    let pattern = [&number.to_le_bytes()[..], b"row"].concat();
    Bytes::from(pattern.repeat(ROW_BYTES / 7 + 1)).slice(..ROW_BYTES)
}

fn number(message: &Bytes) -> u32 {
    let number = u32::from_le_bytes(message[..4].try_into().unwrap());
    assert!(*message == row(number), "row {number} is damaged");
    number
}

pub struct Host {
    pub group: Group,
    epoch: Instant,
    /// How much faster than the true time its clock runs.
    pub clock_speed: f64,
    pub uplink: Option<Link>,
    pub downlink: Option<Link>,
    /// Larger datagrams neither leave nor arrive.
    pub path_limit: usize,
    /// Bytes a second that it can read.
    pub read_rate: f64,
    /// It does nothing before this time.
    pub asleep_until: f64,
    pub deadline: f64,
    socket: VecDeque<(f64, Vec<u8>)>,
    socket_room: usize,
    pub socket_drops: usize,
    pub to_send: Range<u32>,
    pub receivers: Vec<HostId>,
    pub queued_bytes: usize,
    pub reach: Vec<HostId>,
    pub reach_changes: usize,
    pub cards: Vec<(HostId, Bytes)>,
    pub delivered: BTreeSet<u32>,
    pub undelivered: BTreeSet<(HostId, u32)>,
}

impl Host {
    pub fn new(config: Config, epoch: Instant) -> Self {
        Self {
            socket_room: config.receive_buffer * 5 / 4,
            path_limit: config.max_datagram,
            group: Group::new(config, epoch),
            epoch,
            clock_speed: 1.0,
            uplink: None,
            downlink: None,
            read_rate: f64::INFINITY,
            asleep_until: 0.0,
            deadline: 0.0,
            socket: VecDeque::new(),
            socket_drops: 0,
            to_send: 0..0,
            receivers: Vec::new(),
            queued_bytes: 0,
            reach: Vec::new(),
            reach_changes: 0,
            cards: Vec::new(),
            delivered: BTreeSet::new(),
            undelivered: BTreeSet::new(),
        }
    }

    pub fn clock(&self, now: f64) -> Instant {
        self.epoch + Duration::from_secs_f64(now * self.clock_speed)
    }

    pub fn next_at(&self) -> f64 {
        self.socket.front().map_or(self.deadline, |(at, _)| *at).max(self.asleep_until)
    }

    pub fn command(&mut self, now: f64, command: Command) {
        self.group.handle_command(self.clock(now), command);
        self.deadline = now;
    }

    pub fn arrive(&mut self, now: f64, datagram: Vec<u8>) {
        match self.socket_room.checked_sub(datagram.len()) {
            Some(room) => {
                self.socket_room = room;
                self.socket.push_back((now, datagram));
            }
            None => self.socket_drops += 1,
        }
    }

    /// One turn of the driving loop. Returns the datagrams that it sends.
    pub fn turn(&mut self, now: f64) -> Vec<Vec<u8>> {
        let (clock, mut read) = (self.clock(now), 0);
        while read < 256 * 1024
            && let Some((arrived, mut datagram)) = self.socket.pop_front()
        {
            read += datagram.len();
            self.group.handle_datagram(clock, &mut datagram, self.clock(arrived));
        }
        self.socket_room += read;
        self.asleep_until = now + read as f64 / self.read_rate;
        self.group.handle_deadline(clock);
        self.take_events(clock);
        let (mut sent, mut buffer) = (Vec::new(), Vec::new());
        while let Some(transmit) = self.group.poll_transmit(clock, &mut buffer) {
            sent.extend(buffer.chunks(transmit.segment_size).map(<[u8]>::to_vec));
            self.take_events(clock);
        }
        let deadline = self.group.poll_deadline();
        assert!(deadline > clock, "the driver would spin");
        self.deadline = (deadline - self.epoch).as_secs_f64() / self.clock_speed + 50e-6;
        sent
    }

    fn take_events(&mut self, clock: Instant) {
        loop {
            match self.group.poll_event() {
                Some(Event::Delivered { message, .. }) => {
                    assert!(self.delivered.insert(number(&message)), "a row came twice");
                }
                Some(Event::Undelivered { to, message }) => {
                    for host in to {
                        assert!(self.undelivered.insert((host, number(&message))));
                    }
                }
                Some(Event::Heard { host, card }) => self.cards.push((host, card)),
                Some(Event::Reach(hosts)) => {
                    self.reach = hosts;
                    self.reach_changes += 1;
                }
                Some(Event::Drained { bytes }) => self.queued_bytes -= bytes,
                None if self.queued_bytes >= KEPT_QUEUED => return,
                None => {
                    let Some(message) = self.to_send.next().map(row) else { return };
                    self.queued_bytes += ROW_BYTES;
                    let to = self.receivers.clone();
                    self.group.handle_command(clock, Command::Send { to, message });
                }
            }
        }
    }
}
