//! `potluck sync`: bring N hosts to the same folder, then exit.

use std::io::Write;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::anyhow;
use indicatif::DecimalBytes;
use potluck_protocol::key::DERIVED_KEY_BYTES;
use potluck_protocol::limits::MAX_HOSTS;
use potluck_store::Store;
use serde::{Deserialize, Serialize};

use super::folder::FolderArgs;
use super::metadata_guard::guard;
use super::network::NetworkArgs;
use super::outcome::conclude;
use crate::engine::{Mode, NetworkState};
use crate::failure::Failure;
use crate::folder::{FolderState, expire_trash};
use crate::hook::is_settled;
use crate::host::{Host, interruption};
use crate::key::{Deriver, KeyFile, TimeLimit};
use crate::progress::{self, Display, Progress};
use crate::report::Report;
use crate::status::{NARRATION_INTERVAL, Narrator, Status};
use crate::terminal::{print, print_json};
use crate::text::escaped;
use crate::units;

const ERRORS_SHOWN: usize = 10;
const INTERRUPTED: &str = "interrupted; run it again to resume";

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    folder: FolderArgs,
    /// How many hosts take part, this one included [default with --dry-run: 2]
    #[arg(long, value_name = "N", value_parser = parse_nodes, required_unless_present = "dry_run")]
    nodes: Option<u32>,
    /// List what would be made, replaced and deleted here, and change no file on any host
    #[arg(long, conflicts_with = "derive_key")]
    dry_run: bool,
    /// Give up after this long, such as 90 or 10m [default: after 5 minutes without progress]
    #[arg(long, value_name = "SECONDS", value_parser = units::parse_duration)]
    timeout: Option<Duration>,
    /// Also write a 32-byte key, the same on every host, derived from what syncing did not reveal.
    /// That is an estimate, and the key is only as secret as the files: whoever can guess them,
    /// even one chunk at a time, or saw them sent in another form, can compute it
    #[arg(long, value_name = "FILE")]
    derive_key: Option<PathBuf>,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    /// Print progress as JSON lines on standard output, for the demo
    #[arg(long, hide = true)]
    supervised: bool,
    #[command(flatten)]
    network: NetworkArgs,
}

impl Args {
    fn nodes(&self) -> u32 {
        self.nodes.unwrap_or(2)
    }
}

/// A line of `--supervised` progress.
#[derive(Serialize, Deserialize)]
pub struct Heartbeat {
    pub address: Option<SocketAddr>,
    pub progress: Progress,
}

pub fn parse_nodes(text: &str) -> Result<u32, String> {
    (text.parse().ok().filter(|&nodes| (1..=MAX_HOSTS as u32).contains(&nodes)))
        .ok_or_else(|| format!("a cluster has 1 to {MAX_HOSTS} hosts"))
}

pub async fn run(args: Args) -> Result<(), Failure> {
    let (start, interrupted) = (Instant::now(), interruption()?);
    let mut interrupted = std::pin::pin!(interrupted);
    let time_limit = TimeLimit { start, timeout: args.timeout };
    let key_file = args.derive_key.as_ref().map(|path| KeyFile::create(path, &args.folder.dir));
    let key_file = key_file.transpose().map_err(Failure::usage)?;
    let mode = Mode { quorum: Some(args.nodes()), watching: false, is_dry_run: args.dry_run };
    let settings = args.network.settings()?;
    let configure = |store: &mut Store| {
        if args.dry_run {
            store.begin_dry_run();
        }
        args.folder.configure(store);
    };
    let mut host = args.folder.start_host(configure, &settings, mode)?;
    let deriver = key_file.map(Deriver::new);
    // The demo's hosts share a terminal, so only the first logs diagnoses.
    let mut narrator = (!args.supervised || settings.peers.is_empty()).then(Narrator::default);
    let refusal = guard(host.monitor.clone(), mode.quorum);
    let result = tokio::select! {
        result = converge(&mut host, &args, time_limit, &mut narrator) => result,
        refusal = refusal => {
            host.stop().await;
            return Err(refusal);
        }
        () = &mut interrupted => Err(INTERRUPTED.into()),
    };
    if args.dry_run {
        return super::dry_run::conclude(host, result, args.json).await;
    }
    // The report needs the full roster, and hosts begin to leave while a key is derived.
    let NetworkState { view, savings, reports, .. } = host.engine.state();
    let derived = match deriver.filter(|_| result.is_ok()) {
        Some(deriver) => Some(tokio::select! {
            derived = deriver.derive(&mut host, args.nodes() as usize, time_limit) => derived,
            () = &mut interrupted => Err(anyhow!("interrupted")),
        }),
        None => None,
    };
    let unrevealed_bytes = derived.as_ref().and_then(|derived| derived.as_ref().ok().copied());
    let folder = host.folder.state();
    if result.is_ok() {
        host.folder.with(expire_trash).await;
    }
    let was_interrupted = result.as_ref().is_err_and(|why| why == INTERRUPTED)
        || derived.as_ref().is_some_and(Result::is_err);
    let hook = args.folder.hook().filter(|_| is_settled(&folder) && !was_interrupted);
    let mut hooked = Ok(());
    if let Some(hook) = hook {
        // Other hosts must not wait for the command.
        host.engine.close().await;
        hooked = tokio::select! {
            hooked = hook.catch_up(&host.folder) => hooked,
            () = interrupted => Err(INTERRUPTED.into()),
        };
    }
    host.stop().await;
    let network = NetworkState { view, savings, reports, ..host.engine.state() };
    let report = Report {
        verified: result.is_ok(),
        transport: args.network.transport.name().into(),
        seconds: start.elapsed().as_secs_f64(),
        received_bytes: folder.received_bytes,
        key_bytes: args
            .derive_key
            .as_ref()
            .map(|_| unrevealed_bytes.map_or(0, |_| DERIVED_KEY_BYTES)),
        unrevealed_bytes,
        ..Report::of(&network)
    };
    if args.json {
        print_json(&report)?;
    } else if report.verified {
        let (hosts, table) = (report.hosts, report.table("This host"));
        print(&format!("All {hosts} hosts hold the same folder.\n\n{table}"))?;
    }
    if let Some((path, bytes)) = args.derive_key.as_ref().zip(unrevealed_bytes) {
        let (path, bytes) = (path.display(), DecimalBytes(bytes));
        let news = format!(
            "Wrote a key to {path}, from {bytes} that syncing did not reveal. That figure is an \
             estimate, and the key is only as secret as the files. A file still counts if it was \
             sent in another form, such as a tar archive, or if it can be guessed chunk by chunk."
        );
        match args.json {
            true => tracing::info!("{news}"),
            false => print(&format!("\n{news}\n"))?,
        }
    }
    let status = Status::of(&network, &folder);
    if let Some(narrator) = narrator {
        narrator.conclude(Instant::now(), &status);
    }
    let causes = status.errors.iter().take(ERRORS_SHOWN).chain(status.advice().take(ERRORS_SHOWN));
    let causes = causes.map(|cause| format!("\n  {}", escaped(cause)));
    result.map_err(|why| Failure::failed(anyhow!("{why}{}", causes.collect::<String>())))?;
    hooked.map_err(|why| Failure::failed(anyhow!("the folder is synced, but {why}")))?;
    let no_key = |why: anyhow::Error| why.context("the folder is synced, but no key was written");
    derived.transpose().map(drop).map_err(|why| Failure::failed(no_key(why)))
}

