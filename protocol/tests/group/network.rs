//! Hosts on one segment, in simulated time. Times are in seconds.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Instant;

use potluck_protocol::HostId;
use potluck_protocol::group::{Command, Config, Stats};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::competitor::Competitor;
use crate::host::{Host, ROW_BYTES};
use crate::link::Link;

pub const KEY: [u8; 32] = [3; 32];
const HEADER_BYTES: usize = 42;
const LATENCY: f64 = 100e-6;

pub fn ids(hosts: impl IntoIterator<Item = usize>) -> Vec<HostId> {
    hosts.into_iter().map(|host| HostId(host as u64)).collect()
}

enum Hop {
    /// Onto the medium, from this host.
    Medium(usize),
    /// Off the medium, from this host to all that hear it.
    Ports(usize),
    /// Into this host's socket.
    Socket(usize),
}

pub struct Network {
    pub now: f64,
    pub hosts: Vec<Host>,
    pub medium: Link,
    pub competitor: Option<Competitor>,
    /// The chance that one receiver misses one datagram.
    pub loss: f64,
    /// Each datagram is held up for a random time up to this, which reorders them.
    pub jitter: f64,
    /// Whether the second host hears the first.
    pub hears: fn(usize, usize) -> bool,
    pub wire_bytes: usize,
    /// Every datagram sent, if wanted.
    pub recording: Option<Vec<Vec<u8>>>,
    pub rng: StdRng,
    frames: BTreeMap<(u64, u64), (Hop, Vec<u8>)>,
    frame_count: u64,
    /// Each sender's rows.
    rows: Vec<(usize, Range<u32>)>,
}

/// How a transfer went.
#[derive(Debug)]
pub struct Outcome {
    pub seconds: f64,
    /// Bytes on the medium for each byte of rows.
    pub overhead: f64,
    /// Bytes of rows for each byte that the medium could have carried.
    pub efficiency: f64,
}

impl Network {
    pub fn new(hosts: usize, mbit: f64, seed: u64) -> Self {
        Self::configured(hosts, mbit, seed, |_, _| {})
    }

    pub fn configured(
        count: usize,
        mbit: f64,
        seed: u64,
        tune: impl Fn(usize, &mut Config),
    ) -> Self {
        let (mut rng, epoch) = (StdRng::seed_from_u64(seed), Instant::now());
        let start = |index: usize| {
            let mut config = Config::new(HostId(index as u64), KEY, rng.random());
            (config.seed, config.card) = (rng.random(), vec![index as u8; 6].into());
            tune(index, &mut config);
            let mut host = Host::new(config, epoch);
            host.clock_speed += rng.random_range(-40e-6..40e-6);
            host.command(0.0, Command::Members(ids(0..count)));
            host.asleep_until = rng.random_range(0.0..0.02);
            host
        };
        Self {
            now: 0.0,
            hosts: (0..count).map(start).collect(),
            medium: Link::mbit(mbit),
            competitor: None,
            loss: 0.0,
            jitter: 0.0,
            hears: |_, _| true,
            wire_bytes: 0,
            recording: None,
            rng,
            frames: BTreeMap::new(),
            frame_count: 0,
            rows: Vec::new(),
        }
    }

    pub fn neighbours(&self, host: usize) -> Vec<HostId> {
        let is_linked = |&other: &usize| (self.hears)(host, other) && (self.hears)(other, host);
        ids((0..self.hosts.len()).filter(|&other| other != host).filter(is_linked))
    }

    /// Runs until every host reaches exactly its neighbours, and returns how long that took.
    pub fn meet(&mut self) -> f64 {
        self.run_until(30.0, |network| {
            (0..network.hosts.len()).all(|i| network.hosts[i].reach == network.neighbours(i))
        })
    }

    /// Has each of `senders` begin to send an equal part of `megabytes` to its neighbours.
    pub fn begin(&mut self, senders: Range<usize>, megabytes: f64) {
        let each = (megabytes * 1e6 / (ROW_BYTES * senders.len()) as f64).ceil() as u32;
        for sender in senders {
            let first = self.rows.last().map_or(0, |(_, rows)| rows.end);
            self.rows.push((sender, first..first + each));
            self.hosts[sender].receivers = self.neighbours(sender);
            self.hosts[sender].to_send = first..first + each;
            self.hosts[sender].deadline = self.now;
        }
    }

    /// Runs until every row has reached each receiver or been handed back, and returns the time.
    pub fn finish(&mut self) -> f64 {
        let mut awaited = Vec::new();
        for (sender, rows) in &self.rows {
            for &to in &self.hosts[*sender].receivers {
                awaited.extend(rows.clone().map(|row| (*sender, to, row)));
            }
        }
        self.run_until(60.0, |network| {
            let is_settled = |&mut (sender, to, row): &mut (usize, HostId, u32)| {
                network.hosts[to.0 as usize].delivered.contains(&row)
                    || network.hosts[sender].undelivered.contains(&(to, row))
            };
            while awaited.pop_if(is_settled).is_some() {}
            awaited.is_empty()
        })
    }

