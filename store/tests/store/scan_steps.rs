//! Scans in steps, with other calls in between.

use std::path::PathBuf;
use std::sync::atomic::Ordering;

use potluck_store::{MemoryDisk, Options, Store};

use crate::cluster::{
    Host, at, noise, seeded, send_chunks, send_records, set_of, sync, synced_pair,
};

/// Two synced hosts, of which the first has so many ignored names between `a…` and `z…` that a scan
/// takes two steps.
fn wide_pair(files: &[(&str, &[u8])]) -> [Host; 2] {
    let hosts = synced_pair(&[files, &[(".potluckignore", b"m*")]].concat());
    (0..5000).for_each(|number| hosts[0].disk.write(format!("m{number}"), ""));
    hosts
}

fn scan_halfway(host: &mut Host) {
    let now = host.now;
    host.store().start_scan(&[PathBuf::new()], now).unwrap();
    assert!(host.store().scan_step(now).unwrap());
}

fn finish_scan(host: &mut Host) {
    let now = host.now;
    assert!((0..10).any(|_| !host.store().scan_step(now).unwrap()));
}

#[test]
fn a_scan_that_finds_nothing_is_never_seen() {
    let [mut a, _b] = wide_pair(&[("a", b"1"), ("z", b"2")]);
    let (ids, status) = (a.ids().clone(), a.store().status());
    scan_halfway(&mut a);
    assert!(!a.store().scan_withholds_changes());
    assert_eq!((a.ids().clone(), a.store().status()), (ids.clone(), status.clone()));
    finish_scan(&mut a);
    assert_eq!((a.ids().clone(), a.store().status()), (ids, status));
}

#[test]
fn half_a_scan_announces_nothing_and_deletes_nothing() {
    let [mut a, mut b] = wide_pair(&[("a/f", b"moved"), ("z", b"kept")]);
    let ids = a.ids().clone();
    a.disk.rename("a", "b");
    scan_halfway(&mut a);
    a.store().save().unwrap();
    assert_eq!(*a.ids(), ids);
    let status = a.store().status();
    assert_eq!((status.files, status.pending, status.blocked), (3, 1, 0));

    a.stop();
    assert!(a.ids().is_superset(&ids));
    (0..5000).for_each(|number| assert!(a.disk.remove(format!("m{number}"))));
    sync(&mut [&mut a, &mut b]);
    assert_eq!((b.text("b/f").unwrap(), b.text("z").unwrap()), ("moved".into(), "kept".into()));
    assert_eq!(b.files().len(), 3);
}

#[test]
fn merges_and_commits_between_steps_make_no_conflict() {
    let files = ["a-edited", "a-gone", "a-ours", "z-edited", "z-gone", "z-ours"];
    let [mut a, mut b] = wide_pair(&files.map(|name| (name, name.as_bytes())));
    for side in ["a", "z"] {
        a.disk.write(format!("{side}-ours"), "from a");
        b.disk.write(format!("{side}-edited"), "from b");
        b.disk.write(format!("{side}-new/file"), "new");
        b.disk.remove(format!("{side}-gone"));
    }
    b.scan();
    scan_halfway(&mut a);
    send_records(&mut b, &mut a);
    assert!(send_chunks(&mut b, &mut a) > 0);
    a.commit();
    finish_scan(&mut a);

    (0..5000).for_each(|number| assert!(a.disk.remove(format!("m{number}"))));
    sync(&mut [&mut a, &mut b]);
    assert_eq!(a.contents(), set_of(["from a", "from b", "new", "m*"]));
    assert_eq!((a.files().len(), a.store().status().conflicts), (7, Vec::new()));
}

#[test]
fn a_file_restored_between_steps_is_not_deleted() {
    let [mut a, mut b] = synced_pair(&[("a", b"old"), (".potluckignore", b"m*")]);
    b.disk.write("a", "new");
    sync(&mut [&mut a, &mut b]);
    (0..5000).for_each(|number| a.disk.write(format!("m{number}"), ""));
    a.disk.remove("a");
    scan_halfway(&mut a);
    let now = a.now;
    assert_eq!(a.store().trash_restore("a".as_ref(), now).unwrap(), 1);
    finish_scan(&mut a);

    (0..5000).for_each(|number| assert!(a.disk.remove(format!("m{number}"))));
    sync(&mut [&mut a, &mut b]);
    assert_eq!(b.text("a").unwrap(), "old");
}

#[test]
fn a_huge_file_is_hashed_in_parts_to_the_same_chunks() {
    let disk = MemoryDisk::new();
    disk.write("huge", noise(1, 1_000_003).repeat(70));
    let start = |disk: &MemoryDisk, threads| {
        let options = Options { threads, ..seeded(1) };
        let mut store = Store::open_in_memory(disk, options.clone()).unwrap();
        store.start_scan(&[PathBuf::new()], at(0)).unwrap();
        let has_more = store.scan_step(at(0)).unwrap();
        (store, has_more, options.progress.load(Ordering::Relaxed))
    };
    let (mut whole, has_more, _) = start(&disk.duplicate(), 4);
    assert!(!has_more);
    let records = whole.take_changes();
    for threads in [1, 2] {
        let (mut store, has_more, hashed) = start(&disk.duplicate(), threads);
        assert!(has_more && hashed <= 65 << 20, "{hashed}");
        assert!(!store.scan_step(at(0)).unwrap());
        assert_eq!(store.take_changes(), records);
    }

    let (mut store, ..) = start(&disk, 1);
    disk.write("huge", noise(2, 1_000_003).repeat(70));
    assert!(!store.scan_step(at(0)).unwrap());
    assert_eq!((store.status().files, store.status().pending), (0, 1));
}

/// Scans `host` in steps, with enough new bytes for a part. Returns the records shared early.
fn shared_early(host: &mut Host) -> Vec<Vec<u8>> {
    (0..3).for_each(|number| host.disk.write(format!("large-{number}"), vec![number; 33 << 20]));
    let (now, mut shared) = (host.now, Vec::new());
    host.ids();
    host.store().start_scan(&["".into()], now).unwrap();
    while host.store().scan_step(now).unwrap() {
        if let Some((changes, _)) = host.store().take_scanned_changes() {
            shared.extend(host.store().records(&changes.added, usize::MAX).unwrap().0);
        }
    }
    shared
}

#[test]
fn a_long_scan_shares_versions_unless_something_has_gone_or_moved() {
    let changes: [fn(&Host); 3] = [
        |host| host.disk.write("a", "edited"),
        |host| _ = host.disk.remove("a"),
        |host| _ = host.disk.rename("z/deep", "b"),
    ];
    for (number, change) in changes.into_iter().enumerate() {
        let [mut host, _] = synced_pair(&[("a", b"first"), ("z/deep", b"second")]);
        host.disk.write("z/last", vec![9; 40 << 20]);
        change(&host);
        let shared = shared_early(&mut host);
        assert_eq!(shared.is_empty(), number > 0, "{number}");
    }
}
