//! What a host does with a datagram.

use std::time::{Duration, Instant};

use bytes::Bytes;

use super::Event;
use super::machine::Group;
use super::peer::{Link, Peer};
use super::seal::{Alias, Header, Kind, Opener, VERSION};
use super::wire::{Entry, Greeting, Reader, SHARD_OVERHEAD, Shard, Summary, expand};

/// Sessions remembered, the lost included so that their datagrams cannot be replayed.
const MAX_PEERS: usize = 1024;
/// The memory for unfinished blocks, shared equally among the senders.
const ASSEMBLY_BYTES: usize = 128 << 20;
/// A sender that falls silent while backlogged keeps its share for this long, plus an interval.
const SHARE_KEPT: Duration = Duration::from_millis(200);

impl Group {
    /// Takes a datagram, which it decrypts in place. `arrived` is when the kernel received it, or
    /// else `now`.
    pub fn handle_datagram(&mut self, now: Instant, datagram: &mut [u8], arrived: Instant) {
        if datagram.first().is_some_and(|&version| version != VERSION) {
            self.stats.other_version += 1;
        } else if self.accept(now, datagram, arrived).is_none() {
            self.stats.rejected += 1;
        }
    }

    fn accept(&mut self, now: Instant, datagram: &mut [u8], arrived: Instant) -> Option<()> {
        let (header, len) = (Header::parse(datagram)?, datagram.len());
        let alias = header.alias;
        if alias == self.sealer.alias {
            return Some(());
        }
        let mut body = match self.peers.get_mut(&alias) {
            Some(peer) => Reader(peer.opener.open(&header, datagram)?),
            None if header.kind == Kind::Introduction => self.meet(now, &header, datagram)?,
            // Not an error: its introduction has yet to reach us.
            None => return Some(()),
        };
        self.stats.received_bytes += (len + self.config.header_bytes) as u64;
        let peer = self.peers.get_mut(&alias)?;
        let arrived = arrived.saturating_duration_since(self.started).as_micros() as u32;
        let is_newest = peer.inbound.count(header.counter, arrived);
        peer.heard_at = now;
        peer.fits |= len >= peer.max_datagram.min(self.config.max_datagram);
        if peer.is_lost() {
            peer.greet(now);
            self.schedule.hosts += 1;
            self.schedule.hurry(now);
        }
        match header.kind {
            Kind::Shard => self.take_shard(now, alias, &Shard::parse(body.0)?, is_newest),
            // A later report has overtaken it.
            _ if !is_newest => Some(()),
            Kind::Report => self.take_report(now, alias, body),
            Kind::Introduction => {
                Greeting::parse(&mut body)?;
                self.take_report(now, alias, body)
            }
        }
    }

