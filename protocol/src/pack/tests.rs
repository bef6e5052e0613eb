//! Takes chunks through every step, against bases that the test knows.

use std::collections::BTreeMap;

use bytes::Bytes;
use prost::Message;
use rand::rngs::StdRng;
use rand::{Rng, RngExt, SeedableRng};

use super::*;
use crate::attachment::{Pack, Part, Step, StepKind};
use crate::exchange::ChunkSource;
use crate::wire::{Chunk, ChunkKey};

const ROUND: u64 = 7;

#[derive(Default)]
struct Disk {
    chunks: Vec<Chunk>,
    bytes: BTreeMap<ChunkKey, Vec<u8>>,
    read_bytes: usize,
}

impl Disk {
    fn holding(content: &[u8], chunk_bytes: usize) -> Self {
        let mut disk = Self::default();
        for chunk in content.chunks(chunk_bytes) {
            let key = *blake3::hash(chunk).as_bytes().first_chunk().unwrap();
            disk.chunks.push(Chunk { key, len: chunk.len() as u32 });
            disk.bytes.insert(key, chunk.to_vec());
        }
        disk
    }

    fn take_step(&mut self, kind: StepKind, part: Part, workspace: &mut Workspace) -> Option<Part> {
        let step = Step { kind: kind.into(), parts: vec![part], level: 3 };
        let is_live = Default::default();
        let job =
            PackJob::new(ROUND, step, &self.chunks, std::mem::take(workspace), &is_live).unwrap();
        let mut result = job.run(self);
        *workspace = result.workspace;
        result.answer.parts.pop()
    }

    fn unpack(&mut self, pack: Bytes, len: usize) -> Result<Vec<u8>, String> {
        let chunks = self.chunks.clone();
        let base = Base::index(&chunks, ROUND, self);
        unpack(pack, len, self, &chunks, |_| &base)
    }
}

impl ChunkSource for Disk {
    fn read(&mut self, key: &ChunkKey, offset: u32, buffer: &mut [u8]) -> Result<(), String> {
        self.read_bytes += buffer.len();
        let chunk = self.bytes.get(key).ok_or("it is gone")?;
        buffer.copy_from_slice(&chunk[offset as usize..][..buffer.len()]);
        Ok(())
    }
}

fn noise(len: usize, rng: &mut StdRng) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rng.fill_bytes(&mut bytes);
    bytes
}

/// The pack that takes `new` to the holder of `old`, if it is worth building, and the bytes of
/// the signatures.
fn delta(old: &mut Disk, new: &[u8]) -> (Option<Bytes>, usize) {
    delta_for(old, new, false)
}

fn delta_for(old: &mut Disk, new: &[u8], is_only_base: bool) -> (Option<Bytes>, usize) {
    let (mut sender, mut sending) = (Disk::holding(new, 70_000), Workspace::default());
    let mut receiving = Workspace::default();
    receiving.base_chunks = old.chunks.clone();
    let all = Part::listing(0, &Vec::from_iter(0..sender.chunks.len()));
    let coarse = sender.take_step(StepKind::SignCoarse, all.clone(), &mut sending).unwrap();
    let matched = old.take_step(StepKind::MatchCoarse, coarse.clone(), &mut receiving).unwrap();
    let all = Part { refined: matched.refined.clone(), ..all };
    let fine = sender.take_step(StepKind::SignFine, all.clone(), &mut sending).unwrap();
    let signature_bytes = coarse.encoded_len() + fine.encoded_len();
    let fine = Part { refined: matched.refined, ..fine };
    let Part { found, breaks, starts, .. } =
        old.take_step(StepKind::MatchFine, fine, &mut receiving).unwrap();
    let starts = if is_only_base { starts } else { Vec::new() };
    sender.take_step(StepKind::Build, Part { found, breaks, starts, ..all }, &mut sending);
    (sending.built.remove(&0), signature_bytes)
}

