//! Takes the one round that is not yet under way from its call to its plan.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use super::packed::Packed;
use super::packing::Packing;
use super::{Leader, Members, Output, is_broken};
use crate::HostId;
use crate::attachment::{Assessment, Attachment, Step, StepKind, total_bytes};
use crate::catalogue::RecordPacks;
use crate::round::wants::{WantLists, digest};
use crate::schedule::{Participant, Port, Snapshot};
use crate::wire::{
    Advert, Call, Chunk, ChunkList, Holdings, Malformed, Offer, Remind, advert, order,
};

const REMIND_AFTER: Duration = Duration::from_secs(1);
/// A host that takes longer than this to answer misses the round.
const SURVEY_TIMEOUT: Duration = Duration::from_secs(10);
/// A pace from before this tells how long connections took to open.
const WARM_UP: Duration = Duration::from_millis(150);

/// Express rounds that may be under way at once.
const MAX_EXPRESS_ROUNDS: usize = 3;
/// A smaller express round arrives sooner without the steps of packing.
const MIN_PACKED_EXPRESS_BYTES: u64 = 256 << 10;

pub(super) struct Survey {
    pub id: u64,
    /// Each host with its count of moves in the tree: an order can be lost when that changes.
    pub hosts: BTreeMap<HostId, u32>,
    /// Hosts that already receive as many rounds as they may.
    busy: BTreeSet<HostId>,
    pub awaited: BTreeSet<HostId>,
    max_rates: BTreeMap<HostId, u64>,
    pub stage: Stage,
    pub carries_records: bool,
    pub is_express: bool,
    /// Its offer had hosts hash their chunks again, and allowed no packs.
    pub was_reread: bool,
    pub remind_at: Instant,
    give_up_at: Instant,
}

pub(super) enum Stage {
    Wants(WantLists),
    Holdings {
        chunks: Vec<Chunk>,
        is_partial: bool,
        answers: Answers,
    },
    Packing(Box<Packing>),
    /// Hosts must expect rows before any is sent.
    Records(RecordPacks),
    Planning(Option<Packed>),
}

type Answers = BTreeMap<HostId, (Holdings, Option<Assessment>)>;

impl Survey {
    fn new(id: u64, now: Instant, hosts: BTreeMap<HostId, u32>) -> Self {
        let (busy, awaited, max_rates) = Default::default();
        let (stage, carries_records) = (Stage::Planning(None), false);
        Self {
            id,
            hosts,
            busy,
            awaited,
            max_rates,
            stage,
            carries_records,
            is_express: false,
            was_reread: false,
            remind_at: now,
            give_up_at: now,
        }
    }

    fn enter(&mut self, now: Instant, stage: Stage, awaited: BTreeSet<HostId>) {
        (self.stage, self.awaited) = (stage, awaited);
        (self.remind_at, self.give_up_at) = (now + REMIND_AFTER, now + SURVEY_TIMEOUT);
    }
}

impl Leader {
    pub fn handle_advert(
        &mut self,
        now: Instant,
        advert: Advert,
        attachment: Attachment,
    ) -> Result<(), Malformed> {
        let (host, round) = (HostId(advert.host), advert.round);
        if let Some(pace) = attachment.pace {
            let is_under_way = self.running.values().any(|round| now >= round.began + WARM_UP);
            if is_under_way
                && self.running.get(&round).is_some_and(|round| round.hosts.contains_key(&host))
            {
                self.pace.note(now, host, pace);
            }
            return Ok(());
        }
        let is_asked = |survey: &&mut Survey| survey.id == round && survey.awaited.contains(&host);
        let Some(Survey { stage, awaited, max_rates, .. }) = self.survey.as_mut().filter(is_asked)
        else {
            return Ok(());
        };
        let has_answered = match (stage, advert.body) {
            (Stage::Wants(lists), body) => {
                if let Some(advert::Body::Wants(wants)) = body {
                    lists.add(host, wants)?;
                } else if attachment.wants_digest.is_some_and(|d| lists.add_digest(host, d)) {
                    let body = order::Body::Remind(Remind {});
                    self.outputs.push(Output::Order { to: vec![host], round, body });
                }
                awaited.retain(|&host| !lists.has_list_of(host));
                false
            }
            (Stage::Holdings { answers, .. }, Some(advert::Body::Holdings(holdings))) => {
                let assessment = attachment.assessment.filter(|_| self.packers.contains(&host));
                max_rates.extend(attachment.max_rate.map(|rate| (host, rate)));
                answers.insert(host, (holdings, assessment));
                true
            }
            (Stage::Packing(packing), None) => {
                attachment.answer.is_some_and(|a| packing.add_answer(host, a))
            }
            (Stage::Records(_), None) => attachment.answer.is_some(),
            _ => false,
        };
        if has_answered {
            awaited.remove(&host);
        }
        Ok(())
    }

