//! Plans rounds on each kind of network, and plays them through real exchanges.

use std::collections::BTreeMap;

use rand::rngs::StdRng;
use rand::{Rng, RngExt, SeedableRng};

use super::*;
use crate::exchange::{ChunkSource, Exchange, Job, Lane, Output, ValidatedAssignment};
use crate::folder::FolderRequest;
use crate::wire::{ChunkKey, Transport};

#[derive(Clone, Default)]
struct Disk(BTreeMap<ChunkKey, Vec<u8>>);

impl ChunkSource for Disk {
    fn read(&mut self, key: &ChunkKey, offset: u32, buffer: &mut [u8]) -> Result<(), String> {
        buffer.copy_from_slice(&self.0[key][offset as usize..][..buffer.len()]);
        Ok(())
    }
}

struct Case {
    snapshot: Snapshot,
    whole: Disk,
}

/// What a round put on the wire.
#[derive(Default)]
struct Traffic {
    group: u64,
    direct: BTreeMap<(usize, usize), u64>,
    lacked: u64,
}

impl Case {
    /// A routed cluster in which `hears` says whose group datagrams arrive.
    fn new(hosts: usize, have: f64, seed: u64, hears: impl Fn(usize, usize) -> bool) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        let (mut whole, mut held) = (Disk::default(), vec![Vec::new(); hosts]);
        for index in 0..200 {
            let mut bytes = vec![0; rng.random_range(1..20_000)];
            rng.fill_bytes(&mut bytes);
            whole.0.insert([index as u8; 16], bytes);
            let first = rng.random_range(0..hosts);
            (0..hosts)
                .filter(|&h| h == first || rng.random_bool(have))
                .for_each(|h| held[h].push(index));
        }
        let participant = |(host, held): (usize, Vec<usize>)| Participant {
            id: HostId(host as u64),
            member: Member {
                cost: 1.0,
                parent: (host > 0).then_some(0),
                hears: (0..hosts)
                    .filter(|&h| h != host && hears(host, h))
                    .map(|h| h as u32)
                    .collect(),
                ..Member::default()
            },
            holdings: Holdings {
                wanted: bitmap::of((0..200).filter(|index| !held.contains(index))),
                held: bitmap::of(held),
            },
            port: Port::default(),
        };
        let chunks = whole.0.iter().map(|(&key, b)| Chunk { key, len: b.len() as u32 }).collect();
        let hosts = held.into_iter().enumerate().map(participant).collect();
        Self {
            snapshot: Snapshot {
                round: seed,
                chunks,
                is_partial: false,
                hosts,
                has_every_member: true,
                max_bytes: u64::MAX,
            },
            whole,
        }
    }

    /// Requires that each host gets exactly the chunks that it wants.
    fn play(&self) -> Traffic {
        let (round, chunks) = (self.snapshot.round, &self.snapshot.chunks);
        let part = |bits: &[u8]| {
            let keys = bitmap::items(bits).map(|index| chunks[index].key);
            Disk(keys.map(|key| (key, self.whole.0[&key].clone())).collect())
        };
        let (mut hosts, schedule) = (Vec::new(), self.snapshot.plan());
        for (host, (_, assignment)) in self.snapshot.hosts.iter().zip(schedule.assignments) {
            let (_, outline) =
                schedule.outlines.iter().find(|(to, _)| to.contains(&host.id)).unwrap();
            let assignment = ValidatedAssignment::new(
                host.id,
                round,
                chunks.clone(),
                host.holdings.clone(),
                outline,
                assignment,
            )
            .unwrap();
            let (mut exchange, mut disk) = (Exchange::default(), part(&host.holdings.held));
            exchange.handle_job(Job::Expect { round }, &mut disk);
            exchange.handle_job(Job::Start(Box::new(assignment)), &mut disk);
            hosts.push((exchange, disk));
        }
        let mut traffic = Traffic::default();
        while let Some((from, lane, outgoing)) =
            hosts.iter_mut().enumerate().find_map(|(from, (e, disk))| {
                e.lanes().into_iter().find_map(|lane| Some((from, lane, e.next_row(lane, disk)?)))
            })
        {
            *match lane {
                Lane::Group => &mut traffic.group,
                Lane::Direct(to) => traffic.direct.entry((from, to.0 as usize)).or_default(),
            } += outgoing.row.len() as u64;
            for to in outgoing.to {
                let (exchange, disk) = &mut hosts[to.0 as usize];
                exchange.handle_row(outgoing.row.clone(), disk).unwrap();
            }
        }
        for ((exchange, _), host) in hosts.iter_mut().zip(&self.snapshot.hosts) {
            let mut got = BTreeMap::new();
            while let Some(output) = exchange.poll_output() {
                match output {
                    Output::Folder(FolderRequest::Store { key, bytes, .. }) => {
                        traffic.lacked += bytes.len() as u64;
                        assert!(got.insert(key, bytes).is_none());
                    }
                    Output::Folder(_) => {}
                    Output::Failed { .. } => panic!("host {} failed", host.id),
                }
            }
            assert!(got == part(&host.holdings.wanted).0, "host {} is wrong", host.id);
            assert!(exchange.lanes().is_empty());
        }
        traffic
    }
}

