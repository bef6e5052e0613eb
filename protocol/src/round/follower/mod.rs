//! A host's side of the rounds. The leader runs one too.

mod express;
mod packing;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use bytes::Bytes;

use self::express::Express;
use self::packing::RoundPacking;
use super::wants::digest;
use crate::attachment::{Attachment, Pace};
use crate::backoff::Backoff;
use crate::exchange::{Job, ValidatedAssignment};
use crate::folder::{FolderRequest, PackRequest, StoreOutcome};
use crate::limits::{MAX_CHUNK_BYTES, MAX_WANTED_BYTES, MAX_WANTED_CHUNKS};
use crate::pack::{PackJob, PackResult};
use crate::wire::{
    Advert, Assignment, Chunk, ChunkKey, ChunkList, Holdings, Malformed, Offer, Outline, Wants,
    advert, require,
};
use crate::{HostId, bitmap};

/// Keeps a page of wants within one gossip message.
const WANTS_PER_PAGE: usize = 2048;
/// A shorter list of wants is not worth the round trip that a digest may cost.
const DIGEST_FROM_CHUNKS: usize = 32;
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const PAUSE: Backoff = Backoff::new(FIRST_PAUSE, Duration::from_secs(30));
/// How long a chunk that nobody holds stays wanted, when its holder may only be offline.
const ABSENT_HOLDER_TIMEOUT: Duration = Duration::from_secs(600);
/// A folder that takes this long to answer is busy with something large, such as a scan.
const STALL: Duration = Duration::from_secs(3);
/// About 25 MB of keys. Beyond this, chunks that nobody holds are asked for again.
const MAX_UNHELD: usize = 1 << 19;

pub(crate) enum Output {
    Advertise(Advert, Attachment),
    /// An advert for the reliable link: one that gossip lost, or that is too large for it.
    Repeat(Advert, Attachment),
    Folder(FolderRequest),
    Exchange(Job),
    Request(PackRequest),
    Pack(Box<PackJob>),
}

#[derive(Default)]
struct Round {
    /// The last wants or holdings sent to the leader, kept because gossip can lose them.
    answer: Vec<(Option<advert::Body>, Attachment)>,
    packing: RoundPacking,
    was_called: bool,
    /// The folder was told to skip chunks that have since become worth asking for.
    has_stale_skip_list: bool,
    was_offered: bool,
    has_asked: bool,
    reports_pace: bool,
    /// The leader has asked to be told that the assignment has come, and may send it again.
    confirms_start: bool,
    is_assigned: bool,
    is_express: bool,
    /// The rank of the paths that this host asked of an express round.
    asked_rank: Option<u8>,
    offered: Vec<Chunk>,
    holdings: Holdings,
    outline: Option<Outline>,
    /// Chunks that this round is to bring.
    awaited: BTreeSet<ChunkKey>,
    receivers: BTreeSet<HostId>,
    succeeded: Option<bool>,
}

/// A wait that doubles each time it is needed again.
#[derive(Default)]
struct Pause {
    until: Option<Instant>,
    count: u32,
}

impl Pause {
    fn begin(&mut self, now: Instant) {
        if self.until.is_none() {
            self.until = Some(now + PAUSE.delay(self.count));
            self.count += 1;
        }
    }

    fn has_just_ended(&mut self, now: Instant) -> bool {
        self.until.take_if(|until| now >= *until).is_some()
    }
}

pub(crate) struct Follower {
    me: HostId,
    pub max_rate: Option<u64>,
    rounds: BTreeMap<u64, Round>,
    /// Everything that the folder lacks has been asked for.
    has_asked_for_all: bool,
    express: Express,
    /// Left out of the lists of wants, since they will follow from the rest.
    pub promised: BTreeSet<ChunkKey>,
    /// Wanted chunks that nobody held, and since when. They are left out of the lists of wants
    /// for a while, so that they do not crowd out chunks that can be had.
    unheld: BTreeMap<ChunkKey, Instant>,
    /// Former entries of `unheld` that are being asked for again.
    unheld_before: BTreeMap<ChunkKey, Instant>,
    /// The last round did not ask every host, so someone may hold the `unheld` chunks after all.
    may_have_missed_holder: bool,
    unheld_pause: Pause,
    disk_pause: Pause,
    /// When each request that the folder has yet to answer was made.
    folder_requests: VecDeque<Instant>,
    is_stalled: bool,
    outputs: Vec<Output>,
}

impl Follower {
    pub fn new(me: HostId) -> Self {
        Self {
            me,
            max_rate: None,
            rounds: BTreeMap::new(),
            has_asked_for_all: false,
            express: Express::default(),
            promised: BTreeSet::new(),
            unheld: BTreeMap::new(),
            unheld_before: BTreeMap::new(),
            may_have_missed_holder: false,
            unheld_pause: Pause::default(),
            disk_pause: Pause::default(),
            folder_requests: VecDeque::new(),
            is_stalled: false,
            outputs: Vec::new(),
        }
    }

