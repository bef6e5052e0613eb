//! Runs one real `potluck sync` process for each replica, on loopback.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use anyhow::{Context, bail, ensure};
use potluck_protocol::membership::Secret;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::Command;
use tokio::sync::mpsc;

use crate::commands::network::Carrier;
use crate::commands::sync::Heartbeat;
use crate::logging;
use crate::progress::{Display, Progress};
use crate::report::Report;

enum News {
    Heartbeat(Heartbeat),
    Ended(anyhow::Result<Report>),
}

/// The hosts' reports, summed.
pub async fn sync(
    replicas: &[PathBuf],
    transport: Carrier,
    display: &mut Display,
) -> anyhow::Result<Report> {
    let (secret, program) = (Secret::new(rand::random()), std::env::current_exe()?);
    let (news, mut inbox) = mpsc::channel(64);
    let mut tasks = tokio::task::JoinSet::new();
    let mut start = |host: usize, peer: Option<SocketAddr>| {
        let mut command = command(&program, &replicas[host], replicas.len(), transport);
        command.env("POTLUCK_SECRET", &*secret.to_text()).args(["--name", &format!("host-{host}")]);
        command.args(peer.iter().flat_map(|peer| ["--peer".into(), peer.to_string()]));
        let news = news.clone();
        tasks.spawn(async move {
            let ended = supervise(command, host, &news).await;
            news.send((host, News::Ended(ended))).await.ok();
        });
    };

    // The first host picks a free port, and the others are then told where it is.
    start(0, None);
    let mut unstarted = 1..replicas.len();
    let (mut progress, mut reports) = (vec![Progress::default(); replicas.len()], Vec::new());
    while reports.len() < replicas.len() {
        match inbox.recv().await.context("the hosts have gone")? {
            (host, News::Heartbeat(heartbeat)) => {
                unstarted.by_ref().for_each(|host| start(host, heartbeat.address));
                progress[host] = heartbeat.progress;
                display.show(Progress {
                    activity: format!("Syncing {} daemons", replicas.len()),
                    done_bytes: progress.iter().map(|host| host.done_bytes).sum(),
                    total_bytes: progress.iter().map(|host| host.total_bytes).sum(),
                });
            }
            (host, News::Ended(ended)) => {
                reports.push(ended.context(format!("host-{host} failed"))?)
            }
        }
    }
    let mut total = reports.pop().unwrap_or_default();
    reports.iter().for_each(|report| total.add(report));
    Ok(total)
}

fn command(program: &Path, replica: &Path, nodes: usize, transport: Carrier) -> Command {
    let mut command = Command::new(program);
    // The user's own settings could send the demo's traffic off this machine.
    for (name, _) in std::env::vars_os() {
        if name.as_encoded_bytes().starts_with(b"POTLUCK_") {
            command.env_remove(name);
        }
    }
    if std::env::var_os("RUST_LOG").is_none() {
        command.env("RUST_LOG", "potluck=warn");
    }
    command.args(["sync", "--json", "--supervised", "--listen", "127.0.0.1:0"]);
    command.args(["--nodes", &nodes.to_string(), "--transport", transport.name()]);
    command.args(logging::is_json().then_some("--log-format=json"));
    command.arg(Path::new(".").join(replica));
    command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).kill_on_drop(true);
    command
}

async fn supervise(
    mut command: Command,
    host: usize,
    news: &mpsc::Sender<(usize, News)>,
) -> anyhow::Result<Report> {
    let mut child = command.spawn().context("cannot start it")?;
    let mut lines = BufReader::new(child.stdout.take().context("it has no output")?).lines();
    let mut log = BufReader::new(child.stderr.take().context("it has no log")?).lines();
    let relay = tokio::spawn(async move {
        while let Ok(Some(line)) = log.next_line().await {
            crate::stderr::line(&line);
        }
    });
    let mut report = None;
    while let Some(line) = lines.next_line().await? {
        match serde_json::from_str(&line) {
            Ok(heartbeat) => drop(news.send((host, News::Heartbeat(heartbeat))).await),
            Err(_) => report = serde_json::from_str(&line).ok(),
        }
    }
    let status = child.wait().await?;
    relay.await?;
    ensure!(status.success(), "it ended with {status}");
    let Some(report) = report else { bail!("it printed no report") };
    Ok(report)
}
