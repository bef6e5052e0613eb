//! Roles, `publish`, `wait` and dry runs, on real daemons.

use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::json;

use crate::harness::{Cluster, Process, listing, noise, wait_until};

const FILES: usize = 24;

fn start(cluster: &Cluster, host: usize) -> Process {
    cluster.start_run(host, &["--role", if host == 0 { "source" } else { "mirror" }])
}

fn start_fleet(cluster: &Cluster) -> Vec<Process> {
    let daemons = (0..cluster.addresses.len()).map(|host| start(cluster, host)).collect();
    cluster.wait(0, cluster.addresses.len());
    daemons
}

/// Each release changes a third of the files.
fn file_of(release: usize, file: usize) -> (String, Vec<u8>) {
    let seed = file + FILES * ((release + file) / 3);
    (format!("d{}/f{file}", file % 4), noise(seed as u64, 100 + 1000 * file))
}

fn build(cluster: &Cluster, release: usize) -> String {
    let root = cluster.scratch("build");
    for (path, bytes) in (0..FILES).map(|file| file_of(release, file)) {
        fs::create_dir_all(root.join(&path).parent().unwrap()).unwrap();
        fs::write(root.join(path), bytes).unwrap();
    }
    root.display().to_string()
}

fn publish(cluster: &Cluster, release: usize, flags: &[&str]) -> Process {
    let words = [&release.to_string(), "--from", &build(cluster, release), "--json"];
    cluster.ask("publish", 0, &[&words, flags].concat())
}

/// Reads all of the current release. Returns its number, unless the link has turned meanwhile.
fn read_release(dir: &Path) -> Option<usize> {
    let link = || fs::read_link(dir.join("current")).unwrap();
    let target = link();
    let release = target.file_name().unwrap().to_str().unwrap().parse().unwrap();
    let mut files = (0..FILES).map(|file| file_of(release, file));
    let is_whole =
        files.all(|(path, bytes)| fs::read(dir.join(&target).join(path)).ok() == Some(bytes));
    // A release that is no longer current may be pruned.
    assert!(is_whole || link() != target, "{} has a part of {release}", dir.display());
    is_whole.then_some(release)
}

#[test]
fn readers_never_see_a_partial_release_while_hosts_are_killed() {
    let (cluster, mut random) = (Cluster::new(3), StdRng::seed_from_u64(1));
    let mut daemons = start_fleet(&cluster);
    publish(&cluster, 0, &["--nodes", "3"]).report();
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let is_over = AtomicBool::new(false);
    let seen = std::thread::scope(|scope| {
        let reader = scope.spawn(|| {
            let mut seen = std::collections::BTreeSet::new();
            while !is_over.load(Ordering::Relaxed) {
                seen.extend(
                    (0..3).filter_map(|host| Some((host, read_release(&cluster.dir(host))?))),
                );
            }
            seen
        });
        let stop = Stop(&is_over);
        for release in 1..=50 {
            // Now and then all hosts catch up, so that kills keep falling in the middle of transfers.
            let is_awaited = release % 10 == 0;
            let mut command = publish(
                &cluster,
                release,
                &["--keep", "2", "--nodes", if is_awaited { "3" } else { "1" }],
            );
            let victim = random.random_range(0..9);
            if !is_awaited && victim < 3 {
                let files =
                    |host| listing(&cluster.dir(host).join(format!("releases/{release}"))).len();
                wait_until("it has begun", || {
                    files(victim) > 0 || command.child.try_wait().unwrap().is_some()
                });
                daemons[victim].kill();
                daemons[victim] = start(&cluster, victim);
                wait_until("it is back", || !cluster.status(victim).is_null());
            }
            assert!(command.exit_code() == 0 || (victim == 0 && !is_awaited));
        }
        drop(stop);
        reader.join().unwrap()
    });
    assert!(seen.iter().filter(|(host, _)| *host > 0).count() >= 10, "{seen:?}");
    assert!((0..3).all(|host| read_release(&cluster.dir(host)) == Some(50)));
    cluster.wait(0, 3);
}

#[test]
fn publish_goes_back_refuses_bad_input_and_names_who_is_late() {
    let cluster = Cluster::new(3);
    // It needs no daemon, nor a folder that has been synced.
    assert_eq!(publish(&cluster, 1, &[]).report()["files"], FILES);
    let daemons = start_fleet(&cluster);
    assert_eq!(publish(&cluster, 2, &["--nodes", "3"]).report()["done"], json!(["h0", "h1", "h2"]));
    let received = cluster.status(1)["received_bytes"].clone();
    assert_eq!(cluster.ask("publish", 0, &["1", "--nodes", "3"]).exit_code(), 0);
    assert_eq!(read_release(&cluster.dir(1)), Some(1));
    let status = cluster.status(1);
    assert_eq!(
        [&status["role"], &status["release"], &status["received_bytes"]],
        [&json!("mirror"), &json!("1"), &received]
    );

    let (folder, source) = (listing(&cluster.dir(0)), build(&cluster, 3));
    let parent = cluster.scratch("").display().to_string();
    for (words, cause) in [
        (&["2", "--from", &source][..], "exists already"),
        (&["../3", "--from", &source], "one plain path component"),
        (&["3", "--from", "/no/such/build"], "cannot read"),
        (&["3", "--from", &parent], "holds the folder"),
        (&["3"], "no release 3 is kept"),
    ] {
        cluster.ask("publish", 0, words).assert_fails(2, cause);
    }
    cluster.ask("publish", 1, &["3", "--from", &source]).assert_fails(2, "is a mirror");
    let socket = std::os::unix::net::UnixListener::bind(cluster.scratch("build/socket"));
    cluster.ask("publish", 0, &["3", "--from", &source]).assert_fails(2, "build/socket");
    drop((socket, fs::remove_file(cluster.scratch("build/socket"))));
    assert_eq!(listing(&cluster.dir(0)), folder);
    assert!(listing(&cluster.dir(0).join(".potluck/drafts")).is_empty());

    let frozen = rustix::process::Pid::from_child(&daemons[2].child);
    rustix::process::kill_process(frozen, rustix::process::Signal::STOP).unwrap();
    publish(&cluster, 3, &["--nodes", "3", "--timeout", "1"]).assert_fails(1, "h2 at");
    cluster.ask("wait", 0, &["--nodes", "3", "--timeout", "1"]).assert_fails(1, "timed out");
}

