//! `potluck sync` when all goes well.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::time::{Duration, UNIX_EPOCH};

use crate::harness::{Cluster, listing, noise, sum};

const FILES: usize = 40;
const LEN: usize = 100_000;
const LACKED: u64 = (FILES * LEN) as u64;

#[test]
fn the_group_sends_a_third_of_what_four_hosts_lack() {
    for transport in ["group", "auto"] {
        let cluster = Cluster::new(4);
        cluster.deal(FILES, LEN);
        let reports = cluster.sync(&["--transport", transport]);
        assert_eq!(listing(&cluster.dir(0)).len(), FILES);
        assert!(reports.iter().all(|report| report["verified"] == true));
        assert_eq!(reports[0]["unicast_bytes"], LACKED);
        assert_eq!(reports[0]["multicast_bytes"], LACKED);
        assert_eq!(sum(&reports, "received_bytes"), LACKED);
        let planned = reports[0]["planned_bytes"].as_u64().unwrap();
        assert!((LACKED / 3..LACKED * 36 / 100).contains(&planned), "{planned}");
        assert!(sum(&reports, "group_bytes") > planned);
        assert!(sum(&reports, "sent_bytes") < LACKED / 2, "{reports:?}");
    }
}

#[test]
fn quic_carries_the_same_coded_plan_to_each_receiver() {
    let cluster = Cluster::new(4);
    cluster.deal(FILES, LEN);
    let reports = cluster.sync(&["--transport", "quic"]);
    assert!(reports[0]["planned_bytes"].as_u64().unwrap() < LACKED * 36 / 100);
    assert_eq!(sum(&reports, "group_bytes"), 0);
    assert!((LACKED..LACKED * 3 / 2).contains(&sum(&reports, "quic_bytes")), "{reports:?}");
}

#[test]
fn auto_serves_a_host_that_the_group_does_not_reach() {
    let cluster = Cluster::new(4);
    cluster.deal(FILES, LEN);
    let flags = |host| if host == 3 { &["--transport", "quic"][..] } else { &[] };
    let hosts: Vec<_> = (0..4).map(|host| cluster.start_sync(host, flags(host))).collect();
    let reports: Vec<_> = hosts.into_iter().map(|mut host| host.report()).collect();
    cluster.assert_identical();
    assert!(sum(&reports, "quic_bytes") > LACKED / 4 && sum(&reports, "group_bytes") > LACKED / 4);
}

#[test]
fn one_origin_sends_its_data_about_once_to_three_empty_hosts() {
    let cluster = Cluster::new(4);
    cluster.write(2, "big", noise(1, 6_000_000));
    let reports = cluster.sync(&[]);
    assert_eq!(reports[0]["planned_bytes"], 6_000_000);
    assert!(sum(&reports, "sent_bytes") < 8_000_000, "{reports:?}");
}

#[test]
fn every_kind_of_item_arrives_as_it_was() {
    let cluster = Cluster::new(2);
    let dir = cluster.dir(0);
    cluster.write(0, "a/b/c/deep", noise(1, 700_000));
    cluster.write(0, "empty", "");
    cluster.write(0, OsStr::from_bytes(b"raw \xFF\nname"), "raw");
    cluster.write(0, "script", "#!/bin/sh");
    fs::set_permissions(dir.join("script"), Permissions::from_mode(0o750)).unwrap();
    let mtime = UNIX_EPOCH + Duration::new(1_000_000_000, 123_456_789);
    File::open(dir.join("script")).unwrap().set_modified(mtime).unwrap();
    fs::create_dir_all(dir.join("hollow/inside")).unwrap();
    fs::set_permissions(dir.join("hollow"), Permissions::from_mode(0o710)).unwrap();
    fs::create_dir(cluster.scratch("outside")).unwrap();
    fs::write(cluster.scratch("outside/private"), "private").unwrap();
    symlink(cluster.scratch("outside"), dir.join("link")).unwrap();
    symlink("nowhere", dir.join("dangling")).unwrap();
    let before = listing(&dir);
    cluster.sync(&[]);
    assert_eq!(listing(&cluster.dir(1)), before);
}

#[test]
fn different_contents_at_one_path_all_survive_on_every_host() {
    let cluster = Cluster::new(3);
    let contents = ["salt", "pepper", "salt"];
    contents.iter().enumerate().for_each(|(host, text)| cluster.write(host, "note.txt", text));
    cluster.sync(&[]);
    let names = listing(&cluster.dir(0));
    let read = |name| fs::read_to_string(cluster.dir(0).join(name)).unwrap();
    assert_eq!(names.keys().map(read).collect::<BTreeSet<_>>(), contents.map(String::from).into());
    assert!(names.len() == 2 && cluster.dir(0).join("note.txt").exists());
}

#[test]
fn a_second_sync_moves_only_what_changed() {
    let cluster = Cluster::new(3);
    cluster.deal(9, LEN);
    cluster.sync(&[]);
    fs::rename(cluster.dir(1).join("f1"), cluster.dir(1).join("renamed")).unwrap();
    fs::remove_file(cluster.dir(2).join("f2")).unwrap();
    cluster.write(0, "f3", "edited");
    let reports = cluster.sync(&[]);
    assert_eq!(reports[0]["unicast_bytes"], 2 * "edited".len());
    let dir = cluster.dir(0);
    assert!(dir.join("renamed").exists() && !dir.join("f1").exists() && !dir.join("f2").exists());
}

#[test]
fn one_host_or_empty_folders_finish_at_once() {
    for hosts in [1, 2] {
        assert_eq!(Cluster::new(hosts).sync(&[])[0]["unicast_bytes"], 0);
    }
}

#[test]
fn holdings_that_exceed_one_gossip_message_still_arrive() {
    let cluster = Cluster::new(2);
    (0..4500).for_each(|file| cluster.write(0, format!("{}/{file}", file % 9), file.to_string()));
    assert_eq!(cluster.sync(&[])[0]["rounds"], 1);
}
