//! Congestion control: finds the rate that the group carries to most receivers.
//!
//! Every sender estimates the rate of the whole group and takes an equal share of it. The estimate
//! doubles until a queue forms, and is then steered to keep that queue short.
//! Rates are in bytes a second, and delays in seconds.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::loss::{LossWatch, Verdict};
use super::path::Sample;
use crate::HostId;

const INITIAL_RATE: f64 = 6e6;
pub const MIN_RATE: f64 = 16e3;
const MAX_RATE: f64 = 5e9;
/// The work that all hosts together may send before any of it is confirmed.
const INITIAL_WINDOW: f64 = 48e3;
/// The queue kept when the group is alone. Behind a longer one, a TCP flow that keeps little in
/// flight, as BBR does on a LAN, never gets going.
const TARGET_DELAY: f64 = 0.002;
/// A queue that is clearly more than a burst: it ends a search, and explains losses.
const CLEAR_DELAY: f64 = 0.005;
const MAX_TARGET_DELAY: f64 = 0.25;
/// The time in which the estimate doubles during a search.
const DOUBLING_TIME: f64 = 0.025;

/// Bounds on the bytes in one batch. It shrinks when buffers overflow before they cause delay.
const MIN_BURST: f64 = 8e3;
const MAX_BURST: f64 = 68e3;

/// The latest values from the few receivers that reported last. Their median ignores one that is
/// worse off than the rest, and lags very little.
#[derive(Default)]
struct Panel(VecDeque<(HostId, f64)>);

impl Panel {
    const SIZE: usize = 3;

    fn push(&mut self, host: HostId, value: f64, receivers: usize) {
        self.0.retain(|&(other, _)| other != host);
        self.0.push_front((host, value));
        self.0.truncate(receivers.clamp(1, Self::SIZE));
    }

    /// The values in the middle: the same one twice, unless there are two.
    fn middle(&self) -> Option<(f64, f64)> {
        let mut sorted: Vec<f64> = self.0.iter().map(|&(_, value)| value).collect();
        sorted.sort_by(f64::total_cmp);
        Some((sorted[sorted.len().checked_sub(1)? / 2], sorted[sorted.len() / 2]))
    }
}

/// The circumstances of a sample.
#[derive(Clone, Copy)]
pub struct Load {
    pub senders: usize,
    /// How many receivers are giving samples.
    pub receivers: usize,
    /// Whether it is the estimate that holds us back, rather than some cap.
    pub may_grow: bool,
}

/// A stretch of time in which the queue stayed too long.
#[derive(Default)]
struct Standoff {
    /// The highest delay and flow in it.
    delay: f64,
    flow: f64,
    /// The delay that our sending below that flow would have removed, were the queue ours.
    yielded: f64,
}

pub struct Rate {
    estimate: f64,
    /// Scales the estimate down, to drain the queue.
    correction: f64,
    /// The highest estimate while the latest losses were counted, and the one before a cut.
    at_tally: f64,
    before_cut: f64,
    /// What the network carries when nobody else uses it.
    capacity: f64,
    /// A slow average of what got through. The peaks of a quick one would overstate the capacity.
    sustained: f64,
    /// During a search for the rate: the delay that other traffic causes.
    search: Option<f64>,
    excuses_loss: bool,
    /// Whether it is known whose queue ended the first search.
    knows_queue: bool,
    standoff: Standoff,
    delays: Panel,
    flows: Panel,
    updated_at: Instant,
    /// Seconds of sending since a queue or a loss was last seen.
    calm: f64,
    newest_sent_at: Instant,
    squeezed_at: Instant,
    passed_work: f64,
    pub burst: f64,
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
            at_tally: 0.0,
            before_cut: 0.0,
            capacity: 0.0,
            sustained: 0.0,
            search: Some(0.0),
            excuses_loss: false,
            knows_queue: false,
            standoff: Standoff::default(),
            delays: Panel::default(),
            flows: Panel::default(),
            updated_at: now,
            calm: 0.0,
            newest_sent_at: now,
            squeezed_at: now,
            passed_work: 0.0,
            burst: MAX_BURST,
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

    /// The estimate to tell others of: without cuts that are only experiments.
    pub fn advertised(&self) -> f64 {
        if self.loss.is_on_trial() {
            self.estimate.max(0.75 * self.before_cut)
        } else {
            self.estimate
        }
    }

    pub fn is_searching(&self) -> bool {
        self.search.is_some()
    }

    /// The best that most receivers are known to manage.
    pub fn best(&self) -> f64 {
        self.capacity.max(if self.is_searching() { self.estimate / 2.0 } else { self.estimate })
    }

    pub fn is_congested(&self) -> bool {
        !self.is_searching() && self.calm < 1.0
    }

