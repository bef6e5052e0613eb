//! The carrier's thread. It keeps a port on each interface, and decides which one serves each host.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::os::unix::net::UnixDatagram;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use bytes::Bytes;
use crossbeam_channel::Receiver;
use potluck_protocol::HostId;
use potluck_protocol::group::{self, Command, Config};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::batman::Batman;
use super::port::{BUFFER_BYTES, BUFFERS, Port};
use super::scope::Scope;
use super::socket::{GroupSocket, granted_receive_buffer};
use super::{Error, Event, Neighbour, Request, Shared, Stats};

/// How often the interfaces are listed, and the kernel's drops counted.
const SURVEY_INTERVAL: Duration = Duration::from_secs(1);
/// How long to wait when the kernel's send buffer is full.
const SEND_RETRY: Duration = Duration::from_millis(10);
/// A nap batches reads. One shorter than this costs more in timers than it saves in wake-ups.
const MIN_NAP: Duration = Duration::from_micros(300);

pub struct Driver {
    scope: Scope,
    config: Config,
    ports: Vec<Port>,
    last_number: u32,
    members: Vec<HostId>,
    neighbours: BTreeMap<HostId, Neighbour>,
    /// The interface that leads to the first peer.
    preferred_index: Option<u32>,
    inbox: Receiver<Request>,
    wakes: UnixDatagram,
    shared: Arc<Shared>,
    incoming: Vec<u8>,
    /// Bytes with arrival times that were read in this turn, and when the previous turn ended.
    timed_bytes: usize,
    turn_ended_at: Instant,
    /// The counts of ports that have been closed.
    closed: Stats,
    kernel_drops: u64,
    next_survey: Instant,
}

impl Driver {
    pub fn new(
        scope: Scope,
        config: Config,
        inbox: Receiver<Request>,
        wakes: UnixDatagram,
        shared: Arc<Shared>,
    ) -> Result<Self, Error> {
        let receive_buffer = granted_receive_buffer(config.receive_buffer).map_err(Error::Start)?;
        let mut driver = Self {
            scope,
            config,
            ports: Vec::new(),
            last_number: 0,
            members: Vec::new(),
            neighbours: BTreeMap::new(),
            preferred_index: None,
            inbox,
            wakes,
            shared,
            incoming: vec![0; BUFFERS * BUFFER_BYTES],
            timed_bytes: 0,
            turn_ended_at: Instant::now(),
            closed: Stats { receive_buffer, ..Stats::default() },
            kernel_drops: 0,
            next_survey: Instant::now() + SURVEY_INTERVAL,
        };
        let is_chosen = driver.scope.group.is_some();
        let is_fatal = |error: &Error| is_chosen && !error.is_network_down();
        if let Some(place) = driver.scope.only_place(&driver.config.key) {
            driver.ports.push(Port::open(0, place, &driver.config, receive_buffer, is_fatal)?);
        }
        driver.follow_interfaces(is_fatal, &mut |_| {})?;
        driver.publish_stats();
        if driver.ports.is_empty() {
            tracing::warn!(
                "no interface is up for the group yet. Check the network, and any --interface"
            );
        }
        Ok(driver)
    }

    pub fn run(mut self, mut on_event: impl FnMut(Event)) {
        while !self.shared.is_stopped.load(Ordering::SeqCst) {
            for port in &mut self.ports {
                self.timed_bytes += port.receive(&mut self.incoming, &mut on_event);
            }
            self.take_requests(&mut on_event);
            let mut has_new_reach = false;
            if Instant::now() >= self.next_survey {
                self.next_survey = Instant::now() + SURVEY_INTERVAL;
                has_new_reach = self.follow_interfaces(|_| false, &mut on_event).unwrap_or(true);
                self.kernel_drops = self.ports.iter().map(|port| port.membership.drops()).sum();
            }
            self.ports.iter_mut().for_each(Port::step);
            self.publish_stats();
            for port in &mut self.ports {
                std::iter::from_fn(|| port.poll_event(None)).for_each(&mut on_event);
                has_new_reach |= std::mem::take(&mut port.has_new_reach);
            }
            if has_new_reach {
                self.assign_neighbours(&mut on_event);
            }
            self.wait();
        }
    }

