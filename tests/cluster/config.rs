//! Settings from a file and from variables, through the real program.

use std::fs;

use serde_json::Value;

use crate::harness::{Cluster, potluck};

const EXAMPLE: &str = include_str!("../../packaging/potluck.toml");

#[test]
fn hosts_sync_with_no_flags_but_a_file_and_variables() {
    let cluster = Cluster::new(2);
    cluster.deal(2, 1000);
    fs::write(cluster.scratch("secret"), &cluster.secret).unwrap();
    let config = format!(
        "secret-file = 'secret'\nnodes = 2\njson = true\ntransport = 'group'\npeer = {:?}",
        cluster.addresses
    );
    fs::write(cluster.scratch("c.toml"), config).unwrap();
    let start = |host: usize, flags: &[&str]| {
        let mut command = potluck();
        command.arg("sync").arg(cluster.dir(host)).args(flags);
        command.env("POTLUCK_CONFIG", cluster.scratch("c.toml")).env("POTLUCK_TRANSPORT", "quic");
        cluster.spawn(command.env("POTLUCK_LISTEN", &cluster.addresses[host]))
    };
    let (mut first, mut second) = (start(0, &[]), start(1, &["--transport", "auto"]));
    assert_eq!(first.report()["transport"], "quic");
    assert_eq!(second.report()["transport"], "auto");
    cluster.assert_identical();
}

#[test]
fn every_line_of_the_example_is_valid_and_a_mistake_is_named() {
    let (cluster, config) = (Cluster::new(1), EXAMPLE.replace("\n#", "\n").replace("\n ", "\n# "));
    let sync = |config: &str| {
        fs::write(cluster.scratch("c.toml"), config).unwrap();
        let mut command = cluster.command("sync", 0);
        command.args(["--nodes", "1", "--json", "--transport", "quic", "--config"]);
        cluster.spawn(command.arg(cluster.scratch("c.toml")))
    };
    sync(&config).report();
    let line = config.lines().count() + 1;
    sync(&(config + "colour = 1")).assert_fails(2, &format!("line {line}: unknown key `colour`"));
}

#[test]
fn with_json_logs_progress_and_the_last_error_are_json_too() {
    let cluster = Cluster::new(2);
    let levels = |filter: &str| {
        let mut command = cluster.command("sync", 0);
        command.args(["--nodes", "2", "--timeout", "1s"]).env("POTLUCK_LOG_FORMAT", "json");
        let mut sync = cluster.spawn(command.env("RUST_LOG", filter));
        assert_eq!(sync.exit_code(), 1);
        let level = |line| serde_json::from_str::<Value>(line).unwrap()["level"].take();
        sync.log().lines().map(level).collect::<Vec<_>>()
    };
    assert_eq!(levels("off"), ["ERROR"]);
    assert!(levels("").contains(&"INFO".into()));
}
