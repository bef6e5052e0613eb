//! Faults that users of other sync tools have reported.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use potluck_store::{Error, MAX_RECORD_BYTES, Node, Operation, Received};

use crate::cluster::*;

fn numbered(count: usize) -> [Host; 2] {
    let [mut a, mut b] = hosts();
    (0..count).for_each(|number| a.disk.write(format!("d/{number}"), number.to_string()));
    sync(&mut [&mut a, &mut b]);
    [a, b]
}

#[test]
fn a_folder_swapped_for_an_empty_one_deletes_nothing() {
    let [mut a, mut b] = numbered(3);
    a.disk.remove("d");
    a.disk.remove(".potluck");
    assert!(matches!(a.store().scan(at(9)), Err(Error::FolderGone)));
    round(&mut [&mut a, &mut b]);
    assert_eq!(b.files().len(), 3);
    a.stop();
    sync(&mut [&mut a, &mut b]);
    assert_eq!(a.files().len(), 3);
}

#[test]
fn removing_all_files_waits_for_confirmation() {
    for confirms in [true, false] {
        let [mut a, mut b] = numbered(25);
        a.disk.remove("d");
        a.scan();
        a.stop();
        a.scan();
        settle(&mut [&mut a, &mut b]);
        assert_eq!(
            (a.store().status().held_deletes, a.files().len(), b.files().len()),
            (26, 0, 25)
        );
        let store = a.store();
        let released =
            if confirms { store.confirm_deletes(at(9)) } else { store.undo_deletes(at(9)) };
        assert_eq!(released.unwrap(), 26);
        sync(&mut [&mut a, &mut b]);
        assert_eq!((b.files().len(), b.trashed().len()), if confirms { (0, 25) } else { (25, 0) });
    }
}

#[test]
fn a_delete_reaches_a_host_that_was_stopped() {
    let [mut a, mut b, mut c] = hosts();
    a.disk.write("f", "old");
    sync(&mut [&mut a, &mut b, &mut c]);
    c.stop();
    a.disk.remove("f");
    sync(&mut [&mut a, &mut b]);
    sync(&mut [&mut c, &mut b]);
    assert!(c.files().is_empty());
    assert_eq!(c.trashed(), set_of(["old"]));
}

#[test]
fn a_file_that_was_not_scanned_yet_is_not_overwritten() {
    let [mut a, mut b] = synced_pair(&[]);
    a.disk.write("f", "from a");
    a.scan();
    b.disk.write("f", "from b");
    settle(&mut [&mut a, &mut b]);
    assert_eq!(a.contents(), set_of(["from a", "from b"]));
    assert_eq!(a.disk.snapshot(), b.disk.snapshot());
}

#[test]
fn a_file_overwritten_while_hashed_and_while_sent_is_never_mixed() {
    let [mut a, mut b] = synced_pair(&[]);
    let version = |number| noise(number, 1_500_000);
    a.disk.write("f", version(1));
    a.disk.before(Operation::Read, 1, move |disk| {
        disk.write("f", version(2));
        Ok(())
    });
    a.scan();
    assert_eq!((a.ids().len(), a.store().status().pending), (0, 1));
    a.commit();
    send_records(&mut a, &mut b);
    a.disk.before(Operation::Read, 3, move |disk| {
        disk.write("f", version(3));
        Ok(())
    });
    assert!(send_chunks(&mut a, &mut b) > 0);
    b.commit();
    assert!(b.files().is_empty());
    settle(&mut [&mut a, &mut b]);
    assert!(b.contents() == [version(3)].into() && b.trashed().is_empty());
}

#[test]
fn an_edit_with_the_same_size_and_mtime_survives_a_delete() {
    let [mut a, mut b] = synced_pair(&[("f", b"first")]);
    let Node::File { mtime, .. } = b.disk.snapshot().into_values().next().unwrap() else {
        panic!()
    };
    b.disk.write("f", "again");
    b.disk.set_mtime("f", mtime);
    a.disk.remove("f");
    a.scan();
    settle(&mut [&mut a, &mut b]);
    assert_eq!(a.text("f").unwrap(), "again");
}

