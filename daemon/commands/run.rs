//! `potluck run`: keep a changing folder in sync.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::anyhow;
use potluck_store::Options;

use super::network::NetworkArgs;
use crate::engine::Role;
use crate::failure::Failure;
use crate::host::{Host, interruption, store_options};
use crate::status::{Monitor, Status};
use crate::terminal::{escaped, print_json};
use crate::units::parse_duration;
use crate::watch::Watcher;

const NARRATION_INTERVAL: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub struct Args {
    /// The folder
    dir: PathBuf,
    /// Print the status as a line of JSON whenever it changes
    #[arg(long)]
    json: bool,
    /// How often to scan the whole folder, for changes that gave no event
    #[arg(long, value_name = "TIME", default_value = "15m", value_parser = parse_duration)]
    rescan: Duration,
    /// How long replaced and deleted files stay in the trash
    #[arg(long, value_name = "TIME", default_value = "30d", value_parser = parse_duration)]
    keep_trash: Duration,
    #[command(flatten)]
    network: NetworkArgs,
}

pub async fn run(args: Args) -> Result<(), Failure> {
    let (interrupted, settings) = (interruption()?, args.network.settings()?);
    let watcher = Watcher::start(&args.dir);
    let options = Options { trash_retention: args.keep_trash, ..store_options() };
    let role = Role { quorum: None, watching: false };
    let mut host = Host::start(&args.dir, options, &settings, role)?;
    tracing::info!("syncing {} as {}", args.dir.display(), escaped(&settings.name));
    tokio::spawn(watcher.run(host.folder.clone(), args.rescan));
    tokio::spawn(narrate(host.monitor.clone(), args.json));
    let result = tokio::select! {
        outcome = host.engine.run() => super::sync::conclude(outcome),
        () = interrupted => Ok(()),
    };
    host.stop().await;
    tracing::info!("stopped");
    result.map_err(|why| Failure::failed(anyhow!(why)))
}

/// Logs what an operator would want to know of, once each.
async fn narrate(monitor: Monitor, as_json: bool) {
    let mut before: Option<Status> = None;
    while let Some(now) = monitor.status().await {
        let news = |list: fn(&Status) -> &Vec<String>| {
            let is_new = |item: &&String| before.as_ref().is_none_or(|b| !list(b).contains(item));
            list(&now).iter().filter(is_new).map(|item| escaped(item)).collect::<Vec<_>>()
        };
        let (errors, conflicts) = (news(|status| &status.errors), news(|status| &status.conflicts));
        errors.iter().for_each(|error| tracing::warn!("{error}"));
        conflicts.iter().for_each(|path| tracing::warn!("conflict: kept both, see {path}"));
        news(|status| &status.notices).iter().for_each(|notice| tracing::info!("{notice}"));

        let gist = |s: &Status| {
            (s.leader.clone(), s.peers.len(), s.in_sync, s.received_bytes * u64::from(s.in_sync))
        };
        let has_changed = before.as_ref().map(gist) != Some(gist(&now));
        if has_changed && !now.scanning {
            tracing::info!(
                peers = now.peers.len(),
                leader = now.leader.as_deref(),
                files = now.files,
                missing_bytes = now.missing_bytes,
                "{}",
                if now.in_sync { "in sync" } else { "syncing" }
            );
        }
        if as_json && (has_changed || errors.len() + conflicts.len() > 0) {
            print_json(&now).ok();
        }
        before = Some(now);
        tokio::time::sleep(NARRATION_INTERVAL).await;
    }
}
