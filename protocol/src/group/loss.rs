//! Tells congestion from random loss: only congestion goes away when the rate is cut.

use std::time::{Duration, Instant};

use super::path::Sample;

/// Losses are judged once this many datagrams, spanning this long, are accounted for.
const TALLY: (f64, Duration) = (200.0, Duration::from_millis(30));
/// On a slow link, fewer will do after this long.
const SLOW_TALLY: (f64, Duration) = (30.0, Duration::from_millis(500));
/// Loss beyond this is never taken for random.
const MAX_RANDOM: f64 = 0.6;

/// What to do about the rate.
pub enum Verdict {
    /// Only this share of it gets through.
    Cut(f64),
    /// The last cut did not help.
    Undo,
}

pub struct LossWatch {
    /// Only datagrams sent from this time on show the effect of the latest verdict.
    from: Instant,
    sent: f64,
    lost: f64,
    /// The loss that caused a cut whose effect is not yet known.
    on_trial: Option<f64>,
    is_first: bool,
    /// The share that is lost at any rate.
    pub random: f64,
    pub recent: f64,
}

impl LossWatch {
    pub fn new(from: Instant) -> Self {
        Self {
            from,
            sent: 0.0,
            lost: 0.0,
            on_trial: None,
            is_first: true,
            random: 0.0,
            recent: 0.0,
        }
    }

    /// `queueing` says whether delay, too, points to congestion.
    pub fn observe(&mut self, now: Instant, sample: &Sample, queueing: bool) -> Option<Verdict> {
        if self.on_trial.is_some() && sample.since < self.from {
            return None;
        }
        self.sent += sample.sent;
        self.lost += sample.lost;
        let enough = |(sent, span)| self.sent >= sent && now >= self.from + span;
        if !enough(TALLY) && !enough(SLOW_TALLY) {
            return None;
        }
        let loss = (self.lost / self.sent).clamp(0.0, 1.0);
        let noise = 3.0 * (self.random * (1.0 - self.random) / self.sent).sqrt() + 0.02;
        (self.from, self.sent, self.lost) = (now, 0.0, 0.0);
        self.recent += (loss - self.recent) / 4.0;
        let (trial, is_first) = (self.on_trial.take(), std::mem::take(&mut self.is_first));
        if loss <= self.random + noise {
            if !queueing || loss < self.random {
                self.random = MAX_RANDOM.min(self.random + (loss - self.random) / 8.0);
            }
            return None;
        }
        let persists =
            trial.is_some_and(|before| loss - self.random > 0.7 * (before - self.random));
        if !queueing && loss < MAX_RANDOM && (is_first || persists) {
            self.random = loss;
            return persists.then_some(Verdict::Undo);
        }
        self.on_trial = Some(loss);
        Some(Verdict::Cut((1.0 - loss) / (1.0 - self.random)))
    }
}