#[test]
fn an_edit_wins_although_its_clock_is_twenty_years_behind() {
    let [mut a, mut b] = synced_pair(&[("f", b"first")]);
    b.now -= Duration::from_secs(20 * 365 * 24 * 3600);
    b.disk.set_time(b.now);
    b.disk.write("f", "second");
    sync(&mut [&mut a, &mut b]);
    assert_eq!(a.contents(), set_of(["second"]));
}

#[test]
fn a_full_disk_is_reported_and_recovered_from() {
    for room in [0, 100_000, 600_000] {
        let [mut a, mut b] = synced_pair(&[("f", b"old")]);
        a.disk.write("f", noise(1, 1_000_000));
        (0..200).for_each(|number| a.disk.write(format!("{number:0200}"), ""));
        a.scan();
        b.disk.set_capacity(Some(b.disk.used_bytes() + room));
        (0..5).for_each(|_| _ = round(&mut [&mut a, &mut b]));
        let status = b.store().status();
        assert!(
            status.blocked > 0 && status.errors[0].message.contains("Free some space"),
            "{status:?}"
        );
        assert_eq!(b.text("f").unwrap(), "old");
        b.disk.set_capacity(None);
        settle(&mut [&mut a, &mut b]);
        assert!(a.disk.snapshot() == b.disk.snapshot());
        b.disk.cut_power(0);
        b.stop();
        assert_eq!(sync(&mut [&mut a, &mut b]), 0);
    }
}

#[test]
fn a_power_cut_between_writing_and_recording_spreads_no_edit() {
    for seed in 0..8 {
        let [mut a, mut b] = synced_pair(&[("f", b"first")]);
        a.disk.write("f", "second");
        a.scan();
        send_records(&mut a, &mut b);
        send_chunks(&mut a, &mut b);
        b.disk.before(Operation::Rename, 1, move |disk| {
            disk.before(Operation::Flush, seed % 2, move |disk| {
                disk.cut_power(seed / 2);
                Ok(())
            });
            Ok(())
        });
        b.store().commit(at(5)).ok();
        assert_eq!(b.disk.crashes(), 1);
        b.stop();
        a.disk.write("f", "third");
        sync(&mut [&mut a, &mut b]);
        assert_eq!(a.contents(), set_of(["third"]));
    }
}

#[test]
fn an_edit_after_restoring_old_state_spreads() {
    let [mut a, mut b] = synced_pair(&[("f", b"first")]);
    let backup = a.disk.duplicate();
    for text in ["second", "third"] {
        a.disk.write("f", text);
        sync(&mut [&mut a, &mut b]);
    }
    a.stop();
    a.disk.restore_state(&backup);
    a.disk.write("f", "fourth");
    sync(&mut [&mut a, &mut b]);
    assert_eq!(b.text("f").unwrap(), "fourth");
}

#[test]
fn odd_names_arrive_byte_for_byte() {
    let [mut a, mut b] = hosts();
    let name = OsStr::from_bytes(b"\xFF dir/line\nbreak\\\xC3");
    a.disk.write(name, "odd");
    sync(&mut [&mut a, &mut b]);
    assert_eq!(b.disk.read(name).unwrap(), b"odd");
}

#[test]
fn names_that_differ_in_case_or_form_both_survive() {
    let names = ["Readme", "readme", "caf\u{E9}", "cafe\u{301}", "Dir/x", "dir/y"];
    let [mut a, b] = synced_pair(&names.map(|name| (name, name.as_bytes())));
    assert_eq!(b.contents(), set_of(names));

    let mut folding = Host::new(7, Default::default());
    folding.disk.fold_case();
    let ids = a.ids().clone();
    for _ in 0..5 {
        round(&mut [&mut a, &mut folding]);
        names.iter().for_each(|name| folding.scan_path(name));
        folding.scan();
    }
    let status = folding.store().status();
    assert_eq!((status.pending, status.blocked), (3, 3));
    assert!(status.errors[0].message.contains("takes for the same"), "{status:?}");
    assert_eq!(folding.contents(), set_of(["Readme", "caf\u{E9}", "cafe\u{301}", "Dir/x"]));
    assert_eq!((a.ids(), folding.ids()), (&ids, &ids));
}

