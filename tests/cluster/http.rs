//! `run --http` and `status --check`.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use serde_json::Value;

use crate::harness::{Cluster, Process, new_secret, potluck, wait_until};

struct Served {
    process: Process,
    address: String,
}

impl Served {
    fn start(cluster: &Cluster, command: &mut std::process::Command) -> Self {
        let process = cluster.spawn(command.args(["--http", "127.0.0.1:0"]));
        let address = || Some(process.log().split_once("http://")?.1.split_once('/')?.0.to_owned());
        wait_until("it serves HTTP", || address().is_some());
        Self { address: address().unwrap(), process }
    }

    /// The status code and the whole response.
    fn send(&self, request: &[u8]) -> (u16, String) {
        let (mut stream, mut response) =
            (TcpStream::connect(&self.address).unwrap(), String::new());
        stream.write_all(request).unwrap();
        stream.read_to_string(&mut response).unwrap();
        (response[9..12].parse().unwrap(), response)
    }

    fn get(&self, path: &str) -> (u16, String) {
        let request = format!("GET {path} HTTP/1.1\r\nHost: {}\r\n\r\n", self.address);
        let (code, response) = self.send(request.as_bytes());
        (code, response.split_once("\r\n\r\n").unwrap().1.to_owned())
    }

    fn status(&self) -> Value {
        serde_json::from_str(&self.get("/status.json").1).unwrap()
    }

    fn metric(&self, name: &str) -> f64 {
        let text = self.get("/metrics").1;
        let value = text.lines().find_map(|line| line.strip_prefix(&format!("potluck_{name} ")));
        value.unwrap_or_else(|| panic!("no {name} in {text}")).parse().unwrap()
    }
}

fn check(cluster: &Cluster, host: usize, peers: &str) -> i32 {
    let mut command = potluck();
    command.arg("status").arg(cluster.dir(host)).args(["--check", "--peers", peers]);
    command.output().unwrap().status.code().unwrap()
}

#[test]
fn a_follower_shows_the_whole_cluster_and_what_it_saved() {
    let cluster = Cluster::new(3);
    cluster.deal(6, 100_000);
    assert_eq!(check(&cluster, 0, "0"), 1);
    let _leader = cluster.spawn(&mut cluster.command("run", 0));
    wait_until("the first host is healthy alone", || check(&cluster, 0, "0") == 0);
    assert_eq!(check(&cluster, 0, "1"), 1);
    let _other = cluster.spawn(&mut cluster.command("run", 1));
    let served = Served::start(&cluster, &mut cluster.command("run", 2));
    wait_until("all are in sync", || check(&cluster, 2, "2") == 0);
    cluster.assert_identical();
    assert_eq!(check(&cluster, 2, "3"), 1);
    assert_eq!(served.get("/healthz"), (200, "in sync\n".into()));

    wait_until("every host shows as whole and on the group", || {
        let is_whole = |host: &Value| host["folder_bytes"] == 600_000 && host["carrier"] == "group";
        served.status()["hosts"].as_array().unwrap().iter().filter(|h| is_whole(h)).count() == 3
    });
    wait_until("it is the leader's child", || served.status()["hosts"][2]["parent"] == 0);
    let hosts = served.status()["hosts"].take();
    assert_eq!((&hosts[0]["is_leader"], &hosts[2]["is_this_host"]), (&true.into(), &true.into()));
    assert_eq!(served.metric("peers"), 2.0);
    assert_eq!(served.metric("received_bytes_total"), 200_000.0);
    assert_eq!(served.metric("cluster_unicast_bytes_total"), 600_000.0);
    assert!(served.metric("sent_bytes_total{carrier=\"control\"}") > 0.0);
    assert!(served.metric("group_socket_buffer_bytes") > 0.0);
}

#[test]
fn held_deletes_fail_the_health_check_until_they_are_confirmed() {
    let cluster = Cluster::new(1);
    (0..30).for_each(|file| cluster.write(0, format!("d/{file}"), file.to_string()));
    let served = Served::start(&cluster, &mut cluster.command("run", 0));
    wait_until("it is healthy", || served.get("/healthz").0 == 200);
    std::fs::rename(cluster.dir(0).join("d"), cluster.scratch("d")).unwrap();
    wait_until("the deletes are held", || served.metric("held_deletes") > 0.0);
    assert_eq!((served.get("/healthz").0, check(&cluster, 0, "0")), (503, 1));
    assert_eq!(
        cluster.spawn(potluck().arg("deletes").arg(cluster.dir(0)).arg("confirm")).exit_code(),
        0
    );
    wait_until("it is healthy again", || served.get("/healthz").0 == 200);
}

