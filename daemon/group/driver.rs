//! The carrier's thread.

use std::io::{ErrorKind, IoSliceMut};
use std::net::IpAddr;
use std::os::unix::net::UnixDatagram;
use std::sync::atomic::Ordering;
use std::sync::{Arc, PoisonError};
use std::time::{Duration, Instant, SystemTime};

use crossbeam_channel::Receiver;
use potluck_protocol::group::{Command, Config, Event, Group};
use potluck_protocol::{decode_address, encode_address};
use quinn_udp::RecvMeta;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::address::Interface;
use super::socket::GroupSocket;
use super::{Request, Shared, Stats};

/// Buffers filled by one system call. With receive offload each may get 64 KiB.
const BUFFERS: usize = 16;
const BUFFER_BYTES: usize = 1 << 16;
/// Calls in each direction before the other gets its turn.
const READS_PER_TURN: usize = 16;
const WRITES_PER_TURN: usize = 8;
const DROP_COUNT_INTERVAL: Duration = Duration::from_secs(1);
/// How long to wait when the kernel's send buffer is full.
const SEND_RETRY: Duration = Duration::from_millis(10);

/// A shorter nap costs more than it saves.
const MIN_NAP: Duration = Duration::from_micros(300);

pub struct Driver {
    socket: GroupSocket,
    machine: Group,
    inbox: Receiver<Request>,
    wakes: UnixDatagram,
    shared: Arc<Shared>,
    wanted_buffer: usize,
    incoming: Vec<u8>,
    events: Vec<Event>,
    /// The latest batch, its datagrams' size, and how much of it has been sent.
    outgoing: Vec<u8>,
    segment_size: usize,
    sent: usize,
    /// Bytes with arrival times that were read in this turn, and when the previous turn ended.
    timed_bytes: usize,
    turn_ended_at: Instant,
    stats: Stats,
    drops_counted_at: Instant,
}

impl Driver {
    pub fn new(
        socket: GroupSocket,
        mut config: Config,
        inbox: Receiver<Request>,
        wakes: UnixDatagram,
        shared: Arc<Shared>,
    ) -> Self {
        let (wanted_buffer, receive_buffer) = (config.receive_buffer, socket.receive_buffer());
        // The kernel charges a datagram up to twice its size.
        config.receive_buffer = receive_buffer / 2;
        config.max_datagram = config.max_datagram.min(socket.max_datagram());
        config.header_bytes = socket.header_bytes();
        let mut driver = Self {
            socket,
            machine: Group::new(config, Instant::now()),
            inbox,
            wakes,
            shared,
            wanted_buffer,
            incoming: vec![0; BUFFERS * BUFFER_BYTES],
            events: Vec::new(),
            outgoing: Vec::new(),
            segment_size: 0,
            sent: 0,
            timed_bytes: 0,
            turn_ended_at: Instant::now(),
            stats: Stats { receive_buffer, ..Stats::default() },
            drops_counted_at: Instant::now(),
        };
        driver.publish_stats();
        driver
    }

    pub fn run(mut self, mut on_event: impl FnMut(Event)) {
        while !self.shared.is_stopped.load(Ordering::SeqCst) {
            for _ in 0..READS_PER_TURN {
                if !self.receive(&mut on_event) {
                    break;
                }
            }
            self.take_requests();
            self.machine.handle_deadline(Instant::now());
            self.transmit();
            self.publish_stats();
            std::iter::from_fn(|| self.machine.poll_event()).for_each(&mut on_event);
            self.wait();
        }
    }

    fn take_requests(&mut self) {
        for _ in 0..self.inbox.len() {
            match self.inbox.try_recv() {
                Ok(Request::Command(command)) => {
                    self.machine.handle_command(Instant::now(), command)
                }
                Ok(Request::UseInterfaceOf(local)) => self.use_interface_of(local),
                Err(_) => break,
            }
        }
    }

    fn use_interface_of(&mut self, local: IpAddr) {
        let group = self.socket.group;
        if Interface::find(local, group).is_ok_and(|found| found == self.socket.interface) {
            return;
        }
        match GroupSocket::open(local, group, self.wanted_buffer) {
            Ok(socket) => {
                let (max_datagram, session) = (socket.max_datagram(), rand::random());
                if max_datagram != self.socket.max_datagram() {
                    let resize = Command::Resize { max_datagram, session };
                    self.machine.handle_command(Instant::now(), resize);
                }
                self.socket = socket;
            }
            Err(error) => tracing::warn!("the group stays on its interface: {error}"),
        }
    }