    pub fn transfer(&mut self, senders: Range<usize>, megabytes: f64) -> Outcome {
        let (wire_before, rows_before) = (self.wire_bytes, self.rows.len());
        self.begin(senders, megabytes);
        let rows: usize = self.rows[rows_before..].iter().map(|(_, rows)| rows.len()).sum();
        let (seconds, payload) = (self.finish(), (rows * ROW_BYTES) as f64);
        let overhead = (self.wire_bytes - wire_before) as f64 / payload;
        Outcome { seconds, overhead, efficiency: payload / seconds / self.medium.rate }
    }

    /// The hosts for which any row was handed back.
    pub fn abandoned(&self) -> Vec<HostId> {
        let handed_back = self.hosts.iter().flat_map(|host| &host.undelivered);
        let mut hosts: Vec<HostId> = handed_back.map(|&(to, _)| to).collect();
        hosts.sort();
        hosts.dedup();
        hosts
    }

    pub fn total(&self, figure: fn(Stats) -> u64) -> u64 {
        self.hosts.iter().map(|host| figure(host.group.stats())).sum()
    }

    pub fn run_for(&mut self, seconds: f64) {
        let end = self.now + seconds;
        while self.step(end) {}
        self.now = end;
    }

    /// Runs until `is_done`, which must be within `limit`, and returns how long that took.
    pub fn run_until(&mut self, limit: f64, mut is_done: impl FnMut(&Self) -> bool) -> f64 {
        let start = self.now;
        while !is_done(self) {
            assert!(self.now < start + limit, "not done after {limit} s");
            self.run_for(0.002);
        }
        self.now - start
    }

    /// Does the next thing, if that is before `end`.
    fn step(&mut self, end: f64) -> bool {
        let frame_at = self.frames.keys().next().map_or(f64::MAX, |key| f64::from_bits(key.0));
        let competitor_at = self.competitor.as_ref().map_or(f64::MAX, Competitor::next_at);
        let turns = self.hosts.iter().map(Host::next_at).enumerate();
        let (host, host_at) = turns.min_by(|a, b| a.1.total_cmp(&b.1)).unwrap();
        let next = frame_at.min(competitor_at).min(host_at);
        if next >= end {
            return false;
        }
        self.now = self.now.max(next);
        if next == frame_at {
            let (_, (hop, datagram)) = self.frames.pop_first().unwrap();
            self.forward(hop, datagram);
        } else if next == competitor_at {
            self.competitor.as_mut().unwrap().step(&mut self.medium);
        } else {
            for datagram in self.hosts[host].turn(self.now) {
                self.recording.iter_mut().for_each(|all| all.push(datagram.clone()));
                let Host { uplink, path_limit, .. } = &mut self.hosts[host];
                if datagram.len() <= *path_limit {
                    let at = pass(uplink.as_mut(), self.now, &datagram);
                    self.schedule(at, Hop::Medium(host), datagram);
                }
            }
        }
        true
    }

    fn forward(&mut self, hop: Hop, datagram: Vec<u8>) {
        match hop {
            Hop::Medium(from) => {
                let at = pass(Some(&mut self.medium), self.now, &datagram);
                self.wire_bytes += at.map_or(0, |_| datagram.len() + HEADER_BYTES);
                self.schedule(at.map(|at| at + LATENCY), Hop::Ports(from), datagram);
            }
            Hop::Ports(from) => {
                for to in 0..self.hosts.len() {
                    let host = &mut self.hosts[to];
                    let is_heard = to != from && (self.hears)(from, to);
                    if !is_heard
                        || datagram.len() > host.path_limit
                        || self.rng.random_bool(self.loss)
                    {
                        continue;
                    }
                    let at = pass(host.downlink.as_mut(), self.now, &datagram);
                    let at = at.map(|at| at + self.jitter * self.rng.random::<f64>());
                    if at == Some(self.now) {
                        host.arrive(self.now, datagram.clone());
                    } else {
                        self.schedule(at, Hop::Socket(to), datagram.clone());
                    }
                }
            }
            Hop::Socket(to) => self.hosts[to].arrive(self.now, datagram),
        }
    }

    fn schedule(&mut self, at: Option<f64>, hop: Hop, datagram: Vec<u8>) {
        if let Some(at) = at {
            self.frame_count += 1;
            // Positive floats are in the same order as their bits.
            self.frames.insert((at.to_bits(), self.frame_count), (hop, datagram));
        }
    }
}

fn pass(link: Option<&mut Link>, now: f64, datagram: &[u8]) -> Option<f64> {
    link.map_or(Some(now), |link| link.pass(now, datagram.len() + HEADER_BYTES))
}
