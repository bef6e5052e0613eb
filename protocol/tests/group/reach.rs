//! Who is in reach: found quickly, kept cheaply, and lost when it should be.

use potluck_protocol::group::Command;

use crate::network::{Network, ids};

#[test]
fn hosts_meet_quickly_even_with_heavy_loss() {
    for (hosts, loss, most) in [(8, 0.0, 0.05), (8, 0.3, 0.15), (64, 0.05, 0.2), (64, 0.3, 0.4)] {
        let mut network = Network::new(hosts, 100.0, 1);
        network.loss = loss;
        let seconds = network.meet();
        assert!(seconds < most, "{hosts} hosts at {loss} loss took {seconds} s");
        let mut cards = network.hosts[0].cards.clone();
        cards.sort();
        let expected = ids(1..hosts).into_iter().map(|id| (id, vec![id.0 as u8; 6].into()));
        assert!(cards.into_iter().eq(expected));
    }
}

#[test]
fn reports_span_datagrams_when_hosts_are_many() {
    let mut network = Network::configured(40, 100.0, 2, |_, config| config.max_datagram = 512);
    assert!(network.meet() < 0.2);
    network.transfer(0..40, 0.1);
    assert_eq!(network.abandoned(), []);
}

#[test]
fn an_idle_group_is_nearly_silent_and_keeps_its_reach() {
    for (loss, most) in [(0.0, 250), (0.3, 1500)] {
        let mut network = Network::new(8, 100.0, 3);
        network.loss = loss;
        network.meet();
        network.run_for(10.0);
        let changes = |n: &Network| n.hosts.iter().map(|host| host.reach_changes).sum::<usize>();
        let (bytes_before, changes_before) = (network.wire_bytes, changes(&network));
        network.run_for(300.0);
        // All that the medium carries is what one host sends and receives.
        let rate = (network.wire_bytes - bytes_before) / 300;
        assert!(rate < most, "{rate} B/s at {loss} loss");
        assert_eq!(changes(&network), changes_before);
    }
}

#[test]
fn a_link_that_fails_one_way_is_lost_on_both_sides_and_found_again() {
    let mut network = Network::new(4, 100.0, 4);
    network.meet();
    network.hears = |from, to| (from, to) != (0, 1);
    assert!(network.meet() < 8.5);
    network.run_for(100.0);
    network.hears = |_, _| true;
    assert!(network.meet() < 4.5);
}

#[test]
fn hosts_that_never_met_find_each_other_when_a_partition_heals() {
    let mut network = Network::new(4, 100.0, 5);
    network.hears = |a, b| a % 2 == b % 2;
    network.meet();
    network.run_for(60.0);
    network.hears = |_, _| true;
    assert!(network.meet() < 16.5);
}

#[test]
fn when_the_group_stops_mid_run_every_row_is_handed_back() {
    let mut network = Network::new(4, 100.0, 6);
    network.meet();
    network.begin(0..4, 8.0);
    network.run_for(0.2);
    network.hears = |_, _| false;
    assert!(network.finish() < 4.0);
    assert_eq!(network.abandoned(), ids(0..4));
    assert!(network.hosts.iter().all(|host| host.reach.is_empty() && host.queued_bytes == 0));
}

#[test]
fn a_departed_member_is_not_waited_for() {
    let mut network = Network::new(3, 100.0, 7);
    network.meet();
    network.hosts[2].asleep_until = f64::MAX;
    network.begin(0..1, 6.0);
    network.run_for(0.1);
    network.hosts[0].command(network.now, Command::Members(ids(0..2)));
    assert!(network.finish() < 0.7);
    assert_eq!((network.abandoned(), &network.hosts[0].reach), (ids([2]), &ids([1])));
}

#[test]
fn a_member_that_leaves_the_roster_and_returns_is_in_reach_at_once() {
    let mut network = Network::new(3, 100.0, 7);
    network.meet();
    for members in [0..3, 0..2, 0..3] {
        network.run_for(0.5);
        network.hosts[0].command(network.now, Command::Members(ids(members)));
    }
    assert!(network.meet() < 0.1);
}

#[test]
fn a_host_with_a_small_mtu_can_send_but_is_not_sent_to() {
    let small = |host, config: &mut potluck_protocol::group::Config| {
        config.max_datagram = if host == 2 { 1252 } else { 1472 };
    };
    let mut network = Network::configured(3, 100.0, 8, small);
    network.run_for(0.1);
    let reach: Vec<_> = network.hosts.iter().map(|host| host.reach.clone()).collect();
    assert_eq!(reach, [ids([1]), ids([0]), ids([0, 1])]);
    network.transfer(0..3, 1.0);
    assert_eq!(network.abandoned(), ids([2]));
}

#[test]
fn a_path_that_drops_large_datagrams_is_out_of_reach() {
    let mut network = Network::new(3, 100.0, 9);
    network.hosts[2].path_limit = 1300;
    network.run_for(20.0);
    assert_eq!((&network.hosts[0].reach, &network.hosts[2].reach), (&ids([1]), &ids([])));
    assert_eq!(network.hosts[0].cards.len(), 2, "it is heard all the same");
}

#[test]
fn a_path_that_begins_to_drop_them_is_given_up_on() {
    let mut network = Network::configured(2, 100.0, 10, |_, config| config.patient = true);
    network.meet();
    network.hosts[1].path_limit = 1300;
    assert!(network.transfer(0..1, 2.0).seconds < 4.0);
    assert_eq!(network.abandoned(), ids([1]));
}

#[test]
fn in_a_mesh_a_sender_pauses_while_a_link_is_down() {
    for (megabytes, outage) in [(4.0, 0.5), (4.0, 4.0), (0.3, 3.0)] {
        let mut network = Network::new(4, 20.0, 1);
        let line = |a: usize, b: usize| a.abs_diff(b) == 1;
        network.hears = line;
        network.hosts.iter_mut().for_each(|host| host.command(0.0, Command::Members(ids(0..4))));
        network.meet();
        let before = network.wire_bytes;
        network.begin(1..2, megabytes);
        network.run_for(0.08);
        network.hears = |a, b| a.abs_diff(b) == 1 && a + b != 3;
        network.run_for(outage);
        network.hears = line;
        network.finish();
        assert_eq!(network.abandoned(), []);
        let extra = (network.wire_bytes - before) as f64 - 1.06e6 * megabytes;
        assert!(extra < 400e3, "{outage} s cost {extra} bytes");
    }
}
