//! The leader's side of the rounds.

mod carrier;
mod effort;
mod pace;
mod packed;
mod packing;
mod start;
mod survey;
mod timing;

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use bytes::Bytes;

use self::carrier::{CarrierChoice, Step};
use self::effort::Effort;
use self::pace::PaceWatch;
use self::start::Unconfirmed;
use self::survey::{Stage, Survey};
use self::timing::Timing;
use super::verdict::{VerdictTracker, all_reach_leader, common_catalogue, count_hosts};
use crate::HostId;
use crate::attachment::{Attachment, Savings};
use crate::catalogue::RecordPacks;
use crate::limits::{MAX_LIVE_ROUNDS, MAX_ROUND_BYTES};
use crate::schedule::{Schedule, Snapshot};
use crate::wire::{Bulletin, ChunkKey, Member, Totals, order};

/// A round in which no host handles a row for this long is given up.
const STALL: Duration = Duration::from_secs(30);
/// A round that is cut short after this long was too large for a network that keeps changing.
const LONG_ROUND: Duration = Duration::from_secs(5);
/// A smaller round is over before a slow forwarder could be found and replaced.
const WATCHED_FROM_BYTES: u64 = 1 << 20;

type Members<'a> = BTreeMap<HostId, &'a Member>;

pub(crate) enum Output {
    Order {
        to: Vec<HostId>,
        round: u64,
        body: order::Body,
    },
    Plan(Box<Snapshot>),
    /// An order for hosts that can pack.
    Attached {
        to: Vec<HostId>,
        round: u64,
        body: Option<order::Body>,
        attachment: Box<Attachment>,
    },
    /// Packs of records that this host is to send in the round.
    Hold {
        round: u64,
        packs: Vec<Bytes>,
    },
}

struct Running {
    hosts: BTreeMap<HostId, u32>,
    receivers: BTreeSet<HostId>,
    /// Those that are watched. If there are any, all hosts report their pace.
    forwarders: BTreeSet<HostId>,
    keys: Vec<ChunkKey>,
    was_reread: bool,
    /// Bytes delivered for each byte sent.
    gain: f64,
    carries_records: bool,
    is_express: bool,
    /// `Some` if the round goes on when hosts move in the tree.
    unconfirmed: Option<Unconfirmed>,
    began: Instant,
    /// Of the packs and plain chunks that it moves, each counted once.
    bytes: u64,
    /// Of the chunks that those stand for.
    chunk_bytes: u64,
}

pub(crate) struct Leader {
    me: HostId,
    next_round: u64,
    started: bool,
    totals: Totals,
    pub savings: Savings,
    /// The hosts that can pack, and can be sent attachments.
    pub packers: BTreeSet<HostId>,
    is_in_mesh: bool,
    /// Records that wait for their round.
    records: Option<RecordPacks>,
    effort: Effort,
    /// Halved when a long round is cut short, and doubled when one ends well. Rows that a host has
    /// not solved are lost with their round, so otherwise none might ever deliver a chunk.
    max_round_bytes: u64,
    /// The last round had packs, and left out hosts that only plain chunks can serve.
    owes_plain_round: bool,
    survey: Option<Survey>,
    running: BTreeMap<u64, Running>,
    /// Set by a failed round, whose cause may be a damaged chunk at any host.
    reread: bool,
    /// The chunks of the last cancelled rounds, which the totals already count.
    counted: BTreeSet<ChunkKey>,
    /// The sum of the rows that members have handled, and when it last changed.
    activity: (u64, Instant),
    timing: Timing,
    carrier: CarrierChoice,
    pace: PaceWatch,
    /// The host that was last told at which root the others await its first scan.
    awaited: Option<(HostId, u64)>,
    verdicts: VerdictTracker,
    outputs: Vec<Output>,
}

impl Leader {
    /// Carries on from the last leader's bulletin. `serial` must be random, so that the rounds
    /// of different leaders have different ids.
    pub fn new(me: HostId, now: Instant, serial: u64, last: &Bulletin) -> Self {
        Self {
            me,
            next_round: serial,
            started: last.started,
            totals: last.totals.unwrap_or_default(),
            savings: Savings::default(),
            packers: BTreeSet::new(),
            is_in_mesh: false,
            records: None,
            effort: Effort::default(),
            max_round_bytes: MAX_ROUND_BYTES,
            owes_plain_round: false,
            survey: None,
            running: BTreeMap::new(),
            reread: false,
            counted: BTreeSet::new(),
            activity: (0, now),
            timing: Timing::new(now),
            carrier: CarrierChoice::default(),
            pace: PaceWatch::default(),
            awaited: None,
            verdicts: VerdictTracker::new(serial),
            outputs: Vec::new(),
        }
    }

