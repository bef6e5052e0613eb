//! Takes a round through the steps that build its packs, between its holdings and its plan.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::effort::Effort;
use super::packed::{Built, Packed};
use crate::attachment::{Assessment, Part, Step, StepKind};
use crate::limits::MAX_PACK_BYTES;
use crate::pack::{COARSE_BYTES, COARSE_SIGNATURE_BYTES, CONTEXT_BYTES, FINE_BYTES};
use crate::schedule::{Recipe, Recipes, Snapshot};
use crate::{HostId, bitmap};

/// A round with less than this to pack is not worth the steps.
const MIN_ROUND_BYTES: u64 = 1024;
/// A build that takes this long counts against the level, even if it never ends.
const SLOW_BUILD: Duration = Duration::from_secs(5);

/// What is known so far of how a pack matches its receivers' bases.
#[derive(Default)]
struct Delta {
    coarse_pieces: usize,
    /// What the matchers are to be sent next.
    signature: Part,
    refined: Bytes,
    found: Bytes,
    breaks: Bytes,
    starts: Vec<i32>,
    /// Roughly.
    reused_bytes: u64,
    copies: u64,
}

pub(crate) struct Packing {
    snapshot: Snapshot,
    can_pack: Vec<bool>,
    plan: Recipes,
    /// By pack. One drops out when it has nothing to gain, or a host does not answer for it.
    deltas: BTreeMap<usize, Delta>,
    /// The step under way, and each host's answers to it, by pack.
    step: Option<StepKind>,
    answers: BTreeMap<(usize, HostId), Part>,
    /// When building began, at what level, and the bytes that the busiest host has to compress.
    build: Option<(Instant, i32, u64)>,
}

impl Packing {
    /// Gives the snapshot back if packing would not pay.
    pub(super) fn begin(
        snapshot: Snapshot,
        assessments: &[Option<Assessment>],
        effort: &Effort,
    ) -> Result<Self, Snapshot> {
        let assessed = || assessments.iter().flatten();
        let compress = effort.compresses() && assessed().any(|assessed| assessed.compresses);
        if !compress && assessed().all(|assessed| assessed.based.is_empty()) {
            return Err(snapshot);
        }
        let plan = snapshot.recipes(assessments, compress);
        if plan.recipes.iter().map(|recipe| recipe.bytes).sum::<u64>() < MIN_ROUND_BYTES {
            return Err(snapshot);
        }
        let matched = (0..plan.recipes.len()).filter(|&p| !plan.recipes[p].matchers.is_empty());
        let deltas = matched.map(|pack| (pack, Delta::default())).collect();
        let can_pack = assessments.iter().map(Option::is_some).collect();
        Ok(Self {
            snapshot,
            can_pack,
            plan,
            deltas,
            step: None,
            answers: BTreeMap::new(),
            build: None,
        })
    }

    /// The snapshot for a round without packs. If it is only other hosts that need one, those that
    /// packs can serve wait for the next.
    pub(super) fn into_plain(mut self) -> Snapshot {
        let hosts = self.snapshot.hosts.iter_mut().enumerate();
        let (served, others): (Vec<_>, Vec<_>) =
            hosts.partition(|(h, _)| self.plan.receivers.contains(h));
        if others.iter().any(|(_, host)| !host.holdings.wanted.is_empty()) {
            served.into_iter().for_each(|(_, host)| host.holdings.wanted.clear());
            self.snapshot.is_partial = true;
        }
        self.snapshot
    }

    /// Tells whether this answers the step under way.
    pub(super) fn add_answer(&mut self, host: HostId, answer: Step) -> bool {
        let is_current = self.step.is_some_and(|step| i32::from(step) == answer.kind);
        if is_current {
            let known = answer.parts.into_iter().map(|part| (part.pack as usize, part));
            let known = known.filter(|(pack, _)| *pack < self.plan.recipes.len());
            self.answers.extend(known.map(|(pack, part)| ((pack, host), part)));
        }
        is_current
    }

