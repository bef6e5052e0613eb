//! Filling many hosts where there is no group.

use std::time::Duration;

use potluck_protocol::limits::MAX_HOSTS;

use crate::checks::{converge, ensure, require};
use crate::users::Users;
use crate::world::{Shape, World, millis, seconds};

const RATE: u64 = 2_500_000;
const BYTES: u64 = 15_000_000;

fn without_group(seed: u64, hosts: usize) -> World {
    let mut world = World::new(seed, Shape::Segment, hosts);
    world.rewire(|network, _| network.has_group = false);
    world.hosts.iter_mut().for_each(|host| host.rate = RATE);
    world.weather.reaction = millis(hosts as u64 / 25);
    world.start_all();
    converge(&mut world, seconds(30));
    world.run_for(seconds(2));
    world
}

/// How long a new file on host 0 takes to reach all hosts but `other`.
fn spread(world: &mut World, bytes: u64, other: Option<usize>) -> Duration {
    Users::default().create(world, 0, "f", bytes as usize);
    let awaited: Vec<usize> = world.all().into_iter().filter(|&host| Some(host) != other).collect();
    let has_file = |world: &World, host| world.status(host).is_some_and(|status| status.files == 1);
    let result = world.run_until(seconds(90), |world| {
        ensure(awaited.iter().all(|&host| has_file(world, host)), || "some lack it".into())
    });
    require(world, "spreading", result)
}

fn copies_sent(world: &World, host: usize, bytes: u64) -> f64 {
    world.hosts[host].direct_bytes.values().sum::<u64>() as f64 / bytes as f64
}

fn times_one_copy(took: Duration, bytes: u64) -> f64 {
    took.as_secs_f64() * RATE as f64 / bytes as f64
}

#[test]
fn every_port_carries_one_copy() {
    let mut world = without_group(1, 8);
    let took = spread(&mut world, BYTES, None);
    assert!(times_one_copy(took, BYTES) < 1.25, "{took:?}");
    assert!((0..8).all(|host| copies_sent(&world, host, BYTES) < 1.05));
    assert_eq!(world.meter.plans, 1);
    converge(&mut world, seconds(2));
}

#[test]
fn the_most_hosts_are_filled_through_few_connections() {
    let (mut world, bytes) = (without_group(1, MAX_HOSTS), 600_000);
    let took = spread(&mut world, bytes, None);
    // One host alone would take 249 times as long as one copy.
    assert!(times_one_copy(took, bytes) < 8.0, "{took:?}");
    assert!(copies_sent(&world, 0, bytes) < 1.05);
    assert!(world.hosts.iter().all(|host| host.direct_bytes.len() <= 4));
}

#[test]
fn a_slow_port_does_not_hold_up_the_others() {
    let even = spread(&mut without_group(1, 8), BYTES, None);
    // Equal seeds give the hosts equal places in the chains, so this tries every place.
    for slow in 1..8 {
        let mut world = without_group(1, 8);
        world.hosts[slow].rate = RATE / 10;
        let took = spread(&mut world, BYTES, Some(slow));
        assert!(took < even * 13 / 10, "h{slow}: {took:?} against {even:?}");
        assert!(copies_sent(&world, 0, BYTES) < 1.25, "h{slow}");
    }
}

#[test]
fn a_forwarder_that_dies_does_not_hold_up_the_others() {
    let even = spread(&mut without_group(2, 5), BYTES, None);
    for dead in 1..5 {
        let mut world = without_group(2, 5);
        world.later(seconds(1), move |world| world.crash(dead, None));
        let took = spread(&mut world, BYTES, Some(dead));
        // Its link alone would take 6 s to time out.
        assert!(took < even + seconds(2), "h{dead}: {took:?} against {even:?}");
        world.start(dead);
        converge(&mut world, seconds(60));
    }
}

#[test]
fn hosts_of_release_1_and_costly_hosts_are_leaves() {
    let mut world = World::new(1, Shape::Segment, 6);
    world.rewire(|network, _| network.has_group = false);
    (world.hosts[2].can_pack, world.hosts[4].cost) = (false, 3.0);
    world.start_all();
    converge(&mut world, seconds(30));
    spread(&mut world, BYTES, None);
    assert_eq!([2, 4].map(|host| copies_sent(&world, host, BYTES)), [0.0; 2]);
    assert!(copies_sent(&world, 0, BYTES) < 1.6);
}
