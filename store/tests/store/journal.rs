//! The journal of changed paths, and dry runs.

use std::path::Path;

use potluck_store::{Effect, Store};

use crate::cluster::*;

fn pair() -> [Host; 2] {
    let [mut a, mut b] = configured([|_| {}, Store::keep_journal]);
    ["edited", "deleted", "chmod", "same"].into_iter().for_each(|path| a.disk.write(path, path));
    sync(&mut [&mut a, &mut b]);
    let reported = b.store().begin_report();
    b.store().end_report(&reported);
    a.disk.write("edited", "again");
    a.disk.write("new/file", "new");
    a.disk.remove("deleted");
    a.disk.set_mode("chmod", 0o600);
    a.scan();
    [a, b]
}

const CHANGED: [&str; 5] = ["chmod", "deleted", "edited", "new", "new/file"];

#[test]
fn a_change_is_reported_wherever_a_crash_falls() {
    at_each_crash(|arm| {
        let [mut a, mut b] = pair();
        arm(&b.disk);
        receive_until_crash(&mut a, &mut b);
        sync(&mut [&mut a, &mut b]);
        assert!(b.store().status().journaled_changes > 0);
        assert_eq!(b.store().begin_report(), CHANGED.map(Path::new));
        b.disk
    });
}

#[test]
fn a_path_stays_until_its_latest_change_is_reported_and_own_changes_are_left_out() {
    let [mut a, mut b] = pair();
    b.disk.write("own", "own");
    sync(&mut [&mut a, &mut b]);
    let reported = b.store().begin_report();
    assert_eq!(b.store().begin_report(), CHANGED.map(Path::new));
    a.disk.write("edited", "meanwhile");
    sync(&mut [&mut a, &mut b]);
    b.store().end_report(&reported);
    assert_eq!(b.store().begin_report(), [Path::new("edited")]);
}

#[test]
fn a_dry_run_lists_the_changes_and_keeps_nothing() {
    let [mut a, mut b] = pair();
    let ids = b.ids().clone();
    b.disk.write("own", "own");
    let folder = b.disk.snapshot();
    b.store().begin_dry_run();
    b.scan();
    send_records(&mut a, &mut b);
    b.commit();
    let planned = b.store().preview().unwrap();
    let planned: Vec<_> = planned.iter().map(|change| (change.effect, change.bytes)).collect();
    use Effect::*;
    assert_eq!(planned, [(Adjust, 0), (Delete, 7), (Replace, 5), (Make, 0), (Make, 3)]);
    b.stop();
    assert_eq!((b.disk.snapshot(), b.ids()), (folder, &ids));
}
