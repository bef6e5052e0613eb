//! Records, versions and conflicts.

use potluck_store::{Holding, Node, record_id};
use rand::prelude::*;

use crate::cluster::*;

#[test]
fn equal_folders_give_equal_records() {
    let [mut a, mut b] = hosts();
    b.disk.set_time(at(50));
    for host in [&mut a, &mut b] {
        host.disk.write("d/f", noise(1, 4096));
        host.disk.set_mtime("d/f", at(1));
        host.disk.symlink("link", "d");
        host.scan();
    }
    assert_eq!(a.records(), b.records());
    assert!(a.records().iter().all(|record| record.len() < 52));
}

#[test]
fn equal_content_is_no_conflict() {
    let [mut a, mut b] = hosts();
    for text in ["first", "second"] {
        a.disk.write("f", text);
        b.disk.write("f", text);
        b.disk.set_mode("f", 0o600);
        a.disk.set_mtime("f", at(text.len() as u64));
        assert_eq!(sync(&mut [&mut a, &mut b]), 0);
        assert_eq!((a.files().len(), a.trashed().len(), b.trashed().len()), (1, 0, 0));
    }
    b.disk.write("f", "third");
    sync(&mut [&mut a, &mut b]);
    assert_eq!((a.contents(), a.ids().len()), (set_of(["third"]), 1));
}

#[test]
fn merging_is_a_join() {
    let [mut a, mut b, mut c] = hosts();
    let mut records = Vec::new();
    let mut random = StdRng::seed_from_u64(1);
    for step in 0..40 {
        let mut all = [&mut a, &mut b, &mut c];
        all.shuffle(&mut random);
        let path = ["f", "g", "g/h"].choose(&mut random).unwrap();
        match step % 4 {
            0 => _ = all[0].disk.remove(path),
            _ => all[0].disk.write(path, [step % 7]),
        }
        all[0].scan();
        records.extend(all[0].records());
        if step % 3 == 0 {
            round(&mut all[..2]);
        }
    }
    let outcomes = hosts::<6>().map(|mut host| {
        records.shuffle(&mut random);
        records.chunks(random.random_range(1..30)).for_each(|batch| host.merge(batch));
        host.ids().clone()
    });
    assert!(outcomes[0].len() >= 3 && outcomes.iter().all(|ids| *ids == outcomes[0]));
}

#[test]
fn three_concurrent_edits_all_survive_and_copies_are_ordinary_files() {
    let [mut a, mut b, mut c] = hosts();
    for (host, text) in [(&a, "a"), (&b, "b"), (&c, "c")] {
        host.disk.write("notes.txt", text);
    }
    sync(&mut [&mut a, &mut b, &mut c]);
    assert_eq!(a.contents(), set_of(["a", "b", "c"]));
    let copies = a.store().status().conflicts;
    assert!(copies.len() == 2 && copies.iter().all(|copy| copy.extension().unwrap() == "txt"));
    a.disk.remove(&copies[0]);
    b.disk.rename(&copies[1], "notes.txt");
    sync(&mut [&mut a, &mut b, &mut c]);
    assert_eq!((c.files().len(), c.store().status().conflicts.len()), (1, 0));
}

#[test]
fn a_file_made_in_a_deleted_or_replaced_directory_keeps_it() {
    for replaces in [false, true] {
        let [mut a, mut b] = synced_pair(&[("d/e/old", b"old")]);
        a.disk.set_mode("d", 0o750);
        sync(&mut [&mut a, &mut b]);
        a.disk.remove("d");
        if replaces {
            a.disk.write("d", "file");
        }
        b.disk.write("d/e/new", "new");
        sync(&mut [&mut a, &mut b]);
        assert_eq!(a.contents(), if replaces { set_of(["file", "new"]) } else { set_of(["new"]) });
        assert_eq!(a.disk.snapshot().into_values().next(), Some(Node::Directory { mode: 0o750 }));
    }
}

#[test]
fn changes_of_kind_make_no_conflict_in_any_order_of_records() {
    for seed in 0..12 {
        let [mut a, mut b] = synced_pair(&[("d/e/f", b"1"), ("file", b"2"), ("gone/g", b"3")]);
        a.disk.write("d", "4");
        a.disk.write("file/inner", "5");
        a.disk.remove("gone");
        a.scan();
        let (expected, mut records) = (a.disk.snapshot(), a.records());
        records.shuffle(&mut StdRng::seed_from_u64(seed));
        for record in records {
            b.merge(&[record]);
            send_chunks(&mut a, &mut b);
            b.commit();
        }
        sync(&mut [&mut a, &mut b]);
        assert_eq!(b.disk.snapshot(), expected);
    }
}

