//! Every refusal names its cause, and leaves the folder as it was.

use std::fs;
use std::net::{SocketAddr, UdpSocket};

use potluck::net::endpoint::{Endpoint, Purpose};
use potluck::net::identity::Identity;

use crate::harness::{Cluster, listing, new_secret, noise, wait_until};

#[test]
fn a_host_with_the_wrong_secret_learns_nothing_and_is_told_why() {
    let cluster = Cluster::new(3);
    cluster.write(0, "recipe", "private");
    cluster.write(2, "poison", "unwanted");
    let start = |host, secret: &str, timeout| {
        let flags = ["--nodes", "2", "--json", "--timeout", timeout];
        cluster.spawn(cluster.command("sync", host).args(flags).env("POTLUCK_SECRET", secret))
    };
    let mut first = start(0, &cluster.secret, "100");
    wait_until("the first host is up", || first.log().contains("Waiting"));
    let mut stranger = start(2, &new_secret(), "5");
    stranger.assert_fails(1, "different cluster secret");
    assert_eq!(stranger.json()["hosts"], 1);
    assert_eq!(listing(&cluster.dir(2)).len(), 1);
    wait_until("the member logs it", || first.log().contains("different cluster secret"));

    start(1, &cluster.secret, "100").report();
    first.report();
    assert_eq!(listing(&cluster.dir(1)).into_keys().collect::<Vec<_>>(), ["recipe".to_owned()]);
}

#[test]
fn a_reader_of_the_log_that_leaves_stops_nothing() {
    let cluster = Cluster::new(2);
    cluster.deal(2, 1000);
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let mut command = cluster.command("sync", 0);
    command.args(["--nodes", "2", "--timeout", "100"]).stdout(std::process::Stdio::null());
    let mut unheard = command.stderr(writer).spawn().unwrap();
    cluster.start_sync(1, &[]).report();
    assert!(unheard.wait().unwrap().success());
}

#[test]
fn too_few_hosts_by_the_timeout() {
    let cluster = Cluster::new(3);
    let mut alone = cluster.start_sync(0, &["--timeout", "1"]);
    alone.assert_fails(1, "only 1 of 3");
    assert_eq!(alone.json()["verified"], false);
}

#[test]
fn a_folder_that_is_missing_or_is_a_file() {
    let cluster = Cluster::new(1);
    fs::remove_dir(cluster.dir(0)).unwrap();
    let name = cluster.dir(0).display().to_string();
    cluster.start_sync(0, &[]).assert_fails(2, &name);
    assert!(!cluster.dir(0).exists());
    fs::write(cluster.dir(0), "").unwrap();
    cluster.start_sync(0, &[]).assert_fails(2, &name);
}

#[test]
fn a_secret_that_is_absent_unreadable_or_malformed() {
    let cluster = Cluster::new(1);
    let sync = || {
        let mut command = cluster.command("sync", 0);
        command.args(["--nodes", "1", "--json"]);
        command
    };
    cluster.spawn(sync().env_remove("POTLUCK_SECRET")).assert_fails(2, "potluck secret");
    cluster.spawn(sync().env("POTLUCK_SECRET", "hunter2")).assert_fails(2, "7 characters");
    let file = cluster.scratch("secret");
    cluster.spawn(sync().arg("--secret-file").arg(&file)).assert_fails(2, "cannot read");
    assert!(!cluster.dir(0).join(".potluck").exists());

    let notepad = format!("\u{FEFF} {}\r\n", cluster.secret.trim());
    fs::write(&file, notepad.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>())
        .unwrap();
    cluster.spawn(sync().env_remove("POTLUCK_SECRET").arg("--secret-file").arg(&file)).report();
}

#[test]
fn either_port_in_use() {
    let cluster = Cluster::new(1);
    for next in [0, 1] {
        let mut address: SocketAddr = cluster.addresses[0].parse().unwrap();
        address.set_port(address.port() + next);
        let _squatter = UdpSocket::bind(address).unwrap();
        cluster.start_sync(0, &[]).assert_fails(2, &format!("{address}: the port is in use"));
    }
}

#[test]
fn too_many_hosts() {
    let cluster = Cluster::new(1);
    cluster.spawn(cluster.command("sync", 0).args(["--nodes", "251"])).assert_fails(2, "1 to 250");
}

#[test]
fn a_member_that_sends_malformed_or_oversized_messages_is_dropped_with_the_reason() {
    let cluster = Cluster::new(2);
    cluster.write(0, "f", noise(1, 1000));
    let mut first = cluster.start_sync(0, &[]);
    wait_until("it listens", || !first.log().is_empty());
    let control: SocketAddr = cluster.addresses[0].parse().unwrap();
    let data = SocketAddr::new(control.ip(), control.port() + 1);
    let garbage = [&3u32.to_be_bytes()[..], b"\xFF\xFF\xFF"].concat();
    let cases = [
        (Purpose::Control, control, &garbage[..], ": malformed message"),
        (Purpose::Control, control, b"\xFF\xFF\xFF\xFF", "4294967295 bytes, where the limit is"),
        (Purpose::Data, data, &garbage[..], "dropping a row: malformed message"),
        (Purpose::Data, data, b"\x01\0\0\0", "16777216 bytes, where the limit is"),
    ];
    let runtime = tokio::runtime::Runtime::new().unwrap();
    for (purpose, address, bytes, reason) in cases {
        let _open = runtime.block_on(async {
            let (identity, secret) =
                (Identity::generate().unwrap(), cluster.secret.parse().unwrap());
            let here = "127.0.0.1:0".parse().unwrap();
            let endpoint = Endpoint::bind(here, purpose, &identity, &secret).unwrap();
            let connection = endpoint.dial(address).await.unwrap().connection;
            let mut stream = connection.open_uni().await.unwrap();
            stream.write_all(bytes).await.unwrap();
            (connection, stream)
        });
        wait_until(reason, || first.log().contains(reason));
    }
    cluster.start_sync(1, &[]).report();
    first.report();
    cluster.assert_identical();
}
