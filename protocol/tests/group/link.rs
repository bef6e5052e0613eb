//! A bottleneck, and a flow that competes for it.

use std::collections::VecDeque;

/// A first-in, first-out queue that drops what does not fit. Times are in seconds.
#[derive(Clone, Copy)]
pub struct Link {
    /// Bytes a second.
    pub rate: f64,
    /// The longest wait.
    pub buffer: f64,
    pub dropped: usize,
    busy_until: f64,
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

/// A bulk flow that heeds loss alone, with the window growth of CUBIC (RFC 9438).
pub struct Competitor {
    window: f64,
    /// The window at the latest loss, and when that was.
    peak: Option<(f64, f64)>,
    /// When each frame in flight is answered, and when it was sent if it was lost.
    in_flight: VecDeque<(f64, Option<f64>)>,
    pub delivered_bytes: usize,
}

impl Competitor {
    const FRAME: usize = 1514;
    const ROUND_TRIP: f64 = 0.0005;

    pub fn new(start: f64) -> Self {
        Self { window: 10.0, peak: None, in_flight: [(start, None)].into(), delivered_bytes: 0 }
    }

    pub fn next_at(&self) -> f64 {
        self.in_flight[0].0
    }

    pub fn step(&mut self, link: &mut Link) {
        let (now, lost) = self.in_flight.pop_front().unwrap();
        match (lost, self.peak) {
            (Some(sent_at), peak) if peak.is_none_or(|(_, at)| sent_at > at) => {
                self.peak = Some((self.window, now));
                self.window = (0.7 * self.window).max(2.0);
            }
            (Some(_), _) => {}
            (None, None) => self.window += 1.0,
            (None, Some((peak, at))) => {
                let cubic = peak + 0.4 * (now - at - (peak * 0.75).cbrt()).powi(3);
                self.window +=
                    (cubic - self.window).clamp(0.53, self.window.max(2.0) / 2.0) / self.window;
            }
        }
        self.delivered_bytes += if lost.is_none() { Self::FRAME } else { 0 };
        while (self.in_flight.len() as f64) < self.window {
            let passed = link.pass(now, Self::FRAME);
            self.in_flight
                .push_back((link.busy_until + Self::ROUND_TRIP, passed.is_none().then_some(now)));
        }
    }
}
