//! Crashes, refusals, bad pads and members that lie.

use std::collections::BTreeSet;

use rand::SeedableRng;
use rand::rngs::StdRng;

use super::network::Network;
use super::{Shared, TRIANGLE, config, deal, id, keys, noise, random_holdings, start};
use crate::HostId;
use crate::key::wire::{Note, Piece};
use crate::key::{Agreement, Input, Kind, MAX_PADS, PadConfig};

fn pads(count: usize, len: usize) -> Vec<Vec<u8>> {
    let mut rng = StdRng::seed_from_u64(9);
    (0..count).map(|_| noise(&mut rng, len)).collect()
}

fn triangle() -> Vec<Shared> {
    deal(&pads(3, 100), &TRIANGLE)
}

/// Runs with the settings of host 1 changed.
fn run_with(disks: &[Shared], change: impl FnOnce(&mut PadConfig)) -> Network<Agreement<Shared>> {
    let (mut network, mut config) = (start(disks, &[], 1), config(disks, 1, &[], 1));
    change(&mut config);
    network.machines[1] = Some(Agreement::new(config, disks[1].clone()));
    network.announce_roster();
    network.run()
}

#[track_caller]
fn assert_nothing_spent(network: &Network<Agreement<Shared>>, disks: &[Shared], cause: &str) {
    let errors = network.errors();
    assert!(errors.len() == disks.len() && errors.iter().all(|e| e.contains(cause)), "{errors:?}");
    assert!(network.pieces.is_empty() && keys(disks).is_empty());
    assert!(disks.iter().all(|disk| disk.borrow().spent.is_empty()));
}

/// No host is special, so this covers whichever leads.
#[test]
fn killing_any_host_at_any_step_never_gives_two_keys_or_reuses_a_pad() {
    let mut endings = BTreeSet::new();
    for (victim, seed) in (0..3).flat_map(|victim| (0..3).map(move |seed| (victim, seed))) {
        for steps in 0.. {
            let disks = triangle();
            let mut first = start(&disks, &[], seed);
            if !(0..steps).all(|_| first.step()) {
                break;
            }
            first.kill(victim);
            let first = first.run();
            let spenders = disks.iter().filter(|disk| disk.borrow().spent.len() == 3).count();
            let writers = disks.iter().filter(|disk| disk.borrow().key.is_some()).count();
            assert!(first.pieces.is_empty() || spenders == 3, "sent before all had recorded");

            let retry = start(&disks, &[], seed + 100).run();
            assert_eq!(retry.pieces.is_empty(), spenders > 0);
            assert_eq!(retry.errors().len(), if spenders > 0 { 3 } else { 0 });
            assert!(keys(&disks).len() <= 1);
            endings.insert((spenders.min(1) + spenders / 3, writers.min(1) + writers / 3));
        }
    }
    // Of those that spent and those that wrote, 0 is none, 1 is some and 2 is all.
    assert_eq!(Vec::from_iter(endings), [(0, 0), (1, 0), (2, 0), (2, 1), (2, 2)]);
}

#[test]
fn a_host_that_dies_before_anything_is_spent_can_come_back() {
    let disks = triangle();
    let mut network = start(&disks, &[], 1);
    (0..12).for_each(|_| assert!(network.step()));
    network.kill(0);
    (0..50).for_each(|_| assert!(network.step()));
    network.machines[0] = Some(Agreement::new(config(&disks, 0, &[], 2), disks[0].clone()));
    network.announce_roster();
    assert_eq!(network.run().errors(), [""; 0]);
    assert_eq!(keys(&disks).len(), 1);
}

#[test]
fn a_pad_that_any_host_has_spent_is_left_out_and_recorded_by_all() {
    let pads = pads(3, 100);
    let disks = deal(&pads, &[&[0, 1][..], &[0, 1], &[2]]);
    disks[2].borrow_mut().spent.insert(id(0));
    assert_eq!(start(&disks, &[2], 1).run().errors(), [""; 0]);
    assert_eq!(keys(&disks), [&pads[1][32..]]);
    assert_eq!(disks[0].borrow().spent, [id(0), id(1)].into());
}

#[test]
fn one_differing_bit_in_any_copy_of_any_pad_means_no_key() {
    let holdings = random_holdings(&mut StdRng::seed_from_u64(3), 4, 8, 0.7);
    for (host, pad, offset) in (0..4).flat_map(|h| (0..16).map(move |p| (h, p / 2, p % 2 * 99))) {
        if holdings[host].contains(&pad) && holdings.iter().filter(|h| h.contains(&pad)).count() > 1
        {
            let disks = deal(&pads(8, 100), &holdings);
            disks[host].borrow_mut().pads.get_mut(&id(pad)).unwrap()[offset] ^= 1;
            let errors = start(&disks, &[], 1).run().errors();
            assert!(errors.len() == 4 && errors.iter().all(|e| e.contains("different pads")));
            assert!(keys(&disks).is_empty());
        }
    }
}

