//! `potluck run` on folders that change, with the commands that tend them.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;
use std::process::Output;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::harness::{Cluster, Item, Process, listing, noise, potluck, wait_until};

fn tend(verb: &str, dir: &Path, words: &[&str]) -> Output {
    potluck().arg(verb).arg(dir).args(words).output().unwrap()
}

fn status(dir: &Path) -> Value {
    serde_json::from_slice(&tend("status", dir, &["--json"]).stdout).unwrap_or_default()
}

fn terminate(daemon: &mut Process) {
    kill_process(Pid::from_child(&daemon.child), Signal::TERM).unwrap();
    assert_eq!(daemon.exit_code(), 0);
}

impl Cluster {
    fn start(&self, host: usize) -> Process {
        self.spawn(&mut self.command("run", host))
    }

    fn start_all(&self) -> Vec<Process> {
        let hosts: Vec<usize> = (0..self.addresses.len()).collect();
        let daemons = hosts.iter().map(|&host| self.start(host)).collect();
        self.settle(&hosts);
        daemons
    }

    /// Waits until `hosts` have equal folders and say so.
    #[track_caller]
    fn settle(&self, hosts: &[usize]) {
        wait_until("the hosts are in sync", || {
            let first = listing(&self.dir(hosts[0]));
            hosts.iter().all(|&host| listing(&self.dir(host)) == first)
                && hosts.iter().map(|&host| status(&self.dir(host))).all(|status| {
                    status["in_sync"] == true
                        && status["peers"].as_array().unwrap().len() + 1 == hosts.len()
                })
        });
    }

    fn received(&self, host: usize) -> u64 {
        status(&self.dir(host))["received_bytes"].as_u64().unwrap()
    }
}

#[test]
fn every_kind_of_change_spreads_from_any_host() {
    let cluster = Cluster::new(3);
    let _daemons = cluster.start_all();
    let path = |host, name| cluster.dir(host).join(name);
    let changes: [&dyn Fn(); 8] = [
        &|| cluster.write(0, "d/e/f", "created"),
        &|| cluster.write(1, "d/e/f", "edited"),
        &|| fs::rename(path(2, "d"), path(2, "moved")).unwrap(),
        &|| cluster.write(2, "moved/e/g", "inside a moved directory"),
        &|| fs::set_permissions(path(0, "moved/e/f"), Permissions::from_mode(0o700)).unwrap(),
        &|| {
            fs::remove_dir_all(path(1, "moved"))
                .and_then(|()| fs::write(path(1, "moved"), "a file"))
                .unwrap()
        },
        &|| {
            fs::remove_file(path(2, "moved"))
                .and_then(|()| symlink("away", path(2, "moved")))
                .unwrap()
        },
        &|| fs::remove_file(path(0, "moved")).unwrap(),
    ];
    for (change, host) in changes.iter().zip([0, 1, 2, 2, 0, 1, 2, 0]) {
        change();
        let expected = listing(&cluster.dir(host));
        cluster.settle(&[0, 1, 2]);
        assert_eq!(listing(&cluster.dir(host)), expected);
    }
}

#[test]
fn renames_and_copies_send_no_content_and_an_insert_sends_little() {
    let cluster = Cluster::new(2);
    let mut content = noise(1, 4_000_000);
    cluster.write(0, "big", &content);
    let _daemons = cluster.start_all();
    fs::rename(cluster.dir(0).join("big"), cluster.dir(0).join("renamed")).unwrap();
    cluster.replace(0, "copy", &content);
    cluster.settle(&[0, 1]);
    assert_eq!(cluster.received(1), 4_000_000);
    content.splice(2_000_000..2_000_000, noise(2, 1024));
    cluster.replace(0, "copy", &content);
    cluster.settle(&[0, 1]);
    assert!((4_001_024..4_800_000).contains(&cluster.received(1)));
}

