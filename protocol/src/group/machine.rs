//! The state of one host in the group, its commands and its timers.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::outbound::Outbound;
use super::pacer::Pacer;
use super::path::SendLog;
use super::peer::Peer;
use super::rate::RateController;
use super::report_timer::{BEACON_INTERVAL, MAX_HOLD, MAX_QUESTIONS, ReportTimer, backed_off};
use super::seal::{Alias, Identity, Sealer, has_aes};
use super::wire::SHARD_OVERHEAD;
use super::{Command, Config, DATAGRAM_BYTES, Event, MAX_CARD_BYTES, Stats};
use crate::HostId;

/// Unless we are patient, a receiver is given up on once it has held up the rest for this many
/// seconds. While it does not, that count falls [`RECOVERY`] times as fast as it rose.
const MAX_OBSTRUCTION: f64 = 1.5;
const RECOVERY: f64 = 4.0;
/// A receiver's window widens by this many times the share of random loss. Reports get lost too, so
/// one of many receivers would otherwise always seem a few reports behind, and stop the sender.
const WINDOW_PER_LOSS: f64 = 10.0;

/// One host's end of the group.
pub struct Group {
    pub(super) config: Config,
    pub(super) started: Instant,
    pub(super) sealer: Sealer,
    pub(super) peers: BTreeMap<Alias, Peer>,
    pub(super) members: BTreeSet<HostId>,
    pub(super) reach: Vec<HostId>,
    /// Introductions sent in search of hosts not yet heard, and when the next is due.
    pub(super) discovery: Option<(u32, Instant)>,
    pub(super) introduced_at: Instant,
    pub(super) report_timer: ReportTimer,
    pub(super) outbound: Outbound,
    pub(super) log: SendLog,
    pub(super) rate: RateController,
    pub(super) pacer: Pacer,
    /// The peer with which to continue a report that did not fit in one datagram.
    pub(super) report_resumes_at: Option<Alias>,
    /// When the peers were last looked over, and when they next must be.
    reviewed_at: Instant,
    pub(super) review_at: Instant,
    pub(super) events: VecDeque<Event>,
    pub(super) stats: Stats,
}

impl Group {
    /// A host that has heard nobody yet.
    pub fn new(mut config: Config, now: Instant) -> Self {
        config.card.truncate(MAX_CARD_BYTES);
        config.max_datagram =
            config.max_datagram.clamp(*DATAGRAM_BYTES.start(), *DATAGRAM_BYTES.end());
        let identity = Identity { host: config.host, session: config.session };
        Self {
            started: now,
            sealer: Sealer::new(&config.key, identity, !has_aes()),
            peers: BTreeMap::new(),
            members: BTreeSet::new(),
            reach: Vec::new(),
            discovery: Some((0, now)),
            introduced_at: now,
            report_timer: ReportTimer::new(now, config.seed, config.receive_buffer),
            outbound: Outbound::new(config.max_datagram - SHARD_OVERHEAD),
            log: SendLog::default(),
            rate: RateController::new(now),
            pacer: Pacer::new(now),
            report_resumes_at: None,
            reviewed_at: now,
            review_at: now,
            events: VecDeque::new(),
            stats: Stats::default(),
            config,
        }
    }

    /// Carries out a command.
    pub fn handle_command(&mut self, now: Instant, command: Command) {
        match command {
            Command::Send { to, message } => self.enqueue(now, to, message, false),
            Command::Members(hosts) => self.set_members(now, hosts.into_iter().collect()),
            Command::Abandon => {
                self.outbound.abandon(&mut self.events);
                self.report_timer.request_report(now);
            }
            Command::Resize { max_datagram, session } => {
                self.peers.clear();
                self.recount_peers();
                let fresh = Self::new(Config { max_datagram, session, ..self.config.clone() }, now);
                let old = std::mem::replace(self, fresh);
                (self.members, self.events, self.stats) = (old.members, old.events, old.stats);
            }
        }
    }

    /// Changes [`Config::patient`].
    pub fn set_patient(&mut self, patient: bool) {
        self.config.patient = patient;
    }

    /// As [`Command::Send`], but ahead of the messages that were queued by that.
    pub fn send_express(&mut self, now: Instant, to: Vec<HostId>, message: Bytes) {
        self.enqueue(now, to, message, true);
    }

