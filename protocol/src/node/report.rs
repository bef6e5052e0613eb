//! Paces a host's reports to the leader: what the leader waits for goes at once, and figures later.

use std::time::{Duration, Instant};

use crate::wire::Member;

/// Neighbours appear one by one as a cluster starts.
const NEIGHBOURS_DELAY: Duration = Duration::from_millis(40);
const FIGURES_DELAY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Reporter {
    sent: Member,
    due: Option<Instant>,
}

impl Reporter {
    /// The report to send now, if any.
    pub fn step(&mut self, now: Instant, current: Member) -> Option<Member> {
        let mut report = Member { revision: self.sent.revision, ..current };
        if report == self.sent {
            self.due = None;
            return None;
        }
        let but_for_figures = Member {
            rows_handled: self.sent.rows_handled,
            missing_bytes: self.sent.missing_bytes,
            folder_bytes: self.sent.folder_bytes,
            slow_group_rate: match self.sent.slow_group_rate.min(report.slow_group_rate) {
                0 => report.slow_group_rate,
                _ => self.sent.slow_group_rate,
            },
            ..report.clone()
        };
        let delay = if but_for_figures == self.sent {
            FIGURES_DELAY
        } else {
            let (hears, links) = (self.sent.hears.clone(), self.sent.links.clone());
            let is_urgent = Member { hears, links, ..but_for_figures } != self.sent;
            if is_urgent { Duration::ZERO } else { NEIGHBOURS_DELAY }
        };
        self.due = Some(self.due.map_or(now + delay, |due| due.min(now + delay)));
        self.due.take_if(|due| now >= *due)?;
        report.revision += 1;
        self.sent = report.clone();
        Some(report)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.due
    }
}