#[test]
fn a_delete_outlives_its_author_and_can_be_undone_from_the_trash() {
    let cluster = Cluster::new(3);
    cluster.write(0, "f", "precious");
    let mut daemons = cluster.start_all();
    terminate(&mut daemons[2]);
    fs::remove_file(cluster.dir(0).join("f")).unwrap();
    cluster.settle(&[0, 1]);
    terminate(&mut daemons[0]);
    daemons[2] = cluster.start(2);
    cluster.settle(&[1, 2]);
    assert!(listing(&cluster.dir(1)).is_empty());

    assert!(tend("trash", &cluster.dir(2), &["list"]).stdout.ends_with(b"  f\n"));
    assert_eq!(tend("trash", &cluster.dir(2), &["restore", "g"]).status.code(), Some(2));
    assert!(tend("trash", &cluster.dir(2), &["restore", "f"]).status.success());
    cluster.settle(&[1, 2]);
    assert_eq!(fs::read(cluster.dir(1).join("f")).unwrap(), b"precious");
}

#[test]
fn edits_made_apart_both_survive_and_an_edit_beats_a_delete() {
    let cluster = Cluster::new(2);
    ["both", "deleted"].iter().for_each(|name| cluster.write(0, name, "old"));
    let mut daemons = cluster.start_all();
    terminate(&mut daemons[1]);
    cluster.write(0, "both", "first");
    fs::remove_file(cluster.dir(0).join("deleted")).unwrap();
    cluster.write(1, "both", "second");
    cluster.write(1, "deleted", "third");
    daemons[1] = cluster.start(1);
    cluster.settle(&[0, 1]);
    let read = |name| fs::read_to_string(cluster.dir(0).join(name)).unwrap();
    let mut contents: Vec<String> = listing(&cluster.dir(0)).into_keys().map(read).collect();
    contents.sort();
    assert_eq!(contents, ["first", "second", "third"]);
    assert_eq!(status(&cluster.dir(1))["conflicts"].as_array().unwrap().len(), 1);
}

#[test]
fn a_mass_delete_waits_to_be_undone_or_confirmed() {
    let cluster = Cluster::new(2);
    (0..30).for_each(|file| cluster.write(0, format!("d/{file}"), file.to_string()));
    let _daemons = cluster.start_all();
    for (decision, items_left) in [("undo", 31), ("confirm", 0)] {
        fs::rename(cluster.dir(0).join("d"), cluster.scratch(decision)).unwrap();
        wait_until("deletes are held", || {
            status(&cluster.dir(0))["held_deletes"].as_u64() >= Some(30)
        });
        assert_eq!(status(&cluster.dir(0))["in_sync"], false);
        assert_eq!(listing(&cluster.dir(1)).len(), 31);
        assert!(tend("deletes", &cluster.dir(0), &[decision]).status.success());
        cluster.settle(&[0, 1]);
        assert_eq!(listing(&cluster.dir(1)).len(), items_left);
    }
}

#[test]
fn a_slow_mass_delete_is_held_too() {
    remove_slowly(|file, _| fs::remove_file(file).unwrap());
}

#[test]
fn a_slow_mass_move_out_of_the_folder_is_held_too() {
    remove_slowly(|file, outside| fs::rename(file, outside).unwrap());
}

fn remove_slowly(remove: fn(&Path, &Path)) {
    let cluster = Cluster::new(2);
    (0..30).for_each(|file| cluster.write(0, format!("d/{file}"), file.to_string()));
    let _daemons = cluster.start_all();
    // Each edit that arrives proves a scan between two deletes.
    for file in 0..30 {
        remove(&cluster.dir(0).join(format!("d/{file}")), &cluster.scratch("outside"));
        cluster.write(0, "log", file.to_string());
        let log = || fs::read_to_string(cluster.dir(1).join("log")).ok();
        wait_until("the edit arrives", || log() == Some(file.to_string()));
    }
    wait_until("deletes are held", || status(&cluster.dir(0))["held_deletes"].as_u64() > Some(0));
    assert!(listing(&cluster.dir(1).join("d")).len() >= 11);
}

