//! Finding the rate, and sharing it.

use crate::competitor::{Competitor, Control};
use crate::host::ROW_BYTES;
use crate::link::Link;
use crate::network::{Network, ids};

#[test]
fn the_rate_is_found_from_one_megabit_to_gigabits() {
    for (mbit, megabytes, least) in [(1.0, 1.0, 0.7), (10.0, 3.0, 0.8), (100.0, 10.0, 0.85)] {
        let mut network = Network::new(3, mbit, 1);
        network.meet();
        let outcome = network.transfer(0..2, megabytes);
        assert!(outcome.efficiency > least, "{mbit} Mbit/s: {outcome:?}");
        let stats = network.hosts[0].group.stats();
        let measured = stats.rate as f64 / network.medium.rate;
        assert!(stats.congested && (0.75..1.25).contains(&measured), "{mbit} Mbit/s: {stats:?}");
    }
    let mut network = Network::new(2, 3000.0, 1);
    network.meet();
    network.begin(0..1, 100.0);
    network.run_until(0.35, |network| network.hosts[0].group.stats().rate > 300_000_000);
}

#[test]
fn the_rate_follows_the_medium_down_and_up() {
    let mut network = Network::new(2, 100.0, 2);
    network.meet();
    network.begin(0..1, 100.0);
    for mbit in [100.0, 10.0, 50.0] {
        network.medium.rate = Link::mbit(mbit).rate;
        network.run_for(if mbit == 100.0 { 0.3 } else { 1.5 });
        let (before, dropped) = (network.wire_bytes, network.medium.dropped);
        network.run_for(0.5);
        let used = (network.wire_bytes - before) as f64 / 0.5 / network.medium.rate;
        assert!(used > 0.7, "{used} of {mbit} Mbit/s");
        assert!(network.medium.dropped - dropped < 40, "overflow at {mbit} Mbit/s");
    }
}

#[test]
fn a_late_sender_gets_an_equal_share() {
    let mut network = Network::new(3, 50.0, 3);
    network.meet();
    network.begin(0..1, 100.0);
    network.run_for(0.5);
    network.begin(1..2, 100.0);
    network.run_for(0.5);
    let sent = |n: &Network| [0, 1].map(|host| n.hosts[host].group.stats().sent_bytes as f64);
    let before = sent(&network);
    network.run_for(0.5);
    let after = sent(&network);
    let ratio = (after[0] - before[0]) / (after[1] - before[1]);
    assert!((0.75..1.33).contains(&ratio), "{ratio}");
}

/// The group and another flow, which begins `head_start` seconds before it. Both have run for 2 s.
fn contest(control: Control, senders: usize, head_start: f64) -> Network {
    let mut network = Network::new(senders.max(3), 50.0, 4);
    network.meet();
    network.competitor = Some(Competitor::new(control, network.now - head_start.min(0.0)));
    network.run_for(head_start.max(0.0));
    network.begin(0..senders, 100.0);
    network.run_for(2.0);
    network
}

#[test]
fn another_flow_gets_about_half_whichever_came_first() {
    for control in Control::BOTH {
        for (senders, head_start) in [(1, -0.5), (3, -0.5), (1, 2.0), (3, 2.0), (8, 0.2)] {
            let mut network = contest(control.clone(), senders, head_start);
            let carried =
                |n: &Network| [n.wire_bytes, n.competitor.as_ref().unwrap().delivered_bytes];
            let before = carried(&network);
            network.run_for(2.0);
            let [ours, theirs] = [0, 1]
                .map(|i| (carried(&network)[i] - before[i]) as f64 / 2.0 / network.medium.rate);
            let case = format!("{control:?}, {senders} senders, {head_start} s");
            assert!(ours > 0.25 && theirs > 0.45, "{case}: {ours} to {theirs}");
            assert_eq!(network.abandoned(), [], "{case}");
        }
    }
}

#[test]
fn every_sender_finds_the_capacity_behind_a_queue_that_was_there_first() {
    for control in Control::BOTH {
        for senders in [1, 4] {
            let network = contest(control.clone(), senders, 1.0);
            for host in &network.hosts[..senders] {
                let found = host.group.stats().capacity as f64 / network.medium.rate;
                assert!((0.6..1.1).contains(&found), "{control:?}, {senders} senders: {found}");
            }
        }
    }
}

