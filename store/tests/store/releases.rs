//! Publishing, turning the link, and pruning.

use std::collections::BTreeSet;
use std::path::Path;

use potluck_store::{Error, Node, Published, Store};

use crate::cluster::*;
use crate::roles::{mirror, source};

const FILES: [&str; 3] = ["index", "lib/a", "lib/shared"];

fn bytes_of(name: &str, file: &str) -> String {
    if file == "lib/shared" { "shared".repeat(100) } else { format!("{file} of {name}") }
}

fn publish(host: &mut Host, name: &str, keep: usize) -> Result<Published, Error> {
    let (now, draft) = (host.now, Store::draft_path(7));
    host.store();
    FILES.iter().for_each(|file| host.disk.write(draft.join(file), bytes_of(name, file)));
    host.store().publish(name.as_ref(), Some(7), keep, now)
}

/// The name in the link, whose release has to be whole.
#[track_caller]
fn current(host: &Host) -> Option<String> {
    let Node::Link { target } = host.disk.snapshot().remove(Path::new("current"))? else {
        panic!()
    };
    let name = target.file_name().unwrap().to_str().unwrap();
    for file in FILES {
        assert_eq!(host.disk.read(target.join(file)), Some(bytes_of(name, file).into()), "{name}");
    }
    Some(name.into())
}

fn kept(host: &Host) -> Vec<String> {
    let paths =
        host.disk.snapshot().into_keys().filter(|path| path.parent() == Some("releases".as_ref()));
    paths.map(|path| path.file_name().unwrap().display().to_string()).collect()
}

fn fleet_at(name: &str) -> [Host; 2] {
    let [mut a, mut b] = configured([source, mirror]);
    publish(&mut a, name, 5).unwrap();
    sync(&mut [&mut a, &mut b]);
    [a, b]
}

#[test]
fn the_link_waits_for_each_record_and_the_old_release_for_the_link() {
    for lacking in 0.. {
        let [mut a, mut b] = fleet_at("one");
        b.disk.disable_exchange();
        publish(&mut a, "two", 1).unwrap();
        let mut records = a.records_beyond(b.ids());
        if lacking == records.len() {
            return assert_eq!(lacking, 11);
        }
        let held_back = records.remove(lacking);
        let is_needed = !held_back.windows(12).any(|part| part == b"releases/one");
        b.merge(&records);
        for second in 0..30 {
            b.now = at(10 + second);
            send_chunks(&mut a, &mut b);
            b.commit();
        }
        assert_eq!(current(&b).unwrap(), if is_needed { "one" } else { "two" });
        sync(&mut [&mut a, &mut b]);
        assert_eq!((current(&b).unwrap(), kept(&b)), ("two".into(), vec!["two".into()]));
    }
}

#[test]
fn the_link_names_a_whole_release_wherever_a_crash_falls() {
    at_each_crash(|arm| {
        let [mut a, mut b] = fleet_at("one");
        publish(&mut a, "two", 1).unwrap();
        arm(&b.disk);
        receive_until_crash(&mut a, &mut b);
        assert!(current(&b).is_some());
        sync(&mut [&mut a, &mut b]);
        assert_eq!(current(&b).unwrap(), "two");
        b.disk
    });
    at_each_crash(|arm| {
        let [mut a, mut b] = fleet_at("one");
        arm(&a.disk);
        publish(&mut a, "two", 1).ok();
        a.disk.heal();
        a.stop();
        assert!(current(&a).is_some());
        sync(&mut [&mut a, &mut b]);
        let is_there = kept(&a).contains(&"two".into());
        let now = a.now;
        let again = if is_there {
            a.store().publish("two".as_ref(), None, 1, now)
        } else {
            publish(&mut a, "two", 1)
        };
        again.unwrap();
        sync(&mut [&mut a, &mut b]);
        assert_eq!((current(&b).unwrap(), kept(&b).len()), ("two".into(), 1));
        a.disk
    });
}

#[test]
fn pruning_goes_by_when_releases_were_current_and_skips_the_trash() {
    let [mut a, mut b] = fleet_at("one");
    a.disk.write(".potluckignore", "*.pyc\n");
    a.disk.write("releases/by-hand/file", "no release");
    publish(&mut a, "two", 5).unwrap();
    sync(&mut [&mut a, &mut b]);
    b.disk.write("releases/two/lib/a.pyc", "ignored");
    let now = a.now;
    a.store().publish("one".as_ref(), None, 5, now).unwrap();
    assert_eq!(settle(&mut [&mut a, &mut b]), 0);
    assert_eq!(current(&b).unwrap(), "one");

    assert_eq!(publish(&mut a, "three", 2).unwrap().pruned, ["two"]);
    sync(&mut [&mut a, &mut b]);
    assert_eq!(kept(&b), ["by-hand", "one", "three"]);
    assert_eq!((a.trashed(), b.trashed()), (BTreeSet::new(), set_of(["ignored"])));

    publish(&mut a, "two", 2).unwrap();
    sync(&mut [&mut a, &mut b]);
    assert_eq!(current(&b).unwrap(), "two");
}