    /// Takes in the answers that have come, and gives the orders of the next step. There are none
    /// once the packs are built.
    pub(super) fn advance(&mut self, now: Instant, effort: &mut Effort) -> Vec<(HostId, Step)> {
        let next = match self.step {
            None | Some(StepKind::ExpectRecords) => StepKind::SignCoarse,
            Some(StepKind::SignCoarse) => self.take_signatures(StepKind::MatchCoarse),
            Some(StepKind::MatchCoarse) => self.take_coarse_matches(),
            Some(StepKind::SignFine) => self.take_signatures(StepKind::MatchFine),
            Some(StepKind::MatchFine) => self.take_fine_matches(),
            Some(StepKind::Build) => {
                // A pack that is not worth building takes no time, which says nothing of speed.
                if let Some((began, level, bytes)) = self
                    .build
                    .filter(|(began, ..)| self.is_all_built() || now >= *began + SLOW_BUILD)
                {
                    effort.note_packing(bytes, level, began, now);
                }
                return Vec::new();
            }
        };
        let kind = if self.deltas.is_empty() { StepKind::Build } else { next };
        self.step = Some(kind);
        self.answers.clear();
        let mut level = 0;
        if kind == StepKind::Build {
            let bytes = self.busiest_builders_bytes();
            level = effort.level(bytes);
            self.build = Some((now, level, bytes));
        }
        let mut parts: BTreeMap<usize, Vec<Part>> = BTreeMap::new();
        for (pack, recipe) in self.plan.recipes.iter().enumerate() {
            if let Some((hosts, part)) = self.order(kind, pack, recipe) {
                hosts.iter().for_each(|&host| parts.entry(host).or_default().push(part.clone()));
            }
        }
        let step = |parts| Step { kind: kind.into(), parts, level };
        parts.into_iter().map(|(host, parts)| (self.snapshot.hosts[host].id, step(parts))).collect()
    }

    /// The snapshot to plan, and what the plan's packs stand for if it has any.
    pub(super) fn conclude(self) -> (Snapshot, Option<Packed>) {
        let built: Vec<_> = (0..self.plan.recipes.len()).map(|pack| self.built(pack)).collect();
        if built.iter().all(Option::is_none) {
            return (self.snapshot, None);
        }
        let (snapshot, packed) = Packed::of_chunks(self.snapshot, &self.can_pack, self.plan, built);
        (snapshot, Some(packed))
    }

