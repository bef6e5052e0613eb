//! `potluck publish`.

use std::ffi::{OsStr, OsString};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{anyhow, ensure};
use indicatif::DecimalBytes;
use potluck_store::Store;
use serde::Serialize;

use super::sync::parse_nodes;
use super::wait::{Goal, Outcome};
use crate::control::{self, AdminCommand, Answer};
use crate::draft::{Draft, check_source};
use crate::failure::Failure;
use crate::folder::{STATE_FOLDER, store_options};
use crate::terminal::{print, print_json};
use crate::text::{escaped, files};
use crate::units::parse_duration;

#[derive(clap::Args)]
pub struct Args {
    /// The folder
    dir: PathBuf,
    /// The release's name. It becomes DIR/releases/RELEASE, and DIR/current points at it
    release: OsString,
    /// The directory of the build to copy [default: go back to a kept release]
    #[arg(long, value_name = "SOURCE")]
    from: Option<PathBuf>,
    /// Prune all but this many releases, counting from the latest that was current
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = parse_keep)]
    keep: usize,
    /// Wait until this many hosts have turned their link, this one included
    #[arg(long, value_name = "N", value_parser = parse_nodes)]
    nodes: Option<u32>,
    /// Give up waiting after this long
    #[arg(long, value_name = "TIME", default_value = "5m", value_parser = parse_duration)]
    timeout: Duration,
    /// Print the outcome as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report<'a> {
    release: &'a str,
    files: u64,
    bytes: u64,
    pruned: &'a [String],
    #[serde(flatten)]
    hosts: Option<&'a Outcome>,
}

fn parse_keep(text: &str) -> Result<usize, String> {
    (text.parse().ok().filter(|&keep| keep > 0))
        .ok_or_else(|| "write 1 or more, since the current release is always kept".into())
}

pub fn run(args: Args) -> Result<(), Failure> {
    let (dir, name) = (&args.dir, args.release.to_string_lossy());
    let has_daemon = check(&args)?;
    let draft = args.from.as_ref().map(|source| Draft::copy(dir, source)).transpose()?;
    let (release, number) = (args.release.clone(), draft.as_ref().map(|draft| draft.number));
    let command = AdminCommand::Publish { name: release, draft: number, keep: args.keep };
    let Answer::Published(published) = control::run(dir, command)? else {
        return Err(Failure::failed(anyhow!(
            "the daemon is another release of potluck. Restart it"
        )));
    };
    drop(draft);
    if published.ignored > 0 {
        tracing::warn!("{} of its paths are ignored, and stay on this host", published.ignored);
    }
    if !args.json {
        let (count, bytes) = (files(published.files), DecimalBytes(published.bytes));
        let mut news = format!("{name} is current here: {count}, {bytes}");
        if !published.pruned.is_empty() {
            news += &format!(". Pruned {}", published.pruned.join(", "));
        }
        print(&(escaped(&news) + "\n"))?;
    }
    let goal = Goal {
        words: format!("have turned to {name}"),
        nodes: args.nodes,
        deadline: Instant::now() + args.timeout,
        scans: false,
        release: Some(&args.release),
        // A host that has not heard of this turn may still be about to make an earlier one.
        is_reached_by: &|host, serial| match host.is_outdated {
            true => host.applied >= Some(serial),
            false => host.merged >= Some(serial) && host.release == args.release,
        },
    };
    let outcome =
        (has_daemon && args.nodes.is_some()).then(|| goal.await_hosts(dir)).transpose()?;
    if args.json {
        let (files, bytes, pruned) = (published.files, published.bytes, &published.pruned);
        print_json(&Report { release: &name, files, bytes, pruned, hosts: outcome.as_ref() })?;
    } else if let Some(outcome) = outcome.as_ref().filter(|outcome| outcome.is_reached) {
        print(&goal.conclusion(outcome))?;
    }
    outcome.map_or(Ok(()), Outcome::into_result)
}

/// Refuses all that can be refused before anything is copied. Returns whether a daemon runs.
fn check(Args { dir, release, from, nodes, .. }: &Args) -> Result<bool, Failure> {
    Store::check_release_name(release).map_err(Failure::usage)?;
    from.iter().try_for_each(|source| check_source(dir, source)).map_err(Failure::usage)?;
    let has_state = dir.join(STATE_FOLDER).exists();
    let status = if has_state { control::status(dir)? } else { None };
    match &status {
        None if nodes.is_some_and(|nodes| nodes > 1) => return Err(control::no_daemon(dir)),
        None if !has_state => make_state(dir, release, from.is_some()).map_err(Failure::usage)?,
        Some(status) if !status.outdated_hosts.is_empty() => tracing::warn!(
            "release 1 of potluck runs on {}, and turns the link before it has all files. Upgrade it",
            escaped(&status.outdated_hosts.join(", "))
        ),
        _ => {}
    }
    control::run(
        dir,
        AdminCommand::CheckRelease { name: release.clone(), is_new: from.is_some() },
    )?;
    Ok(status.is_some())
}

/// For a folder that has never been synced.
fn make_state(dir: &Path, release: &OsStr, is_new: bool) -> anyhow::Result<()> {
    ensure!(
        is_new || dir.join("releases").join(release).is_dir(),
        "no release {} is kept here. Give its build with --from",
        escaped(&release.to_string_lossy())
    );
    let is_anothers = dir.metadata().is_ok_and(|folder| folder.uid() != 0);
    ensure!(
        !(is_anothers && rustix::process::geteuid().is_root()),
        "{} has never been synced, and its owner could not use what root would make there. \
         Start the daemon first, or publish as the owner",
        dir.display()
    );
    Ok(Store::open(dir, store_options()).map(drop)?)
}
