//! Chunks, staging, damage, the trash and held deletes.

use std::path::Path;
use std::time::Duration;

use potluck_store::{Error, Holding, Operation, Received, chunk_key};

use crate::cluster::*;

const DAY: u64 = 24 * 3600;

#[test]
fn renames_copies_and_repeats_send_no_content() {
    let [mut a, mut b] = synced_pair(&[("f", &noise(1, 500_000))]);
    a.disk.rename("f", "g");
    a.disk.write("copy", noise(1, 500_000));
    assert_eq!(sync(&mut [&mut a, &mut b]), 0);
    a.disk.write("zeros", vec![0; 4 << 18]);
    a.disk.write("more zeros", vec![0; 2 << 18]);
    assert_eq!(sync(&mut [&mut a, &mut b]), 1 << 18);
}

#[test]
fn a_rename_whose_delete_comes_first_is_served_from_the_trash() {
    let [mut a, mut b] = synced_pair(&[("f", &noise(1, 4_000_000))]);
    a.disk.remove("f");
    sync(&mut [&mut a, &mut b]);
    b.stop();
    a.disk.write("g", noise(1, 4_000_000));
    assert_eq!(sync(&mut [&mut a, &mut b]), 0);
}

#[test]
fn wants_are_distinct_ordered_and_limited() {
    let [mut a, mut b] = hosts();
    for (name, text) in [("c", "three"), ("a", "one"), ("b", "two"), ("d", "one")] {
        a.disk.write(name, text);
    }
    a.scan();
    send_records(&mut a, &mut b);
    let all = ["one", "two", "three"].map(|text| (chunk_key(text.as_bytes()), text.len() as u32));
    let store = b.store();
    assert_eq!(store.wanted(9, 99, &|_| false).unwrap(), all);
    assert_eq!(store.wanted(2, 99, &|_| false).unwrap(), all[..2]);
    assert_eq!(store.wanted(9, 10, &|_| false).unwrap(), all[..2]);
    assert_eq!(store.wanted(9, 99, &|key| *key == all[0].0).unwrap(), all[1..]);
    assert_eq!((store.status().missing_chunks, store.status().missing_bytes), (3, 11));

    let key = all[0].0;
    assert_eq!(store.receive(&key, b"eno").unwrap(), Received::Corrupt);
    assert_eq!(store.holdings(&[key], false, at(0)).unwrap(), [Holding::Wanted]);
    assert_eq!(store.receive(&key, b"one").unwrap(), Received::Stored);
    assert_eq!(store.receive(&key, b"one").unwrap(), Received::Unwanted);
    assert_eq!(
        store.holdings(&[key, [0; 16]], true, at(0)).unwrap(),
        [Holding::Held, Holding::Neither]
    );
    b.disk.write("local", "two");
    b.scan();
    assert_eq!(b.store().status().missing_bytes, 5);
}

#[test]
fn staged_chunks_outlast_a_restart_and_a_newer_version() {
    let [mut a, mut b] = hosts();
    a.disk.write("f", noise(1, 1_000_000));
    a.scan();
    send_records(&mut a, &mut b);
    let staged = pass_chunks(a.store(), b.store(), 4, at(0)).unwrap();
    b.disk.kill();
    b.stop();
    send_records(&mut a, &mut b);
    assert_eq!(b.store().status().missing_bytes, 1_000_000 - staged);
    a.disk.write("f", noise(1, 1_100_000));
    assert_eq!(sync(&mut [&mut a, &mut b]), 1_100_000 - staged);
    assert!(
        b.disk.used_bytes() < a.disk.used_bytes() + staged / 2,
        "the first stage was left behind"
    );
}

