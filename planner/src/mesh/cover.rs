//! Local search for whole counts that meet a set of cuts.
//!
//! It swaps one transmission at a time. A cut that stays unmet grows heavier, which drives the
//! search out of local optima, as in the row-weighting methods for set cover.

use rand::{Rng, RngExt};

use crate::effort::Allowance;
use crate::flow::Cut;
use crate::noise::is_below;

/// Getting under a limit can take millions of cheap transmissions away, so the allowance is
/// checked on the way.
const MAX_UNCHECKED_STEPS: usize = 1 << 20;

struct Constraint {
    slots: Vec<usize>,
    /// Transmissions beyond the need; negative while it is unmet.
    surplus: i64,
    weight: i64,
}

#[derive(Clone, Default)]
struct Score {
    /// The weight of the unmet cuts that one more transmission would help.
    gain: i64,
    /// The weight of the cuts that one fewer would hurt.
    loss: i64,
    changed_at: u64,
}

pub(super) struct Cover {
    prices: Vec<f64>,
    counts: Vec<u64>,
    cost: f64,
    constraints: Vec<Constraint>,
    /// For each slot, the constraints that it is in.
    memberships: Vec<Vec<usize>>,
    scores: Vec<Score>,
    unmet: Vec<usize>,
    clock: u64,
    steps: usize,
}

impl Cover {
    /// Free slots get `most` transmissions and keep them.
    pub fn new(prices: Vec<f64>, mut counts: Vec<u64>, most: u64) -> Self {
        counts
            .iter_mut()
            .zip(&prices)
            .filter(|(_, price)| **price == 0.0)
            .for_each(|(n, _)| *n = most);
        Self {
            cost: counts.iter().zip(&prices).map(|(&count, price)| count as f64 * price).sum(),
            constraints: Vec::new(),
            memberships: vec![Vec::new(); prices.len()],
            scores: vec![Score::default(); prices.len()],
            unmet: Vec::new(),
            clock: 0,
            steps: 0,
            prices,
            counts,
        }
    }

    pub fn counts(&self) -> &[u64] {
        &self.counts
    }

    pub fn add_cut(&mut self, Cut { slots, need }: Cut) {
        let index = self.constraints.len();
        let surplus = slots.iter().map(|&slot| self.counts[slot] as i64).sum::<i64>() - need as i64;
        slots.iter().for_each(|&slot| self.memberships[slot].push(index));
        self.constraints.push(Constraint { slots, surplus, weight: 1 });
        self.unmet.extend((surplus < 0).then_some(index));
        self.rescore(index, i64::from(surplus < 0), i64::from(surplus <= 0));
    }

    /// Moves until the counts meet every cut for less than `limit`, or the allowance is over.
    pub fn seek(&mut self, limit: f64, rng: &mut impl Rng, allowance: Allowance) -> bool {
        let mut added = None;
        while !allowance.is_over() {
            let mut removed = None;
            // The margin covers the drift of a running sum.
            while !is_below(self.cost, limit * (1.0 - 1e-9)) {
                removed = self.cheapest_to_lose(added).or(added.filter(|&s| self.counts[s] > 0));
                let Some(slot) = removed else { return false };
                self.change(slot, -1);
                if self.steps > MAX_UNCHECKED_STEPS {
                    allowance.spend(std::mem::take(&mut self.steps));
                    if allowance.is_over() {
                        return false;
                    }
                }
            }
            if self.unmet.is_empty() {
                return true;
            }
            for at in 0..self.unmet.len() {
                self.constraints[self.unmet[at]].weight += 1;
                self.rescore(self.unmet[at], 1, 1);
            }
            let slots = &self.constraints[self.unmet[rng.random_range(0..self.unmet.len())]].slots;
            let others = slots.iter().copied().filter(|&slot| Some(slot) != removed);
            added = self.least(others, |score| -score.gain).or(removed);
            added.into_iter().for_each(|slot| self.change(slot, 1));
            allowance.spend(std::mem::take(&mut self.steps) + 32);
        }
        false
    }

    fn cheapest_to_lose(&mut self, keep: Option<usize>) -> Option<usize> {
        self.steps += self.counts.len();
        let can_go =
            |&slot: &usize| self.counts[slot] > 0 && self.prices[slot] > 0.0 && Some(slot) != keep;
        self.least((0..self.counts.len()).filter(can_go), |score| score.loss)
    }

    /// The slot with the least `value` for its price; of equals, the one left alone the longest.
    fn least(
        &self,
        slots: impl Iterator<Item = usize>,
        value: impl Fn(&Score) -> i64,
    ) -> Option<usize> {
        let key = |slot: usize| {
            let score = &self.scores[slot];
            (value(score) as f64 / self.prices[slot], score.changed_at, slot)
        };
        slots.map(key).reduce(|best, next| if next < best { next } else { best }).map(|key| key.2)
    }

    fn change(&mut self, slot: usize, by: i64) {
        self.clock += 1;
        self.scores[slot].changed_at = self.clock;
        self.counts[slot] = self.counts[slot].saturating_add_signed(by);
        self.cost += by as f64 * self.prices[slot];
        self.steps += self.memberships[slot].len();
        for at in 0..self.memberships[slot].len() {
            let index = self.memberships[slot][at];
            let Constraint { surplus, weight, .. } = &mut self.constraints[index];
            let (higher, shift) = ((*surplus).max(*surplus + by), -by * *weight);
            *surplus += by;
            match higher {
                1 => self.rescore(index, 0, shift),
                0 => self.rescore(index, shift, 0),
                _ => {}
            }
            match (higher, by) {
                (0, 1) => self.unmet.retain(|&unmet| unmet != index),
                (0, _) => self.unmet.push(index),
                _ => {}
            }
        }
    }

    fn rescore(&mut self, index: usize, gain: i64, loss: i64) {
        self.steps += self.constraints[index].slots.len();
        for &slot in &self.constraints[index].slots {
            self.scores[slot].gain += gain;
            self.scores[slot].loss += loss;
        }
    }
}