#[test]
fn refusals_reach_every_host_and_spend_nothing() {
    let disks = triangle();
    assert_nothing_spent(&run_with(&disks, |c| c.pad_bytes = 99), &disks, "unequal");
    assert_nothing_spent(&run_with(&disks, |c| c.pads.clear()), &disks, "capacity is zero");
    assert_nothing_spent(&start(&disks, &[7], 1).run(), &disks, "unknown host");
    let crowd = |config: &mut PadConfig| config.pads = (0..MAX_PADS).map(|p| id(p + 9)).collect();
    assert_nothing_spent(&run_with(&disks, crowd), &disks, "fewer and larger");
    assert_nothing_spent(&run_with(&disks, |c| c.hosts = 2), &disks, "--nodes");
    let accuse = |config: &mut PadConfig| config.compromised = vec!["h2".into()];
    assert_nothing_spent(&run_with(&disks, accuse), &disks, "different --compromised");
    let mut line = start(&disks, &[], 1);
    line.cuts.insert((0, 2));
    assert_nothing_spent(&line.run(), &disks, "many hops");
    disks[2].borrow_mut().is_full = true;
    assert_nothing_spent(&start(&disks, &[], 1).run(), &disks, "the disk is full");
    let tiny = deal(&pads(3, 32), &TRIANGLE);
    assert_nothing_spent(&start(&tiny, &[], 1).run(), &tiny, "larger pads");
}

#[test]
fn a_compromised_host_need_not_be_told() {
    let disks = triangle();
    let mut network = start(&disks, &[1], 1);
    network.machines[1] = Some(Agreement::new(config(&disks, 1, &[], 1), disks[1].clone()));
    network.announce_roster();
    assert_eq!(network.run().errors(), [""; 0]);
    assert_eq!(keys(&disks), [&pads(3, 100)[0][32..]]);
    assert!(disks[1].borrow().key.is_none());
}

#[test]
fn pads_of_many_stripes_cross_a_group_that_loses_datagrams() {
    let holdings = random_holdings(&mut StdRng::seed_from_u64(5), 4, 12, 0.6);
    let disks = deal(&pads(12, 150_001), &holdings);
    let mut network = start(&disks, &[], 1);
    network.use_lossy_group();
    let network = network.run();
    assert_eq!(network.errors(), [""; 0]);
    assert_eq!(keys(&disks).len(), 1);
    assert!(network.groups.iter().any(|group| group.stats().repair_bytes > 0));
}

#[test]
fn notes_from_an_earlier_run_or_in_another_hosts_name_are_not_believed() {
    let earlier = start(&triangle(), &[], 1).run().notes;
    let disks = triangle();
    let mut network = start(&disks, &[], 2);
    network.machines[2] = None;
    (0..20).for_each(|_| assert!(network.step()));
    // Host 1 repeats what host 2 once said, with the only answer that it knows.
    let to_one = network.notes.iter().find(|(from, to, _)| (*from, *to) == (0, 1)).unwrap();
    let answer = Kind::PadNote.open::<Note>(&to_one.2).unwrap().challenge;
    for (_, _, old) in earlier.iter().filter(|(from, to, _)| (*from, *to) == (2, 0)) {
        let forged = Note { answer: answer.clone(), ..Kind::PadNote.open(old).unwrap() };
        assert_eq!(HostId(forged.from), HostId(2));
        network.tell(0, Input::Message(old.clone()));
        network.tell(0, Input::Message(Kind::PadNote.wrap(&forged)));
    }
    let waiting = crate::key::Machine::progress(network.machines[0].as_ref().unwrap());
    assert!(waiting.activity.starts_with("Waiting for"), "{waiting:?}");
    assert!(network.run().pieces.is_empty() && disks[0].borrow().spent.is_empty());
}

#[test]
fn a_tampered_piece_means_no_key() {
    let disks = triangle();
    let mut network = start(&disks, &[], 1);
    while network.pieces.is_empty() {
        network.step();
    }
    let mut piece: Piece = Kind::Piece.open(&network.pieces[0]).unwrap();
    piece.payload = vec![0; piece.payload.len()].into();
    (0..3).for_each(|host| network.tell(host, Input::Message(Kind::Piece.wrap(&piece))));
    assert_eq!(network.run().errors().len(), 3);
    assert!(keys(&disks).is_empty());
}

#[test]
fn damaged_messages_never_panic_or_split_the_key() {
    for seed in 0..60 {
        let (disks, mut rng) = (triangle(), StdRng::seed_from_u64(seed));
        let mut network = start(&disks, &[], seed);
        while network.step() {
            let (_, to, note) = network.notes.last().cloned().unwrap();
            let (mut bytes, dice) = (note.to_vec(), noise(&mut rng, 3));
            bytes[usize::from(dice[0]) % note.len()] = dice[1];
            if dice[2] < 20 {
                network.tell(to, Input::Message(bytes.into()));
            }
        }
        assert!(keys(&disks).len() <= 1);
    }
}