#[test]
fn a_reader_follows_a_chunk_from_stage_to_folder_to_trash() {
    let [mut a, mut b] = hosts();
    let key = chunk_key(b"travelling");
    let mut lasting = b.store().reader();
    let mut check = |host: &mut Host| {
        for reader in [&mut lasting, &mut host.store().reader()] {
            let mut piece = [0; 4];
            reader.read(&key, 2, &mut piece).unwrap();
            assert_eq!(&piece, b"avel");
            assert!(matches!(reader.read(&key, 7, &mut piece), Err(Error::NotHeld)));
        }
    };
    a.disk.write("f", "travelling");
    a.scan();
    send_records(&mut a, &mut b);
    send_chunks(&mut a, &mut b);
    check(&mut b);
    b.commit();
    check(&mut b);
    a.disk.write("f", "its successor");
    sync(&mut [&mut a, &mut b]);
    check(&mut b);
}

#[test]
fn a_restart_reads_no_file() {
    let [mut a, mut b] = synced_pair(&[("d/f", b"content")]);
    for host in [&mut a, &mut b] {
        let hashed = host.hashed_bytes();
        host.stop();
        host.scan();
        assert_eq!(host.hashed_bytes(), hashed);
    }
    assert_eq!((a.hashed_bytes(), b.hashed_bytes()), (7, 0));
}

#[test]
fn an_idle_store_leaves_the_disk_alone() {
    let [mut a, _] = synced_pair(&[("f", b"content")]);
    let operations =
        |host: &Host| [Operation::Write, Operation::Flush].map(|kind| host.disk.performed(kind));
    let before = operations(&a);
    a.now += Duration::from_secs(60);
    a.scan();
    a.commit();
    assert_eq!(operations(&a), before);
}

#[test]
fn two_writes_within_one_tick_of_the_clock_are_told_apart() {
    let [mut a, mut b] = synced_pair(&[]);
    a.disk.freeze_clock(true);
    a.disk.write("f", "first");
    a.scan();
    a.disk.write("f", "again");
    a.disk.freeze_clock(false);
    settle(&mut [&mut a, &mut b]);
    assert_eq!(b.text("f").unwrap(), "again");
}

#[test]
fn a_write_just_before_a_replacement_is_kept_in_the_folder() {
    for (deletes, exchanges) in [(true, true), (false, true), (false, false)] {
        let [mut a, mut b] = synced_pair(&[("f", b"first")]);
        if !exchanges {
            b.disk.disable_exchange();
        }
        if deletes {
            _ = a.disk.remove("f")
        } else {
            a.disk.write("f", "from a")
        }
        a.scan();
        b.disk.before(Operation::Rename, 0, |disk| {
            disk.write("f", "from b");
            Ok(())
        });
        settle(&mut [&mut a, &mut b]);
        assert_eq!(
            a.contents(),
            if deletes { set_of(["from b"]) } else { set_of(["from a", "from b"]) }
        );
    }
}

#[test]
fn a_scrub_repairs_damage_and_never_spreads_it() {
    let bytes = noise(1, 1_000_000);
    let [mut a, mut b] = synced_pair(&[("f", &bytes), ("g", b"sound")]);
    let ids = a.ids().clone();
    b.disk.damage("f", 500_000);
    b.scan();
    let report = b.store().scrub(at(9)).unwrap();
    assert_eq!((report.files, report.bytes, report.damaged_chunks), (2, 1_000_005, 1));
    assert_eq!(report.damaged, [Path::new("f")]);
    b.stop();
    b.disk.set_mode("f", 0o644);
    assert!((1..=256 << 10).contains(&sync(&mut [&mut a, &mut b])));
    assert!(b.disk.read("f").unwrap() == bytes && *a.ids() == ids);
    assert_eq!(b.store().scrub(at(9)).unwrap().damaged_files, 0);
}

#[test]
fn a_damaged_chunk_spoils_one_transfer_only() {
    let [mut a, mut b] = synced_pair(&[("f", b"precious")]);
    let mut c = Host::new(7, Default::default());
    a.disk.damage("f", 0);
    sync(&mut [&mut a, &mut c, &mut b]);
    assert_eq!(a.text("f").unwrap(), "precious");
}

