//! Owners and extended attributes.

use std::collections::BTreeSet;

use potluck_store::Store;

use crate::cluster::*;

const FORMAT: &str = ".potluck/format";

fn all(store: &mut Store) {
    store.sync_metadata(true, true);
}

fn decorate(host: &Host, path: &str, id: u32) {
    assert!(host.disk.set_owner(path, [id, id + 1]));
    host.disk.set_xattr(path, "user.tag", Some(&id.to_le_bytes()));
}

#[track_caller]
fn assert_decorated(host: &Host, path: &str, id: u32) {
    let found = (host.disk.owner(path), host.disk.xattr(path, "user.tag"));
    assert_eq!(found, (Some([id, id + 1]), Some(id.to_le_bytes().into())), "{path}");
}

#[test]
fn without_the_flags_nothing_changes() {
    let [mut a, mut b] = synced_pair(&[("file", b"bytes")]);
    let ids = a.ids().clone();
    decorate(&a, "file", 10);
    sync(&mut [&mut a, &mut b]);
    assert_eq!((a.ids(), b.disk.owner("file")), (&ids, Some([0, 0])));
    assert_eq!(a.text(FORMAT).unwrap(), "1\n");
}

#[test]
fn they_spread_and_change_but_security_attributes_stay() {
    let [mut a, mut b] = configured([all, all]);
    a.disk.write("directory/file", "bytes");
    for id in [10, 20] {
        ["directory", "directory/file"].into_iter().for_each(|path| decorate(&a, path, id));
        a.disk.set_xattr("directory/file", "security.capability", Some(b"all"));
        sync(&mut [&mut a, &mut b]);
        ["directory", "directory/file"].into_iter().for_each(|path| assert_decorated(&b, path, id));
    }
    assert_eq!(b.disk.xattr("directory/file", "security.capability"), None);
    b.disk.set_xattr("directory", "user.tag", None);
    sync(&mut [&mut a, &mut b]);
    assert_eq!(a.disk.xattr("directory", "user.tag"), None);
}

#[test]
fn a_host_that_cannot_apply_them_or_is_not_asked_to_never_sends_the_lack_back() {
    let [mut a, mut unable, mut unasked] = configured([all, all, |_| {}]);
    unable.disk.refuse_metadata();
    for path in ["one", "two", "three"] {
        a.disk.write(path, path);
        decorate(&a, path, 10);
    }
    sync(&mut [&mut a, &mut unable, &mut unasked]);
    assert_eq!(unable.store().status().notices.len(), 2);

    unable.stop();
    unable.disk.remove("one");
    unable.disk.write("one", "saved by an editor");
    unable.disk.set_xattr("one", "user.own", Some(b"new"));
    unable.disk.rename("two", "moved");
    unasked.disk.write("three", "edited");
    sync(&mut [&mut a, &mut unable, &mut unasked]);
    ["one", "moved", "three"].into_iter().for_each(|path| assert_decorated(&a, path, 10));
    assert!(a.disk.xattr("one", "user.own").is_some());
}

#[test]
fn turning_them_on_in_either_order_keeps_the_chosen_ones() {
    for order in [[0, 1], [1, 0]] {
        let mut hosts = synced_pair(&[("file", b"bytes")]);
        decorate(&hosts[0], "file", 10);
        for host in order {
            hosts[host].stop();
            hosts[host].configure = all;
            sync(&mut hosts.each_mut());
        }
        hosts.iter().for_each(|host| assert_decorated(host, "file", 10));
    }
}

#[test]
fn they_survive_being_packed() {
    let [mut a, mut b] = configured([all, all]);
    for touch in 0..2 {
        for file in 0..5 {
            let path = format!("f{file}");
            if touch == 0 {
                a.disk.write(&path, &path);
            }
            a.disk.set_mtime(&path, at(touch));
            decorate(&a, &path, 10 + file * touch as u32);
        }
        a.scan();
        let (changes, restamps) = a.store().take_changes_and_restamps();
        let is_restamp = |id| restamps.iter().any(|(new, _)| new == id);
        let ids: Vec<_> = changes.added.iter().map(|id| (*id, is_restamp(id))).collect();
        let pack = a.store().packed_records(&ids).unwrap().0.remove(0);
        let records = b.store().unpack_records(&pack).unwrap();
        let unpacked = records.iter().map(|record| potluck_store::record_id(record));
        assert_eq!(
            (BTreeSet::from_iter(unpacked), restamps.len()),
            (changes.added.iter().copied().collect(), touch as usize)
        );
        b.merge(&records);
    }
}

#[test]
fn format_1_is_extended_before_it_holds_any_wherever_a_crash_falls() {
    at_each_crash(|arm| {
        let [mut a, mut b] = synced_pair(&[("directory/file", b"bytes"), ("other", b"old")]);
        let plain = b.ids().clone();
        ["directory", "directory/file", "other"]
            .into_iter()
            .for_each(|path| decorate(&a, path, 10));
        a.disk.write("other", "new");
        for host in [&mut a, &mut b] {
            host.stop();
            host.configure = all;
        }
        a.scan();
        b.store();
        arm(&b.disk);
        let now = b.now;
        b.store().scan(now).ok();
        receive_until_crash(&mut a, &mut b);
        let format = b.text(FORMAT).unwrap();
        assert!(format == "1+\n" || (format == "1\n" && *b.ids() == plain), "{format:?}");

        let ids = a.ids().clone();
        sync(&mut [&mut a, &mut b]);
        assert_eq!((b.ids().clone(), b.text(FORMAT).unwrap()), (ids, "1+\n".into()));
        ["directory", "directory/file", "other"]
            .into_iter()
            .for_each(|path| assert_decorated(&b, path, 10));
        b.disk
    });
}
