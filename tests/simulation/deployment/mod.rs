//! Histories of clusters with sources, mirrors and releases.

mod audit;
mod scenarios;

use std::path::Path;

use potluck_store::{Node, Role, Store};
use rand::RngExt;
use rand::seq::{IndexedRandom, IteratorRandom, SliceRandom};

pub use self::audit::{Build, Deployment};
use crate::checks::{self, ensure, require};
use crate::histories::RECOVERY;
use crate::storm::{self, Fault};
use crate::users::{Users, noise};
use crate::world::{Host, Meter, World, millis, seconds};

/// Whether `path` is left to publishers.
pub fn owns(path: &Path) -> bool {
    path == "current" || path.starts_with("releases")
}

pub fn history(seed: u64) -> Meter {
    let (mut world, mut users) = (storm::cluster(seed), Users::default());
    let world = &mut world;
    let writers = assign_roles(world);
    let files = world.random.random_range(0..5);
    users.deal(world, files, 3000, 0.6);
    world.weather = storm::foul_weather(&mut world.random);
    let mut faults = storm::choose_faults(&mut world.random);
    // Mending damage is a change to a source, and the audits could not tell it from others.
    faults.retain(|&fault| fault != Fault::Damage);
    for host in world.all() {
        if world.random.random_ratio(5, 6) {
            world.start(host);
        }
    }
    let (mut build, mut names) = (Build::new(), Vec::new());
    for _ in 0..world.random.random_range(5..40) {
        let host = world.random.random_range(0..world.hosts.len());
        let writer = *writers.choose(&mut world.random).unwrap();
        let keep = *[1, 2, 2, 5].choose(&mut world.random).unwrap();
        match world.random.random_range(0..22) {
            0..5 => users.edit(world, host),
            5..10 => {
                names.push(format!("r{}", names.len()));
                revise(world, &mut users, &mut build);
                publish(world, writer, names.last().unwrap(), Some(&build), keep);
            }
            10 | 11 => {
                if let Some(name) = names.choose(&mut world.random) {
                    publish(world, writer, name, None, keep);
                }
            }
            12 | 13 => tamper(world, &mut users, host),
            14..19 => {
                if let Some(&fault) = faults.choose(&mut world.random) {
                    storm::strike(world, &mut users, fault);
                }
            }
            19 => world.start_all(),
            _ => world.start(host),
        }
        storm::pause(world);
    }
    storm::calm(world);
    heal(world, &mut users, writers[0], build);
    // What is written on a mirror is kept only in its trash.
    let may_have_lost = |host: &Host| host.role == Role::Mirror && host.was_short_of_room;
    users.promised.retain(|_, (host, _)| !may_have_lost(&world.hosts[*host]));
    require(world, "at the end", checks::promise_held(world, &users));
    world.meter.clone()
}

/// Returns the hosts that are no mirrors, a source first if there is one.
fn assign_roles(world: &mut World) -> Vec<usize> {
    use Role::{Peer, Source};
    let casts: [&[Role]; 5] = [&[Source], &[Source], &[Source, Peer], &[Peer], &[Peer, Peer]];
    let (cast, mut hosts) = (*casts.choose(&mut world.random).unwrap(), world.all());
    hosts.shuffle(&mut world.random);
    for (place, &host) in hosts.iter().enumerate() {
        let host = &mut world.hosts[host];
        host.role = cast.get(place).copied().unwrap_or(Role::Mirror);
        host.can_pack |= host.role != Peer;
    }
    world.deployment = Some(Deployment::default());
    hosts[..cast.len()].to_vec()
}

/// Makes the next build from the last: it keeps most files, and changes, adds or drops some.
fn revise(world: &mut World, users: &mut Users, build: &mut Build) {
    for _ in 0..world.random.random_range(1..=8) {
        let directory = *["", "lib/", "lib/deep/", "static/"].choose(&mut world.random).unwrap();
        let path = format!("{directory}f{}", world.random.random_range(0..4));
        let len = *[0, 30, 30, 2000, 2000, 90_000].choose(&mut world.random).unwrap();
        let bytes = noise(world.random.random(), len);
        users.genuine.insert(blake3::hash(&bytes).into());
        match world.random.random_ratio(1, 5) {
            true => build.remove(&path),
            false => build.insert(path, bytes),
        };
    }
}

