//! Several radios, links that break, hosts that are cut off at the end, and paths to fetch first.

use std::time::Duration;

use potluck_protocol::node::Outcome;

use crate::checks::{converge, ensure, require};
use crate::users::Users;
use crate::world::{Shape, World, millis, seconds};

fn scattered(seed: u64, shape: Shape, hosts: usize, files: usize) -> World {
    let mut world = World::new(seed, shape, hosts);
    Users::default().deal(&mut world, files, 64 << 10, 0.7);
    world.weather.group_rate = 2_500_000;
    world
}

fn row_bytes(world: &World) -> u64 {
    world.meter.group_bytes + world.meter.direct_bytes
}

#[test]
fn a_host_with_two_radios_codes_for_each_segment() {
    let mut world = scattered(1, Shape::Scattered, 7, 60);
    world.rewire(|network, _| {
        network.places = (0..7).collect();
        network.has_two_radios[3] = true;
        network.connect(|a, b| a.max(b) <= 3 || a.min(b) >= 3);
    });
    world.start_all();
    converge(&mut world, seconds(30));
    let totals = world.view(0).unwrap().totals;
    assert_eq!(world.meter.direct_bytes, 0);
    // A row that the plan took for one transmission and that needed two would show here.
    assert!(row_bytes(&world) < totals.planned_bytes * 105 / 100, "{totals:?}, {:?}", world.meter);
    assert!(row_bytes(&world) < totals.unicast_bytes / 2);
}

#[test]
fn rows_that_were_heard_are_kept_when_a_round_is_cut_short() {
    let (mut still_bytes, mut cut_bytes) = (0, 0);
    for seed in 0..3 {
        let [mut still, mut cut] = [(); 2].map(|()| scattered(seed, Shape::Grid, 9, 40));
        still.start_all();
        converge(&mut still, seconds(30));
        cut.start_all();
        cut.run_while(seconds(30), |world| row_bytes(world) < row_bytes(&still) * 7 / 10);
        // Every host moves in the tree, which ends the round.
        let leader = cut.leader(0).unwrap();
        cut.all().into_iter().for_each(|host| cut.reset_link(leader, host));
        converge(&mut cut, seconds(60));
        assert!(cut.meter.plans > still.meter.plans && cut.meter.failed_rounds == 0);
        (still_bytes, cut_bytes) = (still_bytes + row_bytes(&still), cut_bytes + row_bytes(&cut));
    }
    let ratio = cut_bytes as f64 / still_bytes as f64;
    println!("a cut after 70% costs {ratio:.2} times the bytes");
    // Without the rows, it costs nearly half as much again.
    assert!(ratio < 1.2, "{ratio}");
}

#[test]
fn a_round_goes_on_when_the_tree_changes_around_a_broken_link() {
    for seed in 0..4 {
        let mut world = scattered(seed, Shape::Ring, 6, 20);
        world.weather.group_rate = 50_000;
        world.start_all();
        world.run_for(seconds(10));
        let (plans, leader) = (world.meter.plans, world.leader(0).unwrap());
        // The host that is furthest from the leader has two routes to it.
        let places = world.network().places.clone();
        let far = (places.iter().position(|&host| host == leader).unwrap() + 3) % 6;
        for side in [1, 5] {
            world.reset_link(places[far], places[(far + side) % 6]);
            world.run_for(seconds(5));
        }
        converge(&mut world, seconds(90));
        assert_eq!(world.meter.plans, plans, "seed {seed}");
    }
}

/// Runs `potluck sync` until `host` is complete and `lag` longer, and then cuts it off.
fn cut_off_at_the_end(seed: u64, shape: Shape, lag: Duration) -> (World, usize) {
    let mut world = scattered(seed, shape, 6, 12);
    world.hosts.iter_mut().for_each(|host| host.quorum = Some(6));
    // The ends of a line, so that the others stay connected.
    let (first, host) = (world.network().places[0], world.network().places[5]);
    Users::default().create(&mut world, first, "lacked", 100);
    world.start_all();
    world.run_while(seconds(30), |world| {
        let has_all = world.hosts[host].disk.snapshot().len() == 14;
        !(has_all
            && world
                .view(host)
                .is_some_and(|view| view.folder.is_some_and(|folder| folder.complete)))
    });
    world.run_for(lag);
    world.rewire(|network, _| network.sides[host] = 1);
    (world, host)
}

#[test]
fn all_end_well_if_a_host_is_cut_off_for_some_seconds_at_the_last_moment() {
    for (seed, outage) in (0..12).zip([3, 8].into_iter().cycle()) {
        let (mut world, _) =
            cut_off_at_the_end(seed, Shape::Line, Duration::from_micros(150 * seed));
        world.run_for(seconds(outage));
        world.rewire(|network, random| network.heal(random));
        let have_ended = |world: &World| {
            ensure(world.hosts.iter().all(|host| host.outcome == Some(Outcome::Identical)), || {
                format!("seed {seed} goes on")
            })
        };
        let result = world.run_until(seconds(25), have_ended);
        require(&world, "after the outage", result);
    }
}

#[test]
fn a_complete_host_that_stays_cut_off_does_not_wait_for_ever() {
    let (mut knew, mut were_counted) = (0, 0);
    for seed in 0..12 {
        let (mut world, host) = cut_off_at_the_end(seed, Shape::Segment, millis(seed % 3));
        world.run_for(seconds(45));
        match &world.hosts[host].outcome {
            Some(outcome) => knew += usize::from(*outcome == Outcome::Identical),
            None => assert!(world.is_stranded(host), "seed {seed}"),
        }
        were_counted +=
            usize::from(world.hosts[(host + 1) % 6].outcome == Some(Outcome::Identical));
    }
    assert!(knew > 0 && were_counted > 0, "{knew}, {were_counted}");
}

#[test]
fn paths_to_fetch_first_overtake_a_large_transfer_in_their_order() {
    for hosts in [2, 4] {
        let (mut world, mut users) = (World::new(1, Shape::Segment, hosts), Users::default());
        world.weather.group_rate = 1_250_000;
        world.hosts.iter_mut().for_each(|host| host.rate = 1_250_000);
        world.hosts[1].first = vec!["*.alert", "/maps/"];
        users.create(&mut world, 0, "bulk", 10 << 20);
        world.start_all();
        world.run_for(seconds(2));
        users.create(&mut world, 0, "maps/tile", 2 << 20);
        world.run_for(millis(500));
        users.create(&mut world, 0, "news/storm.alert", 100_000);
        for (path, limit, later) in [("news/storm.alert", 1, "maps/tile"), ("maps/tile", 3, "bulk")]
        {
            let has = |world: &World, path| world.hosts[1].disk.read(path).is_some();
            let result = world.run_until(seconds(limit), |world| {
                ensure(has(world, path), || format!("{path} is late"))
            });
            require(&world, "during the transfer", result);
            assert!(!has(&world, later));
        }
        converge(&mut world, seconds(30));
        assert!(world.view(0).unwrap().totals.planned_bytes < 13 << 20, "chunks were sent twice");
    }
}
