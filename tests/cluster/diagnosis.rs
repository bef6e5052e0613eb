//! `sync` and `key` say why they are stuck or saving nothing.

use crate::harness::{Cluster, noise, potluck, wait_until};

#[test]
fn a_sync_that_times_out_names_the_peer_that_never_answered() {
    let cluster = Cluster::new(2);
    let silence = format!("no answer from --peer {}", cluster.addresses[1]);
    cluster.start_sync(0, &["--timeout", "2"]).assert_fails(1, &silence);
}

#[test]
fn a_sync_that_saved_nothing_says_so_once() {
    let cluster = Cluster::new(2);
    cluster.write(0, "f", noise(1, 2_000_000));
    for mut host in [0, 1].map(|host| cluster.start_sync(host, &["--transport", "quic"])) {
        host.report();
        assert_eq!(host.log().matches("coding saves nothing").count(), 1);
    }
}

#[test]
fn a_key_exchange_logs_who_has_not_answered() {
    let cluster = Cluster::new(2);
    let mut deal = potluck();
    deal.arg("pads").arg(cluster.scratch("pads"));
    deal.args(["--nodes", "2", "--packets", "4", "--have", "1"]);
    assert_eq!(cluster.spawn(&mut deal).exit_code(), 0);
    std::fs::rename(cluster.scratch("pads/0"), cluster.dir(0)).unwrap();
    let mut key = cluster.command("key", 0);
    let key = cluster.spawn(key.args(["--nodes", "2", "--out"]).arg(cluster.scratch("key")));
    let silence = format!("no answer from --peer {}", cluster.addresses[1]);
    wait_until("the silence is logged", || key.log().contains(&silence));
}