    /// Sends records to the hosts that lack them, in the next round.
    pub fn send_records(&mut self, records: RecordPacks) {
        self.records = Some(records);
    }

    /// Whether a round is under way that goes on when hosts move in the tree.
    pub fn tolerates_moves(&self) -> bool {
        self.running.values().any(|round| round.unconfirmed.is_some())
    }

    pub fn is_sending_records(&self) -> bool {
        self.records.is_some()
            || self.survey.as_ref().is_some_and(|survey| survey.carries_records)
            || self.running.values().any(|round| round.carries_records)
    }

    /// Whether more hosts, or more news of the group's reach, are expected soon.
    pub fn is_gathering(&self, now: Instant, members: &Members) -> (bool, Option<Instant>) {
        let until = self.timing.first_probes_until(members).filter(|&until| now < until);
        (!self.started || until.is_some(), until)
    }

    pub fn handle_schedule(&mut self, now: Instant, mut schedule: Schedule) {
        let Some(survey) = self.survey.take_if(|survey| survey.id == schedule.round) else {
            return;
        };
        let Survey { id: round, hosts, stage, carries_records, is_express, was_reread, .. } =
            survey;
        let bytes = schedule.chunks.iter().map(|(chunk, _)| u64::from(chunk.len)).sum();
        let delivered =
            schedule.chunks.iter().map(|(c, hosts)| u64::from(c.len) * u64::from(*hosts));
        let gain = delivered.sum::<u64>() as f64 / schedule.planned_bytes.max(1) as f64;
        let mut packed = match stage {
            Stage::Planning(packed) => packed,
            _ => None,
        };
        let savings =
            packed.as_mut().map(|p| p.translate(&mut schedule, |key| self.counted.contains(key)));
        if !carries_records {
            self.owes_plain_round = packed.as_ref().is_some_and(|packed| packed.leaves_hosts_out);
            self.add_to_totals(&schedule, savings.unwrap_or_default());
            if schedule.chunks.is_empty() {
                self.timing.back_off(now);
            }
        }
        if bytes < WATCHED_FROM_BYTES || is_express {
            schedule.forwarders.clear();
        }
        let confirm_start = self.is_in_mesh
            && hosts.keys().all(|host| self.packers.contains(host))
            && !schedule.assignments.is_empty();
        let mut unconfirmed = confirm_start
            .then(|| Unconfirmed { outlines: schedule.outlines.clone(), ..Unconfirmed::default() });
        for (to, outline) in schedule.outlines {
            self.outputs.push(Output::Order { to, round, body: order::Body::Outline(outline) });
        }
        for (host, assignment) in schedule.assignments {
            let is_busy = !assignment.generations.is_empty() || !assignment.sends.is_empty();
            let manifest = packed.as_ref().filter(|_| is_busy).and_then(|p| p.manifest(host));
            let report_pace =
                is_busy && !schedule.forwarders.is_empty() && self.packers.contains(&host);
            let is_express = is_express && is_busy && self.packers.contains(&host);
            let attachment = Attachment {
                manifest,
                report_pace,
                is_express,
                confirm_start,
                ..Attachment::default()
            };
            if let Some(unconfirmed) = &mut unconfirmed {
                unconfirmed.assignments.insert(host, (assignment.clone(), attachment.clone()));
            }
            self.order(vec![host], round, Some(order::Body::Assignment(assignment)), attachment);
        }
        let running = Running {
            hosts,
            receivers: schedule.receivers,
            forwarders: schedule.forwarders,
            keys: schedule.chunks.iter().map(|(chunk, _)| chunk.key).collect(),
            was_reread,
            gain,
            carries_records,
            is_express,
            unconfirmed,
            began: now,
            bytes,
            chunk_bytes: schedule.chunks.iter().map(|(chunk, _)| u64::from(chunk.len)).sum(),
        };
        self.running.insert(round, running);
        self.activity.1 = now;
    }