    pub(super) fn consider_survey(&mut self, now: Instant, members: &Members) {
        if self.consider_express(now, members) {
            return;
        }
        let load = |host| {
            self.running.values().filter(|r| !r.is_express && r.receivers.contains(host)).count()
        };
        let heard = members.keys().filter(|&&host| !self.pace.is_silent(host));
        let loads = heard.map(|host| (*host, load(host))).collect();
        let Some(busy) = self.timing.permits_round(now, members, &loads) else { return };
        let mut survey = Survey { busy, ..self.new_survey(now, members, |_| true) };
        let is_called = |host: &HostId| members[host].hungry && !survey.busy.contains(host);
        let called: BTreeSet<HostId> = survey.hosts.keys().copied().filter(is_called).collect();
        // Hosts often want the same, and then one list does for all.
        let may_share =
            |host: &HostId| called.len() > 1 && *host != self.me && self.packers.contains(host);
        let (sharing, others) = called.iter().copied().partition(may_share);
        for (to, digest_first) in [(others, false), (sharing, true)] {
            let attachment = Attachment { digest_first, ..Attachment::default() };
            self.order(to, survey.id, Some(order::Body::Call(Call {})), attachment);
        }
        survey.enter(now, Stage::Wants(WantLists::default()), called);
        self.survey = Some(survey);
    }

    /// Returns whether it began one.
    fn consider_express(&mut self, now: Instant, members: &Members) -> bool {
        let has_room =
            self.running.values().filter(|round| round.is_express).count() < MAX_EXPRESS_ROUNDS;
        let wants_first = |host: &&HostId| has_room && members[host].profile().wants_first;
        let mut called: BTreeSet<HostId> =
            self.packers.iter().filter(wants_first).copied().collect();
        if !self.timing.permits_express(now, members, !called.is_empty()) {
            return false;
        }
        let mut survey = Survey { is_express: true, ..self.new_survey(now, members, |_| true) };
        called.retain(|host| survey.hosts.contains_key(host));
        if called.is_empty() {
            return false;
        }
        let attachment = Attachment { is_express: true, ..Attachment::default() };
        self.order(
            called.iter().copied().collect(),
            survey.id,
            Some(order::Body::Call(Call {})),
            attachment,
        );
        survey.enter(now, Stage::Wants(WantLists::default()), called);
        self.survey = Some(survey);
        true
    }

    pub(super) fn begin_round_of_records(
        &mut self,
        now: Instant,
        members: &Members,
        records: RecordPacks,
    ) {
        // Any host that can pack may be needed as a relay.
        let packers = self.packers.clone();
        let mut survey = self.new_survey(now, members, |host| packers.contains(host));
        let (round, hosts) = (survey.id, survey.hosts.keys().copied());
        if !survey.hosts.contains_key(&self.me) {
            return;
        }
        self.outputs.push(Output::Hold { round, packs: records.packs.clone() });
        let step = Some(Step { kind: StepKind::ExpectRecords.into(), ..Step::default() });
        self.order(
            hosts.clone().collect(),
            round,
            None,
            Attachment { step, ..Attachment::default() },
        );
        survey.enter(now, Stage::Records(records), hosts.collect());
        self.survey = Some(Survey { carries_records: true, is_express: true, ..survey });
    }

    fn new_survey(
        &mut self,
        now: Instant,
        members: &Members,
        admits: impl Fn(&HostId) -> bool,
    ) -> Survey {
        let ready = members.iter().filter(|(host, m)| {
            m.serves() && !m.stalled && !self.pace.is_silent(**host) && admits(host)
        });
        let hosts = ready.map(|(&host, member)| (host, member.moves)).collect();
        self.next_round = self.next_round.wrapping_add(1);
        Survey::new(self.next_round, now, hosts)
    }

    pub(super) fn advance_survey(&mut self, now: Instant, members: &Members) {
        let Some(mut survey) = self.survey.take().filter(|s| !is_broken(&s.hosts, members)) else {
            return;
        };
        if !survey.awaited.is_empty() && now >= survey.remind_at {
            self.remind(now, members, &mut survey);
        }
        if survey.awaited.is_empty() {
            match std::mem::replace(&mut survey.stage, Stage::Planning(None)) {
                Stage::Wants(mut lists) => {
                    let digests = std::mem::take(&mut lists.digests);
                    let (chunks, is_partial) = lists.union();
                    if chunks.is_empty() {
                        return self.timing.await_reports(now);
                    }
                    survey.was_reread = self.reread;
                    self.offer(&survey, &chunks, &digests);
                    let stage = Stage::Holdings { chunks, is_partial, answers: Answers::new() };
                    survey.enter(now, stage, survey.hosts.keys().copied().collect());
                }
                Stage::Holdings { chunks, is_partial, answers } => {
                    let assessments: Vec<_> = answers.values().map(|(_, a)| a.clone()).collect();
                    let holdings =
                        answers.into_iter().map(|(host, (holdings, _))| (host, holdings));
                    let snapshot = Snapshot {
                        chunks,
                        is_partial,
                        ..self.snapshot(&survey, members, holdings)
                    };
                    self.pack_or_plan(now, &mut survey, snapshot, &assessments);
                }
                Stage::Packing(packing) => self.advance_packing(now, &mut survey, packing),
                Stage::Records(RecordPacks { packs, wanters }) => {
                    let holdings = survey.hosts.keys().map(|&host| (host, Holdings::default()));
                    let mut snapshot = self.snapshot(&survey, members, holdings);
                    let packed = Packed::of_records(&mut snapshot, self.me, &packs, &wanters);
                    self.plan(&mut survey, snapshot, Some(packed));
                }
                planning @ Stage::Planning(_) => survey.stage = planning,
            }
        }
        self.survey = Some(survey);
    }

