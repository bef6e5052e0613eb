//! Named situations with roles, releases and dry runs, and proof that the audits can fail.

use std::sync::mpsc;

use potluck_protocol::folder::PackEvent;
use potluck_protocol::node::Input;
use potluck_store::{Effect, MemoryDisk, Role};

use super::{Build, Deployment, publish};
use crate::checks::{converge, ensure, require};
use crate::users::{Users, noise, text};
use crate::world::{Shape, World, seconds};

fn fleet(shape: Shape, hosts: usize) -> World {
    let mut world = World::new(1, shape, hosts);
    world.hosts.iter_mut().for_each(|host| host.role = Role::Mirror);
    world.hosts[hosts - 1].role = Role::Source;
    world
}

fn settle(world: &mut World) {
    world.run_for(seconds(3));
    converge(world, seconds(60));
}

#[test]
fn mirrors_remove_strays_only_once_they_have_met_another_kind_of_host() {
    let mut world = fleet(Shape::Line, 4);
    world.hosts[0].disk.write("stray", "bytes");
    (0..3).for_each(|host| world.start(host));
    world.run_for(seconds(60));
    assert!(world.hosts[0].disk.read("stray").is_some());

    world.start(3);
    settle(&mut world);
    assert_eq!(world.hosts[0].disk.trash()[0].0.as_os_str(), "stray");
    assert!(world.hosts.iter().all(|host| host.disk.snapshot().is_empty()));
}

#[test]
fn a_release_costs_what_the_change_in_place_does_and_going_back_sends_no_content() {
    let name = |file: u64| format!("package{}/module{file}.py", file % 20);
    let mut builds = vec![Build::from_iter((0..600).map(|file| (name(file), text(file, 3000))))];
    for release in 1..3 {
        let mut next = builds[release - 1].clone();
        next.values_mut()
            .step_by(60)
            .for_each(|bytes| bytes.extend(noise(release as u64 + 999, 300)));
        builds.push(next);
    }
    let sent = |world: &World| {
        world.meter.control_bytes + world.meter.group_bytes + world.meter.direct_bytes
    };
    let cost_of_last = |change: &dyn Fn(&mut World, usize)| {
        let (mut world, mut cost) = (fleet(Shape::Segment, 4), 0);
        world.start_all();
        for release in 0..3 {
            let before = sent(&world);
            change(&mut world, release);
            settle(&mut world);
            cost = sent(&world) - before;
        }
        (world, cost)
    };
    // A build writes every file anew, so both ways have to send all their times.
    let (_, in_place) = cost_of_last(&|world, release| {
        builds[release].iter().for_each(|(path, bytes)| world.hosts[3].disk.write(path, bytes));
        world.scan_paths(3, vec!["".into()]);
    });
    let (mut world, released) = cost_of_last(&|world, release| {
        publish(world, 3, &format!("r{release}"), Some(&builds[release]), 2);
    });
    assert!(released <= in_place, "{released} bytes, and {in_place} in place");

    let rows = (world.meter.group_rows, world.meter.direct_rows);
    publish(&mut world, 3, "r1", None, 2);
    settle(&mut world);
    assert_eq!(world.status(0).unwrap().release, Some("r1".into()));
    assert_eq!((world.meter.group_rows, world.meter.direct_rows), rows);
}

#[test]
fn dry_runs_see_the_whole_cluster_and_change_nothing() {
    // The hosts that are dry runs: each alone, as the leader, a relay or a leaf, and all.
    for dry in [&[0][..], &[1], &[2], &[3], &[0, 1, 2, 3]] {
        for can_pack in [true, false] {
            let (mut world, mut users) = (World::new(1, Shape::Line, 4), Users::default());
            for host in world.all() {
                users.write(&world, host, format!("of-{host}").as_ref(), &noise(host as u64, 100));
                let machine = &mut world.hosts[host];
                machine.is_dry_run = dry.contains(&host);
                machine.can_pack = can_pack || machine.is_dry_run;
                machine.quorum = machine.is_dry_run.then_some(4);
            }
            world.start_all();
            let result = world.run_until(seconds(30), |world| {
                ensure(dry.iter().all(|&host| world.node(host).has_previewed()), || {
                    format!("{dry:?} go on")
                })
            });
            require(&world, "previewing", result);
            let (sender, previews) = mpsc::channel();
            for (&host, sender) in dry.iter().zip(std::iter::repeat(sender)) {
                world.with_store(host, move |store, _| {
                    sender.send(store.preview().unwrap()).unwrap()
                });
            }
            world.run_for(seconds(20));
            let effects = previews.try_iter().flatten().map(|planned| planned.effect);
            assert_eq!(Vec::from_iter(effects), vec![Effect::Make; 3 * dry.len()], "{dry:?}");
            for &host in dry {
                assert_eq!(world.hosts[host].disk.snapshot().len(), 1);
                let has_it =
                    |other: &usize| world.hosts[*other].disk.read(format!("of-{host}")).is_some();
                assert_eq!(Vec::from_iter(world.all().into_iter().filter(has_it)), [host]);
            }
        }
    }
}

#[test]
#[should_panic(expected = "which lacks b")]
fn a_partial_release_is_noticed() {
    let (deployment, disk) = (Deployment::default(), MemoryDisk::new());
    deployment.note_build("r", [("a".into(), vec![1]), ("b".into(), vec![2])].into());
    disk.write("releases/r/a", [1]);
    disk.symlink("current", "releases/r");
    deployment.audit_link(0, &disk);
}

#[test]
#[should_panic(expected = "was changed at")]
fn a_change_to_a_source_is_noticed() {
    let disk = MemoryDisk::new();
    let before = disk.snapshot();
    disk.write("new", "bytes");
    Deployment::default().audit_source(0, &before, &disk);
}

#[test]
#[should_panic(expected = "made a record")]
fn a_record_of_a_mirror_is_noticed() {
    let restored = Input::Folder(PackEvent::Restored { ids: vec![[1; 16]] });
    Deployment::default().audit_records(0, Role::Mirror, &restored);
}
