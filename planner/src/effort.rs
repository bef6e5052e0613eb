//! Limits on searching that are counted, not timed, so that equal inputs give equal plans.

use std::cell::Cell;
use std::time::{Duration, Instant};

/// Work done so far, in steps of about one visit to an arc.
#[derive(Default)]
pub(crate) struct Effort {
    spent: Cell<u64>,
    deadline: Option<Instant>,
}

/// The work that one stage of a search may do.
#[derive(Clone, Copy)]
pub(crate) struct Allowance<'a> {
    effort: &'a Effort,
    end: u64,
}

impl Effort {
    pub fn until(deadline: Option<Instant>) -> Self {
        Self { spent: Cell::new(0), deadline }
    }

    pub fn spend(&self, steps: usize) {
        self.spent.set(self.spent.get() + steps as u64);
    }

    pub fn allow(&self, steps: u64) -> Allowance<'_> {
        Allowance { effort: self, end: self.spent.get() + steps }
    }
}

impl<'a> Allowance<'a> {
    pub fn effort(self) -> &'a Effort {
        self.effort
    }

    pub fn spend(self, steps: usize) {
        self.effort.spend(steps);
    }

    /// An allowance for part of this stage.
    pub fn at_most(self, steps: u64) -> Self {
        Self { end: self.end.min(self.effort.allow(steps).end), ..self }
    }

    pub fn steps_left(self) -> u64 {
        self.end.saturating_sub(self.effort.spent.get())
    }

    pub fn time_left(self) -> Option<Duration> {
        self.effort.deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()))
    }

    /// Whether `done` of `all` similar jobs have used clearly more than their share of the `steps`
    /// that were left before the first.
    pub fn is_behind(self, steps: u64, done: usize, all: usize) -> bool {
        (steps - self.steps_left()) * all as u64 > steps * (done as u64 + 4)
    }

    pub fn is_over(self) -> bool {
        self.steps_left() == 0 || self.time_left() == Some(Duration::ZERO)
    }
}