    /// Reads once, and tells whether more may be waiting.
    fn receive(&mut self, on_event: &mut impl FnMut(Event)) -> bool {
        let mut chunks = self.incoming.chunks_mut(BUFFER_BYTES);
        let mut buffers: [_; BUFFERS] =
            std::array::from_fn(|_| IoSliceMut::new(chunks.next().unwrap_or_default()));
        let mut metas = [RecvMeta::default(); BUFFERS];
        let filled = self.socket.receive(&mut buffers, &mut metas);
        // In this order, a stall between the two makes arrivals seem late. Seeming early would be
        // worse: it would pass for the delay of an empty network.
        let wall_clock = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let now = Instant::now();
        for (buffer, meta) in buffers.iter_mut().zip(&metas[..filled]) {
            let age = meta.timestamp.and_then(|timestamp| wall_clock.checked_sub(timestamp));
            let arrived = age.and_then(|age| now.checked_sub(age)).unwrap_or(now);
            self.timed_bytes += if meta.timestamp.is_some() { meta.len } else { 0 };
            for datagram in buffer[..meta.len].chunks_mut(meta.stride.max(1)) {
                self.machine.handle_datagram(now, datagram, arrived);
            }
            let events = std::iter::from_fn(|| self.machine.poll_event());
            self.events.extend(events.map(|event| locate(event, meta.addr.ip())));
        }
        // The callback may block, which would make later datagrams seem to have arrived late.
        self.events.drain(..).for_each(on_event);
        filled == BUFFERS
    }

    fn transmit(&mut self) {
        for _ in 0..WRITES_PER_TURN {
            if self.sent == self.outgoing.len() {
                self.sent = 0;
                let transmit = self.machine.poll_transmit(Instant::now(), &mut self.outgoing);
                let Some(transmit) = transmit else { return };
                self.segment_size = transmit.segment_size;
                self.machine.handle_departure(Instant::now());
            }
            while self.sent < self.outgoing.len() {
                match self.socket.send(&self.outgoing[self.sent..], self.segment_size) {
                    Ok(bytes) => self.sent += bytes,
                    Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                    // To the state machine this is loss, and if it lasts, loss of reach.
                    Err(error) => {
                        tracing::debug!(%error, "cannot send to the group");
                        self.stats.send_errors += 1;
                        self.sent = self.outgoing.len();
                    }
                }
            }
        }
    }

    fn publish_stats(&mut self) {
        let stats = self.machine.stats();
        if self.drops_counted_at.elapsed() >= DROP_COUNT_INTERVAL {
            self.stats.kernel_drops = self.socket.drops().unwrap_or(0);
            self.drops_counted_at = Instant::now();
        }
        self.stats.group = stats;
        *self.shared.stats.lock().unwrap_or_else(PoisonError::into_inner) = self.stats;
    }

    /// How long to let datagrams gather. At the pace of the last turn, they fill little of the buffer.
    fn nap(&mut self, now: Instant) -> Duration {
        let turn = now - std::mem::replace(&mut self.turn_ended_at, now);
        match std::mem::take(&mut self.timed_bytes) {
            0 => Duration::ZERO,
            bytes => {
                let slack = self.machine.read_slack();
                let turns = self.stats.receive_buffer as f64 / 16.0 / bytes as f64;
                turn.min(slack).mul_f64(turns).min(slack)
            }
        }
    }

    /// Sleeps until a datagram, a request or the deadline.
    fn wait(&mut self) {
        let now = Instant::now();
        let until_deadline = self.machine.poll_deadline().saturating_duration_since(now);
        let nap = self.nap(now);
        let (interest, timeout) = if self.sent < self.outgoing.len() {
            (PollFlags::IN | PollFlags::OUT, SEND_RETRY)
        } else if nap >= MIN_NAP {
            (PollFlags::empty(), nap.min(until_deadline))
        } else {
            (PollFlags::IN, until_deadline)
        };
        let mut sources =
            [PollFd::new(&self.wakes, PollFlags::IN), PollFd::new(&self.socket, interest)];
        let watched = if interest.is_empty() { 1 } else { 2 };
        // An interruption only makes for one more turn of the loop.
        let _ = poll(&mut sources[..watched], Timespec::try_from(timeout).ok().as_ref());
        if !sources[0].revents().is_empty() {
            let _ = self.wakes.recv(&mut [0]);
            self.shared.is_woken.store(false, Ordering::SeqCst);
        }
    }
}

/// A host that listens everywhere has no address to put on its card. Its datagrams show one.
pub(super) fn locate(event: Event, source: IpAddr) -> Event {
    let Event::Heard { host, card } = &event else { return event };
    match decode_address(card).filter(|address| address.ip().is_unspecified()) {
        Some(address) => {
            Event::Heard { host: *host, card: encode_address((source, address.port()).into()) }
        }
        None => event,
    }
}
