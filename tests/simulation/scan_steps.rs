//! What the folder loop serves between the steps of a scan.

use std::path::PathBuf;
use std::time::{Instant, SystemTime};

use potluck::folder::{FolderLoop, Request};
use potluck_protocol::folder::{FolderEvent, FolderRequest};
use potluck_protocol::node::{Event, Input};
use potluck_store::{MemoryDisk, Operation, Options, Store, chunk_key};

use crate::users::noise;
use crate::world::{Shape, World, millis, seconds};

const CLOCK: SystemTime = SystemTime::UNIX_EPOCH;

/// A folder with so many ignored names that a scan takes two steps, after the first of them.
fn half_scanned() -> (MemoryDisk, FolderLoop) {
    let disk = MemoryDisk::new();
    disk.write(".potluckignore", "m*");
    disk.write("a", "first");
    (0..5000).for_each(|number| disk.write(format!("m{number}"), ""));
    let store = Store::open_in_memory(&disk, Options { seed: 1, ..Options::default() }).unwrap();
    let mut folder = FolderLoop::new(store, Instant::now());
    folder.handle_deadline(CLOCK);
    assert!(folder.is_scanning() && answers(&mut folder).is_empty());
    (disk, folder)
}

/// Ends a step. For each answer about holdings, gives whether the chunk is held.
fn answers(folder: &mut FolderLoop) -> Vec<bool> {
    let events = folder.end_step(Instant::now()).unwrap().events;
    let is_held = |event| match event {
        Input::Event(Event::Folder(FolderEvent::Holdings { held, .. })) => Some(held == [0]),
        _ => None,
    };
    events.into_iter().filter_map(is_held).collect()
}

fn ask_for(folder: &mut FolderLoop, chunk: &[u8]) -> Vec<bool> {
    let request =
        FolderRequest::CheckHoldings { round: 1, keys: vec![chunk_key(chunk)], reread: false };
    folder.handle_request(Request::Folder(request), CLOCK);
    answers(folder)
}

fn finish_scan(folder: &mut FolderLoop) -> Vec<bool> {
    folder.handle_deadline(CLOCK);
    assert!(!folder.is_scanning());
    answers(folder)
}

#[test]
fn the_first_scan_lets_commands_in_and_keeps_requests_back() {
    let (_, mut folder) = half_scanned();
    let now = Instant::now();
    folder.end_step(now);
    assert!(folder.deadline(true) > now && folder.deadline(false) <= now);
    folder.handle_work(|store| assert_eq!(store.trash_list().unwrap(), []));
    assert!(ask_for(&mut folder, b"first").is_empty());
    assert_eq!(finish_scan(&mut folder), [true]);
}

#[test]
fn a_rescan_answers_at_once_unless_it_may_yet_find_the_chunk() {
    let (disk, mut folder) = half_scanned();
    finish_scan(&mut folder);
    disk.write("z", "last");
    folder.handle_scan(&[PathBuf::new()], &[], CLOCK);
    assert!(folder.is_scanning() && answers(&mut folder).is_empty());
    assert_eq!(ask_for(&mut folder, b"first"), [true]);
    assert!(ask_for(&mut folder, b"last").is_empty() && ask_for(&mut folder, b"first").is_empty());
    assert_eq!(finish_scan(&mut folder), [true, true]);
}

/// Hosts with ten large files that take a step each to scan, and little to send.
fn scanning(hosts: usize, holders: &[usize]) -> World {
    let mut world = World::new(1, Shape::Segment, hosts);
    for (&host, file) in holders.iter().flat_map(|host| (0..10).map(move |file| (host, file))) {
        let mut bytes = vec![0; 33 << 20];
        bytes[..1000].copy_from_slice(&noise(file, 1000));
        world.hosts[host].disk.write(format!("f{file}"), bytes);
        world.hosts[host].scan_step = seconds(1);
    }
    world
}

/// Without the copies of whole folders that `converge` makes.
fn await_sync(world: &mut World) {
    world.run_while(seconds(60), |world| {
        !world.all().iter().all(|&host| world.view(host).is_some_and(|view| view.in_sync))
    });
    for status in world.all().into_iter().map(|host| world.status(host).unwrap()) {
        assert_eq!((status.files, status.pending, status.conflicts), (10, 0, Vec::new()));
    }
}

#[test]
fn files_move_while_the_first_scan_goes_on() {
    // The first host leads.
    for origin in [0, 1] {
        let mut world = scanning(2, &[origin]);
        world.start_all();
        world.run_while(seconds(60), |world| {
            world.status(1 - origin).is_none_or(|status| status.files == 0)
        });
        assert!((1..10).contains(&world.status(origin).unwrap().files), "{origin}");
        assert!(world.all().iter().all(|&host| !world.view(host).unwrap().in_sync));
        await_sync(&mut world);
    }
}

#[test]
fn a_host_fetches_nothing_that_its_first_scan_has_yet_to_find() {
    let mut world = scanning(2, &[0, 1]);
    world.hosts[0].scan_step = millis(10);
    world.start_all();
    await_sync(&mut world);
    assert_eq!((world.meter.group_rows, world.meter.direct_rows), (0, 0));
}

#[test]
fn a_newcomer_gets_no_stored_record_that_the_first_scan_has_yet_to_check() {
    let mut world = World::new(1, Shape::Segment, 2);
    world.hosts[0].disk.write("z/y/gone", "");
    world.start(0);
    world.run_for(seconds(1));
    world.stop(0);
    // Enough directories before it for the walk to take several steps.
    (0..13_000).for_each(|number| world.hosts[0].disk.make_directory(format!("z/z{number}")));
    world.hosts[0].disk.remove("z/y/gone");
    world.hosts[0].scan_step = seconds(1);
    world.start_all();
    let is_empty = |world: &World| world.hosts[1].disk.performed(Operation::Rename) == 0;
    world.run_while(seconds(6), is_empty);
    assert!(!world.is_folder_idle(0), "the scan is too short to show anything");
    assert!(is_empty(&world));
}