#[test]
fn a_wrong_secret_and_a_silent_peer_are_diagnosed_everywhere() {
    let cluster = Cluster::new(3);
    let _stranger = cluster.spawn(cluster.command("run", 1).env("POTLUCK_SECRET", new_secret()));
    let served = Served::start(&cluster, &mut cluster.command("run", 0));
    wait_until("it is refused", || served.metric("diagnosis{kind=\"wrong_secret\"}") == 1.0);
    assert_eq!(served.get("/healthz").0, 503);
    let silence = format!("no answer from --peer {}.", cluster.addresses[2]);
    let status = potluck().arg("status").arg(cluster.dir(0)).output().unwrap().stdout;
    for text in [String::from_utf8(status).unwrap(), served.get("/status.json").1] {
        assert!(text.contains(&silence) && text.contains("different cluster secret"), "{text}");
    }
    wait_until("the silence is logged", || served.process.log().contains(&silence));
}

#[test]
fn names_stay_text_in_metrics_logs_and_status() {
    let cluster = Cluster::new(1);
    let run = |format: &str| {
        let mut command = potluck();
        command.arg("run").arg(cluster.dir(0)).env("POTLUCK_SECRET", &cluster.secret);
        command.args(["--listen", "127.0.0.1:0", "--name", "a\"} 1\nfake\x1b[2J"]);
        let served = Served::start(&cluster, command.args(["--log-format", format]));
        wait_until("it logs its state", || served.process.log().contains("alone"));
        served
    };
    let served = run("text");
    let status = potluck().arg("status").arg(cluster.dir(0)).output().unwrap().stdout;
    let metrics = served.get("/metrics").1;
    assert!(metrics.contains(r#"potluck_host_info{name="a\"} 1\\nfake\\u{1b}[2J","#), "{metrics}");
    for text in [metrics, served.process.log(), String::from_utf8(status).unwrap()] {
        assert!(
            text.contains("fake") && !text.contains("\nfake") && !text.contains('\x1b'),
            "{text}"
        );
    }
    drop(served);
    for line in run("json").process.log().lines() {
        assert!(serde_json::from_str::<Value>(line).unwrap()["message"].is_string());
    }
}

#[test]
fn requests_are_read_only_and_bounded() {
    let cluster = Cluster::new(1);
    let served = Served::start(&cluster, &mut cluster.command("run", 0));
    let (code, page) = served.send(b"GET /?x=1 HTTP/1.0\r\n\r\n");
    assert!(code == 200 && page.contains("content-security-policy: default-src 'none'"));
    assert!(served.send(b"HEAD / HTTP/1.1\r\nHost: [::1]:80\r\n\r\n").1.ends_with("\r\n\r\n"));
    let oversized = format!("GET / HTTP/1.1\r\nCookie: {}\r\n\r\n", "x".repeat(20_000));
    for (request, code) in [
        ("GET /../Cargo.toml HTTP/1.1\r\n\r\n", 404),
        ("POST / HTTP/1.1\r\nContent-Length: 2\r\n\r\nhi", 405),
        ("GET /status.json HTTP/1.1\r\nHost: rebound.example\r\n\r\n", 403),
        ("\x16\x03\x01 not HTTP", 400),
        (&oversized, 431),
    ] {
        assert_eq!(served.send(request.as_bytes()).0, code);
    }

    let connect = |_| TcpStream::connect(&served.address).unwrap();
    let mut idle: Vec<_> = (0..100).map(connect).collect();
    assert_eq!(served.get("/").0, 200);
    idle[0].set_nonblocking(true).unwrap();
    assert_eq!(idle[0].read(&mut [0]).unwrap(), 0, "the oldest connection was closed");
}

#[test]
fn a_port_in_use_leaves_the_folder_untouched() {
    let (cluster, squatter) = (Cluster::new(1), TcpListener::bind("127.0.0.1:0").unwrap());
    let address = squatter.local_addr().unwrap().to_string();
    let mut run = cluster.spawn(cluster.command("run", 0).args(["--http", &address]));
    run.assert_fails(2, "the port is in use");
    assert!(!cluster.dir(0).join(".potluck").exists());
}

#[test]
fn a_host_on_another_group_is_named_as_out_of_reach() {
    let cluster = Cluster::new(3);
    let _near = cluster.spawn(&mut cluster.command("run", 1));
    let _far = cluster.spawn(cluster.command("run", 2).args(["--group", "127.255.255.255:19999"]));
    let served = Served::start(&cluster, &mut cluster.command("run", 0));
    wait_until("it is logged", || served.process.log().contains("group does not reach h2 from"));
    wait_until("the page shows it", || {
        let hosts = served.status()["hosts"].take();
        [0, 1, 2].map(|host| hosts[host]["carrier"].as_str())
            == ["group", "group", "quic"].map(Some)
    });
}
