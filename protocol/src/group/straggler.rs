//! The rate of one receiver, while it is below that of most.

use std::time::{Duration, Instant};

use super::path::Sample;
use super::rate::{MIN_RATE, Rate};

/// Unless we are patient, a receiver this many times slower than most is not waited for.
const HOPELESS: f64 = 5.0;
/// It is given up on after this many such samples in a row, over this long.
const PROOF: (u32, Duration) = (4, Duration::from_millis(300));

#[derive(Default)]
pub struct Straggler {
    /// Samples in a row that were clearly worse than the others', and when they began.
    strikes: Option<(u32, Instant)>,
    pub limit: Option<f64>,
}

impl Straggler {
    pub fn observe(&mut self, now: Instant, sample: &Sample, rate: &Rate, senders: usize) {
        let Some(flow) = sample.flow else { return };
        let is_delayed = sample.delay > 1.5 * rate.delay + 2.0 * rate.target(senders);
        let is_lossy = sample.sent >= 16.0 && flow.survival(rate.loss.random) < 0.5;
        if !is_delayed && !is_lossy {
            self.strikes = None;
            self.limit = self.limit.map(|limit| limit * 1.03).filter(|&l| l < rate.estimate());
            return;
        }
        let (strikes, _) = self.strikes.get_or_insert((0, now));
        *strikes += 1;
        if *strikes >= 2 && flow.is_squeezed(rate.loss.random) {
            let lowest = MIN_RATE.max(0.5 * self.limit.unwrap_or(rate.estimate()));
            self.limit = Some(lowest.max(0.9 * flow.carried(rate.loss.random)));
        }
    }

    /// Leans towards another sender's rate, and tells whether there was a limit to change.
    pub fn blend(&mut self, other: f64) -> bool {
        let Some(limit) = &mut self.limit else { return false };
        if other < 2.0 * *limit {
            *limit *= (other.max(MIN_RATE) / *limit).powf(0.1);
        }
        true
    }

    /// Whether its latest sample says more about it than about the group.
    pub fn is_apart(&self) -> bool {
        self.limit.is_some() && self.strikes.is_some()
    }

    pub fn is_hopeless(&self, rate: &Rate) -> bool {
        self.limit.is_some_and(|limit| limit * HOPELESS < rate.best())
    }

    pub fn is_lost_cause(&self, now: Instant, rate: &Rate) -> bool {
        let is_proven = |(strikes, since)| strikes >= PROOF.0 && now >= since + PROOF.1;
        self.is_hopeless(rate) && self.strikes.is_some_and(is_proven)
    }
}