    pub fn may_want_more(&self) -> bool {
        !self.has_asked_for_all && self.disk_pause.until.is_none() && !self.is_stalled
    }

    pub fn is_stalled(&self) -> bool {
        self.is_stalled
    }

    /// Whether it is too early to say that this host cannot get what it lacks. It is true
    /// throughout a round: if the host is cut off then, the leader must not read its last report
    /// as saying that it is stuck.
    pub fn may_get_further(&self) -> bool {
        (self.may_have_missed_holder && !self.unheld.is_empty())
            || self.is_expecting()
            || self.wants_first()
    }

    fn is_expecting(&self) -> bool {
        self.rounds.values().any(|round| round.has_asked || !round.awaited.is_empty())
    }

    pub fn rounds_that(&self, succeeded: bool) -> Vec<u64> {
        let rounds = self.rounds.iter().filter(|(_, round)| round.succeeded == Some(succeeded));
        rounds.map(|(&id, _)| id).collect()
    }

    pub fn started_rounds(&self) -> Vec<u64> {
        self.rounds.iter().filter(|(_, round)| round.confirms_start).map(|(&id, _)| id).collect()
    }

    pub fn wants_changed(&mut self) {
        (self.has_asked_for_all, self.express.has_asked_for_all) = (false, false);
    }

    /// A newcomer may hold what nobody did.
    pub fn roster_changed(&mut self) {
        self.unheld_pause = Pause::default();
        self.forget_unheld();
    }

    /// Starts the rounds that are new in `live`, and ends those that are not in it.
    pub fn track(&mut self, live: &[u64]) {
        let ended: Vec<_> = self.rounds.extract_if(.., |id, _| !live.contains(id)).collect();
        for (round, state) in ended {
            self.outputs.push(Output::Exchange(Job::End { round }));
            if state.has_asked || !state.holdings.wanted.is_empty() {
                self.ask_again();
            }
        }
        for &round in live {
            self.rounds.entry(round).or_default();
        }
    }

    pub fn handle_call(&mut self, now: Instant, round: u64) {
        let Some(state) = self.rounds.get_mut(&round).filter(|state| !state.was_called) else {
            return;
        };
        (state.was_called, state.has_stale_skip_list) = (true, false);
        match self.request_wants(round) {
            Some(request) => {
                self.folder_requests.push_back(now);
                self.outputs.push(request);
            }
            None => self.advertise_wants(round, &[]),
        }
    }

    pub fn handle_wants(&mut self, round: u64, chunks: &[Chunk]) {
        self.folder_requests.pop_front();
        let Some(state) = self.rounds.get_mut(&round) else { return };
        state.has_asked = !chunks.is_empty();
        let bytes: u64 = chunks.iter().map(|chunk| u64::from(chunk.len)).sum();
        if state.is_express {
            state.asked_rank.take_if(|_| chunks.is_empty());
            self.express.has_asked_for_all = !state.has_stale_skip_list && chunks.is_empty();
        } else {
            self.has_asked_for_all = !state.has_stale_skip_list
                && chunks.len() < MAX_WANTED_CHUNKS
                && bytes + u64::from(MAX_CHUNK_BYTES) <= MAX_WANTED_BYTES;
        }
        // Nothing more is coming from which they could follow.
        if !self.is_expecting() && !std::mem::take(&mut self.promised).is_empty() {
            self.ask_again();
        }
        self.advertise_wants(round, chunks);
    }

    fn advertise_wants(&mut self, round: u64, chunks: &[Chunk]) {
        let Some(state) = self.rounds.get_mut(&round) else { return };
        let pages = chunks.len().div_ceil(WANTS_PER_PAGE).max(1);
        let page = |page: usize| {
            let chunks = chunks.chunks(WANTS_PER_PAGE).nth(page).map(ChunkList::of);
            advert::Body::Wants(Wants { chunks, page: page as u32, pages: pages as u32 })
        };
        state.answer = (0..pages).map(|p| (Some(page(p)), Attachment::default())).collect();
        state.packing.wants = chunks.to_vec();
        if state.packing.digest_first && chunks.len() >= DIGEST_FROM_CHUNKS {
            let attachment =
                Attachment { wants_digest: Some(digest(chunks)), ..Attachment::default() };
            let advert = Advert { host: self.me.0, round, body: None };
            self.outputs.push(Output::Advertise(advert, attachment));
        } else {
            self.send_answer(round, Output::Advertise);
        }
    }

