//! Decides which row the exchange encodes next, and when progress is reported. It has no threads
//! or clocks, so the daemon and the simulator drive the same loop.
//!
//! Flow control is by credit: a row is encoded only while its lane has few bytes waiting in its
//! carrier, so memory does not grow with the round.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use bytes::Bytes;
use potluck_protocol::exchange::{
    ChunkSource, Egress, Exchange, Interfaces, Job, Lane, Outgoing, Output,
};
use potluck_protocol::folder::FolderRequest;
use potluck_protocol::node::{Event, Input};
use potluck_protocol::throttle::Throttle;
use potluck_protocol::wire::Malformed;

const PROGRESS_INTERVAL: Duration = Duration::from_millis(250);

/// How much may be sent.
#[derive(Clone, Copy)]
pub struct Limits {
    /// Bytes of rows that may wait for each interface of the group carrier.
    pub group_credit: usize,
    /// Bytes of rows that may wait for each QUIC stream.
    pub direct_credit: usize,
    /// Bytes a second on the wire.
    pub max_rate: Option<u64>,
}

/// Something for the driver to do.
pub enum Action {
    /// Answer with [`CoderLoop::handle_drained`] once the carrier has sent or lost the row.
    Send {
        egress: Egress,
        outgoing: Outgoing,
        is_express: bool,
    },
    /// The last round has ended, so the group carrier can drop the rows that it still holds.
    AbandonGroup,
    /// Rows are waiting in the group carrier. Tell the node its rate, as `Event::GroupRate`.
    ReportGroupRate,
    Folder(FolderRequest),
    Node(Event),
    /// Also for the node.
    Input(Input),
}

/// After each `handle_*`, call [`poll_action`](Self::poll_action) until it returns `None`.
pub struct CoderLoop<S> {
    exchange: Exchange,
    source: S,
    limits: Limits,
    /// Bytes waiting for each egress that has any.
    queued: BTreeMap<Egress, usize>,
    last_egress: Egress,
    throttle: Throttle,
    /// Kept from the last look at the throttle: a later look could find it open, and then nothing
    /// would wake the loop to send.
    blocked_until: Option<Instant>,
    reported_at: Instant,
    needs_step: bool,
    actions: VecDeque<Action>,
}

impl<S: ChunkSource> CoderLoop<S> {
    pub fn new(source: S, limits: Limits, now: Instant) -> Self {
        Self {
            exchange: Exchange::default(),
            source,
            limits,
            queued: BTreeMap::new(),
            last_egress: Lane::Group.into(),
            throttle: Throttle::new(limits.max_rate, now),
            blocked_until: None,
            reported_at: now,
            needs_step: false,
            actions: VecDeque::new(),
        }
    }

    pub fn handle_job(&mut self, job: Job) {
        self.needs_step = true;
        let was_idle = self.exchange.is_idle();
        self.exchange.handle_job(job, &mut self.source);
        if !was_idle && self.exchange.is_idle() {
            self.actions.extend([Action::AbandonGroup, Action::Node(Event::GroupRate(None))]);
        }
    }

    pub fn set_interfaces(&mut self, interfaces: Interfaces) {
        self.exchange.set_interfaces(interfaces);
    }

    pub fn handle_row(&mut self, row: Bytes) -> Result<(), Malformed> {
        self.needs_step = true;
        self.exchange.handle_row(row, &mut self.source)
    }

    /// `bytes` may exceed what is queued, since the group carrier counts key messages too.
    pub fn handle_drained(&mut self, egress: Egress, bytes: usize) {
        self.needs_step = true;
        let queued = self.queued.remove(&egress).unwrap_or(0).saturating_sub(bytes);
        self.queued.extend((queued > 0).then_some((egress, queued)));
    }

    pub fn handle_deadline(&mut self) {
        self.needs_step = true;
    }

    /// Encodes at most one row, so that a carrier can send it while the next is encoded.
    pub fn poll_action(&mut self, now: Instant) -> Option<Action> {
        if let Some(promised) = self.exchange.take_promised() {
            return Some(Action::Input(Input::Promised(promised)));
        }
        if self.needs_step && self.actions.is_empty() {
            self.blocked_until = self.throttle.blocked_until(now);
            if self.blocked_until.is_none()
                && let Some(send) = self.next_send(now)
            {
                return Some(send);
            }
            self.needs_step = false;
            self.queue_reports(now);
        }
        self.actions.pop_front()
    }

    /// When to call [`handle_deadline`](Self::handle_deadline).
    pub fn poll_deadline(&self) -> Option<Instant> {
        self.blocked_until.or(self.next_report())
    }

    /// Bytes that were given to `egress` and have not drained.
    pub fn queued_bytes(&self, egress: Egress) -> usize {
        self.queued.get(&egress).copied().unwrap_or(0)
    }

    fn next_report(&self) -> Option<Instant> {
        (!self.exchange.is_idle()).then(|| self.reported_at + PROGRESS_INTERVAL)
    }

    /// Serves the egresses round-robin, passing over those without credit or without a row. Express
    /// rows come first, and have credit to spare.
    fn next_send(&mut self, now: Instant) -> Option<Action> {
        let (served, unserved): (Vec<Egress>, Vec<Egress>) =
            self.exchange.egresses().into_iter().partition(|&egress| egress <= self.last_egress);
        for is_express in [true, false] {
            for &egress in unserved.iter().chain(&served) {
                let credit = match egress.lane {
                    Lane::Group => self.limits.group_credit,
                    Lane::Direct(_) => self.limits.direct_credit,
                };
                if self.queued_bytes(egress) >= if is_express { 2 * credit } else { credit } {
                    continue;
                }
                let Some(outgoing) =
                    self.exchange.next_row_for(egress, is_express, &mut self.source)
                else {
                    continue;
                };
                self.last_egress = egress;
                self.throttle.spend(now, outgoing.row.len());
                *self.queued.entry(egress).or_default() += outgoing.row.len();
                return Some(Action::Send { egress, outgoing, is_express });
            }
        }
        None
    }

    fn queue_reports(&mut self, now: Instant) {
        while let Some(output) = self.exchange.poll_output() {
            self.actions.push_back(match output {
                Output::Folder(request) => Action::Folder(request),
                Output::Failed { round } => Action::Node(Event::RoundFailed { round }),
            });
        }
        if self.next_report().is_some_and(|due| now >= due) {
            self.reported_at = now;
            let progress = Event::Progress { rows_handled: self.exchange.rows_handled() };
            let rate = match self.queued.keys().any(|egress| egress.lane == Lane::Group) {
                false => Action::Node(Event::GroupRate(None)),
                true => Action::ReportGroupRate,
            };
            self.actions.extend([
                Action::Node(progress),
                rate,
                Action::Input(Input::Paced(self.exchange.pace())),
            ]);
        }
    }
}