    /// Opens a stranger's introduction, and makes it a peer.
    fn meet<'a>(
        &mut self,
        now: Instant,
        header: &Header,
        sealed: &'a mut [u8],
    ) -> Option<Reader<'a>> {
        let host = header.identity?.host;
        let mut opener = Opener::new(&self.config.key, header)?;
        let body = opener.open(header, sealed)?;
        let greeting = Greeting::parse(&mut Reader(body)).filter(|_| host != self.config.host)?;
        if self.peers.len() >= MAX_PEERS {
            let lost = self.peers.iter().filter(|(_, peer)| peer.is_lost());
            let (&oldest, _) = lost.min_by_key(|(_, peer)| peer.heard_at)?;
            self.peers.remove(&oldest);
        }
        self.peers.insert(header.alias, Peer::new(now, host, opener, greeting.max_datagram));
        self.events.push_back(Event::Heard { host, card: Bytes::copy_from_slice(greeting.card) });
        Some(Reader(body))
    }

    fn take_shard(
        &mut self,
        now: Instant,
        alias: Alias,
        shard: &Shard,
        is_newest: bool,
    ) -> Option<()> {
        if is_newest {
            self.note_backlog(now, alias, shard.backlogged);
        }
        let peer = self.peers.get_mut(&alias)?;
        if peer.is_live {
            let (from, piece_bytes) = (peer.host, peer.max_datagram - SHARD_OVERHEAD);
            let budget = ASSEMBLY_BYTES / self.schedule.hosts;
            let deliver = |message| self.events.push_back(Event::Delivered { from, message });
            peer.inbound.insert(shard, piece_bytes, budget, deliver);
            peer.mention = true;
            self.schedule.note_shard(now, shard.bytes.len() + SHARD_OVERHEAD);
        }
        Some(())
    }

    fn note_backlog(&mut self, now: Instant, alias: Alias, backlogged: bool) {
        let Some(peer) = self.peers.get_mut(&alias) else { return };
        // On a slow link, a sender's turn comes round rarely.
        let turn = 3.0 * 1500.0 * (self.schedule.other_senders + 1) as f64 / self.rate.estimate();
        let kept = || SHARE_KEPT + self.schedule.interval() + Duration::from_secs_f64(turn);
        let until = backlogged.then(|| now + kept());
        let before = std::mem::replace(&mut peer.backlogged_until, until);
        self.schedule.other_senders += usize::from(backlogged);
        self.schedule.other_senders -= usize::from(before.is_some());
        self.review_at = until.map_or(self.review_at, |until| until.min(self.review_at));
    }

    fn take_report(&mut self, now: Instant, alias: Alias, mut body: Reader) -> Option<()> {
        let summary = Summary::parse(&mut body)?;
        let entry = Entry::find(&mut body, summary.entries, self.sealer.alias)?;
        let peer = self.peers.get_mut(&alias)?;
        peer.inbound.raise_floor(summary.floor);
        peer.window = summary.window as f64;
        if peer.link == Link::Up && !self.outbound.awaits(peer.host) {
            peer.note_answer(now);
        }
        if summary.rate == 0 {
            self.note_backlog(now, alias, false);
        } else if peer.is_live {
            self.rate.blend(summary.rate as f64, self.outbound.can_send());
        }
        entry.map_or(Some(()), |entry| self.take_entry(now, alias, entry))
    }

    fn take_entry(&mut self, now: Instant, alias: Alias, mut entry: Entry) -> Option<()> {
        let peer = self.peers.get_mut(&alias)?;
        let link = peer.link;
        peer.is_live = true;
        peer.fits |= entry.fits;
        if entry.lost {
            if link == Link::Up {
                peer.greet(now);
            }
        } else if peer.fits {
            peer.link = Link::Up;
            peer.note_answer(now);
        }
        peer.mention |= entry.asks;
        if entry.asks || peer.asks {
            self.schedule.hurry(now);
        }
        let mut has_changed = peer.link != link;
        entry.newest = expand(entry.newest, 24, self.sealer.counter);
        if entry.newest <= self.sealer.counter && !entry.lost {
            has_changed |= self.take_feedback(now, alias, &entry)?;
        }
        if has_changed {
            self.take_census();
        }
        Some(())
    }

    /// Learns from what a receiver says of our datagrams. Returns whether it was given up on.
    fn take_feedback(&mut self, now: Instant, alias: Alias, entry: &Entry) -> Option<bool> {
        let (senders, may_grow) = (self.senders(), self.pacer.is_rate_limited);
        let peer = self.peers.get_mut(&alias)?;
        let sample = peer.path.measure(entry, &self.log);
        sample.inspect(|sample| self.rate.confirm(sample));
        if !self.outbound.awaits(peer.host) {
            return Some(false);
        }
        if let Some(sample) = sample {
            peer.straggler.observe(now, &sample, &self.rate, senders);
            if peer.straggler.limit.is_none() || self.schedule.hosts <= 2 {
                self.rate.observe(now, &sample, senders, may_grow);
            }
        }
        let is_dropping_out = !self.config.patient && peer.straggler.is_hopeless(&self.rate);
        let loss = (!is_dropping_out).then_some(self.rate.loss.random);
        let is_receiving = self.outbound.confirm(now, peer.host, entry, loss);
        let gives_up =
            !is_receiving || (is_dropping_out && peer.straggler.is_lost_cause(now, &self.rate));
        if gives_up {
            peer.bench(now);
            self.stats.given_up += 1;
        }
        Some(gives_up)
    }
}