#[test]
fn any_edits_come_out_right_and_cost_about_what_they_changed() {
    for seed in 0..24 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let mut old = noise(300_000, rng);
        // Pieces that repeat must not confuse the copies.
        old[100_000..120_000].fill(0);
        old.copy_within(0..30_000, 200_000);
        let (mut new, edits) = (old.clone(), rng.random_range(1..20));
        for _ in 0..edits {
            let (at, len) = (rng.random_range(0..new.len() - 5000), rng.random_range(1..50));
            match rng.random_range(0..3) {
                0 => drop(new.splice(at..at, noise(len, rng))),
                1 => drop(new.drain(at..at + len)),
                _ => new[at..].rotate_left(len * 100),
            }
        }
        let mut old = Disk::holding(&old, 90_000);
        let (pack, signature_bytes) = delta(&mut old, &new);
        let pack = pack.unwrap();
        assert!(pack.len() + signature_bytes < 9000 + 2500 * edits, "{seed}: {}", pack.len());
        assert!(old.unpack(pack, new.len()).unwrap() == new, "{seed}");

        let (pack, base) = (delta_for(&mut old, &new, true).0.unwrap(), old.chunks.clone());
        let unpacked = unpack(pack, new.len(), &mut old, &base, |_| panic!("it hashes its base"));
        assert!(unpacked.unwrap() == new, "{seed}, by distances");
    }
}

#[test]
fn edits_too_dense_for_any_coarse_piece_are_still_found() {
    let rng = &mut StdRng::seed_from_u64(1);
    let old = noise(400_000, rng);
    let mut new = old.clone();
    new.iter_mut().step_by(1000).for_each(|byte| *byte ^= 1);
    let mut old = Disk::holding(&old, 90_000);
    let pack = delta(&mut old, &new).0.unwrap();
    assert!(pack.len() < new.len() / 2, "{}", pack.len());
    assert!(old.unpack(pack, new.len()).unwrap() == new);
}

#[test]
fn unrelated_noise_costs_a_coarse_signature_and_no_pack() {
    let rng = &mut StdRng::seed_from_u64(2);
    let (pack, signature_bytes) =
        delta(&mut Disk::holding(&noise(500_000, rng), 90_000), &noise(500_000, rng));
    assert!(pack.is_none() && signature_bytes < 500_000 / 300, "{signature_bytes}");
}

#[test]
fn sampling_tells_text_from_noise_and_reads_little() {
    let rng = &mut StdRng::seed_from_u64(3);
    for chunk_bytes in [300, 100_000] {
        let mut content = noise(6 << 20, rng);
        let mut disk = Disk::holding(&content, chunk_bytes);
        assert!(!compresses(&disk.chunks.clone(), &mut disk));
        assert!(disk.read_bytes < 500_000, "{}", disk.read_bytes);
        content[5 << 20..].iter_mut().for_each(|byte| *byte &= 7);
        let mut disk = Disk::holding(&content, chunk_bytes);
        assert!(compresses(&disk.chunks.clone(), &mut disk));
    }
}

#[test]
fn a_base_that_has_gone_is_an_error() {
    let old = noise(100_000, &mut StdRng::seed_from_u64(4));
    let new = [&old[..], b"more"].concat();
    let mut old = Disk::holding(&old, 30_000);
    let pack = delta(&mut old, &new).0.unwrap();
    old.bytes.remove(&old.chunks[0].key);
    assert!(old.unpack(pack, new.len()).unwrap_err().contains("base has changed"));
}

#[test]
fn a_pack_never_gives_more_than_its_chunks_length() {
    let bomb = format::compress(&vec![0; 8 << 20], &[], 1).unwrap();
    for (copies, literals) in [(Bytes::new(), bomb.clone()), (bomb.clone(), bomb)] {
        let pack = Pack { copies, literals }.encode_to_vec().into();
        assert!(Disk::default().unpack(pack, 1000).unwrap_err().contains("too small"));
    }
}

#[test]
fn mangled_packs_cause_no_panic() {
    let rng = &mut StdRng::seed_from_u64(5);
    let old = noise(20_000, rng);
    let mut new = old.clone();
    new.iter_mut().step_by(3000).for_each(|byte| *byte ^= 1);
    let mut old = Disk::holding(&old, 7000);
    let packs = [false, true].map(|is_only| delta_for(&mut old, &new, is_only).0.unwrap());
    let mut refused = 0;
    for pack in packs.iter().cycle().take(1500) {
        let mut mangled = pack.to_vec();
        // The copies come first.
        mangled[rng.random_range(0..120)] = rng.random();
        match old.unpack(mangled.into(), new.len()) {
            Ok(content) => assert_eq!(content.len(), new.len()),
            Err(_) => refused += 1,
        }
    }
    assert!(refused > 500, "{refused}");
}