async fn converge(
    host: &mut Host,
    args: &Args,
    time_limit: TimeLimit,
    narrator: &mut Option<Narrator>,
) -> Result<(), String> {
    let start = time_limit.start;
    let mut display = Display::default();
    let mut refresh = tokio::time::interval(progress::REFRESH);
    let mut last_change = (Default::default(), start);
    let mut next_narration = start;
    loop {
        tokio::select! {
            outcome = host.engine.run() => return conclude(outcome, &host.engine.state()),
            _ = refresh.tick() => {}
        }
        let (network, folder) = (host.engine.state(), host.folder.state());
        if network.has_previewed {
            return Ok(());
        }
        if network.is_stranded && args.timeout.is_none() {
            return Err("this host has the whole folder, but was cut off before it learned that the others have. \
They may have ended. To make sure, run `potluck sync` on all hosts again".into());
        }
        let progress = describe(args.nodes(), &network, &folder);
        let signs = (progress.clone(), folder.hashed_bytes, network.view.totals.rounds);
        if signs != last_change.0 {
            last_change = (signs, Instant::now());
        }
        let timeout = (time_limit.has_run_out(last_change.1))
            .then(|| timed_out(args.nodes(), start.elapsed(), &network, &progress));
        if let Some(narrator) = narrator.as_mut().filter(|_| Instant::now() >= next_narration) {
            narrator.tell(Instant::now(), &Status::of(&network, &folder));
            next_narration = Instant::now() + NARRATION_INTERVAL;
        }
        if args.supervised {
            let heartbeat = Heartbeat { address: network.me.control_address(), progress };
            let line = serde_json::to_string(&heartbeat).map_err(|error| error.to_string())?;
            writeln!(std::io::stdout(), "{line}").or(Err("the demo has gone"))?;
        } else {
            display.show(progress);
        }
        timeout.map_or(Ok(()), Err)?;
    }
}

fn describe(nodes: u32, network: &NetworkState, folder: &FolderState) -> Progress {
    let (present, done_bytes) = (network.view.roster.len(), folder.received_bytes);
    let missing = folder.status.as_ref().map_or(0, |status| status.missing_bytes);
    let activity = match folder.status {
        None if !folder.syncs_metadata || present >= nodes as usize => "Scanning".into(),
        _ if present < nodes as usize => format!("Waiting for hosts ({present} of {nodes})"),
        Some(_) if missing > 0 => "Receiving".into(),
        _ => "Waiting for other hosts to finish".into(),
    };
    Progress { activity, done_bytes, total_bytes: done_bytes + missing }
}

fn timed_out(nodes: u32, after: Duration, network: &NetworkState, progress: &Progress) -> String {
    let (present, after) = (network.view.roster.len(), after.as_secs());
    if present < nodes as usize {
        return format!(
            "timed out after {after} s: too few hosts, only {present} of {nodes} are here. Start \
             the others with the same secret and --nodes, and check --peer and that UDP to the --listen port \
             and the next gets through"
        );
    }
    format!(
        "timed out after {after} s while {}, with {} missing here. Run it again to resume, \
         with a longer --timeout",
        progress.activity.to_lowercase(),
        DecimalBytes(progress.total_bytes - progress.done_bytes)
    )
}
