//! Sources and mirrors.

use potluck_store::{Error, Role, Store};

use crate::cluster::*;

pub fn source(store: &mut Store) {
    store.set_role(Role::Source);
}

pub fn mirror(store: &mut Store) {
    store.set_role(Role::Mirror);
    store.trust_catalogue();
}

#[test]
fn a_mirror_undoes_every_kind_of_change_and_keeps_what_is_ignored() {
    let [mut a, mut b] = configured([source, mirror]);
    for path in ["edited", "deleted", "chmod", "renamed", "directory/file", "kind"] {
        a.disk.write(path, path);
    }
    a.disk.write(".potluckignore", "*.log\n");
    // The rules that keep this arrive after the catalogue does.
    b.disk.write("early.log", "kept");
    a.scan();
    b.scan();
    send_records(&mut a, &mut b);
    b.commit();
    settle(&mut [&mut a, &mut b]);
    let (folder, ids) = (a.disk.snapshot(), a.ids().clone());

    b.disk.write("edited", "by hand");
    b.disk.remove("deleted");
    b.disk.set_mode("chmod", 0o600);
    b.disk.rename("renamed", "elsewhere");
    b.disk.remove("directory");
    b.disk.write("kind/now-a-directory", "inside");
    b.disk.write("stray/deep/file", "stray");
    b.disk.write("logs/today.log", "kept");
    for _ in 0..2 {
        b.scan();
        settle(&mut [&mut a, &mut b]);
    }
    assert_eq!((b.ids(), a.disk.snapshot()), (&ids, folder.clone()));
    assert_eq!(b.store().status().withheld, 0);
    assert!(b.trashed().is_superset(&set_of(["by hand", "inside", "stray"])));
    assert_eq!(
        [b.text("early.log"), b.text("logs/today.log")],
        [Some("kept".into()), Some("kept".into())]
    );
    ["early.log", "logs"].into_iter().for_each(|path| assert!(b.disk.remove(path)));
    assert_eq!(b.disk.snapshot(), folder);
}

#[test]
fn a_mass_of_strays_is_held_until_it_is_confirmed() {
    let [mut a, mut b] = configured([source, mirror]);
    (0..30).for_each(|file| b.disk.write(format!("f{file}"), noise(file, 10)));
    a.scan();
    b.scan();
    settle(&mut [&mut a, &mut b]);
    assert_eq!((b.store().status().held_deletes, b.files().len()), (30, 30));
    assert!(matches!(b.store().undo_deletes(at(9)), Err(Error::Refused { .. })));

    assert_eq!(b.store().confirm_deletes(at(9)).unwrap(), 30);
    sync(&mut [&mut a, &mut b]);
    assert_eq!((b.files().len(), b.trashed().len()), (0, 30));
}

#[test]
fn a_mirror_that_loses_everything_fetches_it_back_unasked() {
    let [mut a, mut b] = configured([source, mirror]);
    (0..30).for_each(|file| a.disk.write(format!("d/{file}"), noise(file, 10)));
    sync(&mut [&mut a, &mut b]);
    b.disk.remove("d");
    sync(&mut [&mut a, &mut b]);
    assert_eq!(b.files().len(), 30);
}

#[test]
fn a_role_is_remembered_and_a_former_mirror_publishes_what_it_has() {
    let [mut a, mut b] = hosts();
    b.store().set_role(Role::Mirror);
    b.disk.write("directory/stray", "bytes");
    b.scan();
    b.stop();
    b.scan();
    assert_eq!((b.store().status().role, b.ids().len()), (Role::Mirror, 0));

    b.store().set_role(Role::Peer);
    sync(&mut [&mut a, &mut b]);
    assert_eq!(a.text("directory/stray").unwrap(), "bytes");
}

#[test]
fn a_source_names_the_changes_of_others_and_can_override_them() {
    let [mut a, mut b] = configured([source, |_| {}]);
    ["edited", "deleted", "chmod", "later"].into_iter().for_each(|path| a.disk.write(path, path));
    // Equal files with other times are no disagreement.
    a.disk.write("copied", "the same");
    b.disk.write("copied", "the same");
    b.disk.set_mtime("copied", at(5));
    let folder = a.disk.snapshot();
    sync(&mut [&mut a, &mut b]);

    ["edited", "new", "later"].into_iter().for_each(|path| b.disk.write(path, "by a peer"));
    b.disk.set_mtime("later", at(1000));
    b.disk.remove("deleted");
    b.disk.set_mode("chmod", 0o600);
    b.scan();
    settle(&mut [&mut a, &mut b]);
    assert_eq!(a.disk.snapshot(), folder);
    assert_eq!(
        a.store().status().withheld_paths,
        ["chmod", "deleted", "edited", "later", "new"].map(std::path::Path::new)
    );

    a.disk.write("later", "by the source");
    a.scan();
    settle(&mut [&mut a, &mut b]);
    assert_eq!(b.text("later").unwrap(), "by the source");
    assert_eq!(a.store().override_disputes(at(50)).unwrap(), 4);
    sync(&mut [&mut a, &mut b]);
    assert!(b.text("new").is_none() && b.trashed().contains(&b"by a peer"[..]));
}

#[test]
fn a_source_still_gets_back_what_is_damaged_or_undeleted() {
    let [mut a, mut b] = configured([source, mirror]);
    (0..30).for_each(|file| a.disk.write(format!("d/{file}"), noise(file, 100)));
    sync(&mut [&mut a, &mut b]);
    let files = a.files();
    a.disk.damage("d/0", 3);
    assert_eq!(a.store().scrub(at(9)).unwrap().damaged_files, 1);
    sync(&mut [&mut a, &mut b]);
    a.disk.remove("d");
    assert_eq!(a.store().undo_deletes(at(20)).unwrap(), 31);
    sync(&mut [&mut a, &mut b]);
    assert_eq!(a.files(), files);
}
