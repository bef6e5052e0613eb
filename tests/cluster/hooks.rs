//! `--on-change`.

use std::fs;

use crate::harness::{Cluster, wait_until};

/// Logs its input, with a line for each run. It fails or hangs while a file tells it to.
const HOOK: &str = "env > ../env; tr '\\0' , >> ../log; echo >> ../log; \
    for _ in $(seq 1200); do [ -e ../hang ] || break; sleep 0.1; done; [ ! -e ../fail ]";

fn runs(cluster: &Cluster) -> Vec<String> {
    let log = fs::read_to_string(cluster.scratch("log")).unwrap_or_default();
    log.split_inclusive('\n').filter_map(|line| Some(line.strip_suffix('\n')?.into())).collect()
}

#[test]
fn a_hook_gets_every_path_once_it_works_and_holds_nothing_up() {
    let cluster = Cluster::new(2);
    let says = |list: &str, words: &str| cluster.status(1)[list].to_string().contains(words);
    let last_run_is =
        |paths: &str| wait_until(paths, || runs(&cluster).last().is_some_and(|run| run == paths));
    let change = |path: &str| {
        cluster.write(0, path, "bytes");
        cluster.wait(0, 2);
    };
    fs::write(cluster.scratch("fail"), "").unwrap();
    let _writer = cluster.start_run(0, &[]);
    let mut daemon = cluster.start_run(1, &["--on-change", HOOK]);
    change("$(a b)");
    last_run_is("$(a b),");
    wait_until("the failure shows", || says("errors", "exit status: 1"));
    assert!(!fs::read_to_string(cluster.scratch("env")).unwrap().contains(cluster.secret.trim()));

    fs::rename(cluster.scratch("fail"), cluster.scratch("hang")).unwrap();
    change("b");
    last_run_is("$(a b),b,");
    ["c", "d"].into_iter().for_each(change);
    wait_until("the hang shows", || says("notices", "has been running"));
    assert_eq!(runs(&cluster).len(), 2);
    fs::remove_file(cluster.scratch("hang")).unwrap();
    last_run_is("c,d,");
    wait_until("all is well", || cluster.status(1)["errors"] == serde_json::json!([]));

    fs::write(cluster.scratch("hang"), "").unwrap();
    change("e");
    wait_until("it runs", || runs(&cluster).last().is_some_and(|run| run.ends_with("e,")));
    daemon.kill();
    fs::remove_file(cluster.scratch("hang")).unwrap();
    let count = runs(&cluster).len();
    let _daemon = cluster.start_run(1, &["--on-change", HOOK]);
    wait_until("it runs again", || {
        runs(&cluster).get(count).is_some_and(|run| run.ends_with("e,"))
    });
}

#[test]
fn sync_runs_its_hook_before_it_ends() {
    let cluster = Cluster::new(2);
    cluster.write(0, "a/b", "bytes");
    fs::write(cluster.scratch("fail"), "").unwrap();
    let mut hosts = [0, 1].map(|host| cluster.start_sync(host, &["--on-change", HOOK]));
    assert_eq!(hosts[0].exit_code(), 0);
    hosts[1].assert_fails(1, "--on-change command failed");
    fs::remove_file(cluster.scratch("fail")).unwrap();
    (0..2).for_each(|_| drop(cluster.sync(&["--on-change", HOOK])));
    assert_eq!(runs(&cluster), ["a,a/b,", "a,a/b,"]);
}
