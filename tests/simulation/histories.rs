//! Whole random lives of a cluster, one for each seed.

use std::time::Duration;

use potluck_protocol::limits::MAX_WANTED_BYTES;
use potluck_protocol::node::Outcome;
use rand::RngExt;
use rand::seq::IndexedRandom;

use crate::checks::{self, converge, ensure, require};
use crate::storm::{self, Fault};
use crate::users::Users;
use crate::world::{Meter, Weather, World, seconds};
use crate::{deployment, mobility, privacy, seeds};

/// Long enough for a timeout, a lease and the longest pause between dials, one after another.
pub const RECOVERY: Duration = seconds(75);

/// `potluck run`: edits and faults, then calm on each side of what partitions remain, then healing.
fn daemons(seed: u64) -> Meter {
    let (mut world, mut users) = (storm::cluster(seed), Users::default());
    let world = &mut world;
    let (files, len) = (world.random.random_range(0..6), world.random.random_range(1..9000));
    users.deal(world, files, len, 0.5);
    let is_private = has_private_files(seed);
    if is_private {
        privacy::deal(world, &mut users);
    }
    world.weather = storm::foul_weather(&mut world.random);
    let faults = storm::choose_faults(&mut world.random);
    let motion = has_moving_hosts(seed).then(|| mobility::set_in_motion(world));
    for host in world.all() {
        if world.random.random_ratio(5, 6) {
            world.start(host);
        }
    }
    for _ in 0..world.random.random_range(5..40) {
        let host = world.random.random_range(0..world.hosts.len());
        match world.random.random_range(0..20) {
            0..7 if is_private => {
                for _ in 0..world.random.random_range(1..4) {
                    privacy::edit(world, &mut users, host);
                }
            }
            0..9 => users.edit(world, host),
            9..15 => {
                let fault = *faults.choose(&mut world.random).unwrap();
                storm::strike(world, &mut users, fault);
            }
            15 => world.with_store(host, |store, now| drop(store.scan(now))),
            16 => world.start_all(),
            _ => world.start(host),
        }
        storm::pause(world);
    }
    drop(motion);
    storm::calm(world);
    if world.random.random_bool(0.4) {
        each_side_works(world, &mut users);
    }
    if world.random.random_ratio(1, 60) {
        // Hosts give up on addresses that stay silent, and on versions that nobody holds.
        world.run_for(seconds(700));
    }
    heal(world, RECOVERY);
    require(world, "at the end", checks::promise_held(world, &users));
    if is_private {
        require_privacy(world);
        let has_spread = privacy::open_up(world);
        converge(world, RECOVERY);
        require(world, "after a chmod", has_spread(world));
    }
    if world.random.random_ratio(1, 4) {
        // What was lost or given up on in the storm is noticed within this time.
        world.run_for(RECOVERY);
        let quiet = checks::stays_quiet(world, seconds(35));
        require(world, "when idle", quiet);
    }
    world.meter.clone()
}

/// Whether a history's users also edit ignore rules and modes.
fn has_private_files(seed: u64) -> bool {
    seed.is_multiple_of(3)
}

fn has_moving_hosts(seed: u64) -> bool {
    seed % 7 == 5
}

fn require_privacy(world: &mut World) {
    let held = privacy::held(world);
    require(world, "at some time", held);
}

/// Each side elects a leader and spreads a new file. It may lack the content of older ones.
fn each_side_works(world: &mut World, users: &mut Users) {
    // Cuts end by themselves, which would change the sides.
    world.rewire(|network, _| network.cuts.clear());
    world.run_for(seconds(1));
    let running: Vec<usize> = world.all().into_iter().filter(|&h| world.id(h).is_some()).collect();
    for side in world.network().components(&running) {
        let (writer, path) = (side[0], format!("side-{}", side[0]));
        let bytes = users.create(world, writer, &path, 2000);
        let result = world.run_until(RECOVERY, |world| {
            side.iter().try_for_each(|&host| {
                let has_it = world.hosts[host].disk.read(&path).as_ref() == Some(&bytes);
                ensure(has_it, || format!("h{host} lacks {path}"))
            })?;
            checks::one_leader(world, &side)
        });
        require(world, &format!("on the side of {side:?}"), result);
    }
}

fn heal(world: &mut World, limit: Duration) {
    world.trace(0, format_args!("healing"));
    world.rewire(|network, random| network.heal(random));
    world.start_all();
    for host in world.all() {
        world.with_store(host, |store, now| {
            store.confirm_deletes(now).expect("a healed disk can be scanned");
            store.scrub(now).expect("a healed disk can be read");
        });
    }
    converge(world, limit);
}

