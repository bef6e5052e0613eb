//! Every row arrives once and whole, or comes back; and what that costs.

use std::time::Instant;

use bytes::Bytes;
use potluck_protocol::HostId;
use potluck_protocol::group::{Command, Config, Event, Group, MAX_MESSAGE_BYTES};
use rand::RngExt;

use crate::host::row;
use crate::network::{KEY, Network, ids};

#[test]
fn eight_senders_fill_the_medium_with_little_besides_rows() {
    let mut network = Network::new(8, 100.0, 1);
    network.meet();
    let outcome = network.transfer(0..8, 10.0);
    assert!(outcome.overhead < 1.07 && outcome.efficiency > 0.8, "{outcome:?}");
    assert_eq!(network.abandoned(), []);
    assert_eq!(network.total(|stats| stats.sent_bytes), network.wire_bytes as u64);
    assert_eq!(network.total(|stats| stats.rejected), 0);
}

#[test]
fn one_repair_serves_many_losses_and_random_loss_does_not_slow_the_senders() {
    // Sending lost datagrams again would cost 1.39 and 2.8 times the rows.
    for (loss, most) in [(0.05, 1.19), (0.3, 1.72)] {
        let mut network = Network::new(8, 100.0, 2);
        network.loss = loss;
        network.meet();
        let outcome = network.transfer(0..8, 6.0);
        assert!(outcome.overhead < most, "{outcome:?}");
        assert!(outcome.efficiency * outcome.overhead > 0.7, "{outcome:?}");
        assert_eq!(network.abandoned(), []);
    }
}

#[test]
fn a_lone_row_is_repaired_quickly() {
    for seed in 0..20 {
        let mut network = Network::new(4, 100.0, seed);
        network.meet();
        network.loss = 0.3;
        let outcome = network.transfer(0..1, 0.01);
        assert!(outcome.seconds < 0.2 && network.abandoned().is_empty(), "{seed}: {outcome:?}");
    }
}

#[test]
fn reordering_costs_little() {
    let mut network = Network::new(4, 100.0, 3);
    (network.jitter, network.loss) = (0.002, 0.01);
    network.meet();
    let outcome = network.transfer(0..4, 5.0);
    assert!(outcome.overhead < 1.18 && outcome.efficiency > 0.6, "{outcome:?}");
    assert_eq!(network.abandoned(), []);
}

#[test]
fn neighbours_that_do_not_hear_each_other_share_the_medium() {
    let mut network = Network::new(9, 100.0, 4);
    network.hears = |a, b| (a / 3).abs_diff(b / 3) + (a % 3).abs_diff(b % 3) == 1;
    network.loss = 0.02;
    network.meet();
    let outcome = network.transfer(0..9, 10.0);
    assert!(outcome.overhead < 1.13 && outcome.efficiency > 0.7, "{outcome:?}");
    assert_eq!(network.abandoned(), []);
}

#[test]
fn reports_stay_a_small_part_of_a_large_group() {
    let mut network = Network::new(32, 100.0, 5);
    network.meet();
    let outcome = network.transfer(0..32, 4.0);
    assert!(outcome.overhead < 1.11 && outcome.efficiency > 0.6, "{outcome:?}");
    assert_eq!(network.abandoned(), []);
}

#[test]
fn hosts_that_stall_are_waited_for() {
    let mut network = Network::configured(5, 50.0, 6, |_, config| config.receive_buffer = 1 << 20);
    network.meet();
    let changes: Vec<usize> = network.hosts.iter().map(|host| host.reach_changes).collect();
    network.begin(0..5, 8.0);
    for _ in 0..10 {
        let (host, stall) = (network.rng.random_range(0..5), network.rng.random_range(0.1..0.8));
        network.hosts[host].asleep_until = network.now + stall;
        network.run_for(0.4);
    }
    network.finish();
    assert!(network.hosts.iter().map(|host| host.reach_changes).eq(changes));
    assert!(network.hosts.iter().all(|host| host.socket_drops == 0));
}