    /// The next event. Drain them after every other call.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// When to call [`handle_deadline`](Self::handle_deadline) and then
    /// [`poll_transmit`](Self::poll_transmit), if nothing happens before.
    pub fn poll_deadline(&self) -> Instant {
        let timers = self.review_at.min(self.report_timer.due());
        if self.may_send_shards() { timers.min(self.pacer.next_at) } else { timers }
    }

    /// How long datagrams may be left unread at no cost, if their arrival times are known. Reading
    /// them in batches saves most of the wake-ups of a large group.
    pub fn read_slack(&self) -> Duration {
        (self.report_timer.interval() / 8).min(Duration::from_millis(12))
    }

    /// Runs the timers that are due. It may be called at any time.
    pub fn handle_deadline(&mut self, now: Instant) {
        if now >= self.review_at {
            self.review(now);
        }
    }

    /// The counters and measurements so far.
    pub fn stats(&self) -> Stats {
        let rate = self.rate.carried().min(self.rate.estimate());
        Stats {
            rate: rate as u64,
            capacity: rate.max(self.rate.capacity()) as u64,
            congested: self.rate.is_congested(),
            loss: self.rate.recent_loss(),
            queue_delay: Duration::from_secs_f64(self.rate.delay()),
            ..self.stats
        }
    }

    fn enqueue(&mut self, now: Instant, mut to: Vec<HostId>, message: Bytes, is_express: bool) {
        to.sort_unstable();
        to.dedup();
        let accepted = self.outbound.accepts(&message);
        let refused = |host: &mut HostId| !accepted || self.reach.binary_search(host).is_err();
        let refused: Vec<HostId> = to.extract_if(.., refused).collect();
        if !refused.is_empty() {
            self.events.push_back(Event::Undelivered { to: refused, message: message.clone() });
        }
        if to.is_empty() {
            self.events.push_back(Event::Drained { bytes: message.len() });
        } else {
            self.outbound.push(to, message, is_express);
            self.review_soon(now);
        }
    }

    fn set_members(&mut self, now: Instant, members: BTreeSet<HostId>) {
        let mut newcomers: BTreeSet<HostId> = &members - &self.members;
        newcomers.remove(&self.config.host);
        for peer in self.peers.values_mut() {
            if self.members.contains(&peer.host) && !members.contains(&peer.host) {
                peer.lose(false);
            } else if !peer.is_lost() {
                newcomers.remove(&peer.host);
            } else if newcomers.contains(&peer.host) {
                // It knows us already, so it would not answer an introduction.
                peer.greet(now);
            }
        }
        if !newcomers.is_empty() {
            self.discovery = Some((1, now));
        }
        self.members = members;
        self.review(now);
    }

    pub(super) fn review_soon(&mut self, now: Instant) {
        self.review_at = self.review_at.min(now + self.report_timer.gap());
    }

    /// Looks over the peers: whom to ask, whom to give up on, and when to look again.
    fn review(&mut self, now: Instant) {
        // Bounded, so that a stall of our own is not blamed on others.
        let elapsed = now.saturating_duration_since(self.reviewed_at).as_secs_f64().min(0.05);
        self.reviewed_at = now;
        self.review_obstruction(now, elapsed);
        let (gap, feedback_timeout) = (self.report_timer.gap(), self.feedback_timeout());
        let mut next = now + if self.outbound.is_idle() { BEACON_INTERVAL } else { 2 * gap };
        let is_patient = self.config.patient || self.is_in_mesh();
        for peer in self.peers.values_mut() {
            let is_awaited = self.outbound.awaits(peer.host);
            if peer.is_silent(now, if is_awaited && is_patient { 3 } else { 1 }) {
                tracing::debug!(host = %peer.host, "a host has fallen silent in the group");
                peer.lose(true);
            }
            peer.excluded_until.take_if(|until| *until <= now);
            peer.backlogged_until.take_if(|until| *until <= now);
            let mut question = peer.next_question(gap, is_awaited.then_some(feedback_timeout));
            if question.take_if(|at| *at <= now).is_some() {
                peer.ask(now);
                self.report_timer.request_report(now);
            }
            let timers = [question, peer.excluded_until, peer.backlogged_until];
            next = timers.into_iter().flatten().fold(next, Instant::min);
        }
        self.review_at = next.max(now + gap / 2);
        self.review_discovery(now);
        self.recount_peers();
    }