    fn order<'a>(
        &self,
        kind: StepKind,
        pack: usize,
        recipe: &'a Recipe,
    ) -> Option<(&'a [usize], Part)> {
        let listing = || Part::listing(pack, &recipe.chunks);
        let Some(delta) = self.deltas.get(&pack) else {
            return (kind == StepKind::Build).then(|| (&recipe.builders[..], listing()));
        };
        let refined = delta.refined.clone();
        Some(match kind {
            StepKind::ExpectRecords => return None,
            StepKind::SignCoarse | StepKind::SignFine => {
                (&recipe.builders[..1], Part { refined, ..listing() })
            }
            StepKind::MatchCoarse | StepKind::MatchFine => {
                (&recipe.matchers[..], Part { refined, ..delta.signature.clone() })
            }
            StepKind::Build => {
                let (found, breaks) = (delta.found.clone(), delta.breaks.clone());
                let starts = delta.starts.clone();
                (&recipe.builders[..], Part { refined, found, breaks, starts, ..listing() })
            }
        })
    }

    /// The answers of all these hosts, or `None` if one is missing.
    fn answers_of(&self, pack: usize, hosts: &[usize]) -> Option<Vec<&Part>> {
        hosts.iter().map(|&host| self.answers.get(&(pack, self.snapshot.hosts[host].id))).collect()
    }

    /// Updates each delta from the answers, and drops those for which `update` gives `None`.
    fn update_deltas(&mut self, update: impl Fn(&Self, usize, &Recipe, &mut Delta) -> Option<()>) {
        let mut deltas = std::mem::take(&mut self.deltas);
        deltas.retain(|&pack, delta| update(self, pack, &self.plan.recipes[pack], delta).is_some());
        self.deltas = deltas;
    }

    fn take_signatures(&mut self, next: StepKind) -> StepKind {
        self.update_deltas(|this, pack, recipe, delta| {
            let answer = *this.answers_of(pack, &recipe.builders[..1])?.first()?;
            let (hashes, counts) = (answer.hashes.clone(), answer.counts.clone());
            // This keeps a matcher's order, which has the signatures of many packs, within a frame.
            let most = (recipe.bytes / 10) as usize + COARSE_SIGNATURE_BYTES * recipe.chunks.len();
            if next == StepKind::MatchCoarse {
                delta.coarse_pieces = hashes.len() / COARSE_SIGNATURE_BYTES;
            }
            let fits = hashes.len() + counts.len() <= most;
            delta.signature = Part { pack: pack as u32, hashes, counts, ..Part::default() };
            fits.then_some(())
        });
        next
    }

    fn take_coarse_matches(&mut self) -> StepKind {
        self.update_deltas(|this, pack, recipe, delta| {
            let answers = this.answers_of(pack, &recipe.matchers)?;
            let is_found = |piece| answers.iter().all(|a| bitmap::contains(&a.found, piece));
            let is_near = |piece| {
                let has =
                    |a: &&Part| [&a.found, &a.refined].map(|set| bitmap::contains(set, piece));
                recipe.may_refine && answers.iter().all(|answer| has(answer).contains(&true))
            };
            let pieces = 0..delta.coarse_pieces;
            delta.refined = bitmap::of(pieces.clone().filter(|&p| !is_found(p) && is_near(p)));
            delta.reused_bytes =
                pieces.filter(|&piece| is_found(piece)).count() as u64 * COARSE_BYTES;
            (delta.reused_bytes > 0 || !delta.refined.is_empty()).then_some(())
        });
        StepKind::SignFine
    }

    fn take_fine_matches(&mut self) -> StepKind {
        self.update_deltas(|this, pack, recipe, delta| {
            let answers = this.answers_of(pack, &recipe.matchers)?;
            let leaves = 0..delta.coarse_pieces + delta.signature.hashes.len();
            let leaves = leaves.take(8 * answers.first()?.found.len());
            let is_found = |&leaf: &usize| answers.iter().all(|a| bitmap::contains(&a.found, leaf));
            let is_break =
                |&leaf: &usize| answers.iter().any(|a| bitmap::contains(&a.breaks, leaf));
            delta.found = bitmap::of(leaves.clone().filter(is_found));
            delta.breaks = bitmap::of(leaves.filter(is_break));
            delta.copies = answers.iter().map(|answer| answer.starts.len() as u64).max()?;
            if let [only] = answers[..]
                && only.starts.len() <= 8 * delta.found.len()
            {
                delta.starts.clone_from(&only.starts);
            }
            let found = bitmap::items(&delta.found).count() as u64;
            delta.reused_bytes +=
                found.saturating_sub(delta.reused_bytes / COARSE_BYTES) * FINE_BYTES;
            (found > 0).then_some(())
        });
        StepKind::Build
    }

    fn busiest_builders_bytes(&self) -> u64 {
        let mut bytes = vec![0; self.snapshot.hosts.len()];
        for (pack, recipe) in self.plan.recipes.iter().enumerate() {
            // zstd takes as long over the copied bytes around a literal as over the literal.
            let spared = |delta: &Delta| {
                delta.reused_bytes.saturating_sub(delta.copies * 2 * CONTEXT_BYTES as u64)
            };
            let spared = self.deltas.get(&pack).map_or(0, spared);
            recipe.builders.iter().for_each(|&h| bytes[h] += recipe.bytes.saturating_sub(spared));
        }
        bytes.into_iter().max().unwrap_or(0)
    }

    fn is_all_built(&self) -> bool {
        self.deltas.is_empty()
            && (0..self.plan.recipes.len()).all(|pack| self.built(pack).is_some())
    }

    /// Builders can differ, as when their compressors do or a chunk is damaged. The most common
    /// result counts, and the other builders are planned as if they did not hold the pack.
    fn built(&self, pack: usize) -> Option<Built> {
        let recipe = &self.plan.recipes[pack];
        let mut results: BTreeMap<_, Vec<usize>> = BTreeMap::new();
        for &host in &recipe.builders {
            if let Some(part) = self.answers.get(&(pack, self.snapshot.hosts[host].id)) {
                results.entry((part.length, part.digest, part.reused)).or_default().push(host);
            }
        }
        let ((length, _, reused), holders) = results.into_iter().max_by_key(|(_, h)| h.len())?;
        let is_usable = (1..=recipe.bytes.min(MAX_PACK_BYTES)).contains(&length.into())
            && (self.plan.is_connected || holders.len() == recipe.builders.len());
        is_usable.then_some(Built { length, reused, holders })
    }
}