#[test]
fn a_host_that_has_long_only_received_can_send() {
    let mut network = Network::new(3, 10.0, 7);
    network.meet();
    network.transfer(0..2, 3.0);
    network.run_for(600.0);
    assert!(network.transfer(2..3, 0.1).seconds < 0.3);
    assert_eq!(network.abandoned(), []);
}

#[test]
fn an_abandoned_round_leaves_nothing_behind() {
    let mut network = Network::new(3, 100.0, 8);
    network.meet();
    network.hosts[0].receivers = ids(1..3);
    network.hosts[0].to_send = 1000..2000;
    network.hosts[0].deadline = 0.0;
    network.run_for(0.1);
    network.loss = 1.0;
    network.run_for(0.5);
    network.hosts[0].to_send = 0..0;
    network.hosts[0].command(network.now, Command::Abandon);
    network.loss = 0.0;
    let before = network.wire_bytes;
    network.run_for(1.0);
    assert!(network.wire_bytes - before < 2000);
    assert_eq!(network.hosts[0].queued_bytes, 0);
    assert!(network.transfer(0..1, 0.5).seconds < 0.5);
    assert_eq!(network.abandoned(), []);
}

#[test]
fn hosts_that_a_row_is_not_for_are_not_waited_for() {
    let mut network = Network::new(3, 100.0, 9);
    network.meet();
    network.hosts[2].asleep_until = f64::MAX;
    network.begin(0..1, 6.0);
    network.hosts[0].receivers = ids([1]);
    assert!(network.finish() < 0.7);
    assert_eq!(network.abandoned(), []);
}

#[test]
fn what_cannot_be_sent_comes_back_at_once() {
    let mut network = Network::new(2, 100.0, 10);
    network.meet();
    let now = network.hosts[0].clock(network.now);
    let group = &mut network.hosts[0].group;
    let too_long = Bytes::from(vec![0; MAX_MESSAGE_BYTES + 1]);
    for (to, message) in [(ids([1]), too_long), (ids([0, 7]), row(0))] {
        group.handle_command(now, Command::Send { to: to.clone(), message: message.clone() });
        let drained = Event::Drained { bytes: message.len() };
        let events: Vec<Event> = std::iter::from_fn(|| group.poll_event()).collect();
        assert!(events == [Event::Undelivered { to, message }, drained]);
    }
}

#[test]
fn damaged_and_replayed_datagrams_deliver_nothing() {
    let mut network = Network::new(2, 100.0, 11);
    network.recording = Some(Vec::new());
    network.meet();
    network.transfer(0..1, 0.3);
    network.run_for(0.1);
    let (recording, now) = (network.recording.take().unwrap(), network.hosts[1].clock(network.now));
    let (group, rng) = (&mut network.hosts[1].group, &mut network.rng);
    let accepted = group.stats().received_bytes;
    for original in recording.iter().cycle().take(5000) {
        let mut datagram = original.clone();
        match rng.random_range(0..4) {
            0 => datagram.truncate(rng.random_range(0..original.len())),
            1 => datagram[rng.random_range(0..original.len().min(40))] = rng.random(),
            2 => rng.fill(&mut datagram[2..]),
            _ => {}
        }
        group.handle_datagram(now, &mut datagram, now);
    }
    let stats = group.stats();
    assert_eq!((group.poll_event(), stats.received_bytes), (None, accepted));
    assert!(stats.rejected > 1000 && stats.other_version > 0, "{stats:?}");
    network.transfer(0..2, 0.3);
    assert_eq!(network.abandoned(), []);

    // Played to a later run of the same host, or to another cluster, they do no more.
    for (key, hosts_heard) in [(KEY, 1), ([4; 32], 0)] {
        let now = Instant::now();
        let mut group = Group::new(Config::new(HostId(1), key, [0; 16]), now);
        recording
            .iter()
            .for_each(|datagram| group.handle_datagram(now, &mut datagram.clone(), now));
        let events: Vec<Event> = std::iter::from_fn(|| group.poll_event()).collect();
        assert!(events.iter().all(|event| matches!(event, Event::Heard { .. })));
        assert_eq!(events.len(), hosts_heard);
    }
}