    /// How much more may be sent after `work` in all, given what any receiver has confirmed.
    ///
    /// A sender that has heard no other must allow for all `hosts` having begun with it.
    pub fn room(&self, work: f64, senders: usize, hosts: usize) -> f64 {
        let initial = INITIAL_WINDOW * senders as f64 / hosts as f64;
        let earned = (2.0 * self.passed_work).min(INITIAL_WINDOW + self.estimate * 0.3);
        initial + earned - (work - self.passed_work)
    }

    /// How long one batch may occupy the network. Long batches save system calls at every host.
    pub fn batch_time(senders: usize) -> f64 {
        (0.016 / senders as f64).clamp(0.00075, 0.002)
    }

    /// The queueing delay to aim for, with room for the senders' bursts.
    pub fn target(&self, senders: usize) -> f64 {
        let bursts = 0.15 * senders as f64 * Self::batch_time(senders);
        let datagrams = (2.0 + 0.5 * senders as f64) * 1500.0 / self.estimate;
        self.standing_delay() + f64::max(bursts, datagrams)
    }

    /// This rises as our part of the capacity falls. A queue that stays long while we yield is
    /// somebody else's, and a flow that only heeds loss would otherwise take everything.
    fn standing_delay(&self) -> f64 {
        let yielded = (self.capacity / self.estimate).max(1.0);
        let standing = match self.search {
            Some(foreign) => CLEAR_DELAY + 1.4 * foreign,
            None => TARGET_DELAY * yielded.powi(3),
        };
        standing.min(MAX_TARGET_DELAY)
    }

    /// Leans towards another sender's estimate, so that shares are equal and newcomers start right.
    pub fn blend(&mut self, other: f64, is_sending: bool) {
        let ratio = other.clamp(MIN_RATE, MAX_RATE) / self.estimate;
        if !is_sending {
            self.estimate *= ratio.sqrt();
        } else if !self.loss.is_on_trial() {
            self.estimate *= match ratio {
                0.33..3.0 => ratio.powf(0.05),
                3.0.. if self.correction == 1.0 => 1.02,
                // The slower of the two has a bottleneck of its own.
                _ => 1.0,
            };
        }
    }

    /// Notes that this much work has passed, whichever receiver says so.
    pub fn confirm(&mut self, work: f64) {
        self.passed_work = self.passed_work.max(work);
    }

    pub fn observe(&mut self, now: Instant, host: HostId, sample: &Sample, load: Load) {
        // A receiver that is behind with its reading tells of a queue that is long gone.
        if sample.sent_at + Duration::from_millis(100) < self.newest_sent_at {
            return;
        }
        self.newest_sent_at = self.newest_sent_at.max(sample.sent_at);
        self.delays.push(host, sample.delay, load.receivers);
        self.delay = self.delays.middle().map_or(0.0, |(lower, _)| lower);
        let target = self.target(load.senders);
        if let Some(flow) = sample.flow {
            let carried = flow.carried(self.loss.random);
            if flow.busy || self.flow().is_some_and(|known| carried > known) {
                self.flows.push(host, carried, load.receivers);
                // Every receiver tells of the same squeeze, and it must count only once.
                let is_news =
                    flow.is_squeezed(self.loss.random) && sample.since >= self.squeezed_at;
                if is_news && self.delay > target {
                    self.squeezed_at = sample.sent_at;
                }
                self.heed_flow(is_news, target);
            }
        }
        let response = self.response(load.senders);
        let elapsed = now.saturating_duration_since(self.updated_at).as_secs_f64();
        self.updated_at = now;
        let elapsed = elapsed.min(response / 2.0);
        self.steer(elapsed, response, load);
        self.sustained +=
            (self.carried.min(self.pace()) - self.sustained) * (elapsed / 0.15).min(1.0);
        if !self.is_searching() {
            self.capacity = self.capacity.max(self.sustained);
        }
        self.watch_standoff(elapsed);
        self.heed_loss(now, sample);
        self.estimate = self.estimate.clamp(MIN_RATE, MAX_RATE);
    }

    fn flow(&self) -> Option<f64> {
        self.flows.middle().map(|(_, higher)| higher)
    }

    /// The time between our batches, which are all that we have samples of.
    fn cycle(&self, senders: usize) -> f64 {
        senders as f64 * Self::batch_time(senders).max(1500.0 / self.estimate)
    }

    /// The time over which an error is corrected. It must be well above the lag of samples.
    fn response(&self, senders: usize) -> f64 {
        let between_reports = (10e3 / self.estimate).min(0.1);
        0.04 + 2.0 * (self.cycle(senders) + between_reports) + 1.5 * self.delay.min(0.5)
    }