/// As `potluck publish` would. It may be refused, or be cut short by a fault.
pub fn publish(world: &mut World, host: usize, name: &str, build: Option<&Build>, keep: usize) {
    world.trace(host, format_args!("user: publish {name}, new: {}, keep {keep}", build.is_some()));
    let deployment = world.deployment.get_or_insert_default().clone();
    let (disk, name, build) = (world.hosts[host].disk.clone(), name.to_owned(), build.cloned());
    let draft = build.is_some().then(|| world.random.random());
    world.with_store(host, move |store, now| {
        if let Some((draft, build)) = draft.map(Store::draft_path).zip(build) {
            disk.make_directory(&draft);
            build.iter().for_each(|(path, bytes)| disk.write(draft.join(path), bytes));
            deployment.note_build(&name, build);
        }
        deployment.note_publisher(host, &name);
        store.publish(name.as_ref(), draft, keep, now).ok();
    });
}

/// A user of a mirror overwrites or deletes a file of a release, or deletes the link.
fn tamper(world: &mut World, users: &mut Users, host: usize) {
    let disk = world.hosts[host].disk.clone();
    let nodes = disk.snapshot().into_iter();
    let nodes = nodes.filter(|(path, node)| owns(path) && !matches!(node, Node::Directory { .. }));
    let chosen = nodes.choose(&mut world.random).filter(|_| world.hosts[host].role == Role::Mirror);
    let Some((path, _)) = chosen else { return };
    world.trace(host, format_args!("user: tampers with {path:?}"));
    world.deployment.as_ref().unwrap().excuse_if_current(host, &disk, &path);
    disk.set_time(world.wall_clock(host));
    if path == Path::new("current") || world.random.random() {
        disk.remove(&path);
    } else {
        let bytes = noise(world.random.random(), 40);
        users.genuine.insert(blake3::hash(&bytes).into());
        disk.write(&path, bytes);
    }
    if world.random.random_ratio(3, 4) {
        world.later(millis(80), move |world| world.scan_paths(host, vec![path]));
    }
}

/// Joins all hosts again, and publishes once more. Every host has to end up with that release.
fn heal(world: &mut World, users: &mut Users, writer: usize, mut build: Build) {
    world.trace(0, format_args!("healing"));
    world.rewire(|network, random| network.heal(random));
    world.start_all();
    for host in world.all() {
        world.with_store(host, |store, now| _ = store.confirm_deletes(now).unwrap());
    }
    // The last release has to come after every other, and not beside one that is still on its way.
    let has_all_records = |world: &World| {
        checks::one_leader(world, &world.all())?;
        let members = world.view(world.leader(0).unwrap()).unwrap().overview;
        let are_level =
            members.iter().all(|m| m.catalogue.is_some() && m.catalogue == members[0].catalogue);
        ensure(are_level && world.all().into_iter().all(|host| world.is_folder_idle(host)), || {
            "the catalogues differ".into()
        })
    };
    for _ in 0..2 {
        let result = world.run_until(RECOVERY, has_all_records);
        require(world, "after the storm", result);
        world.run_for(seconds(5));
    }
    revise(world, users, &mut build);
    publish(world, writer, "last", Some(&build), 2);
    let is_done = |world: &World| {
        checks::in_sync(world, &world.all())?;
        let late = |host: &usize| world.status(*host).unwrap().release != Some("last".into());
        ensure(!world.all().iter().any(late), || "a host has not turned".into())
    };
    // A peer answers an override with its conflict copies, which the next one removes.
    let mut result = Err(String::new());
    for _ in 0..8 {
        if result.is_err() {
            world.with_store(writer, |store, now| drop(store.override_disputes(now)));
            result = world.run_until(seconds(20), is_done);
        }
    }
    require(world, "converging", result);
}
