//! Another host: whether it is in reach, and when to ask it for an answer.

use std::time::{Duration, Instant};

use super::inbound::Inbound;
use super::path::Path;
use super::report_timer::{BEACON_INTERVAL, MAX_QUESTIONS, QUESTIONS_BEFORE_BACKOFF, backed_off};
use super::seal::Opener;
use super::straggler::Straggler;
use super::wire::Entry;
use crate::HostId;
use crate::backoff::Backoff;

/// A host is lost once it has ignored this many questions. Counting them, rather than the time,
/// keeps our own stalls from counting against it.
const LOST_AFTER_QUESTIONS: u32 = 24;
const QUESTION_INTERVAL: Duration = Duration::from_millis(125);
/// In a mesh, a host that ignored this many was cut off, and not merely late.
const CUT_OFF_AFTER_QUESTIONS: u32 = 3;
/// How often a handshake that failed is tried again.
const HANDSHAKE_RETRY: Duration = Duration::from_secs(20);
/// How long a slow receiver is left out.
const EXCLUSION: Backoff = Backoff::new(Duration::from_secs(5), Duration::from_secs(320));
/// Reports that tell a host that it is no longer heard, in case it still hears us.
const FAREWELLS: u8 = 4;
/// Reports that answer one greeting, so that loss on the way back rarely costs a round.
const REPEATS: u8 = 3;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Link {
    /// We hear it, but have yet to learn that it hears us and that full datagrams pass.
    Greeting,
    Up,
    /// Silent or departed, with this many farewells left to send.
    Lost(u8),
}

pub struct Peer {
    pub host: HostId,
    pub opener: Opener,
    pub max_datagram: usize,
    pub link: Link,
    /// It has named our session, so its datagrams are no recording of an earlier run.
    pub is_live: bool,
    /// A datagram as large as both hosts allow has passed between them.
    pub fits: bool,
    pub heard_at: Instant,
    /// The time, and our count of bytes, at the first shards that were sent since it was heard.
    pub unheard_since: Option<(Instant, u64)>,
    /// It has missed its reports, so no shards are sent until it is heard again.
    pub is_overdue: bool,
    /// Its link was broken, so the loss in its next entry says nothing of congestion.
    pub was_cut_off: bool,
    /// When it last answered, or we began to wait for it.
    pub answered_at: Instant,
    asked_at: Instant,
    unanswered: u32,
    /// Whether our next report must have an entry about it, and whether that asks for an answer.
    pub needs_entry: bool,
    pub asks: bool,
    /// How many further reports, if any are sent, repeat an answer that may have been lost.
    repeats: u8,
    pub excluded_until: Option<Instant>,
    exclusions: u32,
    /// Until when it counts as wanting a share of the rate.
    pub backlogged_until: Option<Instant>,
    pub inbound: Inbound,
    pub window: f64,
    pub path: Path,
    pub straggler: Straggler,
    /// Seconds for which its full window has held up the rest, less the time since to recover.
    pub obstruction: f64,
}

impl Peer {
    pub fn new(now: Instant, host: HostId, opener: Opener, max_datagram: usize) -> Self {
        Self {
            host,
            opener,
            max_datagram,
            link: Link::Lost(0),
            is_live: false,
            fits: false,
            heard_at: now,
            unheard_since: None,
            is_overdue: false,
            was_cut_off: false,
            answered_at: now,
            asked_at: now,
            unanswered: 0,
            needs_entry: false,
            asks: false,
            repeats: 0,
            excluded_until: None,
            exclusions: 0,
            backlogged_until: None,
            inbound: Inbound::default(),
            window: 0.0,
            path: Path::default(),
            straggler: Straggler::default(),
            obstruction: 0.0,
        }
    }

    pub fn is_lost(&self) -> bool {
        matches!(self.link, Link::Lost(_))
    }

    pub fn is_in_reach(&self, our_datagram: usize) -> bool {
        self.link == Link::Up && self.max_datagram >= our_datagram && self.excluded_until.is_none()
    }

    pub fn note_datagram(&mut self, now: Instant, is_in_mesh: bool) {
        self.was_cut_off |= is_in_mesh && self.unanswered >= CUT_OFF_AFTER_QUESTIONS;
        (self.heard_at, self.unheard_since, self.is_overdue) = (now, None, false);
    }

