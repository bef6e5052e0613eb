//! Compression and deltas between real daemons, of this release and of release 1.

use std::process::Command;

use crate::harness::{Cluster, Process, listing, noise, sum, wait_until};

fn text(seed: u64, lines: usize) -> String {
    noise(seed, lines).iter().map(|byte| format!("GET /items/{byte} HTTP/1.1 200\n")).collect()
}

fn edited(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.iter_mut().step_by(100_000).for_each(|byte| *byte ^= 1);
    bytes
}

#[test]
fn reports_say_what_reuse_compression_and_coding_each_saved() {
    for transport in ["group", "quic"] {
        let (cluster, log) = (Cluster::new(3), text(1, 20_000));
        cluster.write(0, "db", noise(1, 2_000_000));
        let first = cluster.sync(&["--transport", transport]);
        assert_eq!(sum(&first, "reuse_saved_bytes") + sum(&first, "compression_saved_bytes"), 0);

        cluster.write(0, "db", edited(noise(1, 2_000_000)));
        cluster.write(0, "log", &log);
        let reports = cluster.sync(&["--transport", transport]);
        let figure = |key: &str| reports[1][key].as_u64().unwrap();
        let (lacked, log_bytes) = (figure("unicast_bytes"), log.len() as u64);
        assert_eq!(
            (lacked, lacked),
            (sum(&reports, "received_bytes"), 2 * figure("multicast_bytes"))
        );
        assert!(figure("reuse_saved_bytes") > (lacked - 2 * log_bytes) * 99 / 100, "{reports:?}");
        assert!(figure("compression_saved_bytes") > log_bytes * 3 / 2, "{reports:?}");
        assert!(figure("planned_bytes") < log_bytes / 4, "{reports:?}");
        assert_eq!(figure("coding_saved_bytes") > 0, transport == "group", "{reports:?}");
    }
}

#[test]
fn no_key_comes_from_chunks_that_were_packed_or_matched() {
    // Rows of either are so few that the chunks would count as unrevealed, if rows were all.
    let changes: [fn(&Cluster); 2] = [
        |cluster| cluster.write(0, "log", text(1, 20_000)),
        |cluster| {
            (0..2).for_each(|host| cluster.write(host, "v1/db", noise(1, 60_000)));
            cluster.write(0, "v2/db", edited(noise(1, 60_000)));
        },
    ];
    for change in changes {
        let cluster = Cluster::new(2);
        change(&cluster);
        let key = |host| cluster.scratch(&format!("key{host}")).display().to_string();
        let hosts = [0, 1].map(|host| cluster.start_sync(host, &["--derive-key", &key(host)]));
        for mut host in hosts {
            host.assert_fails(1, "no key was written");
            assert!(host.json()["planned_bytes"].as_u64().unwrap() < 50_000);
        }
        cluster.assert_identical();
    }
}

pub fn run(cluster: &Cluster, host: usize, is_outdated: bool) -> Process {
    let mut command = cluster.command("run", host);
    if is_outdated {
        let binary = std::env::var_os("POTLUCK_RELEASE_1").expect("see docs/testing.md");
        let mut old = Command::new(binary);
        old.args(command.get_args()).env("POTLUCK_SECRET", &cluster.secret);
        command = old;
    }
    cluster.spawn(&mut command)
}

#[test]
#[ignore = "needs POTLUCK_RELEASE_1, which .ci/run sets"]
fn a_cluster_of_release_1_is_upgraded_one_host_at_a_time() {
    // The leader is upgraded last, and then first.
    for order in [[2, 1, 0], [0, 1, 2]] {
        let cluster = Cluster::new(3);
        let mut hosts = vec![run(&cluster, 0, true), run(&cluster, 1, true)];
        wait_until("one leads", || cluster.status(1)["leader"] == "h0");
        hosts.push(run(&cluster, 2, true));
        for (step, host) in order.into_iter().enumerate() {
            hosts[host].kill();
            hosts[host] = run(&cluster, host, false);
            for writer in 0..3 {
                let seed = (3 * step + writer) as u64;
                cluster.replace(
                    writer,
                    &format!("log{writer}"),
                    (text(0, 5000) + &text(seed, 50)).as_bytes(),
                );
                (0..70)
                    .for_each(|file| cluster.replace(writer, &format!("{seed}-{file}"), b"small"));
            }
            let mut outdated: Vec<_> = order[step + 1..].iter().map(|h| format!("h{h}")).collect();
            outdated.sort();
            wait_until("all agree, and the outdated hosts are named", || {
                let (status, first) = (cluster.status(host), listing(&cluster.dir(0)));
                status["in_sync"] == true
                    && status["outdated_hosts"] == serde_json::json!(outdated)
                    && first.len() == 3 + 210 * (step + 1)
                    && (1..3).all(|other| listing(&cluster.dir(other)) == first)
            });
        }
        cluster.replace(0, "last", text(9, 20_000).as_bytes());
        wait_until("it packs", || {
            cluster.status(1)["compression_saved_bytes"].as_u64() > Some(500_000)
        });
        assert!(hosts.iter().all(|host| !host.log().contains("dropping")));
    }
}
