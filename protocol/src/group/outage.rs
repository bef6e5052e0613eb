//! Riding out a broken link in a mesh.
//!
//! All that a neighbour misses has to be sent again, whereas a pause costs nothing: other senders
//! use the medium meanwhile. So a sender stops as soon as a receiver has missed its reports.

use std::time::{Duration, Instant};

use super::machine::Group;

/// A receiver is overdue after the traffic and the time of this many reports.
const MISSED_REPORTS: u32 = 2;
/// For a host that is busy.
const SLACK: Duration = Duration::from_millis(20);

impl Group {
    /// Whether some members are not heard here. On one hop, a pause would hold up everyone.
    pub(super) fn is_in_mesh(&self) -> bool {
        let others = self.members.len() - usize::from(self.members.contains(&self.config.host));
        others >= self.report_timer.hosts
    }

    pub(super) fn is_held(&self) -> bool {
        self.peers
            .values()
            .any(|peer| peer.is_overdue && !peer.is_lost() && self.outbound.awaits(peer.host))
    }

    /// Call it before sending shards. Returns whether they have to wait.
    pub(super) fn hold_for_overdue(&mut self, now: Instant) -> bool {
        if !self.is_in_mesh() {
            return false;
        }
        let delay = Duration::from_secs_f64(self.rate.delay().min(1.0));
        let time = MISSED_REPORTS * (self.report_timer.interval() + delay) + SLACK;
        let bytes = u64::from(MISSED_REPORTS) * self.report_timer.affordable_traffic() as u64;
        let (sent_bytes, mut is_held) = (self.stats.sent_bytes, false);
        for peer in self
            .peers
            .values_mut()
            .filter(|peer| !peer.is_lost() && self.outbound.awaits(peer.host))
        {
            let (since, sent_before) = *peer.unheard_since.get_or_insert((now, sent_bytes));
            if now > since + time && sent_bytes > sent_before + bytes {
                (peer.is_overdue, is_held) = (true, true);
                peer.ask(now);
            }
        }
        if is_held {
            self.report_timer.request_report(now);
        }
        is_held
    }
}