    /// How long to wait for an entry about our shards before asking for one.
    fn feedback_timeout(&self) -> Duration {
        let usual = self.report_timer.interval().mul_f64(1.3)
            + Duration::from_secs_f64(2.0 * self.rate.delay().min(1.0));
        if self.may_send_shards() {
            usual + 2 * MAX_HOLD
        } else if self.report_timer.other_senders > 0 && !self.outbound.can_send() {
            2 * usual
        } else {
            usual
        }
    }

    fn review_obstruction(&mut self, now: Instant, elapsed: f64) {
        if self.config.patient {
            return;
        }
        let full = self.awaited_peers().filter(|peer| self.is_window_full(peer)).count();
        let others = self.reach.len().saturating_sub(full);
        let is_minority = self.outbound.can_send() && full <= others;
        let obstructing: Vec<bool> = (self.peers.values())
            .map(|peer| is_minority && self.outbound.awaits(peer.host) && self.is_window_full(peer))
            .collect();
        for (peer, obstructs) in self.peers.values_mut().zip(obstructing) {
            let change = if obstructs { elapsed } else { -RECOVERY * elapsed };
            peer.obstruction = (peer.obstruction + change).max(0.0);
            if peer.obstruction > MAX_OBSTRUCTION {
                peer.exclude(now);
                self.stats.given_up += 1;
            }
        }
    }

    fn review_discovery(&mut self, now: Instant) {
        let Some((attempts, due)) = self.discovery else { return };
        if due > now {
            self.review_at = self.review_at.min(due);
            return;
        }
        let heard: BTreeSet<HostId> =
            self.peers.values().filter(|peer| !peer.is_lost()).map(|peer| peer.host).collect();
        let all_heard = self.members.iter().all(|m| *m == self.config.host || heard.contains(m));
        if attempts >= MAX_QUESTIONS || (attempts >= 3 && all_heard) {
            self.discovery = None;
        } else {
            self.report_timer.request_report(now);
        }
    }

    /// Notes that an introduction went out.
    pub(super) fn note_introduction(&mut self, now: Instant) {
        self.introduced_at = now;
        if let Some((attempts, _)) = self.discovery {
            let wait = backed_off(3 * self.report_timer.gap(), attempts);
            self.discovery = Some((attempts + 1, now + wait));
        }
    }

    /// Recomputes the counts of hosts and senders, and the reach, from the state of the peers.
    pub(super) fn recount_peers(&mut self) {
        let peers = || self.peers.values();
        self.report_timer.hosts = 1 + peers().filter(|peer| !peer.is_lost()).count();
        self.report_timer.other_senders = peers().filter(|p| p.backlogged_until.is_some()).count();
        let in_reach = peers().filter(|peer| peer.is_in_reach(self.config.max_datagram));
        let mut reach: Vec<HostId> = in_reach.map(|peer| peer.host).collect();
        reach.sort_unstable();
        reach.dedup();
        if reach == self.reach {
            return;
        }
        // Only the latest of a run of changes is of use to the caller.
        self.events.pop_back_if(|event| matches!(event, Event::Reach(_)));
        self.events.push_back(Event::Reach(reach.clone()));
        let is_gone = |host| reach.binary_search(&host).is_err();
        if self.reach.iter().copied().any(is_gone) {
            self.outbound.give_up(is_gone, &mut self.events);
        }
        self.reach = reach;
    }

    pub(super) fn may_send_shards(&self) -> bool {
        self.outbound.can_send()
            // With no receiver awaited, the unconfirmed work was abandoned, and does not count.
            && (self.congestion_room() > 0.0 || self.outbound.receivers() == 0)
            && !self.awaited_peers().any(|peer| peer.is_overdue || self.is_window_full(peer))
    }

    fn is_window_full(&self, peer: &Peer) -> bool {
        self.window_room(peer) <= 0.0
    }

    pub(super) fn congestion_room(&self) -> f64 {
        self.rate.room(self.log.work, self.senders(), self.report_timer.hosts)
    }

    pub(super) fn window_room(&self, peer: &Peer) -> f64 {
        let window = peer.window * (1.0 + WINDOW_PER_LOSS * self.rate.random_loss());
        window - (self.log.work - peer.path.passed_work())
    }

    pub(super) fn awaited_peers(&self) -> impl Iterator<Item = &Peer> {
        self.peers.values().filter(|peer| !peer.is_lost() && self.outbound.awaits(peer.host))
    }

    /// The hosts that share the rate if we send.
    pub(super) fn senders(&self) -> usize {
        self.report_timer.other_senders + 1
    }
}
