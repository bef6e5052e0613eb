//! Measures what all senders together get through, in bytes a second.
//!
//! Our own flow times the number of senders is quicker to read, but overstates the capacity whenever
//! we have more than our share.

use std::time::Instant;

use super::path::Sample;

/// The circumstances of a sample.
pub struct Conditions {
    pub senders: usize,
    pub random_loss: f64,
    /// How long one reading takes.
    pub seconds: f64,
}

/// The other senders' shards so far, and when the latest arrived.
#[derive(Clone, Copy)]
struct Heard {
    bytes: f64,
    latest: Instant,
}

struct Tally {
    began: Instant,
    heard_before: Heard,
    /// Our own bytes, and the time that they took, summed over the receivers.
    bytes: f64,
    seconds: f64,
}

pub struct Gauge {
    heard: Heard,
    /// Only datagrams sent from this time on are counted.
    from: Instant,
    tally: Option<Tally>,
}

impl Gauge {
    pub fn new(now: Instant) -> Self {
        Self { heard: Heard { bytes: 0.0, latest: now }, from: now, tally: None }
    }

    /// Counts another sender's shard.
    pub fn hear(&mut self, arrived: Instant, bytes: usize) {
        self.heard.bytes += bytes as f64;
        self.heard.latest = self.heard.latest.max(arrived);
    }

    /// Makes the next reading one of what is sent from now on.
    pub fn restart(&mut self, now: Instant) {
        (self.from, self.tally) = (now, None);
    }

    /// Returns a reading if this sample completes one.
    pub fn observe(&mut self, now: Instant, sample: &Sample, given: &Conditions) -> Option<f64> {
        let flow = sample.flow.filter(|_| sample.since >= self.from)?;
        let fresh = Tally { began: now, heard_before: self.heard, bytes: 0.0, seconds: 0.0 };
        let tally = self.tally.get_or_insert(fresh);
        tally.bytes += flow.carried(given.random_loss) * flow.seconds / given.senders as f64;
        tally.seconds += flow.seconds;
        let is_complete = |tally: &mut Tally| (now - tally.began).as_secs_f64() >= given.seconds;
        let Tally { began, heard_before, bytes, seconds } = self.tally.take_if(is_complete)?;
        // A host that is behind with its reading takes in a long time's shards at once.
        let span = (self.heard.latest - heard_before.latest).max(now - began).as_secs_f64();
        let others = (self.heard.bytes - heard_before.bytes) / span / (1.0 - given.random_loss);
        Some(bytes / seconds + others)
    }
}
