//! `potluck status`.

use std::path::PathBuf;

use anyhow::anyhow;
use indicatif::DecimalBytes;

use crate::control;
use crate::failure::Failure;
use crate::status::Status;
use crate::terminal::{escaped, print, print_json};

#[derive(clap::Args)]
pub struct Args {
    /// The folder
    dir: PathBuf,
    /// Print it as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<(), Failure> {
    let status = control::status(&args.dir)?.ok_or_else(|| {
        let dir = args.dir.display();
        Failure::failed(anyhow!("no daemon is syncing {dir}. Start one with `potluck run {dir}`"))
    })?;
    if args.json { print_json(&status) } else { print(&describe(&status)) }
}

fn describe(status: &Status) -> String {
    let state = match status {
        Status { scanning: true, .. } => {
            format!("scanning, {} read", DecimalBytes(status.hashed_bytes))
        }
        Status { in_sync: true, peers, .. } if peers.is_empty() => {
            "alone: no peer is connected".into()
        }
        Status { in_sync: true, .. } => "in sync".into(),
        Status { pending_files: 0, missing_bytes: 0, errors, .. } if errors.is_empty() => {
            "complete here; waiting for other hosts".into()
        }
        _ => "not in sync".into(),
    };
    let mut lines = vec![
        format!("Host     {}", status.name),
        format!("State    {state}"),
        format!("Leader   {}", status.leader.as_deref().unwrap_or("being elected")),
        format!("Folder   {} files, {}", status.files, DecimalBytes(status.bytes)),
        format!(
            "Missing  {}, for {} files",
            DecimalBytes(status.missing_bytes),
            status.pending_files
        ),
    ];
    let peers = status.peers.iter().map(|peer| {
        let address = peer.address.map(|address| address.to_string()).unwrap_or_default();
        format!("{:<20} {address:<22} {}", peer.name, peer.carrier)
    });
    let sections = [
        ("Peers", &peers.collect()),
        ("Conflicts", &status.conflicts),
        ("Errors", &status.errors),
        ("Notices", &status.notices),
    ];
    for (title, items) in sections.into_iter().filter(|(_, items)| !items.is_empty()) {
        lines.extend([String::new(), title.into()]);
        lines.extend(items.iter().map(|item| format!("  {item}")));
    }
    lines.iter().map(|line| escaped(line) + "\n").collect()
}