impl Traffic {
    fn direct_where(&self, chosen: impl Fn(usize, usize) -> bool) -> u64 {
        self.direct.iter().filter(|((from, to), _)| chosen(*from, *to)).map(|(_, b)| b).sum()
    }
}

#[test]
fn one_segment_sends_about_a_share_of_what_hosts_lack() {
    for seed in 0..4 {
        let traffic = Case::new(6, 0.7, seed, |_, _| true).play();
        assert!(traffic.direct.is_empty());
        assert!(traffic.group < traffic.lacked / 5 * 13 / 10, "{seed}");
    }
}

#[test]
fn without_a_group_plain_chunks_go_once_to_each_host() {
    let traffic = Case::new(5, 0.5, 1, |_, _| false).play();
    assert_eq!(traffic.group, 0);
    assert!(traffic.direct_where(|_, _| true) < traffic.lacked * 101 / 100);
}

#[test]
fn forced_quic_sends_each_host_only_the_coded_rows_that_it_needs() {
    let mut case = Case::new(5, 0.7, 2, |_, _| false);
    case.snapshot.hosts.iter_mut().for_each(|host| host.member.set_transport(Transport::Quic));
    let traffic = case.play();
    let schedule = case.snapshot.plan();
    assert!(schedule.planned_bytes < traffic.lacked / 2);
    assert!(schedule.planned_bytes + schedule.copied_bytes >= traffic.lacked);
    assert!(traffic.direct_where(|_, _| true) < traffic.lacked * 115 / 100);
}

#[test]
fn a_chunk_that_an_island_lacks_crosses_into_it_once() {
    let case = Case::new(8, 0.15, 3, |a, b| a / 4 == b / 4);
    let lacked_by = |island: &[Participant]| -> u64 {
        let is_lacked = |index| island.iter().all(|h| !bitmap::contains(&h.holdings.held, index));
        let chunks = case.snapshot.chunks.iter().enumerate();
        chunks.filter(|(index, _)| is_lacked(*index)).map(|(_, c)| u64::from(c.len)).sum()
    };
    let lacked: u64 = case.snapshot.hosts.chunks(4).map(lacked_by).sum();
    let traffic = case.play();
    assert_eq!(traffic.direct_where(|a, b| a / 4 == b / 4), 0);
    assert!((lacked..lacked * 103 / 100).contains(&traffic.direct_where(|_, _| true)));
}

#[test]
fn a_host_out_of_the_groups_reach_is_served_over_quic() {
    let traffic = Case::new(5, 0.8, 4, |a, b| a != 4 && b != 4).play();
    assert!(traffic.group > 0 && traffic.direct_where(|_, to| to == 4) > 0);
}