#[test]
fn damage_without_a_good_copy_is_reported() {
    let [mut a] = hosts();
    a.disk.write("f", "precious");
    a.scan();
    a.disk.damage("f", 0);
    a.store().scrub(at(0)).unwrap();
    a.store().abandon(&[chunk_key(b"precious")], at(0)).unwrap();
    a.commit();
    assert!(a.store().status().errors[0].message.contains("no host has a good copy"));
    a.disk.write("f", "typed again");
    sync(&mut [&mut a]);
}

#[test]
fn a_read_that_fails_once_does_not_condemn_the_only_copy() {
    let mut condemned = 0;
    for skipped in 0..6 {
        let [mut a, mut b] = hosts();
        a.disk.write("f", "precious");
        a.scan();
        a.disk.fail_at(potluck_store::Operation::Read, skipped);
        let Ok(report) = a.store().scrub(at(0)) else { continue };
        condemned += report.damaged_files;
        a.disk.heal();
        sync(&mut [&mut a, &mut b]);
        assert_eq!(b.text("f").unwrap(), "precious");
    }
    assert!(condemned > 0);
}

#[test]
fn the_trash_lists_restores_and_expires() {
    let [mut a, mut b] = synced_pair(&[("f", b"first"), ("d/e/g", b"nested")]);
    a.disk.write("f", "second");
    a.disk.remove("d");
    sync(&mut [&mut a, &mut b]);
    let listed: Vec<_> =
        b.store().trash_list().unwrap().into_iter().map(|item| (item.path, item.size)).collect();
    assert_eq!(listed, [("d/e/g".into(), 6), ("f".into(), 5)]);
    for path in ["f", "d"] {
        assert_eq!(b.store().trash_restore(Path::new(path), at(9)).unwrap(), 1);
    }
    assert!(matches!(
        b.store().trash_restore(Path::new("d"), at(9)),
        Err(Error::NotInTrash { .. })
    ));
    assert!(matches!(
        b.store().trash_restore(Path::new("../f"), at(9)),
        Err(Error::OutsideFolder { .. })
    ));
    sync(&mut [&mut a, &mut b]);
    assert_eq!((a.contents(), b.trashed()), (set_of(["first", "nested"]), set_of(["second"])));

    assert_eq!(a.store().expire_trash(at(29 * DAY)).unwrap(), 0);
    assert_eq!(a.store().expire_trash(at(31 * DAY)).unwrap(), 1);
    assert!(a.trashed().is_empty());
    assert_eq!(
        a.store().holdings(&[chunk_key(b"second")], false, at(0)).unwrap(),
        [Holding::Neither]
    );
}

fn held_after(files: usize, change: impl FnOnce(&mut Host)) -> u64 {
    let [mut a] = hosts();
    (0..files).for_each(|number| a.disk.write(format!("d/{number}"), number.to_string()));
    a.scan();
    change(&mut a);
    a.scan();
    a.store().status().held_deletes
}

#[test]
fn deletes_are_held_from_twenty_and_more_than_half() {
    for (files, deleted, held) in [(19, 19, 0), (20, 20, 20), (40, 20, 0), (40, 21, 21)] {
        let delete =
            |a: &mut Host| (0..deleted).for_each(|number| _ = a.disk.remove(format!("d/{number}")));
        assert_eq!(held_after(files, delete), held);
    }
}

#[test]
fn a_mass_delete_that_the_watcher_reports_piecemeal_is_held_too() {
    let delete = |a: &mut Host| {
        for path in (0..60).map(|number| format!("d/{number}")) {
            a.disk.remove(&path);
            a.scan_path(&path);
        }
    };
    assert_eq!(held_after(60, delete), 30);
}

#[test]
fn a_slow_mass_delete_is_held_although_other_files_change_meanwhile() {
    let delete = |a: &mut Host| {
        for path in (0..60).map(|number| format!("d/{number}")) {
            a.now += Duration::from_secs(30);
            a.disk.write("log", &path);
            a.disk.remove(&path);
            a.scan();
        }
    };
    assert_eq!(held_after(60, delete), 30);
}