    fn remind(&mut self, now: Instant, members: &Members, survey: &mut Survey) {
        survey.remind_at = now + REMIND_AFTER;
        let to: Vec<HostId> = survey.awaited.iter().copied().collect();
        if now < survey.give_up_at {
            let body = order::Body::Remind(Remind {});
            return self.outputs.push(Output::Order { to, round: survey.id, body });
        }
        let names: Vec<&str> = to.iter().map(|host| members[host].name()).collect();
        tracing::warn!(?names, "going on without hosts that do not answer");
        survey.awaited.clear();
        // A host that is slow to pack has given its holdings, and can still trade plain chunks.
        if !matches!(survey.stage, Stage::Packing(_)) {
            survey.hosts.retain(|host, _| !to.contains(host));
        }
    }

    fn offer(&mut self, survey: &Survey, chunks: &[Chunk], digests: &BTreeMap<HostId, u64>) {
        let offered = digest(chunks);
        let mut audiences: BTreeMap<(bool, bool), Vec<HostId>> = BTreeMap::new();
        for host in survey.hosts.keys() {
            // A pack may be what spoiled the last round, so this one has none.
            let assess = self.packers.contains(host) && !self.reread;
            let offers_wants = assess && digests.get(host) == Some(&offered);
            audiences.entry((assess, offers_wants)).or_default().push(*host);
        }
        for ((assess, offers_wants), to) in audiences {
            let offer = Offer {
                chunks: (!offers_wants).then(|| ChunkList::of(chunks)),
                reread: self.reread,
            };
            let attachment = Attachment { assess, offers_wants, ..Attachment::default() };
            self.order(to, survey.id, Some(order::Body::Offer(offer)), attachment);
        }
    }

    /// A snapshot without chunks.
    fn snapshot(
        &self,
        survey: &Survey,
        members: &Members,
        holdings: impl Iterator<Item = (HostId, Holdings)>,
    ) -> Snapshot {
        let participant = |(id, mut holdings): (HostId, Holdings)| {
            if survey.busy.contains(&id) {
                holdings.wanted.clear();
            }
            let mut member = members[&id].clone();
            if self.carrier.avoids_group() {
                (member.hears, member.hears_all_but) = (Vec::new(), false);
            }
            let port = Port {
                max_rate: survey.max_rates.get(&id).copied(),
                seen_rate: self.pace.seen_rate(id),
                is_leaf: self.pace.is_slow(id) || !self.packers.contains(&id),
                ..Port::default()
            };
            Participant { id, member, holdings, port }
        };
        Snapshot {
            round: survey.id,
            chunks: Vec::new(),
            is_partial: false,
            hosts: holdings.map(participant).collect(),
            // A host that is still scanning may yet find a chunk.
            has_every_member: survey.hosts.len() == members.len()
                && members.values().all(|member| member.catalogue.is_some()),
            max_bytes: self.max_round_bytes,
        }
    }

    fn pack_or_plan(
        &mut self,
        now: Instant,
        survey: &mut Survey,
        snapshot: Snapshot,
        assessments: &[Option<Assessment>],
    ) {
        if survey.is_express && total_bytes(&snapshot.chunks) < MIN_PACKED_EXPRESS_BYTES {
            return self.plan(survey, snapshot, None);
        }
        match Packing::begin(snapshot, assessments, &self.effort) {
            Err(snapshot) => self.plan(survey, snapshot, None),
            // Rounds with and without packs take turns, so that neither kind of host starves.
            Ok(packing) if self.owes_plain_round => self.plan(survey, packing.into_plain(), None),
            Ok(packing) => self.advance_packing(now, survey, Box::new(packing)),
        }
    }

    fn advance_packing(&mut self, now: Instant, survey: &mut Survey, mut packing: Box<Packing>) {
        let orders = packing.advance(now, &mut self.effort);
        if orders.is_empty() {
            let (snapshot, packed) = packing.conclude();
            return self.plan(survey, snapshot, packed);
        }
        survey.enter(now, Stage::Packing(packing), orders.iter().map(|(host, _)| *host).collect());
        for (host, step) in orders {
            self.order(
                vec![host],
                survey.id,
                None,
                Attachment { step: Some(step), ..Attachment::default() },
            );
        }
    }

    fn plan(&mut self, survey: &mut Survey, snapshot: Snapshot, packed: Option<Packed>) {
        survey.stage = Stage::Planning(packed);
        self.outputs.push(Output::Plan(Box::new(snapshot)));
    }
}
