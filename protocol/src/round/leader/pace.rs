//! Finds forwarders that hold up the hosts behind them.
//!
//! No host knows the rate of its port, so the first plan trusts all alike. Each stripe passes the
//! hosts in another order. So a slow port shows as the one host that receives far less than the
//! others while rows wait for it, and a slow uplink as a host in which rows pile up.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use super::Members;
use crate::HostId;
use crate::attachment::Pace;
use crate::limits::MAX_BACKLOGS;

/// Rates are taken over the fewest reports in this range in which the median host got so many bytes.
/// Less says more of timing than of rates.
const REPORTS: RangeInclusive<usize> = 3..=16;
/// Of many hosts, some always look slow for a moment. So the least number of reports is asked once
/// for this many receivers.
const RECEIVERS_PER_LEAST_SPAN: usize = 8;
const MIN_MEDIAN_BYTES: f64 = 384e3;
const MIN_SPAN: Duration = Duration::from_millis(400);
/// A host's rate is unknown once it has missed a report.
const STALE: Duration = Duration::from_millis(400);
/// Shares of the median rate. A receiver is too slow under the first, or under the second if rows
/// pile up for it. The end of a chain gets half until the other stripe has come all the way.
const STARVED: (f64, f64) = (0.3, 0.7);
/// Rows pile up if the backlog grows by this share of it.
const PILING: f64 = 0.1;
/// A sender in which rows pile up is itself too slow if it sends under this share.
const SLOW_UPLINK: f64 = 0.35;
/// A forwarder that misses its reports for this long, while most hosts make theirs, may be dead.
const SILENCE: Duration = Duration::from_millis(1200);
/// It is then left out of rounds until it is heard from, or until its link has timed out.
const SILENCE_LASTS: Duration = Duration::from_secs(8);
const SLOWNESS_LASTS: Duration = Duration::from_secs(120);
/// A host is judged by its best rates in this time. One that is short of processor is slow only
/// now and then, and planning again would not help it.
const PEAK_LASTS: Duration = Duration::from_secs(20);

type Reports = VecDeque<(Instant, Pace)>;

#[derive(Default)]
pub(super) struct PaceWatch {
    reports: BTreeMap<HostId, Reports>,
    seen_rates: BTreeMap<HostId, u64>,
    /// Receiving and sending.
    peaks: BTreeMap<HostId, [Peak; 2]>,
    slow_until: BTreeMap<HostId, Instant>,
    /// Each with the revision of its state when it fell silent.
    silent_until: BTreeMap<HostId, (Instant, u64)>,
    has_news: bool,
}

/// The highest rate lately.
#[derive(Clone, Copy, Default)]
struct Peak {
    rate: f64,
    until: Option<Instant>,
}

impl Peak {
    fn note(&mut self, now: Instant, rate: f64) {
        if rate >= self.rate || self.until.is_none_or(|until| now >= until) {
            *self = Self { rate, until: Some(now + PEAK_LASTS) };
        }
    }
}

/// A host's last reports.
struct Window<'a> {
    paces: Vec<&'a Pace>,
    seconds: f64,
}

impl<'a> Window<'a> {
    fn of(reports: &'a Reports, count: usize, now: Instant) -> Option<Self> {
        let first = reports.len().checked_sub(count)?;
        let (began, ended) = (reports.get(first)?.0, reports.back()?.0);
        let paces = reports.range(first..).map(|(_, pace)| pace).collect();
        (ended >= began + MIN_SPAN && now < ended + STALE)
            .then(|| Self { paces, seconds: (ended - began).as_secs_f64() })
    }

    /// How fast a count grew.
    fn rate(&self, count: impl Fn(&Pace) -> u64) -> f64 {
        let (first, last) = (self.paces[0], self.paces[self.paces.len() - 1]);
        count(last).saturating_sub(count(first)) as f64 / self.seconds
    }

    /// The receivers for which rows waited throughout.
    fn backlogged(&self) -> impl Iterator<Item = HostId> {
        let is_lasting = |id: &&u64| self.paces.iter().all(|pace| pace.backlogged.contains(id));
        self.paces[0].backlogged.iter().filter(is_lasting).map(|&id| HostId(id))
    }

    /// How fast the rows that are to be passed on to `hosts` piled up.
    fn piling(&self, hosts: &[HostId]) -> f64 {
        self.rate(|pace| {
            let backlogs = pace.backlogged.iter().zip(&pace.relayed_bytes);
            let counted = backlogs.filter(|(host, _)| hosts.contains(&HostId(**host)));
            counted.fold(0, |sum, (_, bytes)| sum.saturating_add(*bytes))
        })
    }
}

impl PaceWatch {
    pub fn note(&mut self, now: Instant, host: HostId, mut pace: Pace) {
        pace.backlogged.truncate(MAX_BACKLOGS);
        pace.relayed_bytes.truncate(MAX_BACKLOGS);
        let reports = self.reports.entry(host).or_default();
        reports.push_back((now, pace));
        reports.drain(..reports.len().saturating_sub(*REPORTS.end()));
        if let Some(window) = Window::of(reports, *REPORTS.start(), now) {
            let (received, sent) =
                (window.rate(|pace| pace.received_bytes), window.rate(|pace| pace.sent_bytes));
            let seen = self.seen_rates.entry(host).or_default();
            *seen = (*seen).max(sent as u64);
            let [receiving, sending] = self.peaks.entry(host).or_default();
            receiving.note(now, received);
            sending.note(now, sent);
        }
        self.has_news = true;
    }

    pub fn is_slow(&self, host: HostId) -> bool {
        self.slow_until.contains_key(&host)
    }

    pub fn is_silent(&self, host: HostId) -> bool {
        self.silent_until.contains_key(&host)
    }