    fn add_to_totals(&mut self, schedule: &Schedule, savings: Savings) {
        // The totals start from another leader's word, which may be anything.
        let add = |total: &mut u64, more| *total = total.saturating_add(more);
        add(&mut self.totals.rounds, 1);
        add(&mut self.totals.planned_bytes, schedule.planned_bytes);
        add(&mut self.totals.copied_bytes, schedule.copied_bytes);
        add(&mut self.savings.reused_bytes, savings.reused_bytes);
        add(&mut self.savings.compressed_bytes, savings.compressed_bytes);
        // A chunk can move in several packs.
        let mut moved = BTreeSet::new();
        for (chunk, wanting) in
            schedule.chunks.iter().filter(|(c, _)| !self.counted.contains(&c.key))
        {
            add(&mut self.totals.unicast_bytes, u64::from(chunk.len) * u64::from(*wanting));
            if moved.insert(chunk.key) {
                add(&mut self.totals.multicast_bytes, u64::from(chunk.len));
            }
        }
        schedule.chunks.iter().for_each(|(chunk, _)| _ = self.counted.remove(&chunk.key));
    }

    fn order(
        &mut self,
        to: Vec<HostId>,
        round: u64,
        body: Option<order::Body>,
        attachment: Attachment,
    ) {
        if !to.is_empty() {
            self.outputs.push(Output::Attached { to, round, body, attachment: attachment.into() });
        }
    }

    /// The bulletin must reach each host before the orders do.
    pub fn step(&mut self, now: Instant, members: &Members) -> (Bulletin, Vec<Output>) {
        self.timing.observe(now, members);
        self.is_in_mesh = !all_reach_leader(members);
        let quorum = members.values().map(|member| member.quorum).min().unwrap_or(0);
        let has_quorum = count_hosts(members) >= quorum;
        self.started |=
            quorum <= 1 || (has_quorum && members.values().all(|member| member.serves()));
        let is_watching = self.running.values().any(|round| !round.forwarders.is_empty());
        self.pace.expire(now, members, is_watching);
        // A round lives for at least one bulletin after its orders, or hosts would drop them.
        if self.outputs.is_empty() {
            let is_leaving_group = self.choose_carrier(now, members);
            let is_held_up = self.judge_pace(now, members);
            self.close_rounds(now, members, is_leaving_group || is_held_up);
        }
        if self.started || has_quorum {
            self.invite_scanner(members);
        }
        self.advance_survey(now, members);
        if self.survey.is_none() && self.running.len() < MAX_LIVE_ROUNDS {
            match self.records.take() {
                Some(records) => self.begin_round_of_records(now, members, records),
                None if self.started => self.consider_survey(now, members),
                None => {}
            }
        }
        let rounds: Vec<u64> =
            self.running.keys().copied().chain(self.survey.as_ref().map(|s| s.id)).collect();
        let verdict = self.verdicts.step(now, members, rounds.is_empty());
        let (leader, started, totals) = (self.me.0, self.started, Some(self.totals));
        let bulletin = Bulletin { leader, rounds, started, verdict, totals, ..Bulletin::default() };
        (bulletin, std::mem::take(&mut self.outputs))
    }

    /// While some hosts cannot finish: the time at which the verdict says so.
    pub fn stuck_at(&self) -> Option<Instant> {
        self.verdicts.stuck_at()
    }

    pub fn deadline(&self) -> Option<Instant> {
        let survey = self.survey.as_ref().filter(|survey| !survey.awaited.is_empty());
        let stall = (!self.running.is_empty()).then(|| self.activity.1 + STALL);
        [
            survey.map(|survey| survey.remind_at),
            stall,
            self.timing.deadline(),
            self.verdicts.deadline(),
            self.carrier.deadline(),
            self.pace.deadline(),
        ]
        .into_iter()
        .flatten()
        .min()
    }

    /// Tells whether the rounds under way must be planned again without the group.
    fn choose_carrier(&mut self, now: Instant, members: &Members) -> bool {
        let round = self.running.iter().next().map(|(&id, round)| (id, round.gain));
        match self.carrier.step(now, members, round) {
            Some(Step::Race { host, serial, probe }) => {
                let body = order::Body::Probe(probe);
                self.outputs.push(Output::Order { to: vec![host], round: serial, body });
            }
            Some(Step::LeaveGroup) => {
                self.survey = None;
                return true;
            }
            None => {}
        }
        false
    }

