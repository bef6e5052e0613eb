//! One host's share of one step in packing a round.

use std::collections::{BTreeMap, VecDeque};
use std::fmt;
use std::sync::{Arc, Weak};
use std::thread;

use bytes::Bytes;

use super::base::Base;
use super::pieces::Pieces;
use super::sample::{compresses, is_worthwhile};
use super::{format, matching};
use crate::attachment::{Part, Step, StepKind, total_bytes};
use crate::exchange::ChunkSource;
use crate::limits::{MAX_BUILT_BYTES, PACK_LEVELS};
use crate::wire::{Chunk, ChunkKey, Malformed, require};

/// A pack this large is sampled before it is compressed.
const SAMPLED_FROM_BYTES: u64 = 1 << 20;
/// A smaller pack is not worth a thread.
const THREADED_FROM_BYTES: usize = 256 << 10;

/// What a host keeps between the steps of a round. Maps are by pack.
#[derive(Default)]
pub(crate) struct Workspace {
    /// What the folder offers as this host's base.
    pub base_chunks: Vec<Chunk>,
    pub base: Option<Arc<Base>>,
    pub built: BTreeMap<u32, Bytes>,
    pieces: BTreeMap<u32, Pieces>,
    coarse_signatures: BTreeMap<u32, Bytes>,
}

/// Reading, hashing and compressing for a round. This takes real work: call
/// [`run`](Self::run) off the thread that drives the node.
pub struct PackJob {
    round: u64,
    kind: StepKind,
    level: i32,
    parts: Vec<(Part, Vec<Chunk>)>,
    workspace: Workspace,
    /// Gone once the round has ended.
    is_live: Weak<()>,
}

/// What a [`PackJob`] gave.
pub struct PackResult {
    pub(crate) round: u64,
    pub(crate) answer: Step,
    pub(crate) workspace: Workspace,
    revealed: Vec<ChunkKey>,
}

impl PackResult {
    /// The chunks that the answer tells something of: by their pieces, by what matches them, or
    /// by how far they compress. No key may be derived from them once it has left.
    pub fn revealed(&self) -> &[ChunkKey] {
        &self.revealed
    }
}

impl PackJob {
    pub(crate) fn new(
        round: u64,
        step: Step,
        offered: &[Chunk],
        workspace: Workspace,
        is_live: &Arc<()>,
    ) -> Result<Self, Malformed> {
        let (kind, level) = (step.kind(), step.level);
        require(kind != StepKind::Build || PACK_LEVELS.contains(&level), "an impossible level")?;
        let (mut parts, mut bytes, mut count) = (Vec::new(), 0, 0);
        for part in step.parts {
            let chunks = part.chunks_in(offered)?;
            (bytes, count) = (bytes + total_bytes(&chunks), count + chunks.len());
            require(bytes <= MAX_BUILT_BYTES, "too much to pack in one round")?;
            // A chunk is in one pack for each kind of base that its receivers have.
            require(count <= crate::limits::MAX_ROUND_CHUNKS, "too many chunks to pack")?;
            parts.push((part, chunks));
        }
        Ok(Self { round, kind, level, parts, workspace, is_live: Arc::downgrade(is_live) })
    }

    /// A pack that cannot be read is left out of the answer, and then goes another way.
    pub fn run(self, source: &mut impl ChunkSource) -> PackResult {
        self.run_on_threads(source, 1)
    }

    /// Like [`run`](Self::run), compressing up to `threads` packs at once. With 1, none is started.
    pub fn run_on_threads(mut self, source: &mut impl ChunkSource, threads: usize) -> PackResult {
        let asked = std::mem::take(&mut self.parts);
        let answers = match self.kind {
            StepKind::Build => self.build_all(&asked, source, threads),
            _ => asked.iter().map(|(part, chunks)| self.answer(part, chunks, source)).collect(),
        };
        let (mut parts, mut revealed) = (Vec::new(), Vec::new());
        for ((part, chunks), answer) in asked.iter().zip(answers) {
            match answer {
                Ok(Some(answer)) => {
                    parts.push(Part { pack: part.pack, ..answer });
                    revealed.extend(chunks.iter().map(|chunk| chunk.key));
                }
                Ok(None) => {}
                Err(error) => tracing::debug!(%error, "cannot pack some chunks"),
            }
        }
        source.release();
        let Self { round, kind, mut workspace, .. } = self;
        match kind {
            StepKind::MatchCoarse => revealed.extend(workspace.base_chunks.iter().map(|c| c.key)),
            // The coarse step has named these chunks already.
            StepKind::SignFine => revealed.clear(),
            StepKind::Build => workspace.pieces.clear(),
            _ => {}
        }
        PackResult {
            round,
            answer: Step { kind: kind.into(), parts, level: 0 },
            workspace,
            revealed,
        }
    }