    /// Opens and closes ports as interfaces come and go. Returns whether it closed any.
    fn follow_interfaces(
        &mut self,
        is_fatal: impl Fn(&Error) -> bool,
        on_event: &mut impl FnMut(Event),
    ) -> Result<bool, Error> {
        let is_fixed = self.scope.only_place(&self.config.key).is_some();
        let Some(addresses) = (!is_fixed).then(if_addrs::get_if_addrs).and_then(Result::ok) else {
            return Ok(false);
        };
        let (places, before) = (self.scope.places(&self.config.key, &addresses), self.ports.len());
        for mut gone in self.ports.extract_if(.., |port| !places.contains(&port.place)) {
            gone.close();
            std::iter::from_fn(|| gone.poll_event(None)).for_each(&mut *on_event);
            add_counts(&mut self.closed, &gone);
            self.closed.kernel_drops += gone.membership.drops();
        }
        let has_closed = self.ports.len() < before;
        for place in places {
            if self.ports.iter().all(|port| port.place != place) {
                tracing::debug!(?place, "joining the group");
                self.last_number += 1;
                let mut port = Port::open(
                    self.last_number,
                    place,
                    &self.config,
                    self.closed.receive_buffer,
                    &is_fatal,
                )?;
                port.machine.handle_command(Instant::now(), Command::Members(self.members.clone()));
                self.ports.push(port);
            }
        }
        Ok(has_closed)
    }

    /// Each host is served by the port that reaches the most hosts, so that a row is sent least often.
    fn assign_neighbours(&mut self, on_event: &mut impl FnMut(Event)) {
        let mut ports: Vec<&Port> = self.ports.iter().collect();
        ports.sort_by_key(|port| {
            (Reverse(port.reach.len()), port.interface_index() != self.preferred_index, port.number)
        });
        let mut neighbours = BTreeMap::new();
        for port in ports {
            for &host in &port.reach {
                let address = port.addresses.get(&host).copied();
                neighbours.entry(host).or_insert(Neighbour { interface: port.number, address });
            }
        }
        if neighbours == self.neighbours {
            return;
        }
        let numbers = |all: &BTreeMap<HostId, Neighbour>| -> BTreeSet<u32> {
            all.values().map(|neighbour| neighbour.interface).collect()
        };
        let used = numbers(&neighbours);
        if used != numbers(&self.neighbours) {
            let ports = self.ports.iter().filter(|port| used.contains(&port.number));
            let batman = Batman::among(&Vec::from_iter(ports.filter_map(Port::interface_index)));
            self.shared.state().batman = batman;
        }
        self.neighbours = neighbours;
        self.shared.state().neighbours.clone_from(&self.neighbours);
        on_event(Event::Reach(self.neighbours.clone()));
    }

    fn take_requests(&mut self, on_event: &mut impl FnMut(Event)) {
        for _ in 0..self.inbox.len() {
            match self.inbox.try_recv() {
                Ok(Request::Row { interface, to, row, is_express }) => {
                    self.send(interface, to, row, is_express, on_event)
                }
                Ok(Request::Command(Command::Send { to, message })) => {
                    let mut by_interface: BTreeMap<u32, Vec<HostId>> = BTreeMap::new();
                    for host in to {
                        by_interface
                            .entry(self.neighbours.get(&host).map_or(0, |n| n.interface))
                            .or_default()
                            .push(host);
                    }
                    for (interface, to) in by_interface {
                        self.send(interface, to, message.clone(), false, on_event);
                    }
                }
                Ok(Request::Command(command)) => {
                    if let Command::Members(hosts) = &command {
                        self.members.clone_from(hosts);
                    }
                    self.ports.iter_mut().for_each(|port| {
                        port.machine.handle_command(Instant::now(), command.clone())
                    });
                }
                Ok(Request::Relaying(is_relaying)) => {
                    let patient = self.config.patient || is_relaying;
                    self.ports.iter_mut().for_each(|port| port.machine.set_patient(patient));
                }
                Ok(Request::UseInterfaceOf(local)) => self.prefer(local),
                Err(_) => break,
            }
        }
    }

    fn send(
        &mut self,
        interface: u32,
        to: Vec<HostId>,
        message: Bytes,
        is_express: bool,
        on_event: &mut impl FnMut(Event),
    ) {
        match self.ports.iter_mut().find(|port| port.number == interface) {
            Some(port) if is_express => port.machine.send_express(Instant::now(), to, message),
            Some(port) => {
                port.machine.handle_command(Instant::now(), Command::Send { to, message })
            }
            None => {
                on_event(Event::Drained { interface, bytes: message.len() });
                on_event(Event::Undelivered { to, message });
            }
        }
    }

