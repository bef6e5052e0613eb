//! Bulk flows that compete with the group for a link.

use std::collections::VecDeque;

use crate::link::Link;

const FRAME: usize = 1514;
const ROUND_TRIP: f64 = 0.0005;

/// How a flow sets its window, in frames.
#[derive(Clone, Debug)]
pub enum Control {
    /// Heeds loss alone, as CUBIC does (RFC 9438). Holds the window at the latest loss, and its time.
    Loss(Option<(f64, f64)>),
    /// Keeps in flight what it lately delivered in a fixed time, and sends in bursts, as BBR does on
    /// a LAN. Its queue thus stays as long however much it gives way. Holds its latest deliveries.
    Rate(VecDeque<f64>),
}

impl Control {
    pub const BOTH: [Self; 2] = [Self::Loss(None), Self::Rate(VecDeque::new())];

    fn next_window(&mut self, window: f64, now: f64, lost: Option<f64>) -> f64 {
        match self {
            Self::Loss(peak) => match (lost, *peak) {
                (Some(sent_at), _) if peak.is_none_or(|(_, at)| sent_at > at) => {
                    *peak = Some((window, now));
                    (0.7 * window).max(2.0)
                }
                (Some(_), _) => window,
                (None, None) => window + 1.0,
                (None, Some((peak, at))) => {
                    let cubic = peak + 0.4 * (now - at - (peak * 0.75).cbrt()).powi(3);
                    window + (cubic - window).clamp(0.53, window.max(2.0) / 2.0) / window
                }
            },
            Self::Rate(deliveries) => {
                deliveries.extend(lost.is_none().then_some(now));
                while deliveries.pop_front_if(|at| *at < now - 0.1).is_some() {}
                8.0 + 0.25 * deliveries.len() as f64
            }
        }
    }

    fn burst(&self, window: f64) -> f64 {
        if matches!(self, Self::Rate(_)) { (window / 3.0).min(44.0) } else { 0.0 }
    }
}

pub struct Competitor {
    control: Control,
    window: f64,
    /// When each frame in flight is answered, and when it was sent if it was lost.
    in_flight: VecDeque<(f64, Option<f64>)>,
    pub delivered_bytes: usize,
}

impl Competitor {
    pub fn new(control: Control, start: f64) -> Self {
        Self { control, window: 10.0, in_flight: [(start, None)].into(), delivered_bytes: 0 }
    }

    pub fn next_at(&self) -> f64 {
        self.in_flight[0].0
    }

    pub fn step(&mut self, link: &mut Link) {
        let (now, lost) = self.in_flight.pop_front().unwrap();
        self.window = self.control.next_window(self.window, now, lost);
        self.delivered_bytes += if lost.is_none() { FRAME } else { 0 };
        if self.in_flight.len() as f64 + self.control.burst(self.window) >= self.window {
            return;
        }
        while (self.in_flight.len() as f64) < self.window {
            let passed = link.pass(now, FRAME);
            self.in_flight
                .push_back((link.busy_until + ROUND_TRIP, passed.is_none().then_some(now)));
        }
    }
}