#[test]
fn the_trash_takes_an_absolute_path_into_the_folder() {
    let cluster = Cluster::new(2);
    cluster.write(0, "f", "precious");
    cluster.sync(&[]);
    fs::remove_file(cluster.dir(0).join("f")).unwrap();
    cluster.sync(&[]);
    let restore = |path: &Path| {
        let mut command = potluck();
        command.current_dir(cluster.dir(1)).args(["trash", ".", "restore"]).arg(path);
        command.output().unwrap()
    };
    assert_eq!(restore(&cluster.dir(0).join("f")).status.code(), Some(2));
    assert!(restore(&cluster.dir(1).join("f")).status.success());
    assert_eq!(fs::read(cluster.dir(1).join("f")).unwrap(), b"precious");
}

#[test]
fn a_sync_empties_the_trash_of_what_has_been_kept_long_enough() {
    let cluster = Cluster::new(2);
    cluster.write(0, "f", "precious");
    cluster.sync(&[]);
    fs::remove_file(cluster.dir(0).join("f")).unwrap();
    let is_kept = || tend("trash", &cluster.dir(1), &["list"]).stdout.ends_with(b"  f\n");
    cluster.sync(&[]);
    assert!(is_kept());
    cluster.sync(&["--keep-trash", "1ms"]);
    assert!(!is_kept());
}

#[test]
fn a_folder_that_comes_back_is_watched_again() {
    let cluster = Cluster::new(2);
    let daemons = cluster.start_all();
    fs::rename(cluster.dir(0), cluster.scratch("away")).unwrap();
    wait_until("it notices", || daemons[0].log().contains("may be unmounted"));
    fs::rename(cluster.scratch("away"), cluster.dir(0)).unwrap();
    for name in ["found by a rescan", "or by the next", "found by an event"] {
        cluster.write(0, name, name);
        wait_until("it arrives", || cluster.dir(1).join(name).exists());
    }
}

#[test]
fn an_edit_reaches_every_name_of_a_hard_linked_file() {
    let cluster = Cluster::new(2);
    cluster.write(0, "f", "first");
    fs::hard_link(cluster.dir(0).join("f"), cluster.dir(0).join("g")).unwrap();
    let _daemons = cluster.start_all();
    cluster.write(0, "f", "second");
    cluster.settle(&[0, 1]);
    assert_eq!(fs::read(cluster.dir(1).join("g")).unwrap(), b"second");
}

#[test]
fn commands_are_answered_while_broken_rules_stop_the_first_scan() {
    let cluster = Cluster::new(1);
    cluster.write(0, ".potluckignore", "[z-a]");
    let daemon = cluster.start(0);
    wait_until("it complains", || daemon.log().contains("until it is mended"));
    wait_until("it answers", || status(&cluster.dir(0)).is_object());
    let start = |verb, word| cluster.spawn(potluck().arg(verb).arg(cluster.dir(0)).arg(word));
    assert_eq!(start("trash", "list").exit_code(), 0);
    start("deletes", "undo").assert_fails(1, ".potluckignore");
    cluster.write(0, ".potluckignore", "*.tmp");
    cluster.settle(&[0]);
}

#[test]
fn a_folder_swapped_for_an_empty_one_deletes_nothing() {
    let cluster = Cluster::new(2);
    cluster.write(0, "f", "precious");
    let mut daemons = cluster.start_all();
    fs::rename(cluster.dir(0), cluster.scratch("unmounted")).unwrap();
    fs::create_dir(cluster.dir(0)).unwrap();
    wait_until("it notices", || daemons[0].log().contains("may be unmounted"));
    terminate(&mut daemons[0]);
    daemons[0] = cluster.start(0);
    cluster.settle(&[0, 1]);
    assert_eq!(fs::read(cluster.dir(0).join("f")).unwrap(), b"precious");
}

