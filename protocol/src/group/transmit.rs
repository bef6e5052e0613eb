//! What a host sends, and when.

use std::time::{Duration, Instant};

use super::Transmit;
use super::machine::Group;
use super::peer::{Link, Peer};
use super::rate::Rate;
use super::schedule::BEACON_INTERVAL;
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
/// How much lateness is made up for, so that coarse timers do not lower the rate.
const CATCH_UP: Duration = Duration::from_millis(3);

/// Spaces batches out.
pub struct Pacer {
    pub next_at: Instant,
    /// Whether the latest batch was paced by the group's rate, rather than by some cap.
    pub is_rate_limited: bool,
    /// Whether the latest batch told the others that we want a share.
    is_backlogged: bool,
}

impl Pacer {
    pub fn new(now: Instant) -> Self {
        Self { next_at: now, is_rate_limited: false, is_backlogged: false }
    }

    fn charge(&mut self, now: Instant, seconds: f64) {
        let earliest = now.checked_sub(CATCH_UP).unwrap_or(now);
        self.next_at = self.next_at.max(earliest) + Duration::from_secs_f64(seconds);
    }
}

impl Group {
    /// Replaces the contents of `out` with datagrams for the group, if any are due.
    pub fn poll_transmit(&mut self, now: Instant, out: &mut Vec<u8>) -> Option<Transmit> {
        out.clear();
        if self.schedule.poll(now) {
            self.write_report(now, out);
            return Some(Transmit { segment_size: out.len() });
        }
        if now < self.pacer.next_at || !self.may_send_shards() {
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

    pub(super) fn may_send_shards(&self) -> bool {
        self.outbound.can_send()
            && self.rate.allows(self.log.work)
            && !self.awaited_peers().any(|peer| self.is_window_full(peer))
    }

    pub(super) fn is_window_full(&self, peer: &Peer) -> bool {
        self.window_room(peer) <= 0.0
    }

    fn window_room(&self, peer: &Peer) -> f64 {
        peer.window - (self.log.work - peer.path.passed_work())
    }

    /// The group's rate, lowered for the slow receivers that are worth waiting for.
    fn group_pace(&self) -> f64 {
        let is_waited_for = |peer: &&Peer| {
            self.config.patient || !(self.rate.starting || peer.straggler.is_hopeless(&self.rate))
        };
        let limits = self.awaited_peers().filter(is_waited_for).filter_map(|p| p.straggler.limit);
        limits.fold(self.rate.pace(), f64::min)
    }

    fn cap(&self) -> f64 {
        self.config.max_rate.map_or(f64::INFINITY, |rate| rate.max(1) as f64)
    }

    fn write_shards(&mut self, now: Instant, out: &mut Vec<u8>) -> Option<()> {
        let (senders, group_pace) = (self.senders(), self.group_pace());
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
        let room = self.awaited_peers().map(|peer| self.window_room(peer)).fold(f64::MAX, f64::min);
        let mut bytes =
            (pace * senders as f64 * Rate::batch_time(senders)).min(room / senders as f64);
        if !self.pacer.is_backlogged && self.rate.starting {
            // Many hosts may begin at once, each before it has heard the others.
            bytes /= (self.schedule.hosts as f64 / 8.0).max(1.0);
        }
        let most = self.config.max_segments.min(MAX_BATCH_BYTES / self.config.max_datagram);
        let limit = ((bytes / datagram) as usize).min(most).max(1);
        let batch = self.outbound.write_batch(limit, !is_capped, &mut self.sealer, out)?;

        let wire = self.count_sent(now, batch.datagrams, out.len());
        self.stats.repair_bytes += if batch.is_repair { wire } else { 0 };
        self.schedule.note_sent_shards(out.len());
        self.pacer.charge(now, wire as f64 / pace);
        self.pacer.is_backlogged = batch.backlogged;
        self.pacer.is_rate_limited = !is_capped && group_pace >= self.rate.pace();
        if !batch.backlogged {
            self.log.record_pause();
        }
        Some(())
    }

    fn write_report(&mut self, now: Instant, out: &mut Vec<u8>) {
        let size = self.config.max_datagram;
        let mut room = size.min(MAX_REPORT_BYTES) - REPORT_OVERHEAD;
        let search = self.search.filter(|&(_, due)| due <= now);
        let mut introduces = search.is_some() || now >= self.introduced_at + 3 * BEACON_INTERVAL;
        let mut pads = search.is_some_and(|(attempts, _)| attempts == 0);
        let (mut entries, mut is_complete) = (Vec::new(), true);
        for (&about, peer) in self.peers.iter_mut().filter(|(_, peer)| peer.mention) {
            let entry = Entry { about, ..peer.entry() };
            let Some(rest) = room.checked_sub(entry.wire_len()) else {
                is_complete = false;
                break;
            };
            room = rest;
            introduces |= peer.link == Link::Greeting;
            pads |= peer.link == Link::Greeting && !peer.fits;
            peer.note_mention(now);
            entries.push(entry);
        }
        let is_backlogged = self.pacer.is_backlogged && self.outbound.can_send();
        let summary = Summary {
            floor: self.outbound.floor(),
            window: self.schedule.window() as u64,
            rate: if is_backlogged { self.rate.estimate() as u64 } else { 0 },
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

        let wire = self.count_sent(now, 1, out.len());
        self.stats.feedback_bytes += wire;
        if self.config.max_rate.is_some() {
            self.pacer.charge(now, wire as f64 / self.cap());
        }
        if introduces {
            self.note_introduction(now);
        }
        if is_complete {
            self.schedule.note_report(now);
        }
        self.review_soon(now);
    }

    /// Logs datagrams of `len` bytes in all, and returns their size on the wire.
    fn count_sent(&mut self, now: Instant, datagrams: usize, len: usize) -> u64 {
        let wire = len + datagrams * self.config.header_bytes;
        self.log.record(now, self.sealer.counter, datagrams, (wire * self.senders()) as f64);
        self.stats.sent_bytes += wire as u64;
        wire as u64
    }
}
