//! The rows that a host has heard of rounds that were cut short.
//!
//! They determine some packets at once. The others follow as soon as later rounds bring the chunks
//! of the *free* packets, which the rows leave open. So only those chunks need asking for again.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use potluck_codec::Solver;

use super::assignment::ValidatedAssignment;
use super::partials::Partials;
use crate::bitmap;
use crate::folder::FolderRequest;
use crate::limits::MAX_DECODED_BYTES;
use crate::wire::ChunkKey;

/// A remnant that this many whole rounds have not resolved is of content that is no longer wanted.
const MAX_AGE: u32 = 8;

/// The rows of one generation.
struct System {
    unknowns: Vec<u32>,
    solver: Solver,
    /// The columns whose packets are not in their chunks yet.
    open: BTreeSet<usize>,
    /// Free packets that are being put together, each with the bytes that it lacks.
    arriving: BTreeMap<usize, (Vec<u8>, usize)>,
    needs_harvest: bool,
}

pub(super) struct Remnant {
    assignment: ValidatedAssignment,
    systems: Vec<System>,
    partials: Partials,
    /// Chunks of generations of which nothing was heard.
    unheard: BTreeSet<usize>,
    /// Each chunk's index, and the systems and columns of its free packets.
    needed: BTreeMap<ChunkKey, (usize, Vec<(usize, usize)>)>,
    age: u32,
}

fn unit_row(column: usize) -> Vec<u8> {
    (0..=column).map(|at| u8::from(at == column)).collect()
}

impl Remnant {
    /// `None` if there are no rows to keep.
    pub fn new(
        mut assignment: ValidatedAssignment,
        unsolved: impl Iterator<Item = (Vec<u32>, Option<Solver>)>,
        partials: Partials,
    ) -> Option<Self> {
        // A pack is built anew for each round, so later ones cannot complete it.
        let plain =
            bitmap::items(&assignment.wanted).filter(|&chunk| !assignment.packs.is_pack(chunk));
        (assignment.wanted, assignment.sends) = (bitmap::of(plain), Vec::new());
        assignment.packs.clear();
        let (mut systems, mut unheard, mut needed) = (Vec::new(), BTreeSet::new(), BTreeMap::new());
        let chunks_of = |packet: u32| assignment.layout.extents(packet).map(|extent| extent.chunk);
        for (unknowns, solver) in unsolved {
            let Some(solver) = solver else {
                unheard.extend(unknowns.into_iter().flat_map(chunks_of));
                continue;
            };
            for column in solver.free_unknowns() {
                for chunk in
                    chunks_of(unknowns[column]).filter(|&chunk| !assignment.packs.is_pack(chunk))
                {
                    let (_, places) =
                        needed.entry(assignment.offered[chunk].key).or_insert((chunk, Vec::new()));
                    places.push((systems.len(), column));
                }
            }
            let (open, arriving) = ((0..unknowns.len()).collect(), BTreeMap::new());
            systems.push(System { unknowns, solver, open, arriving, needs_harvest: true });
        }
        (!systems.is_empty()).then_some(Self {
            assignment,
            systems,
            partials,
            unheard,
            needed,
            age: 0,
        })
    }

    fn bytes(&self) -> u64 {
        let packets: usize = self.systems.iter().map(|system| system.unknowns.len()).sum();
        (packets * self.assignment.layout.packet_bytes() + self.partials.bytes()) as u64
    }

    /// The wanted chunks that will follow from the other wanted ones.
    fn promised(&self) -> impl Iterator<Item = ChunkKey> {
        let ValidatedAssignment { layout, wanted, offered, .. } = &self.assignment;
        let (mut promised, mut doubtful) = (BTreeSet::new(), self.unheard.clone());
        for system in &self.systems {
            let chunks_of =
                |column: usize| layout.extents(system.unknowns[column]).map(|extent| extent.chunk);
            let free: Vec<usize> =
                system.solver.free_unknowns().into_iter().flat_map(chunks_of).collect();
            let will_be_solved = free.iter().all(|&chunk| bitmap::contains(wanted, chunk));
            let open = system.open.iter().copied().flat_map(chunks_of);
            if will_be_solved { &mut promised } else { &mut doubtful }.extend(open);
            doubtful.extend(free);
        }
        promised.retain(|chunk| !doubtful.contains(chunk) && bitmap::contains(wanted, *chunk));
        promised.into_iter().map(|chunk| offered[chunk].key)
    }