#[test]
fn a_child_whose_directory_nobody_has_gets_one() {
    let [mut a, mut b] = synced_pair(&[("d/old", b"old")]);
    b.disk.symlink("d/link", "x");
    b.scan();
    a.disk.remove("d");
    a.scan();
    send_records(&mut b, &mut a);
    settle(&mut [&mut a]);
    assert_eq!(a.disk.snapshot().len(), 2);
    sync(&mut [&mut a, &mut b]);
}

#[test]
fn a_lost_index_does_not_bring_a_deleted_file_back() {
    let [mut a, mut b] = synced_pair(&[("f", b"old"), ("g", b"kept")]);
    b.stop();
    b.disk.remove(".potluck");
    a.disk.remove("f");
    sync(&mut [&mut a, &mut b]);
    assert_eq!(a.contents(), set_of(["kept"]));
    b.disk.write("f", "old");
    sync(&mut [&mut a, &mut b]);
    assert_eq!(a.contents(), set_of(["kept", "old"]));
}

#[test]
fn a_losing_version_that_its_only_holder_overwrote_blocks_nobody() {
    let [mut a, mut b] = hosts();
    a.disk.write("f", "overwritten");
    b.disk.set_time(at(9));
    b.disk.write("f", "winner");
    a.scan();
    b.scan();
    send_records(&mut a, &mut b);
    b.commit();
    a.disk.write("f", "last");
    sync(&mut [&mut a, &mut b]);
    assert_eq!(b.contents(), set_of(["last", "winner"]));
}

#[test]
fn an_abandoned_version_gives_way_and_returns_with_its_holder() {
    let [mut a, mut b, mut c] = hosts();
    a.disk.write("f", "old");
    sync(&mut [&mut a, &mut b]);
    a.disk.write("f", "new");
    a.disk.write("g", "only on a");
    a.scan();
    send_records(&mut a, &mut b);
    let keys: Vec<_> =
        b.store().wanted(9, 99, &|_| false).unwrap().iter().map(|(key, _)| *key).collect();
    assert_eq!(c.store().holdings(&keys, false, at(5)).unwrap(), [Holding::Neither; 2]);
    assert_eq!(b.store().abandon(&keys, at(5)).unwrap(), 2);
    sync(&mut [&mut b, &mut c]);
    assert_eq!(c.contents(), set_of(["old"]));
    sync(&mut [&mut a, &mut b, &mut c]);
    assert_eq!(c.contents(), set_of(["new", "old", "only on a"]));
}

#[test]
fn pages_come_in_any_order_and_leave_with_their_entry() {
    let [mut a, mut early, mut late] = hosts();
    let mut bytes = noise(1, 4_000_000);
    a.disk.write("f", &bytes);
    a.scan();
    let mut old = a.records();
    old.sort_by_key(Vec::len);
    let (entry, page) = old.split_at(1);
    early.merge(page);
    assert!(early.ids().is_empty());
    early.merge(entry);
    late.merge(entry);
    assert_eq!((late.store().status().pending, late.store().status().missing_bytes), (1, 0));
    late.stop();
    late.merge(page);
    for host in [&mut early, &mut late] {
        assert_eq!((host.store().status().missing_bytes, host.ids().len()), (4_000_000, 2));
    }
    sync(&mut [&mut a, &mut early]);

    bytes.splice(2_000_000..2_000_000, noise(2, 1024));
    a.disk.write("f", &bytes);
    assert!(sync(&mut [&mut a, &mut early]) < 600_000);
    early.merge(&old);
    assert!(!early.ids().contains(&record_id(&page[0])));
    assert_eq!(early.store().records(&[record_id(&page[0])], 1).unwrap(), (Vec::new(), 1));
    sync(&mut [&mut a, &mut early, &mut late]);
}

#[test]
fn records_respect_the_byte_limit_but_always_advance() {
    let [mut a, _] = synced_pair(&[("f", b"1"), ("g", b"2"), ("h", b"3")]);
    let ids: Vec<_> = a.ids().iter().copied().collect();
    let size = a.records()[0].len();
    for (limit, expected) in [(0, 1), (2 * size + 4, 2), (usize::MAX, 3)] {
        let (records, consumed) = a.store().records(&ids, limit).unwrap();
        assert_eq!((records.len(), consumed), (expected, expected));
    }
}