#[test]
fn a_steady_turnover_of_files_is_not_held() {
    let turn_over = |a: &mut Host| {
        for number in 0..100 {
            a.disk.remove(format!("d/{number}"));
            a.scan();
            a.disk.write(format!("d/{}", number + 5), (number + 5).to_string());
            a.scan();
        }
    };
    assert_eq!(held_after(5, turn_over), 0);
}

#[test]
fn the_trash_restores_into_a_read_only_directory() {
    let [mut a, mut b] = synced_pair(&[("d/f", b"one"), ("d/e/g", b"two")]);
    a.disk.remove("d/f");
    a.disk.remove("d/e");
    a.disk.set_mode("d", 0o555);
    sync(&mut [&mut a, &mut b]);
    let locked = b.disk.snapshot()[Path::new("d")].clone();
    for path in ["d/f", "d/e"] {
        assert_eq!(b.store().trash_restore(path.as_ref(), at(9)).unwrap(), 1);
    }
    sync(&mut [&mut a, &mut b]);
    assert_eq!(a.contents(), set_of(["one", "two"]));
    assert!(a.disk.snapshot()[Path::new("d")] == locked);
}

#[test]
fn a_file_that_keeps_changing_is_named_and_not_read_to_its_end() {
    let [mut a] = hosts();
    a.disk.write("log", vec![0; 20 << 20]);
    for attempt in 1..=5 {
        a.disk.before(Operation::Read, 1, move |disk| {
            disk.set_mode("log", 0o600 + attempt);
            Ok(())
        });
        a.now += Duration::from_secs(60);
        if attempt == 1 { a.scan() } else { a.commit() }
    }
    assert!(a.hashed_bytes() <= 5 * (8 << 20));
    assert!(a.store().status().notices[0].message.contains("keeps changing"));
    a.scan();
    let status = a.store().status();
    assert_eq!((status.files, status.notices.len()), (1, 0));
}

#[test]
fn moved_and_returning_files_are_not_held() {
    assert_eq!(held_after(30, |a| _ = a.disk.rename("d", "e")), 0);
    let away_and_back = |a: &mut Host| {
        a.disk.rename("d", ".potluck/away");
        a.scan();
        assert_eq!(a.store().status().held_deletes, 31);
        a.disk.rename(".potluck/away", "d");
    };
    assert_eq!(held_after(30, away_and_back), 0);
}

#[test]
fn read_only_files_and_directories_sync() {
    let [mut a, mut b] = hosts();
    for text in ["first", "second"] {
        a.disk.write("d/e/f", text);
        a.disk.write(format!("d/{text}"), text);
        for (path, mode) in [("d/e/f", 0o400), ("d/e", 0o500), ("d", 0o555)] {
            a.disk.set_mode(path, mode);
        }
        sync(&mut [&mut a, &mut b]);
    }
    a.disk.remove("d");
    sync(&mut [&mut a, &mut b]);
    assert!(b.disk.snapshot().is_empty());
}

#[test]
fn unreadable_and_special_files_stop_nothing_and_delete_nothing() {
    let [mut a, mut b] = synced_pair(&[("d/f", b"below"), ("secret", b"secret")]);
    a.disk.set_mode("secret", 0);
    a.disk.set_mode("d", 0o300);
    a.disk.make_socket("socket");
    a.disk.write(".POTLUCK/x", "reserved");
    a.disk.write("plain", "plain");
    a.scan();
    settle(&mut [&mut a, &mut b]);
    let status = a.store().status();
    assert_eq!((status.unreadable, status.errors.len(), status.notices.len()), (2, 2, 2));
    assert_eq!(b.contents(), set_of(["below", "plain", "secret"]));
    a.disk.set_mode("secret", 0o600);
    a.disk.set_mode("d", 0o700);
    a.disk.remove(".POTLUCK");
    sync(&mut [&mut a, &mut b]);
}
