//! Congestion control: finds the rate that the group carries to most receivers.
//!
//! Every sender estimates the rate of the whole group and takes an equal share of it. The estimate
//! doubles until a queue forms, and is then steered to keep that queue short.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::loss::{LossWatch, Verdict};
use super::path::Sample;

/// Rates are in bytes a second, and delays in seconds.
const INITIAL_RATE: f64 = 6e6;
const MIN_RATE: f64 = 16e3;
const MAX_RATE: f64 = 5e9;
/// The work that may be sent before any of it is confirmed.
const INITIAL_WINDOW: f64 = 96e3;
/// Longer than the bursts of a few senders, and shorter than most buffers.
const TARGET_DELAY: f64 = 0.006;
/// The time in which the rate doubles at the start.
const DOUBLING_TIME: f64 = 0.03;
/// How many of the latest samples the median is taken over.
const RECENT: usize = 5;

#[derive(Default)]
struct Recent(VecDeque<f64>);

impl Recent {
    fn push(&mut self, value: f64) {
        self.0.truncate(RECENT - 1);
        self.0.push_front(value);
    }

    fn median(&self) -> Option<f64> {
        let mut sorted: Vec<f64> = self.0.iter().copied().collect();
        sorted.sort_by(f64::total_cmp);
        sorted.get(sorted.len().saturating_sub(1) / 2).copied()
    }
}

pub struct Rate {
    estimate: f64,
    /// Scales the estimate, to drain or fill the queue.
    correction: f64,
    before_cut: f64,
    /// What the network carries when nobody else uses it.
    capacity: f64,
    pub starting: bool,
    delays: Recent,
    flows: Recent,
    updated_at: Instant,
    /// Seconds of sending since a queue or a loss was last seen.
    calm: f64,
    newest_sent_at: Instant,
    passed_work: f64,
    pub loss: LossWatch,
    pub delay: f64,
    /// The smoothed rate that got through while we were busy.
    pub carried: f64,
}

impl Rate {
    pub fn new(now: Instant) -> Self {
        Self {
            estimate: INITIAL_RATE,
            correction: 1.0,
            before_cut: INITIAL_RATE,
            capacity: 0.0,
            starting: true,
            delays: Recent::default(),
            flows: Recent::default(),
            updated_at: now,
            calm: 0.0,
            newest_sent_at: now,
            passed_work: 0.0,
            loss: LossWatch::new(now),
            delay: 0.0,
            carried: 0.0,
        }
    }

    pub fn estimate(&self) -> f64 {
        self.estimate
    }

    /// The rate at which all senders together should send now.
    pub fn pace(&self) -> f64 {
        self.estimate * self.correction
    }

    pub fn is_congested(&self) -> bool {
        !self.starting && self.calm < 1.0
    }

    /// Whether more may be sent after `work` in all, given what any receiver has confirmed.
    pub fn allows(&self, work: f64) -> bool {
        let window = (2.0 * self.passed_work).min(self.estimate * 0.3);
        work - self.passed_work < INITIAL_WINDOW + window
    }

    /// How long one batch may occupy the network. Long batches save system calls at every host.
    pub fn batch_time(senders: usize) -> f64 {
        (0.032 / senders as f64).clamp(0.00075, 0.002)
    }

    /// The queueing delay to aim for.
    ///
    /// It rises as our part of the capacity falls. A queue that stays long while we yield is
    /// somebody else's, and a flow that only heeds loss would otherwise take everything.
    pub fn target(&self, senders: usize) -> f64 {
        let yielded = (self.capacity / self.estimate).max(1.0);
        let bursts = 0.15 * senders as f64 * Self::batch_time(senders);
        let datagrams = 4.0 * 1500.0 / self.estimate;
        (TARGET_DELAY * yielded * yielded).min(0.25) + bursts + datagrams
    }

    /// Leans towards another sender's estimate, so that shares are equal and newcomers start right.
    pub fn blend(&mut self, other: f64, is_sending: bool) {
        let ratio = other.clamp(MIN_RATE, MAX_RATE) / self.estimate;
        if !is_sending {
            self.estimate *= ratio.sqrt();
        } else if (0.25..4.0).contains(&ratio) {
            // One that is far off has a bottleneck of its own.
            self.estimate *= ratio.powf(0.05);
        }
    }

    /// Notes that the work up to a sample has passed, whichever receiver says so.
    pub fn confirm(&mut self, sample: &Sample) {
        self.passed_work = self.passed_work.max(sample.work);
    }