    fn supply(&mut self, key: &ChunkKey, bytes: &[u8]) {
        let (Some((chunk, places)), layout) = (self.needed.remove(key), &self.assignment.layout)
        else {
            return;
        };
        for (system, column) in places {
            let system = &mut self.systems[system];
            let (number, len) =
                (system.unknowns[column], layout.packet_len(system.unknowns[column]));
            let Some(extent) = layout.extents(number).find(|extent| extent.chunk == chunk) else {
                continue;
            };
            let from = extent.chunk_offset as usize;
            let Some(part) = bytes.get(from..from + extent.in_packet.len()) else { continue };
            let (packet, lacking) =
                system.arriving.entry(column).or_insert_with(|| (vec![0; len], len));
            packet[extent.in_packet].copy_from_slice(part);
            *lacking -= part.len();
            if *lacking == 0
                && let Some((packet, _)) = system.arriving.remove(&column)
            {
                system.solver.insert(&unit_row(column), packet);
                // Its chunks are on their way to the folder already.
                system.open.remove(&column);
                system.needs_harvest |= system.solver.lacking() == 0;
            }
        }
    }

    /// The chunks that the rows determine by now.
    fn harvest(&mut self) -> Vec<FolderRequest> {
        let (mut chunks, assignment) = (Vec::new(), &self.assignment);
        for system in self.systems.iter_mut().filter(|system| system.needs_harvest) {
            system.needs_harvest = false;
            system.open.retain(|&column| {
                let number = system.unknowns[column];
                let packet =
                    system.solver.recode(&unit_row(column), assignment.layout.packet_len(number));
                // A packet that does not fit leaves its chunk wanted.
                packet
                    .map(|packet| self.partials.place(assignment, number, &packet, &mut chunks))
                    .is_none()
            });
        }
        let store = |(index, bytes): (usize, _)| FolderRequest::Store {
            round: assignment.round,
            key: assignment.offered[index].key,
            bytes,
        };
        chunks.into_iter().map(store).collect()
    }
}

/// Oldest first, and within [`MAX_DECODED_BYTES`] in all.
#[derive(Default)]
pub(super) struct Remnants(VecDeque<Remnant>);

impl Remnants {
    pub fn add(&mut self, remnant: Remnant) {
        self.0.push_back(remnant);
        while self.0.iter().map(Remnant::bytes).sum::<u64>() > MAX_DECODED_BYTES {
            self.0.pop_front();
        }
    }

    pub fn note_whole_round(&mut self) {
        self.0.iter_mut().for_each(|remnant| remnant.age += 1);
        self.0.retain(|remnant| remnant.age < MAX_AGE);
    }

    pub fn promised(&self) -> BTreeSet<ChunkKey> {
        self.0.iter().flat_map(Remnant::promised).collect()
    }

    /// Takes in the chunks that `requests` store, and adds requests for all that follows from them.
    pub fn resolve(&mut self, requests: &mut Vec<FolderRequest>) {
        let mut supplied = 0;
        while !self.0.is_empty() {
            for request in &requests[supplied..] {
                if let FolderRequest::Store { key, bytes, .. } = request {
                    self.0.iter_mut().for_each(|remnant| remnant.supply(key, bytes));
                }
            }
            supplied = requests.len();
            requests.extend(self.0.iter_mut().flat_map(Remnant::harvest));
            self.0.retain(|remnant| remnant.systems.iter().any(|system| !system.open.is_empty()));
            if requests.len() == supplied {
                break;
            }
        }
    }
}
