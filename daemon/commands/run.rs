//! `potluck run`: keep a changing folder in sync.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::anyhow;
use potluck_store::Store;

use super::folder::FolderArgs;
use super::metadata_guard::guard;
use super::network::NetworkArgs;
use super::outcome::conclude;
use crate::engine::Mode;
use crate::failure::Failure;
use crate::host::interruption;
use crate::http;
use crate::status::{Monitor, NARRATION_INTERVAL, Narrator};
use crate::terminal::print_json;
use crate::units::parse_duration;
use crate::watch::Watcher;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    folder: FolderArgs,
    /// Serve a read-only status page, /metrics and /healthz on this TCP address
    #[arg(long, value_name = "ADDRESS:PORT", value_parser = parse_http_address)]
    http: Option<SocketAddr>,
    /// Print the status as a line of JSON whenever it changes
    #[arg(long)]
    json: bool,
    /// How often to scan the whole folder, for changes that gave no event
    #[arg(long, value_name = "TIME", default_value = "15m", value_parser = parse_duration)]
    rescan: Duration,
    #[command(flatten)]
    network: NetworkArgs,
}

pub async fn run(args: Args) -> Result<(), Failure> {
    let (interrupted, settings) = (interruption()?, args.network.settings()?);
    let server = args.http.map(http::Server::bind).transpose().map_err(Failure::usage)?;
    let watcher = Watcher::start(&args.folder.dir);
    let mode = Mode { watching: server.is_some(), ..Mode::default() };
    let configure = |store: &mut Store| {
        args.folder.configure(store);
        store.observe_scans(watcher.observer());
    };
    let mut host = args.folder.start_host(configure, &settings, mode)?;
    tracing::info!("syncing {} as {}", args.folder.dir.display(), settings.name);
    if let Some(server) = server {
        tracing::info!("the status page is at http://{}/", server.address);
        tokio::spawn(server.run(host.monitor.clone()));
    }
    tokio::spawn(watcher.run(host.folder.clone(), args.rescan));
    tokio::spawn(narrate(host.monitor.clone(), args.json));
    let (hook, monitor) = (args.folder.hook(), host.monitor.clone());
    let run_hook = async {
        hook?.follow(&monitor.folder).await;
        Some(())
    };
    let result = tokio::select! {
        outcome = host.engine.run() => {
            conclude(outcome, &host.engine.state()).map_err(|why| Failure::failed(anyhow!(why)))
        }
        refusal = guard(monitor.clone(), None) => Err(refusal),
        Some(()) = run_hook => Err(Failure::failed(anyhow!("the folder's thread has stopped"))),
        () = interrupted => Ok(()),
    };
    host.stop().await;
    tracing::info!("stopped");
    result
}

fn parse_http_address(text: &str) -> Result<SocketAddr, String> {
    let text = text.trim().replacen("localhost:", "127.0.0.1:", 1);
    text.parse().map_err(|_| {
        "write 127.0.0.1:8400 to serve this machine alone, or 0.0.0.0:8400 to serve all".into()
    })
}

async fn narrate(monitor: Monitor, as_json: bool) {
    let (mut narrator, mut last_gist) = (Narrator::default(), None);
    while let Some(status) = monitor.status().await {
        let has_news = narrator.tell(Instant::now(), &status);
        let received = status.in_sync.then_some(status.received_bytes);
        let gist = Some((
            status.leader.clone(),
            status.peers.len(),
            status.scanning,
            received,
            status.release.clone(),
        ));
        let has_changed = gist != last_gist;
        if has_changed && !status.scanning {
            tracing::info!(
                peers = status.peers.len(),
                leader = status.leader.as_deref(),
                release = status.release.as_deref(),
                files = status.files,
                missing_bytes = status.missing_bytes,
                saved_bytes = status.unicast_bytes.saturating_sub(status.planned_bytes),
                "{}",
                status.summary()
            );
        }
        if as_json && (has_changed || has_news) {
            print_json(&status).ok();
        }
        last_gist = gist;
        tokio::time::sleep(NARRATION_INTERVAL).await;
    }
}
