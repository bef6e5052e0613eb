//! Coding speed on one core, for the code of 8 hosts that each hold 90% of a folder.

use std::collections::BTreeMap;
use std::hint::black_box;
use std::time::{Duration, Instant};

use potluck_codec::{Buffers, Solver, kernel_name, mul, mul_add};
use potluck_planner::generations::{self, Cluster, Generation, PacketClass, Row};
use rand::rngs::StdRng;
use rand::{Rng, RngExt, SeedableRng};

type Packet = Vec<u8>;

const HOSTS: usize = 8;
const FILES: usize = 1024;
const PACKETS_PER_FILE: u32 = 8;
const PACKET_BYTES: usize = 32 << 10;

/// Gigabytes a second, where each call of `work` returns the bytes that it made.
fn speed(mut work: impl FnMut() -> usize) -> f64 {
    let (start, mut bytes) = (Instant::now(), 0);
    while start.elapsed() < Duration::from_secs(1) {
        bytes += work();
    }
    bytes as f64 / start.elapsed().as_secs_f64() / 1e9
}

fn add_terms(target: &mut [u8], row: &Row, packets: &[Packet], is_known: impl Fn(u32) -> bool) {
    for &(packet, weight) in row.terms.iter().filter(|(packet, _)| is_known(*packet)) {
        mul_add(target, weight, &packets[packet as usize]);
    }
}

fn encode(generation: &Generation, packets: &[Packet]) -> Vec<Packet> {
    let payload = |row| {
        let mut payload = vec![0; PACKET_BYTES];
        add_terms(&mut payload, row, packets, |_| true);
        payload
    };
    generation.rows.iter().map(payload).collect()
}

/// As host 0, which lacks `unknowns`.
fn decode(
    rows: &[Row],
    sent: &[Packet],
    unknowns: &[u32],
    packets: &[Packet],
    buffers: &mut Buffers,
) -> Vec<Packet> {
    let mut solver = Solver::new(unknowns.len());
    for (row, payload) in rows.iter().zip(sent).filter(|(row, _)| row.receivers.contains(&0)) {
        let mut payload = buffers.copy_of(payload);
        add_terms(&mut payload, row, packets, |packet| !unknowns.contains(&packet));
        let weight =
            |unknown| row.terms.iter().find(|(p, _)| p == unknown).map_or(0, |term| term.1);
        solver.insert(&unknowns.iter().map(weight).collect::<Vec<_>>(), payload);
    }
    let solved = solver.solve(buffers).expect("the planner checked the rank");
    solver.recycle(buffers);
    solved
}

fn main() {
    let mut rng = StdRng::seed_from_u64(1);
    let mut classes: BTreeMap<Vec<usize>, u32> = BTreeMap::new();
    for _ in 0..FILES {
        let holders = (0..HOSTS).filter(|_| rng.random_bool(0.9)).collect();
        *classes.entry(holders).or_default() += PACKETS_PER_FILE;
    }
    let is_lacked: Vec<bool> =
        classes.iter().flat_map(|(holders, &n)| vec![!holders.contains(&0); n as usize]).collect();
    let mut packets = vec![vec![0; PACKET_BYTES]; is_lacked.len()];
    packets.iter_mut().for_each(|packet| rng.fill_bytes(packet));
    let classes = classes.into_iter().map(|(holders, packets)| PacketClass { holders, packets });
    let cluster = Cluster { costs: vec![1.0; HOSTS], links: None, classes: classes.collect() };
    let plan = generations::plan(&cluster, 1).expect("every packet has a holder");

    let lacked =
        |g: &Generation| g.packets.iter().copied().filter(|&p| is_lacked[p as usize]).collect();
    let received: Vec<(Vec<_>, Vec<u32>)> =
        plan.iter().map(|g| (encode(g, &packets), lacked(g))).collect();
    let decode_all = |take: &dyn Fn(&[u32], &[Packet])| {
        let mut buffers = Buffers::default();
        for (generation, (sent, unknowns)) in plan.iter().zip(&received) {
            let solved = decode(&generation.rows, sent, unknowns, &packets, &mut buffers);
            take(unknowns, &solved);
            buffers.recycle(solved);
        }
        is_lacked.iter().filter(|&&is_lacked| is_lacked).count() * PACKET_BYTES
    };
    decode_all(&|unknowns, solved| {
        assert!(unknowns.iter().map(|&packet| &packets[packet as usize]).eq(solved));
    });

    let encoding =
        speed(|| plan.iter().map(|g| black_box(encode(g, &packets)).len() * PACKET_BYTES).sum());
    let decoding = speed(|| decode_all(&|_, solved| _ = black_box(solved)));
    let mut target = vec![0; PACKET_BYTES];
    let kernel = speed(|| {
        (2..=255).for_each(|weight| mul_add(black_box(&mut target), weight, &packets[0]));
        254 * PACKET_BYTES
    });
    let scalar = speed(|| {
        let weight = black_box(83);
        black_box(&mut target).iter_mut().zip(&packets[0]).for_each(|(t, &s)| *t ^= mul(weight, s));
        PACKET_BYTES
    });
    println!("encode, coded bytes out        {encoding:6.2} GB/s");
    println!("decode, recovered bytes out    {decoding:6.2} GB/s");
    println!("multiply-add, {:<17}{kernel:6.2} GB/s", kernel_name());
    println!("multiply-add, scalar           {scalar:6.2} GB/s");
}