    fn answer(
        &mut self,
        part: &Part,
        chunks: &[Chunk],
        source: &mut impl ChunkSource,
    ) -> Result<Option<Part>, String> {
        Ok(match self.kind {
            _ if self.has_ended() => None,
            StepKind::ExpectRecords | StepKind::Build => None,
            StepKind::SignCoarse => Some(matching::sign_coarse(self.cut(part, chunks, source)?)),
            StepKind::MatchCoarse => {
                self.workspace.coarse_signatures.insert(part.pack, part.hashes.clone());
                Some(matching::match_coarse(&part.hashes, self.base(source)))
            }
            StepKind::SignFine => {
                Some(matching::sign_fine(self.cut(part, chunks, source)?, &part.refined))
            }
            StepKind::MatchFine => (self.workspace.coarse_signatures.remove(&part.pack))
                .map(|coarse| matching::match_fine(&coarse, part, self.base(source))),
        })
    }

    fn has_ended(&self) -> bool {
        self.is_live.strong_count() == 0
    }

    /// One answer for each part, in order.
    fn build_all(
        &mut self,
        parts: &[(Part, Vec<Chunk>)],
        source: &mut impl ChunkSource,
        threads: usize,
    ) -> Vec<Result<Option<Part>, String>> {
        let (level, mut built) = (self.level, BTreeMap::new());
        thread::scope(|scope| {
            let mut running = VecDeque::new();
            let join = |(place, thread): (usize, thread::ScopedJoinHandle<_>)| {
                (place, thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            };
            for (place, (part, chunks)) in parts.iter().enumerate() {
                let is_full = running.len() >= threads;
                built.extend(running.pop_front_if(|_| is_full).map(join));
                match self.gather(part, chunks, source) {
                    Ok(Some(input))
                        if threads > 1 && input.content.len() >= THREADED_FROM_BYTES =>
                    {
                        let thread = thread::Builder::new().name("packer".into());
                        match thread.spawn_scoped(scope, move || input.compress(level)) {
                            Ok(thread) => running.push_back((place, thread)),
                            Err(error) => _ = built.insert(place, Err(error.to_string())),
                        }
                    }
                    input => {
                        let compress = |input: Option<Uncompressed>| {
                            input.map_or(Ok(None), |input| input.compress(level))
                        };
                        built.insert(place, input.and_then(compress));
                    }
                }
            }
            built.extend(running.into_iter().map(join));
        });
        let keep = |((part, _), built): (&(Part, _), Built)| {
            let Some((answer, pack)) = built? else { return Ok(None) };
            self.workspace.built.insert(part.pack, pack);
            Ok(Some(answer))
        };
        parts.iter().zip(built.into_values()).map(keep).collect()
    }

    /// `None` if the pack is not worth compressing.
    fn gather(
        &mut self,
        part: &Part,
        chunks: &[Chunk],
        source: &mut impl ChunkSource,
    ) -> Result<Option<Uncompressed>, String> {
        let len = total_bytes(chunks);
        let copies = match part.found.is_empty() {
            _ if self.has_ended() => return Ok(None),
            true if len >= SAMPLED_FROM_BYTES && !compresses(chunks, source) => return Ok(None),
            true => Vec::new(),
            false => format::copies(self.cut(part, chunks, source)?, part),
        };
        let mut content = vec![0; len as usize];
        let mut rest = &mut content[..];
        for chunk in chunks {
            let bytes;
            (bytes, rest) = rest.split_at_mut(chunk.len as usize);
            source.read(&chunk.key, 0, bytes)?;
        }
        require(copies.last().is_none_or(|copy| copy.range.end <= content.len()), "other chunks")
            .map_err(|error| error.to_string())?;
        Ok(Some(Uncompressed { content, copies }))
    }

    fn cut(
        &mut self,
        part: &Part,
        chunks: &[Chunk],
        source: &mut impl ChunkSource,
    ) -> Result<&Pieces, String> {
        if !self.workspace.pieces.contains_key(&part.pack) {
            let (mut pieces, mut buffer) = (Pieces::default(), Vec::new());
            for chunk in chunks {
                buffer.resize(chunk.len as usize, 0);
                source.read(&chunk.key, 0, &mut buffer)?;
                pieces.push_chunk(&buffer, self.round);
            }
            self.workspace.pieces.insert(part.pack, pieces);
        }
        Ok(&self.workspace.pieces[&part.pack])
    }

    fn base(&mut self, source: &mut impl ChunkSource) -> &Base {
        let Workspace { base, base_chunks, .. } = &mut self.workspace;
        base.get_or_insert_with(|| Arc::new(Base::index(base_chunks, self.round, source)))
    }
}

/// The answer to the leader, and the pack, if it saves anything.
type Built = Result<Option<(Part, Bytes)>, String>;

struct Uncompressed {
    content: Vec<u8>,
    copies: Vec<format::Copy>,
}

impl Uncompressed {
    fn compress(self, level: i32) -> Built {
        let pack = format::build(&self.content, &self.copies, level)?;
        let answer = Part {
            length: pack.len() as u32,
            digest: xxhash_rust::xxh3::xxh3_64(&pack),
            reused: self.copies.iter().map(|copy| copy.range.len() as u32).sum(),
            ..Part::default()
        };
        Ok(is_worthwhile(pack.len(), self.content.len()).then_some((answer, pack)))
    }
}

impl fmt::Debug for PackJob {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (round, kind) = (&self.round, &self.kind);
        f.debug_struct("PackJob").field("round", round).field("kind", kind).finish_non_exhaustive()
    }
}

impl fmt::Debug for PackResult {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PackResult").field("round", &self.round).finish_non_exhaustive()
    }
}
