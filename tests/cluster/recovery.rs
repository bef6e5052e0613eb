//! Hosts that die in the middle of a round.

use crate::harness::{Cluster, listing, noise, wait_until};

const FILES: usize = 120;
const LEN: usize = 50_000;
/// Stretches the round over seconds, so that the kill lands inside it.
const SLOW: [&str; 2] = ["--max-rate", "400kB/s"];
const SLOWER: [&str; 2] = ["--max-rate", "150kB/s"];

fn kill_one_mid_round(victim: usize, transport: &str) {
    let cluster = Cluster::new(4);
    cluster.deal(FILES, LEN);
    // The group needs a third of the bytes.
    let flags =
        [if transport == "group" { SLOWER } else { SLOW }, ["--transport", transport]].concat();
    let mut hosts: Vec<_> = (0..4).map(|host| cluster.start_sync(host, &flags)).collect();
    let files = |host| cluster.dir(host).read_dir().unwrap().count().saturating_sub(1);
    wait_until("the victim has received a file", || files(victim) > FILES * 3 / 4);
    hosts[victim].kill();
    let lacked = FILES - files(victim);
    assert!(lacked > 0, "the round was over before the kill");

    let survivors = || (0..4).filter(|&host| host != victim);
    wait_until("the others complete", || survivors().all(|host| files(host) == FILES));
    for host in survivors() {
        assert!(hosts[host].child.try_wait().unwrap().is_none(), "it left with a host missing");
    }
    hosts[victim] = cluster.start_sync(victim, &["--transport", transport]);
    let reports: Vec<_> = hosts.iter_mut().map(|host| host.report()).collect();
    assert!(reports[victim]["received_bytes"].as_u64().unwrap() <= (lacked * LEN) as u64);
    cluster.assert_identical();
    assert_eq!(listing(&cluster.dir(0)).len(), FILES);
}

#[test]
fn the_rest_finish_when_the_leader_is_killed_and_it_resumes_later() {
    kill_one_mid_round(0, "group");
}

#[test]
fn the_rest_finish_when_a_follower_is_killed_and_it_resumes_later() {
    kill_one_mid_round(2, "quic");
}

#[test]
fn a_file_overwritten_while_it_is_sent_arrives_with_its_last_content() {
    let cluster = Cluster::new(2);
    cluster.write(0, "f", noise(1, 2_000_000));
    let mut hosts = [cluster.start_sync(0, &SLOW), cluster.start_sync(1, &SLOW)];
    wait_until("the transfer begins", || hosts[1].log().contains("Receiving"));
    let last = noise(2, 300_000);
    cluster.write(0, "f", &last);
    hosts.iter_mut().for_each(|host| drop(host.report()));
    cluster.assert_identical();
    assert!(std::fs::read(cluster.dir(1).join("f")).unwrap() == last);
}