    pub fn greet(&mut self, now: Instant) {
        (self.link, self.unanswered) = (Link::Greeting, 0);
        self.ask(now);
    }

    pub fn ask(&mut self, now: Instant) {
        (self.needs_entry, self.asks, self.asked_at) = (true, true, now);
    }

    /// Notes that it asked for an entry.
    pub fn note_question(&mut self, is_greeting: bool) {
        self.needs_entry = true;
        self.repeats = if is_greeting { REPEATS } else { 0 };
    }

    /// Whether our next report should have an entry about it.
    pub fn wants_entry(&self) -> bool {
        self.needs_entry || self.repeats > 0
    }

    /// Asks ahead of time during a greeting, because a report is leaving anyway.
    pub fn ask_in_passing(&mut self, now: Instant) {
        if self.link == Link::Greeting && self.unanswered < QUESTIONS_BEFORE_BACKOFF {
            self.ask(now);
        }
    }

    pub fn note_answer(&mut self, now: Instant) {
        (self.answered_at, self.unanswered, self.asks) = (now, 0, false);
    }

    /// When to ask next. `timeout` is how long an entry about our shards may take, if one is due.
    pub fn next_question(&self, gap: Duration, timeout: Option<Duration>) -> Option<Instant> {
        match (self.link, timeout) {
            _ if self.asks => None,
            (Link::Lost(farewells), _) => {
                (farewells > 0).then(|| self.asked_at + QUESTION_INTERVAL)
            }
            (Link::Greeting, _) if self.unanswered < MAX_QUESTIONS => {
                Some(self.asked_at + backed_off(gap, self.unanswered))
            }
            (Link::Greeting, _) => Some(self.asked_at + HANDSHAKE_RETRY),
            (Link::Up, Some(timeout)) if self.unanswered == 0 => Some(self.answered_at + timeout),
            (Link::Up, Some(timeout)) => {
                Some(self.asked_at + backed_off(timeout, self.unanswered).min(QUESTION_INTERVAL))
            }
            (Link::Up, None) => {
                let overdue = self.heard_at + BEACON_INTERVAL + 3 * QUESTION_INTERVAL;
                Some(overdue.max(self.asked_at + QUESTION_INTERVAL))
            }
        }
    }

    /// Whether it has been asked often enough, and waited for `times` as long as usual.
    pub fn is_silent(&self, now: Instant, times: u32) -> bool {
        match self.link {
            Link::Up => self.unanswered >= times * LOST_AFTER_QUESTIONS,
            Link::Greeting => now > self.heard_at + 3 * BEACON_INTERVAL,
            Link::Lost(_) => false,
        }
    }

    pub fn lose(&mut self, says_farewell: bool) {
        self.link = Link::Lost(if says_farewell { FAREWELLS } else { 0 });
        (self.fits, self.needs_entry, self.asks, self.backlogged_until) =
            (false, false, false, None);
        (self.straggler, self.obstruction) = (Straggler::default(), 0.0);
        self.repeats = 0;
        self.inbound.release();
    }

    /// Leaves it out of reach for a while, as too slow.
    pub fn exclude(&mut self, now: Instant) {
        tracing::debug!(host = %self.host, "leaving a slow receiver out of the group");
        self.excluded_until = Some(now + EXCLUSION.delay(self.exclusions));
        self.exclusions += 1;
        (self.straggler, self.obstruction) = (Straggler::default(), 0.0);
    }

    pub fn entry(&self) -> Entry {
        let (lost, fits) = (self.is_lost(), self.fits);
        Entry { asks: self.asks && !lost, fits, lost, ..self.inbound.entry() }
    }

    /// Notes that its entry went out.
    pub fn note_entry_sent(&mut self, now: Instant) {
        if self.asks {
            (self.asked_at, self.unanswered) = (now, self.unanswered.saturating_add(1));
        }
        if let Link::Lost(farewells) = &mut self.link {
            *farewells = farewells.saturating_sub(1);
        }
        (self.needs_entry, self.asks, self.repeats) =
            (false, false, self.repeats.saturating_sub(1));
    }
}