#[test]
fn a_costly_host_sends_only_what_nobody_else_can() {
    let sent_by_first = |cost| {
        let mut case = Case::new(4, 0.8, 5, |_, _| true);
        case.snapshot.hosts[0].member.cost = cost;
        case.play();
        case.snapshot.plan().assignments[0].1.sends.len()
    };
    assert!(sent_by_first(100.0) * 4 < sent_by_first(1.0));
}

#[test]
fn a_host_that_wants_nothing_still_gives_what_only_it_holds() {
    let mut case = Case::new(4, 0.3, 6, |_, _| true);
    case.snapshot.hosts[2].holdings.wanted.clear();
    assert!(case.play().group > 0);
}

#[test]
fn chunks_that_nobody_holds_are_named_and_left_out() {
    let mut case = Case::new(3, 0.5, 7, |_, _| true);
    for Holdings { held, wanted } in case.snapshot.hosts.iter_mut().map(|h| &mut h.holdings) {
        *held = bitmap::of(bitmap::items(held).filter(|&index| index != 9));
        *wanted = bitmap::of(bitmap::items(wanted).chain([9]));
    }
    let schedule = case.snapshot.plan();
    assert_eq!(bitmap::items(&schedule.outlines[0].1.unheld).collect::<Vec<_>>(), [9]);
    assert!(schedule.chunks.iter().all(|(chunk, _)| chunk.key != [9; 16]));
}

#[test]
fn chunks_that_nobody_holds_do_not_fill_a_small_round() {
    let mut case = Case::new(3, 0.5, 7, |_, _| true);
    for Holdings { held, wanted } in case.snapshot.hosts.iter_mut().map(|h| &mut h.holdings) {
        *held = bitmap::of(bitmap::items(held).filter(|&index| index >= 5));
        *wanted = bitmap::of(bitmap::items(wanted).chain(0..5));
    }
    case.snapshot.max_bytes = 1;
    let schedule = case.snapshot.plan();
    let outline = &schedule.outlines[0].1;
    assert_eq!(
        (schedule.chunks.len(), bitmap::items(&outline.unheld).count(), outline.deferred),
        (1, 5, true)
    );
}

#[test]
fn receivers_pass_one_hosts_chunks_on_with_or_without_islands() {
    for size in [1, 3] {
        let mut case = Case::new(9, 1.0, 8, |a, b| a / size == b / size);
        for Holdings { held, wanted } in
            case.snapshot.hosts[1..].iter_mut().map(|h| &mut h.holdings)
        {
            std::mem::swap(held, wanted);
        }
        let traffic = case.play();
        let (copy, islands) = (traffic.lacked / 8, 9 / size as u64);
        assert!(traffic.direct_where(|_, _| true) < copy * (islands - 1) * 102 / 100);
        for host in 0..9 {
            assert!(
                traffic.direct_where(|from, _| from == host) < copy * 110 / 100,
                "{size} {host}"
            );
        }
    }
}

#[test]
fn chunks_cross_to_distant_hosts_once() {
    let mut case = Case::new(8, 1.0, 9, |_, _| false);
    for Holdings { held, wanted } in case.snapshot.hosts[1..].iter_mut().map(|h| &mut h.holdings) {
        std::mem::swap(held, wanted);
    }
    case.snapshot.set_round_trips(|host| Some(Duration::from_millis(host.0 % 2 * 50 + host.0)));
    let traffic = case.play();
    assert!(traffic.direct_where(|a, b| a % 2 != b % 2) < traffic.lacked / 7 * 102 / 100);
}

#[test]
fn the_only_receiver_of_an_island_is_served_from_within_it() {
    let mut case = Case::new(4, 1.0, 10, |a, b| a / 2 == b / 2);
    let Holdings { held, wanted } = &mut case.snapshot.hosts[3].holdings;
    std::mem::swap(held, wanted);
    case.snapshot.hosts[2].member.cost = 2.0;
    let traffic = case.play();
    assert_eq!((traffic.group, Vec::from_iter(traffic.direct.into_keys())), (0, vec![(2, 3)]));
}
