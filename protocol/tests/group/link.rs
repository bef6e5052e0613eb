//! A bottleneck.

/// A first-in, first-out queue that drops what does not fit. Times are in seconds.
#[derive(Clone, Copy)]
pub struct Link {
    /// Bytes a second.
    pub rate: f64,
    /// The longest wait.
    pub buffer: f64,
    pub dropped: usize,
    pub busy_until: f64,
}

impl Link {
    pub fn mbit(rate: f64) -> Self {
        let rate = rate * 125e3;
        Self { rate, buffer: 0.03 + 128e3 / rate, dropped: 0, busy_until: 0.0 }
    }

    /// When a frame that comes at `now` has passed.
    pub fn pass(&mut self, now: f64, bytes: usize) -> Option<f64> {
        if self.busy_until > now + self.buffer {
            self.dropped += 1;
            return None;
        }
        self.busy_until = self.busy_until.max(now) + bytes as f64 / self.rate;
        Some(self.busy_until)
    }
}