    pub fn handle_offer(
        &mut self,
        now: Instant,
        round: u64,
        offer: &Offer,
    ) -> Result<(), Malformed> {
        let Some(state) = self.rounds.get_mut(&round) else { return Ok(()) };
        require(!std::mem::replace(&mut state.was_offered, true), "a second offer in one round")?;
        let wants = std::mem::take(&mut state.packing.wants);
        state.offered = match state.packing.offers_wants {
            true => wants,
            false => offer.chunks.clone().unwrap_or_default().chunks()?,
        };
        state.answer.clear();
        let keys = state.offered.iter().map(|chunk| chunk.key).collect();
        self.folder_requests.push_back(now);
        let request = FolderRequest::CheckHoldings { round, keys, reread: offer.reread };
        if state.packing.is_to_assess {
            let mut chunks = state.offered.clone();
            chunks.retain(|chunk| self.rounds.values().all(|r| !r.awaited.contains(&chunk.key)));
            self.outputs.push(Output::Request(PackRequest::Assess { round, chunks }));
        }
        self.outputs.extend([Output::Exchange(Job::Expect { round }), Output::Folder(request)]);
        Ok(())
    }

    pub fn handle_holdings(&mut self, round: u64, held: Vec<usize>, mut wanted: Vec<usize>) {
        self.folder_requests.pop_front();
        let Some(state) = self.rounds.get(&round) else { return };
        let is_awaited = |key| self.awaited_besides(round).any(|awaited| awaited.contains(key));
        wanted.retain(|&index| state.offered.get(index).is_some_and(|c| !is_awaited(&c.key)));
        if self.disk_pause.until.is_some() {
            wanted.clear();
        }
        let holdings = Holdings { held: bitmap::of(held), wanted: bitmap::of(wanted) };
        let assessment = state.packing.assessment.clone();
        self.rounds.entry(round).and_modify(|state| {
            state.holdings = holdings.clone();
            let attachment =
                Attachment { assessment, max_rate: self.max_rate, ..Attachment::default() };
            state.answer = vec![(Some(advert::Body::Holdings(holdings)), attachment)];
        });
        self.send_answer(round, Output::Advertise);
    }

    /// Takes in what is attached to an order, before the order itself.
    pub fn handle_attachment(
        &mut self,
        round: u64,
        mut attachment: Attachment,
    ) -> Result<(), Malformed> {
        let Some(state) = self.rounds.get_mut(&round) else { return Ok(()) };
        state.reports_pace |= attachment.report_pace;
        state.confirms_start |= attachment.confirm_start;
        state.is_express |= attachment.is_express;
        let step = attachment.step.take();
        state.packing.note(attachment);
        let Some(step) = step else { return Ok(()) };
        state.answer.clear();
        let Some(job) = state.packing.begin_step(round, step, &state.offered)? else {
            return Ok(());
        };
        if state.packing.carries_records && !std::mem::replace(&mut state.was_offered, true) {
            self.outputs.push(Output::Exchange(Job::Expect { round }));
        }
        self.outputs.push(Output::Pack(Box::new(job)));
        Ok(())
    }

    pub fn handle_assessed(
        &mut self,
        round: u64,
        compresses: bool,
        base: Vec<Chunk>,
        based: &[ChunkKey],
    ) {
        if let Some(state) = self.rounds.get_mut(&round) {
            state.packing.assess(&state.offered, compresses, base, based);
        }
    }

    pub fn handle_pack_result(&mut self, result: PackResult) {
        let round = result.round;
        let Some(state) = self.rounds.get_mut(&round) else { return };
        let answer = Some(state.packing.end_step(result));
        state.answer = vec![(None, Attachment { answer, ..Attachment::default() })];
        self.send_answer(round, Output::Repeat);
    }

    pub fn handle_pace(&mut self, pace: Pace) {
        if let Some((&round, _)) = self.rounds.iter().rfind(|(_, round)| round.reports_pace) {
            let attachment = Attachment { pace: Some(pace), ..Attachment::default() };
            self.outputs
                .push(Output::Repeat(Advert { host: self.me.0, round, body: None }, attachment));
        }
    }

    /// Gives the leader's own follower the packs of records that it is to send.
    pub fn hold_packs(&mut self, round: u64, packs: Vec<Bytes>) {
        self.rounds.entry(round).and_modify(|state| state.packing.hold(packs));
    }

    pub fn is_in_round_of_records(&self) -> bool {
        self.rounds.values().any(|round| round.packing.carries_records && round.succeeded.is_none())
    }

    pub fn handle_outline(&mut self, round: u64, outline: Outline) {
        self.rounds.entry(round).and_modify(|state| state.outline = Some(outline));
    }