#[test]
fn a_255_byte_name_can_conflict() {
    let name = "\u{20AC}".repeat(85);
    let [mut a, mut b] = synced_pair(&[(&name, b"first")]);
    a.disk.write(&name, "from a");
    b.disk.write(&name, "from b");
    sync(&mut [&mut a, &mut b]);
    assert_eq!(a.contents(), set_of(["from a", "from b"]));
    assert!(a.store().status().conflicts[0].to_str().is_some());
}

#[test]
fn replacing_a_directory_by_a_link_leaves_its_target_alone() {
    let [mut a, mut b] = synced_pair(&[("d/f", b"in d"), ("e/f", b"in e")]);
    a.disk.symlink("d", "e");
    sync(&mut [&mut a, &mut b]);
    assert_eq!(b.files(), [("e/f".into(), b"in e".to_vec())].into());
    assert_eq!(b.trashed(), set_of(["in d"]));
}

#[test]
fn a_host_that_missed_changes_of_kind_converges() {
    let [mut a, mut b] = synced_pair(&[("x", b"file")]);
    a.disk.write("x/inner", "inner");
    a.scan();
    a.disk.symlink("x", "elsewhere");
    sync(&mut [&mut a, &mut b]);
    assert_eq!(b.disk.snapshot(), [("x".into(), Node::Link { target: "elsewhere".into() })].into());
}

#[test]
fn a_folder_copied_with_its_state_becomes_another_member() {
    let [mut a, _] = synced_pair(&[("f", b"first")]);
    a.disk.write("f", "second");
    a.scan();
    let mut copy = Host::new(7, a.disk.duplicate());
    a.disk.write("f", "from a");
    for text in ["draft", "from the copy"] {
        copy.disk.write("f", text);
        copy.scan();
    }
    sync(&mut [&mut a, &mut copy]);
    assert_eq!(a.contents(), set_of(["from a", "from the copy"]));
}

#[test]
fn a_full_scan_finds_what_lost_events_would_have_told() {
    let [mut a, mut b] = synced_pair(&[("d/old", b"old")]);
    a.disk.remove("d/old");
    a.disk.write("e/deep/seen", "seen");
    a.disk.write("missed", "missed");
    a.scan_path("e/deep/seen");
    settle(&mut [&mut a, &mut b]);
    assert_eq!(b.contents(), set_of(["old", "seen"]));
    sync(&mut [&mut a, &mut b]);
    assert_eq!(b.contents(), set_of(["missed", "seen"]));
}

#[test]
fn many_small_files_share_their_flushes() {
    let [a, b] = numbered(2000);
    assert!(a.disk.performed(Operation::Flush) + b.disk.performed(Operation::Flush) < 30);
}

#[test]
fn a_long_chunk_list_is_paged() {
    let [mut a, mut b] = hosts();
    a.disk.write("f", noise(1, 5_000_000));
    a.scan();
    let mut records = a.records();
    records.sort_by_key(Vec::len);
    assert!(records.len() == 2 && records[0].len() < 100 && records[1].len() < MAX_RECORD_BYTES);
    b.merge(&records);
    let (key, length) = b.store().wanted(1, 0, &|_| false).unwrap()[0];
    assert_eq!(b.store().receive(&key, &noise(1, length as usize)).unwrap(), Received::Stored);
    assert_eq!(sync(&mut [&mut a, &mut b]), 5_000_000 - u64::from(length));
}
