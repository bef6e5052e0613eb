//! Decides how hard to compress, from how fast hosts have packed and how fast rounds have moved.

use std::time::{Duration, Instant};

/// zstd's levels, the time that each takes beside level 1, and the most bytes that one host
/// compresses at it in a round. So a small change gets the fewest bytes, and a large one starts soon.
const LEVELS: [(i32, f64, u64); 4] =
    [(9, 6.0, 2 << 20), (6, 3.5, 24 << 20), (3, 1.4, u64::MAX), (1, 1.0, u64::MAX)];
/// Fewer bytes than this say more of latency than of speed.
const MEASURED_FROM_BYTES: f64 = 4e6;
/// Plain rounds say nothing of the compressor, so one slow build must not turn it off for good.
const PACKING_RATE_LASTS: Duration = Duration::from_secs(120);

/// Bytes over seconds, in which each new sample counts as much as all before it.
#[derive(Default)]
struct Rate {
    bytes: f64,
    seconds: f64,
}

impl Rate {
    fn add(&mut self, bytes: f64, took: Duration) {
        if bytes >= MEASURED_FROM_BYTES {
            self.bytes = self.bytes / 2.0 + bytes;
            self.seconds = self.seconds / 2.0 + took.as_secs_f64();
        }
    }

    fn get(&self) -> Option<f64> {
        (self.bytes > 0.0).then(|| self.bytes / self.seconds)
    }
}

#[derive(Default)]
pub(super) struct Effort {
    /// As if at level 1.
    packing: Rate,
    carrying: Rate,
    last_round_ended: Option<Instant>,
    last_packed: Option<Instant>,
}

impl Effort {
    /// False while the network carries plain bytes faster than hosts compress them.
    pub fn compresses(&self) -> bool {
        self.keeps_up(1.0)
    }

    /// The level for a round in which the busiest host compresses `bytes`.
    pub fn level(&self, bytes: u64) -> i32 {
        let fits = |&&(_, cost, most): &&(i32, f64, u64)| bytes <= most && self.keeps_up(cost);
        LEVELS.iter().find(fits).map_or(1, |&(level, ..)| level)
    }

    pub fn note_packing(&mut self, bytes: u64, level: i32, started: Instant, now: Instant) {
        self.last_packed = Some(now);
        let cost = LEVELS.iter().find(|known| known.0 == level).map_or(1.0, |known| known.1);
        self.packing.add(bytes as f64, (now - started).div_f64(cost));
    }

    /// A round has moved `bytes` of packs and chunks. Time that it spent behind another is not its.
    pub fn note_round(&mut self, bytes: u64, started: Instant, now: Instant) {
        let started = self.last_round_ended.replace(now).map_or(started, |end| end.max(started));
        self.carrying.add(bytes as f64, now - started);
        if self.last_packed.take_if(|packed| now >= *packed + PACKING_RATE_LASTS).is_some() {
            self.packing = Rate::default();
        }
    }

    fn keeps_up(&self, cost: f64) -> bool {
        let rates = self.packing.get().zip(self.carrying.get());
        rates.is_none_or(|(packing, carrying)| packing / cost >= carrying)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_level_falls_as_the_network_gains_on_the_compressor_and_rises_again() {
        let (mut effort, mut now) = (Effort::default(), Instant::now());
        assert_eq!([1, 20, 60].map(|megabytes| effort.level(megabytes << 20)), [9, 6, 3]);
        effort.note_packing(300_000_000, 1, now, now + Duration::from_secs(1));
        let mut at = |rate: u64| {
            for _ in 0..8 {
                let started = now;
                now += Duration::from_secs(1);
                effort.note_round(rate * 1_000_000, started, now);
            }
            effort.compresses().then(|| effort.level(1 << 20))
        };
        let levels = [12, 120, 250, 1200, 12].map(&mut at);
        assert_eq!(levels, [Some(9), Some(3), Some(1), None, Some(9)]);
        let mut on_a_fast_network = (0..20).map(|_| at(1200));
        assert!(
            on_a_fast_network.any(|level| level.is_none())
                && on_a_fast_network.any(|level| level.is_some())
        );
    }
}
