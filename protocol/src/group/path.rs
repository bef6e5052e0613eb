//! Measures the way to each receiver, by laying its entries beside a log of what was sent.
//!
//! Amounts are *work*: bytes on the wire, times the number of senders that shared the group when
//! they were sent. Work a second is thus the rate of the whole group, however senders come and go.

use std::collections::VecDeque;
use std::time::Instant;

use super::wire::Entry;

const MAX_LOGGED_BATCHES: usize = 4096;
/// The lowest delay is forgotten this fast, in seconds a second, to follow a drifting clock.
const CLOCK_DRIFT: f64 = 100e-6;
/// The shortest span over which a rate is measured, in seconds.
const MIN_RATE_SPAN: f64 = 0.004;

/// With this much delay a queue is standing, and arrivals show the bottleneck's own rate.
const STANDING_DELAY: f64 = 0.005;

/// The sender's state just after one datagram.
#[derive(Clone, Copy)]
struct Mark {
    counter: u64,
    at: Instant,
    work: f64,
    /// How often the sender had run out of shards before.
    pauses: u64,
}

#[derive(Default)]
pub struct SendLog {
    /// Each batch's last datagram, and the work of each datagram in it.
    batches: VecDeque<(Mark, f64)>,
    forgotten_counter: u64,
    pauses: u64,
    pub work: f64,
}

impl SendLog {
    pub fn record(&mut self, at: Instant, last_counter: u64, datagrams: usize, work: f64) {
        if self.batches.len() == MAX_LOGGED_BATCHES {
            self.forgotten_counter = self.batches.pop_front().map_or(0, |(mark, _)| mark.counter);
        }
        self.work += work;
        let mark = Mark { counter: last_counter, at, work: self.work, pauses: self.pauses };
        self.batches.push_back((mark, work / datagrams as f64));
    }

    pub fn record_pause(&mut self) {
        self.pauses += 1;
    }

    pub fn redate_last(&mut self, at: Instant) {
        if let Some((mark, _)) = self.batches.back_mut() {
            mark.at = at;
        }
    }

    fn find(&self, counter: u64) -> Option<Mark> {
        let position = self.batches.partition_point(|(mark, _)| mark.counter < counter);
        let &(last, each) = self.batches.get(position)?;
        let work = last.work - each * (last.counter - counter) as f64;
        (counter > self.forgotten_counter).then_some(Mark { counter, work, ..last })
    }
}

/// What one entry showed.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub sent_at: Instant,

    /// Seconds that this datagram spent in queues.
    pub delay: f64,
    /// Datagrams sent since the previous entry, and how many of them were lost.
    pub sent: f64,
    pub lost: f64,
    /// When the first of those was sent, at the earliest.
    pub since: Instant,
    pub flow: Option<Flow>,
}

/// How fast work passed.
#[derive(Clone, Copy, Debug)]
pub struct Flow {
    /// Work a second, lost datagrams included.
    pub offered: f64,
    /// How long it took.
    pub seconds: f64,
    loss: f64,
    /// How much longer it took to arrive than to send.
    stretch: f64,
    /// Whether the sender had shards to send all the while.
    pub busy: bool,
}

impl Flow {
    /// Work a second that got through the bottleneck, if a share `random_loss` is lost after it.
    pub fn carried(&self, random_loss: f64) -> f64 {
        self.offered * self.survival(random_loss)
    }

    /// Whether the network held it back. If not, the flow only shows how fast it was sent.
    pub fn is_squeezed(&self, random_loss: f64) -> bool {
        self.busy && self.survival(random_loss) < 0.9 * self.stretch
    }

    pub fn survival(&self, random_loss: f64) -> f64 {
        ((1.0 - self.loss) / (1.0 - random_loss)).min(1.0)
    }
}

#[derive(Clone, Copy)]
struct Receipt {
    mark: Mark,
    arrived: u32,
    received: u16,
}

impl Receipt {
    /// Datagrams sent and lost since `earlier`.
    fn losses_since(&self, earlier: &Self) -> (f64, f64) {
        let Ok(sent) = u16::try_from(self.mark.counter - earlier.mark.counter) else {
            return (0.0, 0.0);
        };
        // Negative when datagrams that were counted as lost came late.
        let lost = f64::from(sent) - f64::from(self.received.wrapping_sub(earlier.received));
        (sent.into(), lost.max(-f64::from(sent)))
    }
}

#[derive(Default)]
pub struct Path {
    latest: Option<Receipt>,
    /// Where the current measurement of the rate began.
    span_start: Option<Receipt>,
    /// The queueing delay of the latest receipt. The clocks' offset cancels out of its changes.
    delay: f64,
}

impl Path {
    pub fn newest(&self) -> u64 {
        self.latest.map_or(0, |receipt| receipt.mark.counter)
    }

    /// The work that is known to have left the network and the receiver's buffer.
    pub fn passed_work(&self) -> f64 {
        self.latest.map_or(0.0, |receipt| receipt.mark.work)
    }

    /// Takes an entry whose `newest` is in full.
    pub fn measure(&mut self, now: Instant, entry: &Entry, log: &SendLog) -> Option<Sample> {
        let mark = log.find(entry.newest).filter(|mark| mark.counter > self.newest())?;
        let receipt = Receipt { mark, arrived: entry.arrived, received: entry.received };
        let previous = self.latest.replace(receipt)?;
        let apart = mark.at.saturating_duration_since(previous.mark.at);
        let change = entry.arrived.wrapping_sub(previous.arrived);
        let change = f64::from(change.wrapping_sub(apart.as_micros() as u32) as i32) * 1e-6;
        // No delay exceeds the round trip, which is what undoes a jump of either clock.
        let round_trip = now.saturating_duration_since(mark.at).as_secs_f64();
        self.delay =
            (self.delay + change - CLOCK_DRIFT * apart.as_secs_f64()).clamp(0.0, round_trip);
        let (sent, lost) = receipt.losses_since(&previous);
        let (sent_at, since, flow) = (mark.at, previous.mark.at, self.flow(previous, receipt));
        Some(Sample { sent_at, delay: self.delay, sent, lost, since, flow })
    }

    fn flow(&mut self, previous: Receipt, end: Receipt) -> Option<Flow> {
        let start = *self.span_start.get_or_insert(previous);
        let sending = end.mark.at.saturating_duration_since(start.mark.at).as_secs_f64();
        let mut seconds = f64::from(end.arrived.wrapping_sub(start.arrived)) * 1e-6;
        if self.delay < seconds.min(STANDING_DELAY) {
            // Or a stall that ends at once would look like a fast link.
            seconds = seconds.max(sending);
        }
        let (sent, lost) = end.losses_since(&start);
        if seconds < MIN_RATE_SPAN || end.mark.counter < start.mark.counter + 4 {
            return None;
        }
        self.span_start = Some(end);
        Some(Flow {
            offered: (end.mark.work - start.mark.work) / seconds,
            seconds,
            loss: (lost / sent.max(1.0)).max(0.0),
            stretch: seconds / sending.max(1e-6),
            busy: end.mark.pauses == start.mark.pauses,
        })
    }
}