#[test]
fn a_buffer_too_shallow_to_cause_delay_is_not_flooded() {
    let mut network = Network::new(3, 100.0, 5);
    network.medium.buffer = 0.002;
    network.meet();
    network.begin(0..3, 100.0);
    // Only loss can end the search here, so the start is left out.
    network.run_for(0.3);
    let (bytes, dropped) = (network.wire_bytes, network.medium.dropped);
    network.run_for(1.0);
    let used = (network.wire_bytes - bytes) as f64 / network.medium.rate;
    let dropped = ((network.medium.dropped - dropped) * 1514) as f64 / network.medium.rate;
    assert!(used > 0.7 && dropped < 0.1, "{used} used, {dropped} dropped");
}

#[test]
fn small_receive_buffers_do_not_overflow() {
    let mut network =
        Network::configured(4, 1000.0, 6, |_, config| config.receive_buffer = 208 << 10);
    network.hosts.iter_mut().for_each(|host| host.read_rate = 20e6);
    network.meet();
    assert!(network.transfer(0..2, 8.0).seconds < 0.7);
    assert!(network.hosts.iter().all(|host| host.socket_drops == 0));
    assert_eq!(network.abandoned(), []);
}

#[test]
fn a_receiver_ten_times_slower_is_left_behind_and_tried_again() {
    let mut network = Network::new(5, 100.0, 7);
    network.hosts[4].downlink = Some(Link::mbit(10.0));
    network.meet();
    let outcome = network.transfer(0..2, 12.0);
    assert!(outcome.efficiency > 0.75, "{outcome:?}");
    assert_eq!((network.abandoned(), &network.hosts[0].reach), (ids([4]), &ids(1..4)));
    assert!(network.meet() < 5.5);
}

#[test]
fn a_receiver_that_reads_slowly_is_left_behind() {
    let mut network = Network::configured(4, 100.0, 8, |_, config| config.receive_buffer = 1 << 20);
    network.hosts[3].read_rate = 0.5e6;
    network.meet();
    assert!(network.transfer(0..1, 10.0).seconds < 3.5);
    assert_eq!(network.abandoned(), ids([3]));
}

#[test]
fn a_receiver_is_waited_for_if_it_is_half_as_fast_or_we_are_patient() {
    for (mbit, patient) in [(50.0, false), (10.0, true)] {
        let mut network = Network::configured(4, 100.0, 9, |_, config| config.patient = patient);
        network.hosts[3].downlink = Some(Link::mbit(mbit));
        network.meet();
        let outcome = network.transfer(0..2, 5.0);
        assert!(outcome.efficiency > 0.7 * mbit / 100.0 && outcome.overhead < 1.3, "{outcome:?}");
        assert_eq!(network.abandoned(), []);
    }
}

#[test]
fn the_cap_holds() {
    let mut network =
        Network::configured(2, 100.0, 10, |_, config| config.max_rate = Some(500_000));
    network.meet();
    network.begin(0..1, 4.0);
    let before = network.hosts[0].group.stats().sent_bytes;
    network.run_for(2.0);
    let sent = network.hosts[0].group.stats().sent_bytes - before;
    assert!(sent.abs_diff(1_000_000) < ROW_BYTES as u64 / 2, "{sent}");
}

#[test]
fn a_clock_that_ran_ahead_in_a_pause_is_not_taken_for_a_queue() {
    let mut network = Network::new(2, 100.0, 11);
    network.hosts[1].clock_speed = 1.0005;
    network.meet();
    network.transfer(0..1, 4.0);
    network.run_for(5000.0);
    let outcome = network.transfer(0..1, 6.0);
    assert!(outcome.efficiency > 0.75, "{outcome:?}");
}

#[test]
fn a_medium_that_slows_for_all_loses_no_receiver() {
    let mut network = Network::new(4, 100.0, 12);
    network.medium.buffer = 0.01;
    network.meet();
    network.begin(0..1, 6.0);
    network.run_for(0.35);
    network.medium.rate /= 10.0;
    assert!(network.finish() < 4.0);
    assert_eq!(network.abandoned(), []);
}