#[test]
fn a_bad_request_is_refused_and_changes_nothing() {
    let [mut a, mut b] = fleet_at("one");
    a.disk.write("releases/broken/file", "x");
    a.disk.write("releases/broken/other", "y");
    a.store().publish("broken".as_ref(), None, 5, at(20)).unwrap();
    a.store().publish("one".as_ref(), None, 5, at(20)).unwrap();
    a.disk.remove("releases/broken/other");
    a.scan();
    let (folder, ids) = (a.disk.snapshot(), a.ids().clone());
    let is_refused = |outcome| matches!(outcome, Err(Error::Refused { .. }));
    for name in ["one", "", ".", "..", "a/b", "/a", "a/", ".potluck", "a\nb", &"n".repeat(256)] {
        assert!(is_refused(publish(&mut a, name, 1)), "{name:?}");
    }
    for name in ["never", "broken"] {
        assert!(is_refused(a.store().publish(name.as_ref(), None, 1, at(30))), "{name}");
    }
    assert!(is_refused(publish(&mut b, "two", 5)));
    assert_eq!((a.disk.snapshot(), a.ids()), (folder, &ids));
}

#[test]
fn a_delete_in_the_current_release_is_not_applied_and_says_so() {
    let [mut a, mut b] = fleet_at("one");
    a.disk.remove("releases/one/index");
    a.scan();
    (0..30).for_each(|_| _ = round(&mut [&mut a, &mut b]));
    assert_eq!(current(&b).unwrap(), "one");
    assert!(b.store().status().errors[0].message.contains("the current release needs it"));
    publish(&mut a, "two", 5).unwrap();
    sync(&mut [&mut a, &mut b]);
}

#[test]
fn packed_members_are_rebuilt_from_the_release_before_or_not_at_all() {
    let [mut a, mut b] = fleet_at("one");
    publish(&mut a, "two", 1).unwrap();
    let ids: Vec<_> = a.ids().difference(b.ids()).map(|&id| (id, true)).collect();
    let pack = a.store().packed_records(&ids).unwrap().0.remove(0);
    let records = BTreeSet::from_iter(a.records_beyond(b.ids()));
    assert_eq!(BTreeSet::from_iter(b.store().unpack_records(&pack).unwrap()), records);

    let [mut stranger] = hosts();
    let unpacked = BTreeSet::from_iter(stranger.store().unpack_records(&pack).unwrap());
    assert!(unpacked.is_subset(&records) && unpacked.len() == 3);
}

#[test]
fn a_host_that_starts_from_a_copy_leaves_the_link_its_seal() {
    for name in ["one", "two", "three", "four", "five"] {
        let [mut a, mut b, mut copy] = configured([source, mirror, |_| {}]);
        publish(&mut a, name, 5).unwrap();
        let directory = Path::new("releases").join(name);
        FILES.iter().for_each(|file| copy.disk.write(directory.join(file), bytes_of(name, file)));
        copy.disk.symlink("current", &directory);
        sync(&mut [&mut a, &mut b, &mut copy]);
        for host in [&mut a, &mut b, &mut copy] {
            assert_eq!(host.store().status().release, Some(name.into()));
        }
    }
}

#[test]
fn a_mirror_that_ignores_the_releases_does_not_turn() {
    let [mut a, mut b] = configured([source, mirror]);
    b.disk.write(".potluckignore", "releases");
    b.scan();
    publish(&mut a, "one", 5).unwrap();
    send_records(&mut a, &mut b);
    for second in 0..30 {
        b.now = at(10 + second);
        b.commit();
    }
    assert_eq!(current(&b), None);
    assert!(b.store().status().errors[0].message.contains("ignored here"));
}

#[test]
fn a_release_is_pruned_with_files_that_were_ignored_later() {
    let [mut a, mut b] = fleet_at("one");
    a.disk.write(".potluckignore", "/releases/one/index");
    sync(&mut [&mut a, &mut b]);
    publish(&mut a, "two", 1).unwrap();
    sync(&mut [&mut a, &mut b]);
    assert_eq!([kept(&a), kept(&b)], [["two"], ["two"]]);
}

#[test]
fn a_host_tells_when_its_release_has_lost_its_name_to_another_build() {
    let [mut a, mut b] = fleet_at("one");
    publish(&mut a, "two", 1).unwrap();
    settle(&mut [&mut a]);
    publish(&mut a, "one", 1).unwrap();
    assert!(!b.store().status().is_release_replaced);
    send_records(&mut a, &mut b);
    assert!(b.store().status().is_release_replaced);
}