    /// Takes a sample. The estimate grows only if `may_grow`: while nothing else holds us back.
    pub fn observe(&mut self, now: Instant, sample: &Sample, senders: usize, may_grow: bool) {
        // A receiver that is behind with its reading tells of a queue that is long gone.
        if sample.sent_at + Duration::from_millis(100) < self.newest_sent_at {
            return;
        }
        self.newest_sent_at = self.newest_sent_at.max(sample.sent_at);
        self.delays.push(sample.delay);
        self.delay = self.delays.median().unwrap_or(0.0);
        if let Some(flow) = sample.flow {
            let carried = flow.carried(self.loss.random);
            if flow.busy || carried > self.flows.median().unwrap_or(f64::MAX) {
                self.flows.push(carried);
                let weight = if self.carried == 0.0 { 1.0 } else { 0.125 };
                self.carried += (carried - self.carried) * weight;
            }
        }
        let elapsed = now.saturating_duration_since(self.updated_at).as_secs_f64().min(0.05);
        self.updated_at = now;
        let target = self.target(senders);
        self.steer(elapsed, target, senders, may_grow);
        match self.loss.observe(now, sample, self.delay > target.min(2.0 * TARGET_DELAY)) {
            Some(Verdict::Cut(share)) => {
                self.before_cut = self.estimate;
                self.estimate *= (0.9 * share).max(0.5);
                self.capacity *= share.max(0.5);
                (self.starting, self.calm) = (false, 0.0);
            }
            Some(Verdict::Undo) => self.estimate = self.estimate.max(self.before_cut),
            None => {}
        }
        self.estimate = self.estimate.clamp(MIN_RATE, MAX_RATE);
    }

    fn steer(&mut self, elapsed: f64, target: f64, senders: usize, may_grow: bool) {
        let flow = self.flows.median();
        // Our own batches, which are all that we have samples of, are this far apart.
        let cycle = senders as f64 * Self::batch_time(senders);
        let response = 0.05 + 2.0 * cycle + 2.0 * self.delay.min(target);
        let error = ((target - self.delay) / response).max(-0.75);
        self.correction = 1.0 + error.min(0.0);
        let mut growth = error / (3.0 * response);
        if self.delay > target / 3.0 {
            self.calm = 0.0;
        } else {
            self.calm += elapsed;
        }
        if self.starting && self.delay <= target {
            growth = std::f64::consts::LN_2 / (DOUBLING_TIME + cycle);
        } else if self.calm > response {
            growth += ((self.calm - response) / response).min(2.0) / (4.0 * response);
        }
        if growth < 0.0 {
            self.estimate *= (growth * elapsed).exp();
        } else if may_grow {
            let ceiling = flow.map_or(0.0, |flow| 2.0 * flow).max(self.estimate);
            self.estimate = ceiling.min(self.estimate * (growth * elapsed).exp());
        }
        let Some(flow) = flow else { return };
        if self.delay > if self.starting { target } else { 2.0 * target } {
            self.estimate = self.estimate.min(flow);
            self.starting = false;
        }
        if !self.starting {
            self.capacity = self.capacity.max(self.carried.min(self.estimate));
        }
    }
}

/// The rate of one receiver, while it is below that of most.
#[derive(Default)]
pub struct Straggler {
    /// Samples in a row that were clearly worse than the others', and when they began.
    strikes: Option<(u32, Instant)>,
    pub limit: Option<f64>,
}

impl Straggler {
    /// Unless we are patient, a receiver this many times slower than most is not waited for.
    const HOPELESS: f64 = 5.0;

    pub fn observe(&mut self, now: Instant, sample: &Sample, rate: &Rate, senders: usize) {
        let Some(flow) = sample.flow else { return };
        let is_delayed = sample.delay > rate.delay + 2.0 * rate.target(senders);
        let is_lossy = sample.sent >= 16.0 && flow.loss > 0.4 + rate.loss.random;
        if !is_delayed && !is_lossy {
            self.strikes = None;
            self.limit = self.limit.map(|limit| limit * 1.05).filter(|&l| l < rate.estimate);
            return;
        }
        let (strikes, _) = self.strikes.get_or_insert((0, now));
        *strikes += 1;
        if *strikes >= 2 && flow.busy {
            self.limit = Some((0.9 * flow.carried(rate.loss.random)).max(MIN_RATE));
        }
    }

    pub fn is_hopeless(&self, rate: &Rate) -> bool {
        self.limit.is_some_and(|limit| limit * Self::HOPELESS < rate.estimate)
    }

    /// Whether it has been hopeless for long enough to give up on.
    pub fn is_lost_cause(&self, now: Instant, rate: &Rate) -> bool {
        let lasts = |(strikes, since)| strikes >= 4 && now >= since + Duration::from_millis(300);
        self.is_hopeless(rate) && self.strikes.is_some_and(lasts)
    }
}