#[test]
fn a_folder_copied_with_its_state_becomes_a_second_member() {
    let cluster = Cluster::new(2);
    cluster.write(0, "f", "old");
    let mut first = cluster.start(0);
    cluster.settle(&[0]);
    terminate(&mut first);
    let mut copy = std::process::Command::new("cp");
    assert!(
        copy.arg("-a")
            .arg(cluster.dir(0).join("."))
            .arg(cluster.dir(1))
            .status()
            .unwrap()
            .success()
    );
    cluster.write(0, "f", "one");
    cluster.write(1, "f", "other");
    let _daemons = cluster.start_all();
    assert_eq!(listing(&cluster.dir(0)).len(), 2);
}

#[test]
fn ignored_files_and_sockets_stay_where_they_are() {
    let cluster = Cluster::new(2);
    cluster.write(0, "synced.log", "synced before it was ignored");
    let _daemons = cluster.start_all();
    cluster.write(0, ".potluckignore", "*.log\r\n");
    cluster.write(0, "private.log", "private");
    let _socket = std::os::unix::net::UnixListener::bind(cluster.dir(0).join("socket")).unwrap();
    cluster.write(0, "last", "marker");
    wait_until("the marker arrives", || cluster.dir(1).join("last").exists());
    wait_until("the socket is noted", || {
        status(&cluster.dir(0))["notices"].to_string().contains("socket")
    });
    let exists = |host, name| cluster.dir(host).join(name).exists();
    assert!(exists(0, "synced.log") && exists(1, "synced.log") && exists(0, "private.log"));
    assert!(!exists(1, "private.log") && !exists(1, "socket"));
}

#[test]
fn one_daemon_answers_on_a_long_path_and_a_restart_rehashes_nothing() {
    let cluster = Cluster::new(2);
    let long = format!("{0}/{0}", "long".repeat(50));
    let dir = cluster.dir(0).join(&long);
    cluster.write(0, format!("{long}/f"), noise(1, 500_000));
    let start = || {
        let flags = ["--listen", "127.0.0.1:0", "--name", "solo"];
        cluster.spawn(
            potluck().arg("run").arg(&dir).args(flags).env("POTLUCK_SECRET", &cluster.secret),
        )
    };
    for is_restart in [false, true] {
        let mut daemon = start();
        wait_until("it has scanned", || status(&dir)["in_sync"] == true);
        assert_eq!(status(&dir)["leader"], "solo");
        assert_eq!(status(&dir)["hashed_bytes"] == 0, is_restart);
        start().assert_fails(2, "already syncing");
        assert!(tend("scrub", &dir, &[]).stdout.ends_with(b": 0 damaged\n"));
        terminate(&mut daemon);
        assert_eq!(tend("status", &dir, &[]).status.code(), Some(1));
    }
}

#[test]
fn daemons_killed_at_random_moments_lose_nothing() {
    let cluster = Cluster::new(3);
    let (mut daemons, mut rng) = (cluster.start_all(), StdRng::seed_from_u64(4));
    let mut written = Vec::new();
    for step in 0..12 {
        let (author, victim) = (rng.random_range(0..3), rng.random_range(0..3));
        for file in 0..8 {
            let content = noise(step * 8 + file, rng.random_range(1..300_000));
            cluster.write(author, format!("{step}/{file}"), &content);
            written.push(blake3::hash(&content));
        }
        // The pause picks the moment of the kill; nothing depends on what is done by then.
        std::thread::sleep(std::time::Duration::from_millis(rng.random_range(0..500)));
        daemons[victim].kill();
        daemons[victim] = cluster.start(victim);
    }
    cluster.settle(&[0, 1, 2]);
    let mut found = listing(&cluster.dir(0));
    found.retain(|_, item| matches!(item, Item::File { .. }));
    assert_eq!(found.len(), written.len());
    let has = |hash| {
        found.values().any(|item| matches!(item, Item::File { content, .. } if content == hash))
    };
    assert!(written.iter().all(has));
}