    pub fn seen_rate(&self, host: HostId) -> u64 {
        self.seen_rates.get(&host).copied().unwrap_or(0)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.silent_until.values().map(|&(until, _)| until).min()
    }

    /// Drops what is outdated. `is_watching` tells whether any round has hosts report.
    pub fn expire(&mut self, now: Instant, members: &Members, is_watching: bool) {
        self.reports.retain(|host, _| is_watching && members.contains_key(host));
        self.seen_rates.retain(|host, _| members.contains_key(host));
        self.peaks.retain(|host, _| members.contains_key(host));
        self.slow_until.retain(|host, until| now < *until && members.contains_key(host));
        self.silent_until.retain(|host, (until, revision)| {
            now < *until && members.get(host).is_some_and(|member| member.revision == *revision)
        });
    }

    /// Returns whether a forwarder has turned out slow or silent. Each is given with the time at
    /// which it began to forward.
    pub fn judge(
        &mut self,
        now: Instant,
        members: &Members,
        forwarders: &BTreeMap<HostId, Instant>,
        receivers: &BTreeSet<HostId>,
    ) -> bool {
        if !std::mem::take(&mut self.has_news) {
            return false;
        }
        let silent = self.silent(now, forwarders);
        for (&host, member) in members.iter().filter(|(host, _)| silent.contains(host)) {
            tracing::info!(name = member.name(), "a forwarder is silent; going on without it");
            self.silent_until.insert(host, (now + SILENCE_LASTS, member.revision));
            // It may only be busy, and would then fall silent again.
            self.mark_slow(now, members, host);
        }
        let slow = self.slowest(now, receivers).filter(|&host| self.mark_slow(now, members, host));
        let is_held_up =
            slow.is_some_and(|host| forwarders.contains_key(&host)) || !silent.is_empty();
        if is_held_up {
            self.reports.clear();
        }
        is_held_up
    }

    /// Returns false if half of the hosts are marked already. It is then the network that is slow.
    fn mark_slow(&mut self, now: Instant, members: &Members, host: HostId) -> bool {
        let has_room = 2 * (self.slow_until.len() + 1) <= members.len();
        let Some(member) = members.get(&host).filter(|_| has_room) else { return false };
        tracing::info!(name = member.name(), "a host is too slow to forward");
        self.slow_until.insert(host, now + SLOWNESS_LASTS);
        true
    }

    fn silent(&self, now: Instant, forwarders: &BTreeMap<HostId, Instant>) -> Vec<HostId> {
        let heard =
            |host: &HostId| self.reports.get(host).and_then(Reports::back).map(|(at, _)| *at);
        let is_silent = |&(host, &since): &(&HostId, &Instant)| {
            now >= heard(host).map_or(since, |heard| heard.max(since)) + SILENCE
        };
        let silent: Vec<HostId> =
            forwarders.iter().filter(is_silent).map(|(&host, _)| host).collect();
        // After a stall of the leader's own, everyone has been silent.
        let is_steady = |reports: &&Reports| {
            reports.iter().rev().nth(REPORTS.start() - 1).is_some_and(|(at, _)| now < *at + SILENCE)
        };
        if self.reports.values().filter(is_steady).count() > silent.len() {
            silent
        } else {
            Vec::new()
        }
    }

    fn slowest(&self, now: Instant, receivers: &BTreeSet<HostId>) -> Option<HostId> {
        // Each host that is blamed doubles the evidence that the next one takes.
        let least = REPORTS.start() * receivers.len().div_ceil(RECEIVERS_PER_LEAST_SPAN).max(1);
        let fewest = (least << self.slow_until.len().min(3)).min(*REPORTS.end());
        let (windows, median) = (fewest..=*REPORTS.end()).find_map(|count| {
            let trusted = self.reports.iter().filter(|(host, _)| !self.is_slow(**host));
            let windows: BTreeMap<HostId, Window> = trusted
                .filter_map(|(&host, reports)| Some((host, Window::of(reports, count, now)?)))
                .collect();
            let receiving = windows.iter().filter(|(host, _)| receivers.contains(host));
            let mut rates: Vec<(f64, f64)> =
                receiving.map(|(_, w)| (w.rate(|pace| pace.received_bytes), w.seconds)).collect();
            rates.sort_by(|a, b| a.0.total_cmp(&b.0));
            let &(median, seconds) = rates.get(rates.len() / 2).filter(|_| rates.len() > 1)?;
            (median * seconds >= MIN_MEDIAN_BYTES).then_some((windows, median))
        })?;
        let best = |host: &HostId| {
            windows
                .get(host)
                .and(self.peaks.get(host))
                .map(|peaks| peaks.map(|peak| peak.rate / median))
        };
        let blame = |(&sender, window): (&HostId, &Window)| {
            let held_up: Vec<HostId> =
                window.backlogged().filter(|&host| !self.is_slow(host)).collect();
            let shares: Option<Vec<_>> =
                held_up.iter().map(|host| Some((best(host)?[0], *host))).collect();
            let (least, receiver) = shares?.into_iter().min_by(|a, b| a.0.total_cmp(&b.0))?;
            let piles_up = window.piling(&held_up) > PILING * median;
            let is_starved = receivers.contains(&receiver)
                && least < if piles_up { STARVED.1 } else { STARVED.0 };
            let is_slow = piles_up && best(&sender)?[1] < SLOW_UPLINK;
            // The surest sign comes first.
            match (is_slow, is_starved) {
                (true, _) if held_up.len() > 1 => Some((0, sender)),
                (_, true) => Some((1, receiver)),
                (true, false) => Some((2, sender)),
                (false, false) => None,
            }
        };
        windows.iter().filter_map(blame).min().map(|(_, host)| host)
    }
}
