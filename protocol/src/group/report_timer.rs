//! When to send the next report. One report serves every sender, and everyone hears it, so their
//! pace falls as the hosts grow in number.

use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::wire::ENTRY_BYTES;
use crate::backoff::Backoff;

/// The longest time between reports.
pub const BEACON_INTERVAL: Duration = Duration::from_secs(4);
/// The same for a host that hears nobody. A contact with a passing host may last only seconds.
const LONE_BEACON_INTERVAL: Duration = Duration::from_secs(1);
/// How often a host that does not answer a greeting is tried at full pace, and in all.
pub const QUESTIONS_BEFORE_BACKOFF: u32 = 12;
pub const MAX_QUESTIONS: u32 = 26;
/// Reports are spread out so as to cost at most one part in this many of the traffic.
const TRAFFIC_PER_REPORT: usize = 40;
/// The longest that a report is held back for that reason.
pub const MAX_HOLD: Duration = Duration::from_millis(300);
/// This many reports after a pause are never held back: senders are still finding the rate.
const EAGER_REPORTS: u32 = 4;

/// The wait after `attempts` failures. It is flat at first, because most failures are plain loss.
pub fn backed_off(wait: Duration, attempts: u32) -> Duration {
    Backoff::new(wait, 64 * wait).delay(attempts.saturating_sub(QUESTIONS_BEFORE_BACKOFF) / 2)
}

pub struct ReportTimer {
    rng: StdRng,
    /// The hosts that are heard, with this one.
    pub hosts: usize,
    /// How many of them are backlogged, without this one.
    pub other_senders: usize,
    receive_buffer: usize,
    sent_at: Instant,
    /// When a question, an answer or a beacon is due.
    urgent_at: Instant,
    /// When the shards that arrived are to be reported.
    feedback_at: Option<Instant>,
    traffic: usize,
    slowdown: Duration,
    reports_since_pause: u32,
}

impl ReportTimer {
    pub fn new(now: Instant, seed: u64, receive_buffer: usize) -> Self {
        Self {
            rng: StdRng::seed_from_u64(seed),
            hosts: 1,
            other_senders: 0,
            receive_buffer,
            sent_at: now,
            urgent_at: now,
            feedback_at: None,
            traffic: 0,
            slowdown: Duration::ZERO,
            reports_since_pause: 0,
        }
    }

    /// The usual time between one host's reports while shards flow.
    pub fn interval(&self) -> Duration {
        Duration::from_millis(3) * self.hosts.max(2) as u32
    }

    /// The least time between one host's questions or answers.
    pub fn gap(&self) -> Duration {
        Duration::from_micros(400) * self.hosts.max(20) as u32 + self.slowdown
    }

    /// Takes a queueing delay, in seconds. On a slow link, hasty questions would only lengthen it.
    pub fn note_delay(&mut self, delay: f64) {
        self.slowdown = Duration::from_secs_f64((delay / 2.0 - 0.01).clamp(0.0, 0.1));
    }

    /// The traffic that senders may have on its way to us. It exceeds a small buffer when keeping
    /// within that would take too many reports; overflow then counts as congestion.
    pub fn window(&self) -> usize {
        self.receive_buffer.max(2 * self.affordable_traffic())
    }

    pub fn due(&self) -> Instant {
        self.feedback_at.map_or(self.urgent_at, |feedback_at| feedback_at.min(self.urgent_at))
    }

    pub fn jitter(&mut self, span: Duration) -> Duration {
        span.mul_f64(self.rng.random())
    }

    /// Brings the next report forward, as far as the least gap between reports allows.
    pub fn request_report(&mut self, now: Instant) {
        if self.urgent_at > now + self.gap() {
            let soon = now + self.jitter(self.gap() / 2);
            self.urgent_at = soon.max(self.sent_at + self.gap());
        }
    }

    /// Counts our own shards, which come back to our socket and take room there.
    pub fn note_sent_shards(&mut self, bytes: usize) {
        self.traffic += bytes;
    }

    pub fn note_shard(&mut self, now: Instant, bytes: usize) {
        self.traffic += bytes;
        let interval = self.interval();
        if self.traffic >= self.affordable_traffic().max(self.receive_buffer / 4) {
            self.feedback_at = Some(now);
        } else if self.feedback_at.is_none() {
            if now > self.sent_at + interval + MAX_HOLD {
                self.reports_since_pause = 0;
            }
            // Random phases spread the receivers' reports, so senders hear from one all the time.
            let next = self.sent_at + interval.mul_f64(0.75) + self.jitter(interval / 2);
            self.feedback_at = Some(if next > now { next } else { now + self.jitter(interval) });
        }
    }

    /// Whether to send a report now.
    pub fn poll(&mut self, now: Instant) -> bool {
        if self.feedback_at.is_some_and(|at| at <= now)
            && self.other_senders > 0
            && self.reports_since_pause >= EAGER_REPORTS
            && self.traffic < self.affordable_traffic()
            && now < self.sent_at + MAX_HOLD
        {
            self.feedback_at = Some(now + self.interval() / 4);
        }
        self.due() <= now
    }

    pub fn note_report(&mut self, now: Instant) {
        let beacon = if self.hosts > 1 { BEACON_INTERVAL } else { LONE_BEACON_INTERVAL };
        self.urgent_at = now + beacon - self.jitter(beacon / 16);
        let had_feedback = self.feedback_at.take().is_some();
        self.reports_since_pause = self.reports_since_pause.saturating_add(had_feedback.into());
        (self.sent_at, self.traffic) = (now, 0);
    }

    /// The traffic against which one report from every host stays within `TRAFFIC_PER_REPORT`.
    pub fn affordable_traffic(&self) -> usize {
        let report = 82 + (ENTRY_BYTES + 2) * self.other_senders.max(1);
        report * self.hosts * TRAFFIC_PER_REPORT
    }
}
