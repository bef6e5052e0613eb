//! Generations decode, keep their limits, and stay near the whole optimum.

use std::collections::BTreeMap;

use potluck_codec::Span;
use potluck_planner::generations::{
    Cluster, Generation, Interface, PacketClass, least_cost, plan, plan_whole, plan_with_interfaces,
};
use rand::rngs::Xoshiro256PlusPlus as Rng;
use rand::{RngExt, SeedableRng};

/// Each host holds each chunk with its own probability.
fn random_cluster(shares: &[f64], chunks: usize, packets: u32, seed: u64) -> Cluster {
    let mut rng = Rng::seed_from_u64(seed);
    let mut classes = BTreeMap::new();
    for _ in 0..chunks {
        let mut holders: Vec<usize> =
            (0..shares.len()).filter(|&h| rng.random_bool(shares[h])).collect();
        if holders.is_empty() {
            holders.push(rng.random_range(0..shares.len()));
        }
        *classes.entry(holders).or_default() += rng.random_range(1..2 * packets);
    }
    let classes = classes.into_iter().map(|(holders, packets)| PacketClass { holders, packets });
    Cluster { costs: vec![1.0; shares.len()], links: None, classes: classes.collect() }
}

/// Plays the plan with each host given only the rows that list it, and counts what each sends.
fn replay(cluster: &Cluster, generations: &[Generation]) -> Vec<usize> {
    let hosts = cluster.costs.len();
    let holders: Vec<&[usize]> =
        cluster.classes.iter().flat_map(|c| vec![&c.holders[..]; c.packets as usize]).collect();
    let mut planned: Vec<u32> = generations.iter().flat_map(|g| g.packets.clone()).collect();
    planned.sort_unstable();
    let wanted = (0..holders.len() as u32).filter(|&p| holders[p as usize].len() < hosts);
    assert_eq!(planned, wanted.collect::<Vec<u32>>());

    let mut sent = vec![0; hosts];
    for Generation { packets, rows } in generations {
        assert!(packets.len() <= 2048 && rows.is_sorted_by_key(|row| row.round));
        for row in rows {
            sent[row.sender] += 1;
            assert!(!row.receivers.is_empty());
            assert!(row.terms.iter().all(|term| packets.binary_search(&term.0).is_ok()));
            if let Some(links) = &cluster.links {
                let linked =
                    |&r| links.contains(&(row.sender, r)) || links.contains(&(r, row.sender));
                assert!(row.receivers.iter().all(linked));
            }
        }
        for host in 0..hosts {
            let lacks = |packet: &u32| !holders[*packet as usize].contains(&host);
            let unknowns: Vec<u32> = packets.iter().copied().filter(lacks).collect();
            assert!(unknowns.len() <= 256);
            let project = |terms: &[(u32, u8)]| {
                let mut vector = vec![0; unknowns.len()];
                for (packet, value) in terms {
                    unknowns.binary_search(packet).into_iter().for_each(|at| vector[at] = *value);
                }
                vector
            };
            let mut known = Span::new(unknowns.len());
            for round in rows.chunk_by(|a, b| a.round == b.round) {
                for row in round.iter().filter(|row| row.sender == host) {
                    assert!(known.contains(&project(&row.terms)), "{host} cannot form a row");
                }
                for row in round.iter().filter(|row| row.receivers.contains(&host)) {
                    assert!(known.insert(&project(&row.terms)), "{host} does not need a row");
                }
            }
            assert_eq!(known.rank(), unknowns.len());
        }
    }
    sent
}

#[test]
fn random_clusters_decode_and_take_each_class_in_order() {
    for seed in 0..30 {
        let mut rng = Rng::seed_from_u64(seed);
        let shares: Vec<f64> = (0..rng.random_range(1..10)).map(|_| rng.random()).collect();
        let mut cluster = random_cluster(&shares, rng.random_range(0..80), 3, seed);
        if seed % 2 == 0 {
            cluster.costs.fill_with(|| f64::from(rng.random_range(0..4)));
        }
        replay(&cluster, &[plan_whole(&cluster, seed).unwrap()]);
        if seed % 3 == 0 {
            let tree = (1..shares.len()).map(|host| (rng.random_range(0..host), host));
            cluster.links = Some(tree.chain([(0, shares.len() - 1)]).collect());
        }
        let generations = plan(&cluster, seed).unwrap();
        replay(&cluster, &generations);
        assert_eq!(generations, plan(&cluster, seed).unwrap());
        let mut first = 0;
        for class in &cluster.classes {
            let range = first..first + class.packets;
            assert!(
                generations
                    .iter()
                    .flat_map(|g| &g.packets)
                    .filter(|p| range.contains(p))
                    .is_sorted()
            );
            first = range.end;
        }
    }
}

