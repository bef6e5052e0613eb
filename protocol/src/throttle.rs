//! Caps the rate at which a host sends rows.

use std::time::{Duration, Instant};

/// Wire bytes for each byte of a row, on either carrier, with some room for control traffic.
const WIRE_FACTOR: f64 = 1.07;
/// Unused allowance is kept for this long, so that a late wake-up loses no rate.
const BURST: Duration = Duration::from_millis(20);

/// A token bucket.
pub struct Throttle {
    bytes_per_second: Option<u64>,
    paid_until: Instant,
}

impl Throttle {
    /// `None` never blocks.
    pub fn new(bytes_per_second: Option<u64>, now: Instant) -> Self {
        Self { bytes_per_second, paid_until: now }
    }

    /// When the next row may go, if that is later than `now`.
    pub fn blocked_until(&self, now: Instant) -> Option<Instant> {
        (self.paid_until > now).then_some(self.paid_until)
    }

    /// Accounts for a row.
    pub fn spend(&mut self, now: Instant, row_bytes: usize) {
        if let Some(rate) = self.bytes_per_second {
            let cost = Duration::from_secs_f64(row_bytes as f64 * WIRE_FACTOR / rate.max(1) as f64);
            self.paid_until = self.paid_until.max(now.checked_sub(BURST).unwrap_or(now)) + cost;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_pause_does_not_buy_a_long_burst() {
        let start = Instant::now() + Duration::from_secs(100);
        let mut throttle = Throttle::new(Some(1_070_000), Instant::now());
        let mut now = start;
        for _ in 0..1000 {
            now = throttle.blocked_until(now).unwrap_or(now);
            throttle.spend(now, 1000);
        }
        assert_eq!((now - start).as_millis().div_ceil(10), 98);
    }
}
