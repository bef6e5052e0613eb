//! What a host sends, and when.

use std::time::{Duration, Instant};

use super::Transmit;
use super::machine::Group;
use super::peer::{Link, Peer};
use super::rate::batch_time;
use super::report_timer::BEACON_INTERVAL;
use super::seal::{Kind, TAG_BYTES};
use super::wire::{Entry, Greeting, Summary};

/// Reports stay below this, so that they cross paths that shards do not.
const MAX_REPORT_BYTES: usize = 1200;
/// What a report may need besides its entries.
const REPORT_OVERHEAD: usize = 100;
/// The most that segmentation offload takes in one call.
const MAX_BATCH_BYTES: usize = 65_000;
/// A block is sized to take about this many seconds: its repair waits for its end.
const BLOCK_TIME: f64 = 0.15;
/// Below this, too little parity would be shared among receivers.
const MIN_BLOCK_PIECES: usize = 36;

impl Group {
    /// Replaces the contents of `out` with datagrams for the group, if any are due.
    pub fn poll_transmit(&mut self, now: Instant, out: &mut Vec<u8>) -> Option<Transmit> {
        out.clear();
        if self.report_resumes_at.is_some() || self.report_timer.poll(now) {
            self.write_report(now, out);
            return Some(Transmit { segment_size: out.len() });
        }
        if now < self.pacer.next_at || !self.may_send_shards() {
            return None;
        }
        if self.hold_for_overdue(now) {
            return None;
        }
        self.write_shards(now, out)?;
        Some(Transmit { segment_size: self.config.max_datagram.min(out.len()) })
    }

    /// Says that the latest transmit leaves only `now`, so that the time since it was polled is
    /// not taken for a queue in the network. Calling this is optional.
    pub fn handle_departure(&mut self, now: Instant) {
        self.log.redate_last(now);
    }

    /// The rate of the slowest receiver that is slower than most, yet worth waiting for.
    fn straggler_limit(&self) -> f64 {
        let is_waited_for = |peer: &&Peer| {
            self.config.patient
                || !(self.rate.is_ramping_up() || peer.straggler.is_too_slow(&self.rate))
        };
        let limits = self.awaited_peers().filter(is_waited_for).filter_map(|p| p.straggler.limit);
        limits.fold(f64::INFINITY, f64::min)
    }

    fn cap(&self) -> f64 {
        self.config.max_rate.map_or(f64::INFINITY, |rate| rate.max(1) as f64)
    }

    fn write_shards(&mut self, now: Instant, out: &mut Vec<u8>) -> Option<()> {
        let (senders, group_pace) = (self.senders(), self.rate.pace().min(self.straggler_limit()));
        let share = group_pace / senders as f64;
        let (pace, is_capped) = (share.min(self.cap()), self.cap() < share);
        let datagram = (self.config.max_datagram + self.config.header_bytes) as f64;
        if !self.outbound.has_shards() {
            for peer in self.peers.values_mut().filter(|peer| !self.outbound.awaits(peer.host)) {
                peer.answered_at = now;
            }
            let pieces = MIN_BLOCK_PIECES.max((pace * BLOCK_TIME / datagram) as usize);
            self.outbound.begin_block(now, pieces, &mut self.events);
        }
        let room = self
            .awaited_peers()
            .map(|peer| self.window_room(peer))
            .fold(self.congestion_room(), f64::min);
        let turn = senders as f64 * batch_time(senders);
        let late = self.pacer.lateness(now, turn, group_pace);
        let bytes = (pace * (turn + late)).min(room / senders as f64);

        let most = self.config.max_segments.min(MAX_BATCH_BYTES / self.config.max_datagram);
        let limit = ((bytes.min(self.rate.max_burst()) / datagram) as usize).min(most).max(1);
        let probing = self.rate.is_probing();
        let batch = self.outbound.write_batch(limit, !is_capped, probing, &mut self.sealer, out)?;

        let wire = self.count_sent(now, batch.datagrams, out.len(), senders);
        self.stats.repair_bytes += if batch.is_repair { wire } else { 0 };
        self.report_timer.note_sent_shards(out.len());
        self.pacer.next_at += Duration::from_secs_f64(wire as f64 / pace);
        self.pacer.is_backlogged = batch.backlogged;
        self.pacer.is_rate_limited = !is_capped && group_pace >= self.rate.pace();

        Some(())
    }

    fn write_report(&mut self, now: Instant, out: &mut Vec<u8>) {
        let size = self.config.max_datagram;
        let mut room = size.min(MAX_REPORT_BYTES) - REPORT_OVERHEAD;
        let first = self.report_resumes_at.take();
        let discovery = self.discovery.filter(|&(_, due)| due <= now);
        let mut introduces = discovery.is_some()
            || self.report_timer.hosts == 1
            || now >= self.introduced_at + BEACON_INTERVAL * 3 / 4;
        let mut pads = discovery.is_some_and(|(attempts, _)| attempts == 0);
        let mut entries = Vec::new();
        if first.is_none() {
            self.peers.values_mut().for_each(|peer| peer.ask_in_passing(now));
        }
        for (&about, peer) in
            self.peers.range_mut(first.unwrap_or(0)..).filter(|(_, peer)| peer.wants_entry())
        {
            let entry = Entry { about, ..peer.entry() };
            let Some(rest) = room.checked_sub(entry.wire_len()) else {
                self.report_resumes_at = Some(about);
                break;
            };
            room = rest;
            introduces |= peer.link == Link::Greeting;
            pads |= peer.link == Link::Greeting && !peer.fits;
            peer.note_entry_sent(now);
            entries.push(entry);
        }
        let is_backlogged = self.pacer.is_backlogged && self.outbound.can_send() && !self.is_held();
        let summary = Summary {
            floor: self.outbound.floor(),
            window: self.report_timer.window() as u64,
            rate: if is_backlogged {
                self.rate.advertised().min(self.straggler_limit()) as u64
            } else {
                0
            },
            entries: entries.len() as u8,
        };
        let kind = if introduces { Kind::Introduction } else { Kind::Report };
        self.sealer.seal(kind, out, |datagram| {
            if introduces {
                Greeting { max_datagram: size, card: &self.config.card }.write(datagram);
            }
            summary.write(datagram);
            entries.iter().for_each(|entry| entry.write(datagram));
            if pads {
                datagram.resize(size - TAG_BYTES, 0);
            }
        });

        // Reports do not count against the windows, since nobody confirms the reports of a host
        // that only receives.
        let wire = self.count_sent(now, 1, out.len(), 0);
        self.stats.feedback_bytes += wire;
        if self.config.max_rate.is_some() {
            // Bounded, or reports alone could use up a tiny cap for ever.
            let charged = self.pacer.next_at + Duration::from_secs_f64(wire as f64 / self.cap());
            self.pacer.next_at = charged.min(self.pacer.next_at.max(now + BEACON_INTERVAL));
        }
        if introduces {
            self.note_introduction(now);
        }
        if self.report_resumes_at.is_none() {
            self.report_timer.note_report(now);
        }
        self.review_soon(now);
    }

    /// Logs datagrams of `len` bytes in all, and returns their size on the wire.
    fn count_sent(&mut self, now: Instant, datagrams: usize, len: usize, senders: usize) -> u64 {
        let wire = len + datagrams * self.config.header_bytes;
        if !self.pacer.is_backlogged {
            self.log.record_pause();
        }
        self.log.record(now, self.sealer.counter, datagrams, (wire * senders) as f64);
        self.stats.sent_bytes += wire as u64;
        wire as u64
    }
}