#[test]
fn generations_total_within_two_percent_of_the_whole_optimum() {
    for (hosts, share) in
        [(3, 0.5), (4, 0.9), (8, 0.9), (8, 0.5), (16, 0.7), (32, 0.9), (64, 0.95), (64, 0.5)]
    {
        let chunks = (150.0 / (1.0 - share)) as usize;
        let cluster = random_cluster(&vec![share; hosts], chunks, 4, 7);
        let total: usize = plan(&cluster, 0).unwrap().iter().map(|g| g.rows.len()).sum();
        let ratio = total as f64 / least_cost(&cluster).unwrap();
        assert!((1.0..=1.02).contains(&ratio), "{hosts} hosts at {share}: {ratio}");
    }
}

fn grid(side: usize) -> Vec<(usize, usize)> {
    let across =
        (0..side * side).filter(|host| host % side + 1 < side).map(|host| (host, host + 1));
    across.chain((side..side * side).map(|host| (host - side, host))).collect()
}

#[test]
fn meshes_decode_near_the_cut_set_bound() {
    let line = (1..6).map(|host| (host - 1, host)).collect();
    let ring = (0..8).map(|host| (host, (host + 1) % 8)).collect();
    for (hosts, links) in [(9, grid(3)), (6, line), (8, ring)] {
        for share in [0.0, 0.7, 0.9] {
            let mut cluster =
                random_cluster(&vec![share; hosts], 40 + (share * 300.0) as usize, 4, 3);
            cluster.links = Some(links.clone());
            let generations = plan(&cluster, 0).unwrap();
            let total: usize = replay(&cluster, &generations).iter().sum();
            let ratio = total as f64 / least_cost(&cluster).unwrap();
            assert!((0.999..1.05).contains(&ratio), "{hosts} hosts at {share}: {ratio}");
        }
    }
}

#[test]
fn the_middle_of_a_line_recodes() {
    let class = |holder| PacketClass { holders: vec![holder], packets: 1 };
    let links = Some(vec![(0, 1), (2, 1)]);
    let cluster = Cluster { costs: vec![1.0; 3], links, classes: vec![class(0), class(2)] };
    assert_eq!(replay(&cluster, &plan(&cluster, 0).unwrap()), [1, 1, 1]);
}

#[test]
fn one_full_host_sends_plain_packets() {
    let classes = vec![PacketClass { holders: vec![2], packets: 100 }];
    let cluster = Cluster { costs: vec![1.0; 5], links: None, classes };
    let generations = plan(&cluster, 0).unwrap();
    assert_eq!(replay(&cluster, &generations), [0, 0, 100, 0, 0]);
    for row in generations.iter().flat_map(|generation| &generation.rows) {
        assert!(matches!(row.terms[..], [(_, 1)]));
    }
}

#[test]
fn equally_cheap_hosts_share_the_sending_and_a_dear_one_rests() {
    let classes = vec![PacketClass { holders: vec![0, 1, 2, 3], packets: 300 }];
    let cluster = Cluster { costs: vec![1.0, 1.0, 5.0, 1.0, 1.0], links: None, classes };
    assert_eq!(replay(&cluster, &plan(&cluster, 0).unwrap()), [100, 100, 0, 100, 0]);
}

#[test]
fn bad_clusters_are_refused() {
    let refusal = |costs: &[f64], holders: &[usize]| {
        let classes = vec![PacketClass { holders: holders.to_vec(), packets: 1 }];
        plan(&Cluster { costs: costs.to_vec(), links: None, classes }, 0).unwrap_err().to_string()
    };
    assert!(refusal(&[1.0], &[]).contains("nobody holds"));
    assert!(refusal(&[1.0], &[1]).contains("no host 1"));
    assert!(refusal(&[-1.0], &[0]).contains("negative"));
    assert!(refusal(&[f64::NAN], &[0]).contains("costs[0]"));
}

#[test]
fn each_row_stays_on_one_interface_of_the_host_that_joins_two_segments() {
    let mut cluster = random_cluster(&[0.7; 7], 200, 2, 1);
    let segment =
        |first: usize| (first..first + 4).flat_map(move |a| (first..a).map(move |b| (a, b)));
    cluster.links = Some(segment(0).chain(segment(3)).collect());
    let generations =
        plan_with_interfaces(&cluster, &[Interface::new(3, vec![4, 5, 6])], 1).unwrap();
    assert!(replay(&cluster, &generations)[3] > 0);
    for row in
        generations.iter().flat_map(|generation| &generation.rows).filter(|row| row.sender == 3)
    {
        assert!(row.receivers.iter().all(|&host| (host < 3) == (row.receivers[0] < 3)), "{row:?}");
    }
}