    fn prefer(&mut self, local: IpAddr) {
        let addresses = if_addrs::get_if_addrs().unwrap_or_default();
        self.preferred_index =
            addresses.iter().find(|found| found.ip() == local).and_then(|found| found.index);
        for port in &mut self.ports {
            port.membership.prefer(Instant::now(), local);
            port.has_new_reach = true;
            // Hosts that meet over IPv6 may have no IPv4 network in common.
            port.is_standing_by &=
                !(local.is_ipv6() && port.interface_index() == self.preferred_index);
        }
    }

    /// Counts are summed. Rates are those of the port that has sent the most.
    fn publish_stats(&mut self) {
        let rates =
            self.ports.iter().map(|port| port.machine.stats()).max_by_key(|stats| stats.sent_bytes);
        let group::Stats { rate, capacity, congested, loss, queue_delay, .. } =
            rates.unwrap_or_default();
        let mut stats = Stats {
            group: group::Stats {
                rate,
                capacity,
                congested,
                loss,
                queue_delay,
                ..self.closed.group
            },
            kernel_drops: self.closed.kernel_drops + self.kernel_drops,
            is_unjoined: self.ports.iter().all(|port| port.membership.socket().is_none()),
            ..self.closed
        };
        self.ports.iter().for_each(|port| add_counts(&mut stats, port));
        self.shared.state().stats = stats;
    }

    /// How long to let datagrams gather before the next read. If they keep arriving as fast as in
    /// the last turn, they fill a sixteenth of the receive buffer.
    fn nap(&mut self, now: Instant) -> Duration {
        let turn = now - std::mem::replace(&mut self.turn_ended_at, now);
        match std::mem::take(&mut self.timed_bytes) {
            0 => Duration::ZERO,
            bytes => {
                let in_use = self.ports.iter().filter(|port| !port.reach.is_empty());
                let slack = in_use.map(|port| port.machine.read_slack()).min().unwrap_or_default();
                let turns = self.closed.receive_buffer as f64 / 16.0 / bytes as f64;
                turn.min(slack).mul_f64(turns).min(slack)
            }
        }
    }

    /// Sleeps until a datagram, a request or the deadline.
    fn wait(&mut self) {
        let now = Instant::now();
        let nap = Some(self.nap(now))
            .filter(|&nap| nap >= MIN_NAP && !self.ports.iter().any(Port::is_blocked));
        let deadlines = self
            .ports
            .iter()
            .map(|port| if port.is_blocked() { now + SEND_RETRY } else { port.deadline() });
        let deadline =
            deadlines.chain(nap.map(|nap| now + nap)).fold(self.next_survey, Instant::min);
        let mut sources = vec![PollFd::new(&self.wakes, PollFlags::IN)];
        for port in self.ports.iter().filter(|_| nap.is_none()) {
            for (number, source) in
                port.membership.socket().into_iter().flat_map(GroupSocket::descriptors).enumerate()
            {
                // Only the first socket sends.
                let writes = if number == 0 && port.is_blocked() {
                    PollFlags::OUT
                } else {
                    PollFlags::empty()
                };
                sources.push(PollFd::from_borrowed_fd(source, PollFlags::IN | writes));
            }
        }
        // An interruption only makes for one more turn of the loop.
        let _ = poll(
            &mut sources,
            Timespec::try_from(deadline.saturating_duration_since(now)).ok().as_ref(),
        );
        if !sources[0].revents().is_empty() {
            let _ = self.wakes.recv(&mut [0]);
            self.shared.is_woken.store(false, Ordering::SeqCst);
        }
    }
}

fn add_counts(total: &mut Stats, port: &Port) {
    let (sum, own) = (&mut total.group, port.machine.stats());
    sum.sent_bytes += own.sent_bytes;
    sum.repair_bytes += own.repair_bytes;
    sum.feedback_bytes += own.feedback_bytes;
    sum.received_bytes += own.received_bytes;
    sum.given_up += own.given_up;
    sum.rejected += own.rejected;
    sum.other_version += own.other_version;
    total.send_errors += port.send_errors;
}