    fn steer(&mut self, elapsed: f64, response: f64, load: Load) {
        let (target, flow) = (self.target(load.senders), self.flow());
        let error = ((target - self.delay) / response).max(-0.75);
        self.knows_queue |= self.calm > 0.02;
        // Until the queue has been seen short, yield enough to find out whether it is ours.
        let is_testing = !self.knows_queue && !self.is_searching();
        self.correction = 1.0 + error.min(if is_testing { -0.4 } else { 0.0 });
        self.calm = if self.delay > target / 2.0 { 0.0 } else { self.calm + elapsed };
        let growth = if self.is_searching() && error > 0.0 {
            // Once another flow has begun to give way, haste would take all that it has.
            let is_gaining = self.search > Some(0.0) && !self.excuses_loss;
            let doubling = DOUBLING_TIME + self.cycle(load.senders) + self.delay;
            std::f64::consts::LN_2 / if is_gaining { 4.0 * doubling } else { doubling }
        } else {
            // The longer the queue has been empty, the more has probably come free.
            (error + (self.calm / response - 0.5).clamp(0.0, 2.0) / 2.0) / (3.0 * response)
        };
        let steered = self.estimate * (growth * elapsed).exp();
        if growth < 0.0 {
            self.estimate = steered;
        } else if load.may_grow && !self.loss.is_on_trial() {
            self.estimate = steered.min(2.0 * flow.unwrap_or(0.0)).max(self.estimate);
        }
    }

    /// With a queue standing, what gets through is what the network can carry for us.
    fn heed_flow(&mut self, is_squeezed: bool, target: f64) {
        let Some(flow) = self.flow() else { return };
        self.carried += (flow - self.carried) * if self.carried == 0.0 { 1.0 } else { 0.125 };
        if self.delay > target {
            if is_squeezed && (self.is_searching() || flow < 0.85 * self.pace()) {
                // In steps, because one measurement can be far off while senders come and go.
                self.estimate = self.estimate.min(flow.max(0.5 * self.estimate));
            }
            self.end_search();
        }
    }

    /// A queue that our yielding does not shorten was there before us, so we never saw the
    /// capacity. Another search, on top of that queue, wins us a share.
    fn watch_standoff(&mut self, elapsed: f64) {
        let too_long = (CLEAR_DELAY + 1.5 * self.standing_delay()).max(0.5 * self.standoff.delay);
        let is_over = self.is_searching() || self.knows_queue && self.delay < too_long;
        let (pace, flow) = (self.pace(), self.flow().unwrap_or(0.0));
        let standoff = &mut self.standoff;
        if is_over {
            *standoff = Standoff::default();
            return;
        }
        standoff.delay = standoff.delay.max(self.delay);
        standoff.flow = standoff.flow.max(flow.min(self.estimate)).max(MIN_RATE);
        standoff.yielded += (1.0 - pace / standoff.flow).max(0.0) * elapsed;
        if standoff.yielded > 0.05 + 2.0 * standoff.delay {
            (self.search, self.excuses_loss, self.knows_queue) =
                (Some(self.delay.max(0.7 * standoff.delay)), true, true);
            *standoff = Standoff::default();
        }
    }

    fn end_search(&mut self) {
        if self.search.take().is_some_and(|foreign| foreign > 0.0) {
            // A search overshoots, the more so as the other flow gives way.
            self.estimate *= 0.75;
            self.capacity = capacity_for(self.estimate, self.delay);
        }
    }

    fn heed_loss(&mut self, now: Instant, sample: &Sample) {
        self.at_tally = self.at_tally.max(self.estimate);
        let queueing = self.delay > 2.0 * CLEAR_DELAY;
        let Some(verdict) = self.loss.observe(now, sample, queueing) else { return };
        let lossy_rate = std::mem::take(&mut self.at_tally);
        match verdict {
            Verdict::Keep => self.burst = (self.burst * 1.01).min(MAX_BURST),
            Verdict::Cut(share) => {
                self.before_cut = self.estimate;
                self.estimate = self.estimate.min(lossy_rate * (0.9 * share).max(0.5));
                self.calm = 0.0;
                // The first loss beside another flow is usually of its making, and it will back off.
                if !std::mem::take(&mut self.excuses_loss) {
                    self.end_search();
                }
                if !queueing {
                    self.burst = (self.burst / 2.0).max(MIN_BURST);
                }
                // A target beyond what the buffer holds means that the network has become slower.
                // Another flow leaves us more than a quarter, so there is then no need to be gradual.
                let fitting = capacity_for(self.estimate, 0.8 * self.delay);
                let kept = if 4.0 * self.carried < self.capacity { 0.0 } else { 0.85 };
                self.capacity = self.capacity.min(fitting.max(kept * self.capacity));
            }
            Verdict::Halve => self.estimate /= 2.0,
            Verdict::Undo => (self.estimate, self.burst) = (self.before_cut, MAX_BURST),
        }
    }
}

/// The capacity at which a sender with this estimate aims for this delay.
fn capacity_for(estimate: f64, delay: f64) -> f64 {
    estimate * (delay.clamp(TARGET_DELAY, MAX_TARGET_DELAY) / TARGET_DELAY).cbrt()
}
