//! What a host does with a datagram.

use std::time::{Duration, Instant};

use bytes::Bytes;

use super::Event;
use super::fields::{Reader, expand};
use super::machine::Group;
use super::peer::{Link, Peer};
use super::rate::{DATAGRAM_WIRE_BYTES, Load};
use super::seal::{Alias, Header, Kind, Opener, VERSION};
use super::wire::{Entry, Greeting, SHARD_OVERHEAD, Shard, Summary};

/// Sessions remembered, the lost included so that their datagrams cannot be replayed.
const MAX_PEERS: usize = 1024;
/// The memory for unfinished blocks, shared equally among the senders.
const ASSEMBLY_BYTES: usize = 128 << 20;
/// A sender that falls silent while backlogged keeps its share for this long, plus an interval.
const SHARE_KEPT: Duration = Duration::from_millis(200);
/// It also keeps it for this many turns of the senders, which on a slow link take much longer.
const TURNS_KEPT: f64 = 3.0;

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
        let body = match self.peers.get_mut(&alias) {
            Some(peer) => Reader(peer.opener.open(&header, datagram)?),
            None if header.kind == Kind::Introduction => self.meet(now, &header, datagram)?,
            // Not an error: its introduction has yet to reach us.
            None => return Some(()),
        };
        self.stats.received_bytes += (len + self.config.header_bytes) as u64;
        if header.kind == Kind::Shard {
            self.rate.count_received(arrived, len + self.config.header_bytes);
        }
        let is_in_mesh = self.is_in_mesh();
        let peer = self.peers.get_mut(&alias)?;
        let arrived = arrived.saturating_duration_since(self.started).as_micros() as u32;
        let is_newest = peer.inbound.count(header.counter, arrived);
        peer.note_datagram(now, is_in_mesh);
        peer.fits |= len >= peer.max_datagram.min(self.config.max_datagram);
        if peer.is_lost() {
            peer.greet(now);
            self.report_timer.hosts += 1;
            self.report_timer.request_report(now);
        }
        match header.kind {
            Kind::Shard => self.handle_shard(now, alias, &Shard::parse(body.0)?, is_newest),
            // A later report has overtaken it.
            _ if !is_newest => Some(()),
            kind => self.handle_report(now, alias, body, kind == Kind::Introduction),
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

    fn handle_shard(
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
            if shard.probing && self.pacer.is_rate_limited && self.outbound.can_send() {
                self.rate.join_probe(now);
            }
            let (from, piece_bytes) = (peer.host, peer.max_datagram - SHARD_OVERHEAD);
            let budget = ASSEMBLY_BYTES / self.report_timer.hosts;
            let deliver = |message| self.events.push_back(Event::Delivered { from, message });
            peer.inbound.insert(shard, piece_bytes, budget, deliver);
            peer.needs_entry = true;
            self.report_timer.note_shard(now, shard.bytes.len() + SHARD_OVERHEAD);
        }
        Some(())
    }

    fn note_backlog(&mut self, now: Instant, alias: Alias, backlogged: bool) {
        let Some(peer) = self.peers.get_mut(&alias) else { return };
        let turn = TURNS_KEPT * DATAGRAM_WIRE_BYTES * (self.report_timer.other_senders + 1) as f64
            / self.rate.estimate();
        let kept = || SHARE_KEPT + self.report_timer.interval() + Duration::from_secs_f64(turn);
        let until = backlogged.then(|| now + kept());
        let before = std::mem::replace(&mut peer.backlogged_until, until);
        self.report_timer.other_senders += usize::from(backlogged);
        self.report_timer.other_senders -= usize::from(before.is_some());
        self.review_at = until.map_or(self.review_at, |until| until.min(self.review_at));
    }

    fn handle_report(
        &mut self,
        now: Instant,
        alias: Alias,
        mut body: Reader,
        introduces: bool,
    ) -> Option<()> {
        if introduces {
            Greeting::parse(&mut body)?;
        }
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
            self.blend(summary.rate as f64);
        }
        entry.map_or(Some(()), |entry| self.handle_entry(now, alias, entry, introduces))
    }

    /// Moves towards the rate that another sender advertises, so that shares stay equal.
    fn blend(&mut self, rate: f64) {
        let mut has_stragglers = false;
        for peer in self.peers.values_mut() {
            has_stragglers |= peer.straggler.blend(rate);
        }
        if !has_stragglers {
            self.rate.blend(rate, self.outbound.can_send());
        }
    }

    fn handle_entry(
        &mut self,
        now: Instant,
        alias: Alias,
        mut entry: Entry,
        introduces: bool,
    ) -> Option<()> {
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
        if entry.asks {
            peer.note_question(introduces);
        }
        if entry.asks || peer.asks {
            self.report_timer.request_report(now);
        }
        let mut has_changed = peer.link != link;
        entry.newest = expand(entry.newest, 24, self.sealer.counter);
        if entry.newest <= self.sealer.counter && !entry.lost {
            has_changed |= self.handle_feedback(now, alias, &entry)?;
        }
        if has_changed {
            self.recount_peers();
        }
        Some(())
    }

    /// Learns from what a receiver says of our datagrams. Returns whether it was given up on.
    fn handle_feedback(&mut self, now: Instant, alias: Alias, entry: &Entry) -> Option<bool> {
        let (senders, receivers) = (self.senders(), self.outbound.receivers());
        let load = Load { senders, receivers, may_grow: self.pacer.is_rate_limited };
        let is_held = self.is_held();
        let peer = self.peers.get_mut(&alias)?;
        let mut sample = peer.path.measure(now, entry, &self.log);
        let was_cut_off = std::mem::take(&mut peer.was_cut_off);
        sample.take_if(|_| was_cut_off);
        if was_cut_off || is_held {
            self.outbound.excuse(now, peer.host);
        }
        self.rate.confirm(peer.path.passed_work());
        sample.inspect(|sample| self.report_timer.note_delay(sample.delay));
        if !self.outbound.awaits(peer.host) {
            return Some(false);
        }
        if let Some(sample) = &sample {
            peer.straggler.observe(now, sample, &self.rate, senders);
        }
        // If most receivers seem slow, the network is, and their samples must lower the rate.
        let is_outlier = peer.straggler.is_outlier() && {
            let outliers = self.peers.values().filter(|peer| peer.straggler.is_outlier()).count();
            2 * outliers <= self.reach.len()
        };
        let peer = self.peers.get_mut(&alias)?;
        if let Some(sample) = sample.filter(|_| !is_outlier) {
            self.rate.observe(now, peer.host, &sample, load);
        }
        let is_dropping_out =
            is_outlier && !self.config.patient && peer.straggler.is_too_slow(&self.rate);
        let loss = (!is_dropping_out).then_some(self.rate.random_loss());
        let is_receiving = self.outbound.confirm(now, peer.host, entry, loss);
        let gives_up = !is_receiving
            || (is_dropping_out && peer.straggler.is_persistently_too_slow(now, &self.rate));
        if gives_up {
            peer.exclude(now);
            self.stats.given_up += 1;
        }
        Some(gives_up)
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::super::seal::{Identity, Sealer};
    use super::super::{Command, Config};
    use super::*;
    use crate::HostId;

    /// A well-formed body with arbitrary numbers, mostly small so that they refer to something.
    fn nonsense(rng: &mut StdRng, kind: Kind, victim: &Group, body: &mut Vec<u8>) {
        let mut number = |near: u64| match rng.random_range(0..20) {
            0 => rng.random(),
            _ => (near + 2).saturating_sub(rng.random_range(0..6)),
        };
        if kind == Kind::Shard {
            let (pieces, index) = (number(2) as usize % 256 + 1, number(3) as u16);
            let (block, open_before) = (number(4), number(4) as u8);
            let bytes = &number(4).to_le_bytes().repeat(number(3) as usize % 200);
            let (backlogged, probing) = (index > 1, index == 4);
            return Shard { block, open_before, pieces, index, backlogged, probing, bytes }
                .write(body);
        }
        if kind == Kind::Introduction {
            Greeting { max_datagram: 1472, card: &[] }.write(body);
        }
        Summary { floor: number(0) % 4, window: number(1 << 20), rate: number(0), entries: 1 }
            .write(body);
        let entry = Entry {
            about: victim.sealer.alias,
            asks: number(3) == 0,
            fits: true,
            lost: number(0) > u64::MAX / 16 * 15,
            newest: number(victim.sealer.counter),
            arrived: number(0) as u32,
            received: number(victim.sealer.counter) as u16,
            horizon: number(victim.outbound.floor()),
            cut_short: number(3) == 0,
            gaps: vec![[number(2) as u8, number(3) as u8]],
        };
        entry.write(body);
    }

    #[test]
    fn nonsense_from_a_member_causes_no_panic_and_leaves_the_queue_accounted_for() {
        let (mut delivered, mut repair_bytes) = (0, 0);
        for seed in 0..10 {
            let (mut rng, mut now) = (StdRng::seed_from_u64(seed), Instant::now());
            let mut victim = Group::new(Config::new(HostId(0), [1; 32], [0; 16]), now);
            let identity = |host| Identity { host: HostId(host), session: [0; 16] };
            let mut members =
                [1, 2, 3].map(|host| Sealer::new(&[1; 32], identity(host), host == 1));
            let (mut queued, mut datagram) = (0, Vec::new());
            for step in 0..400 {
                let kind = [Kind::Shard, Kind::Report, Kind::Introduction][rng.random_range(0..3)];
                datagram.clear();
                members[step % 3].seal(kind, &mut datagram, |body| {
                    let start = body.len();
                    nonsense(&mut rng, kind, &victim, body);
                    if rng.random_bool(0.05) {
                        body.truncate(rng.random_range(start..body.len()));
                        rng.fill(&mut body[start..]);
                    }
                });
                victim.handle_datagram(now, &mut datagram, now);
                let message = Bytes::from(vec![0; rng.random_range(0..3000)]);
                queued += message.len();
                victim.handle_command(
                    now,
                    Command::Send { to: [1, 2, 3].map(HostId).into(), message },
                );
                now += Duration::from_micros(rng.random_range(0..9000));
                victim.handle_deadline(now);
                while victim.poll_transmit(now, &mut datagram).is_some() {}
            }
            victim.handle_command(now, Command::Abandon);
            while let Some(event) = victim.poll_event() {
                match event {
                    Event::Drained { bytes } => queued -= bytes,
                    Event::Delivered { .. } => delivered += 1,
                    _ => {}
                }
            }
            assert_eq!(queued, 0);
            repair_bytes += victim.stats.repair_bytes;
        }
        assert!(delivered > 0 && repair_bytes > 0, "the nonsense never got past the parsers");
    }
}