    /// Tells whether the rounds under way must be planned again with other forwarders.
    fn judge_pace(&mut self, now: Instant, members: &Members) -> bool {
        let (mut forwarders, mut receivers) = (BTreeMap::new(), BTreeSet::new());
        for round in self.running.values().filter(|round| !round.forwarders.is_empty()) {
            round
                .forwarders
                .iter()
                .for_each(|&host| _ = forwarders.entry(host).or_insert(round.began));
            receivers.extend(&round.receivers);
        }
        let is_held_up = self.pace.judge(now, members, &forwarders, &receivers);
        self.survey.take_if(|_| is_held_up);
        is_held_up
    }

    /// When all hosts but one have scanned and agree, asks that one to share what it has so far.
    fn invite_scanner(&mut self, members: &Members) {
        let (scanning, scanned): (Members, Members) = members
            .iter()
            .map(|(&host, &member)| (host, member))
            .partition(|(_, member)| member.catalogue.is_none());
        let only = scanning.first_key_value().filter(|(host, member)| {
            scanning.len() == 1 && self.packers.contains(host) && !member.shares_scan()
        });
        let awaited = only.map(|(&host, _)| host).zip(common_catalogue(&scanned));
        if std::mem::replace(&mut self.awaited, awaited) != awaited
            && let Some((host, root)) = awaited
        {
            self.order(
                vec![host],
                0,
                None,
                Attachment { awaited_at: Some(root), ..Attachment::default() },
            );
        }
    }

    fn close_rounds(&mut self, now: Instant, members: &Members, cancel_all: bool) {
        let rows = members.values().fold(0u64, |sum, m| sum.wrapping_add(m.rows_handled));
        if rows != self.activity.0 {
            self.activity = (rows, now);
        }
        let has_stalled = now >= self.activity.1 + STALL;
        self.running.retain(|id, round| {
            let has_finished = |host: &HostId| {
                members.get(host).is_some_and(|member| member.finished_rounds.contains(id))
            };
            round.receivers.retain(|host| !has_finished(host));
            let is_spoiled = members.values().any(|member| member.failed_rounds.contains(id));
            if round.receivers.is_empty() && !is_spoiled {
                self.reread &= !round.was_reread;
                self.effort.note_round(round.bytes, round.began, now);
                if !round.keys.is_empty() {
                    self.timing.succeed();
                    self.max_round_bytes = MAX_ROUND_BYTES.min(2 * self.max_round_bytes);
                }
                return false;
            }
            let has_lost_host = match &mut round.unconfirmed {
                Some(unconfirmed) => {
                    !unconfirmed.step(*id, &mut round.hosts, members, &mut self.outputs)
                }
                None => is_broken(&round.hosts, members),
            };
            let is_cancelled = cancel_all || is_spoiled || has_stalled || has_lost_host;
            if is_cancelled {
                tracing::info!(
                    round = id,
                    is_spoiled,
                    has_stalled,
                    has_lost_host,
                    "planning a round again"
                );
                self.reread |= is_spoiled && !round.carries_records;
                if !cancel_all && round.chunk_bytes > 0 && now >= round.began + LONG_ROUND {
                    self.max_round_bytes = round.chunk_bytes.div_ceil(2).min(MAX_ROUND_BYTES);
                }
                self.counted = round
                    .keys
                    .iter()
                    .copied()
                    .chain(self.counted.iter().copied())
                    .take(crate::limits::MAX_ROUND_CHUNKS * 2)
                    .collect();
                self.timing.back_off(now);
            }
            !is_cancelled
        });
    }
}

/// Whether one of a round's hosts has left or moved in the tree.
fn is_broken(hosts: &BTreeMap<HostId, u32>, members: &Members) -> bool {
    hosts.iter().any(|(host, moves)| members.get(host).is_none_or(|m| m.moves != *moves))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_that_left_and_came_back_unnoticed_starts_its_round_afresh() {
        let now = Instant::now();
        let mut leader = Leader::new(HostId(1), now, 0, &Bulletin::default());
        let mut rounds = |moves| {
            let member = Member { catalogue: Some(1), hungry: true, moves, ..Member::default() };
            leader.step(now, &[(HostId(2), &member)].into()).0.rounds
        };
        assert_eq!([rounds(1), rounds(1), rounds(3)], [[1], [1], [2]]);
    }
}