    pub fn handle_assignment(
        &mut self,
        now: Instant,
        round: u64,
        assignment: Assignment,
        is_everyone_here: bool,
    ) -> Result<(), Malformed> {
        let Some(state) = self.rounds.get_mut(&round) else { return Ok(()) };
        if std::mem::replace(&mut state.is_assigned, true) && state.confirms_start {
            return Ok(());
        }
        let mut offered = std::mem::take(&mut state.offered);
        let knows_round = !offered.is_empty() || state.packing.carries_records;
        let is_usable = |outline: &Outline| {
            knows_round && !state.packing.has_lost_manifest(outline, offered.len())
        };
        let Some(outline) = state.outline.take().filter(is_usable) else {
            // This host missed a part of the round while its route to the leader changed.
            state.succeeded = Some(false);
            return Ok(());
        };
        state.answer.clear();
        let unheld = bitmap::items(&state.holdings.wanted)
            .filter(|&index| bitmap::contains(&outline.unheld, index))
            .filter_map(|index| Some(offered.get(index)?.key));
        let mut keys = Vec::new();
        for key in unheld.take(MAX_UNHELD.saturating_sub(self.unheld.len())) {
            let since = self.unheld_before.remove(&key).unwrap_or_else(|| {
                self.unheld_pause.count = 0;
                now
            });
            self.may_have_missed_holder |= !outline.is_conclusive;
            self.unheld.insert(key, since);
            let timeout = if is_everyone_here { FIRST_PAUSE } else { ABSENT_HOLDER_TIMEOUT };
            if outline.is_conclusive && now >= since + timeout {
                keys.push(key);
            }
        }
        if !keys.is_empty() {
            self.outputs.push(Output::Folder(FolderRequest::Abandon { keys }));
        }
        if !self.unheld.is_empty() {
            self.unheld_pause.begin(now);
        }
        self.has_asked_for_all &= !outline.deferred;
        let mut holdings = state.holdings.clone();
        let packs = state.packing.take_packs(&mut offered, &mut holdings)?;
        let mut validated =
            ValidatedAssignment::new(self.me, round, offered, holdings, &outline, assignment)?
                .with_packs(packs);
        validated.is_express = state.is_express;
        state.awaited = validated.awaited().collect();
        state.receivers = validated.receivers().collect();
        self.outputs.push(Output::Exchange(Job::Start(Box::new(validated))));
        Ok(())
    }

    pub fn handle_stored(&mut self, now: Instant, round: u64, outcome: StoreOutcome) {
        match outcome {
            StoreOutcome::Unwritable => self.disk_pause.begin(now),
            StoreOutcome::Verified => self.disk_pause.count = 0,
            StoreOutcome::Corrupt => {}
        }
        if let Some(state) = self.rounds.get_mut(&round) {
            state.awaited.clear();
            state.succeeded.get_or_insert(outcome != StoreOutcome::Corrupt);
        }
    }

    pub fn fail(&mut self, round: u64) {
        self.rounds.entry(round).and_modify(|state| state.succeeded = Some(false));
    }

    /// Rows for `host` may have been lost, even rows that the group handed back.
    pub fn lose_receiver(&mut self, host: HostId) {
        for state in self.rounds.values_mut().filter(|state| state.receivers.contains(&host)) {
            state.succeeded = Some(false);
        }
    }

    pub fn repeat_answer(&mut self, round: u64) {
        self.send_answer(round, Output::Repeat);
    }

    pub fn step(&mut self, now: Instant) -> Vec<Output> {
        if self.unheld_pause.has_just_ended(now) {
            self.forget_unheld();
        }
        if self.disk_pause.has_just_ended(now) {
            self.wants_changed();
        }
        self.is_stalled = self.folder_requests.front().is_some_and(|&put| now >= put + STALL);
        std::mem::take(&mut self.outputs)
    }

    pub fn deadline(&self) -> Option<Instant> {
        let stall =
            self.folder_requests.front().filter(|_| !self.is_stalled).map(|&put| put + STALL);
        [self.unheld_pause.until, self.disk_pause.until, stall].into_iter().flatten().min()
    }

    fn forget_unheld(&mut self) {
        if !self.unheld.is_empty() {
            self.unheld_before = std::mem::take(&mut self.unheld);
            self.may_have_missed_holder = false;
            self.ask_again();
        }
    }

    /// Makes skipped chunks wanted again. A list of wants that the folder is preparing still
    /// skips them, so it will not count as complete.
    fn ask_again(&mut self) {
        self.wants_changed();
        self.rounds.values_mut().for_each(|state| state.has_stale_skip_list = true);
    }

    fn send_answer(&mut self, round: u64, how: fn(Advert, Attachment) -> Output) {
        let answer = self.rounds.get(&round).into_iter().flat_map(|state| state.answer.clone());
        for (body, attachment) in answer {
            self.outputs.push(how(Advert { host: self.me.0, round, body }, attachment));
        }
    }
}
