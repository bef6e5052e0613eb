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

use super::membership::Membership;
use super::socket::GroupSocket;
use super::{Request, Shared, Stats};

/// Buffers filled by one system call. With receive offload each may get 64 KiB.
const BUFFERS: usize = 16;
const BUFFER_BYTES: usize = 1 << 16;
/// System calls for reading, and for writing, in one turn of the loop.
const READS_PER_TURN: usize = 16;
const WRITES_PER_TURN: usize = 8;
const DROP_COUNT_INTERVAL: Duration = Duration::from_secs(1);
/// How long to wait when the kernel's send buffer is full.
const SEND_RETRY: Duration = Duration::from_millis(10);
/// A datagram that seems to have waited longer than this was stamped before the clock was set.
const MAX_AGE: Duration = Duration::from_secs(5);
/// A nap batches reads. One shorter than this costs more in timers than it saves in wake-ups.
const MIN_NAP: Duration = Duration::from_micros(300);

pub struct Driver {
    membership: Membership,
    machine: Group,
    inbox: Receiver<Request>,
    wakes: UnixDatagram,
    shared: Arc<Shared>,
    /// The size of datagram that the state machine was last given. `None` while not in the group.
    max_datagram: Option<usize>,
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
        membership: Membership,
        receive_buffer: usize,
        mut config: Config,
        inbox: Receiver<Request>,
        wakes: UnixDatagram,
        shared: Arc<Shared>,
    ) -> Self {
        // The kernel charges a datagram up to twice its size.
        config.receive_buffer = receive_buffer / 2;
        let max_datagram = membership.socket().map(GroupSocket::max_datagram);
        config.max_datagram = config.max_datagram.min(max_datagram.unwrap_or(usize::MAX));
        let mut driver = Self {
            membership,
            machine: Group::new(config, Instant::now()),
            inbox,
            wakes,
            shared,
            max_datagram,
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
            for number in 0..self.membership.socket().map_or(0, |socket| socket.descriptors().len())
            {
                for _ in 0..READS_PER_TURN {
                    if !self.receive(number, &mut on_event) {
                        break;
                    }
                }
            }
            self.take_requests();
            self.stay_joined();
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
                Ok(Request::UseInterfaceOf(local)) => self.membership.prefer(Instant::now(), local),
                Err(_) => break,
            }
        }
    }

    /// A new MTU needs a new session. So does a join after a failure, to look for peers at once.
    fn stay_joined(&mut self) {
        self.membership.maintain(Instant::now());
        let current = self.membership.socket().map(GroupSocket::max_datagram);
        if std::mem::replace(&mut self.max_datagram, current) != current
            && let Some(max_datagram) = current
        {
            let resize = Command::Resize { max_datagram, session: rand::random() };
            self.machine.handle_command(Instant::now(), resize);
        }
    }

    /// Reads once from one socket, and tells whether more may be waiting.
    fn receive(&mut self, number: usize, on_event: &mut impl FnMut(Event)) -> bool {
        let Some(socket) = self.membership.socket() else { return false };
        let mut chunks = self.incoming.chunks_mut(BUFFER_BYTES);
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
            let age = meta.timestamp.and_then(|timestamp| wall_clock.checked_sub(timestamp));
            let age = age.filter(|&age| age < MAX_AGE);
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
            self.stats.kernel_drops = self.membership.drops();
            self.drops_counted_at = Instant::now();
        }
        if stats.received_bytes > self.stats.group.received_bytes {
            self.membership.note_heard(Instant::now());
        }
        self.stats.group = stats;
        self.stats.is_unjoined = self.membership.socket().is_none();
        *self.shared.stats.lock().unwrap_or_else(PoisonError::into_inner) = self.stats;
    }

    /// How long to let datagrams gather before the next read. If they keep arriving as fast as in
    /// the last turn, they fill a sixteenth of the receive buffer.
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
        let deadline = self.machine.poll_deadline().min(self.membership.deadline());
        let until_deadline = deadline.saturating_duration_since(now);
        let nap = self.nap(now);
        let (interest, timeout) = if self.sent < self.outgoing.len() {
            (PollFlags::IN | PollFlags::OUT, SEND_RETRY)
        } else if nap >= MIN_NAP {
            (PollFlags::empty(), nap.min(until_deadline))
        } else {
            (PollFlags::IN, until_deadline)
        };
        let socket = self.membership.socket().filter(|_| !interest.is_empty());
        let mut sources = vec![PollFd::new(&self.wakes, PollFlags::IN)];
        for (number, source) in socket.into_iter().flat_map(GroupSocket::descriptors).enumerate() {
            // Only the first socket sends.
            sources.push(PollFd::from_borrowed_fd(
                source,
                if number == 0 { interest } else { PollFlags::IN },
            ));
        }
        // An interruption only makes for one more turn of the loop.
        let _ = poll(&mut sources, Timespec::try_from(timeout).ok().as_ref());
        if !sources[0].revents().is_empty() {
            let _ = self.wakes.recv(&mut [0]);
            self.shared.is_woken.store(false, Ordering::SeqCst);
        }
    }
}

/// Fills in the address of a host that advertises an unspecified one, from its datagram's source.
pub(super) fn locate(event: Event, source: IpAddr) -> Event {
    let Event::Heard { host, card } = &event else { return event };
    match decode_address(card).filter(|address| address.ip().is_unspecified()) {
        Some(address) => {
            Event::Heard { host: *host, card: encode_address((source, address.port()).into()) }
        }
        None => event,
    }
}