/// `potluck sync`: no host may claim that the folders are identical unless they are.
fn syncs(seed: u64) -> Meter {
    let (mut world, mut users) = (storm::cluster(seed), Users::default());
    let world = &mut world;
    let (files, len) = (world.random.random_range(0..10), world.random.random_range(1..30_000));
    users.deal(world, files, len, 0.5);
    if has_private_files(seed) {
        privacy::deal(world, &mut users);
    }
    let count = world.hosts.len();
    for _ in 0..world.random.random_range(0..8) {
        let host = world.random.random_range(0..count);
        users.edit(world, host);
    }
    world.hosts.iter_mut().for_each(|host| host.quorum = Some(count as u32));
    world.weather = storm::foul_weather(&mut world.random);
    let mut faults = storm::choose_faults(&mut world.random);
    faults.retain(|&fault| fault != Fault::Damage);
    let motion = has_moving_hosts(seed).then(|| mobility::set_in_motion(world));
    let has_ended = |world: &World| world.hosts.iter().any(|host| host.outcome.is_some());
    for _ in 0..world.random.random_range(0..25) {
        match faults.choose(&mut world.random).filter(|_| world.random.random_bool(0.5)) {
            _ if has_ended(world) => break,
            Some(&fault) => storm::strike(world, &mut users, fault),
            None if world.random.random_bool(0.5) => world.start_all(),
            None => {
                let host = world.random.random_range(0..count);
                world.start(host);
            }
        }
        storm::pause(world);
    }
    drop(motion);
    storm::calm(world);
    world.rewire(|network, random| network.heal(random));
    if !has_ended(world) {
        world.start_all();
        let result = world.run_until(RECOVERY, |w| ensure(has_ended(w), || "none ended".into()));
        require(world, "after the storm", result);
    }
    if world.hosts.iter().any(|host| host.outcome == Some(Outcome::Identical)) {
        require(world, "when called identical", checks::replicas_agree(world, &world.all()));
    } else {
        let hurts_disks = |fault| matches!(fault, &Fault::FullDisk | &Fault::FailingDisk);
        let is_excused = ensure(faults.iter().any(hurts_disks), || "a host gave up".into());
        require(world, "with sound disks", is_excused);
    }

    // A host that was cut off as the others left waits in vain, so the user runs them all again.
    world.all().into_iter().for_each(|host| world.stop(host));
    world.run_for(seconds(12));
    world.weather = Weather::FAIR;
    sync_all(world);
    require_privacy(world);
    require(world, "at the end", checks::promise_held(world, &users));
    world.meter.clone()
}

/// Runs `potluck sync` on every host, and requires that each ends well. Returns how long it took.
pub fn sync_all(world: &mut World) -> Duration {
    let count = world.hosts.len() as u32;
    world.hosts.iter_mut().for_each(|host| host.quorum = Some(count));
    world.start_all();
    let result = world.run_until(RECOVERY, |world| {
        let unsure = world.hosts.iter().position(|host| host.outcome != Some(Outcome::Identical));
        ensure(unsure.is_none(), || format!("h{} has not ended well", unsure.unwrap()))
    });
    let took = require(world, "in a calm sync", result);
    require(world, "after a calm sync", checks::replicas_agree(world, &world.all()));
    took
}

/// More chunks than one round takes, so that rounds overlap while faults strike.
fn bulk(seed: u64) {
    let (mut world, mut users) = (storm::cluster(seed), Users::default());
    let world = &mut world;
    let (first, last) = (0, world.hosts.len() - 1);
    users.create(world, first, "large", MAX_WANTED_BYTES as usize * 5 / 4);
    users.create(world, last, "smaller", MAX_WANTED_BYTES as usize / 2);
    let mut faults = storm::choose_faults(&mut world.random);
    faults.retain(|&fault| fault != Fault::Damage);
    for _ in 0..6 {
        world.start_all();
        storm::pause(world);
        world.run_for(seconds(1));
        if let Some(&fault) = faults.choose(&mut world.random) {
            storm::strike(world, &mut users, fault);
        }
    }
    storm::calm(world);
    heal(world, 3 * RECOVERY);
    require(world, "at the end", checks::promise_held(world, &users));
}

fn history(seed: u64) -> Meter {
    match seed {
        _ if seed % 5 == 2 => deployment::history(seed),
        _ if seed % 4 == 3 => syncs(seed),
        _ => daemons(seed),
    }
}

#[test]
fn replicas_agree_and_nothing_is_lost() {
    seeds::run(0..240, |seed| _ = history(seed));
}

#[test]
fn rounds_overlap_and_resume() {
    seeds::run(0..1, bulk);
}

#[test]
fn equal_seeds_replay_exactly() {
    let meters: Vec<Meter> = (0..8).map(history).collect();
    for (seed, meter) in meters.iter().enumerate() {
        assert_eq!(history(seed as u64), *meter, "seed {seed}");
        assert!(meters[..seed].iter().all(|other| other.digest != meter.digest));
    }
}