#[test]
fn wait_ends_only_when_the_changes_are_there_and_a_mirror_undoes_its_own() {
    let cluster = Cluster::new(2);
    let _daemons = start_fleet(&cluster);
    for round in 0..4 {
        cluster.write(0, format!("f{round}"), noise(round, 300_000));
        fs::remove_file(cluster.dir(0).join(format!("f{}", round.wrapping_sub(2)))).ok();
        cluster.wait(0, 2);
        cluster.assert_identical();
    }
    let folder = listing(&cluster.dir(0));
    cluster.write(1, "f3", "edited");
    cluster.write(1, "stray", "stray");
    wait_until("the mirror is restored", || listing(&cluster.dir(1)) == folder);
    assert_eq!(listing(&cluster.dir(0)), folder);
}

#[test]
fn a_source_names_who_disagrees_with_it() {
    let cluster = Cluster::new(2);
    cluster.write(1, "page", "the source's");
    // The source does not lead, so it has to ask for the state of the others.
    let _daemons = [cluster.start_run(0, &[]), cluster.start_run(1, &["--role", "source"])];
    cluster.wait(1, 2);
    cluster.write(0, "page", "a peer's");
    wait_until("it says so", || {
        let status = cluster.status(1);
        status["disagreeing_paths"] == json!(["page"])
            && status["disagreeing_hosts"] == json!(["h0"])
    });
    assert_eq!(cluster.ask("override", 1, &[]).exit_code(), 0);
    cluster.wait(1, 2);
    assert_eq!(fs::read_to_string(cluster.dir(0).join("page")).unwrap(), "the source's");
}

#[test]
fn a_dry_run_lists_the_changes_here_and_makes_none_anywhere() {
    let cluster = Cluster::new(2);
    ["edited", "deleted"].into_iter().for_each(|path| cluster.write(0, path, path));
    cluster.sync(&[]);
    cluster.write(0, "edited", "longer now");
    cluster.write(0, "new", "new");
    fs::remove_file(cluster.dir(0).join("deleted")).unwrap();
    cluster.write(1, "own", "own");
    let folders = || [0, 1].map(|host| listing(&cluster.dir(host)));
    let before = folders();
    let change = |action, path, bytes| json!({"action": action, "path": path, "bytes": bytes});
    let expected = json!([
        change("delete", "deleted", 7),
        change("replace", "edited", 10),
        change("make", "new", 3)
    ]);

    let mut both = [0, 1].map(|host| cluster.start_sync(host, &["--dry-run"]));
    assert_eq!(both[0].report()["changes"], json!([change("make", "own", 3)]));
    assert_eq!(both[1].report()["changes"], expected);

    let _daemon = cluster.start_run(0, &[]);
    assert_eq!(cluster.start_sync(1, &["--dry-run"]).report()["changes"], expected);
    let as_mirror = cluster.start_sync(1, &["--dry-run", "--role", "mirror"]).report();
    assert_eq!(as_mirror["changes"][3], change("delete", "own", 3));
    wait_until("it is alone", || cluster.status(0)["in_sync"] == true);
    assert_eq!(folders(), before);
}

#[test]
fn a_mirrors_strays_are_confirmed_without_a_daemon_and_never_spread() {
    let cluster = Cluster::new(2);
    cluster.write(0, "page", "the source's");
    (0..30).for_each(|stray| cluster.write(1, format!("stray-{stray}"), "stray"));
    let (_source, folder) = (start(&cluster, 0), listing(&cluster.dir(0)));
    let sync = |flags: &[&str]| cluster.start_sync(1, &[&["--role", "mirror"], flags].concat());
    let confirm = || assert_eq!(cluster.ask("deletes", 1, &["confirm"]).exit_code(), 0);
    sync(&["--dry-run"]).report();
    confirm();
    sync(&[]).assert_fails(1, "deletes DIR confirm");
    confirm();
    assert_eq!(listing(&cluster.dir(1)), folder);
    sync(&[]).report();
    assert_eq!(cluster.status(0)["disagreeing_paths"], json!([]));
}

#[test]
fn a_publish_that_is_overtaken_or_has_nothing_to_turn_to_says_so() {
    let cluster = Cluster::new(1);
    cluster.ask("publish", 0, &["0"]).assert_fails(2, "no release 0");
    assert!(!cluster.dir(0).join(".potluck").exists());
    let _daemon = start_fleet(&cluster);
    let mut first = publish(&cluster, 0, &["--nodes", "2"]);
    wait_until("it waits", || first.log().contains("1 of 2 hosts"));
    publish(&cluster, 1, &[]).report();
    first.assert_fails(1, "1 has been published since");
}
