//! `potluck status`.

use std::path::PathBuf;

use anyhow::anyhow;
use indicatif::DecimalBytes;

use crate::control;
use crate::failure::Failure;
use crate::folder::STATE_FOLDER;
use crate::status::{Role, Status};
use crate::terminal::{print, print_json};
use crate::text::{escaped, files};

#[derive(clap::Args)]
pub struct Args {
    /// The folder
    dir: PathBuf,
    /// Print it as JSON
    #[arg(long)]
    json: bool,
    /// Exit with 0 only if the folder is scanned and in sync, with no errors; else with 1
    #[arg(long)]
    check: bool,
    /// With --check, also require this many other hosts
    #[arg(long, value_name = "N", requires = "check", default_value_t = 0)]
    peers: usize,
}

pub fn run(args: Args) -> Result<(), Failure> {
    // A health check may run before the daemon has made its state, and Docker reserves exit code 2.
    let is_too_early = args.check && !args.dir.join(STATE_FOLDER).exists();
    let status = if is_too_early { None } else { control::status(&args.dir)? };
    let status = status.ok_or_else(|| control::no_daemon(&args.dir))?;
    if args.json {
        print_json(&status)?;
    }
    if args.check {
        status.check(args.peers).map_err(|why| Failure::failed(anyhow!(why)))?;
    }
    match args {
        Args { json: true, .. } => Ok(()),
        Args { check: true, .. } => print(&(status.summary() + "\n")),
        _ => print(&describe(&status)),
    }
}

fn describe(status: &Status) -> String {
    let mut lines = vec![
        format!("Host     {}", status.name),
        format!("State    {}", status.summary()),
        format!("Leader   {}", status.leader.as_deref().unwrap_or("being elected")),
        format!("Folder   {}, {}", files(status.files), DecimalBytes(status.bytes)),
        format!(
            "Missing  {}, for {}",
            DecimalBytes(status.missing_bytes),
            files(status.pending_files)
        ),
        format!(
            "Traffic  {} sent, {} received",
            DecimalBytes(status.sent_bytes),
            DecimalBytes(status.received_bytes)
        ),
    ];
    if let Some(release) = &status.release {
        lines.insert(1, format!("Release  {release}"));
    }
    if status.role != Role::Peer {
        lines.insert(1, format!("Role     {}", status.role.name()));
    }
    if status.unicast_bytes > 0 {
        lines.push(format!(
            "Cluster  {} planned, where unicast would send {}",
            DecimalBytes(status.planned_bytes),
            DecimalBytes(status.unicast_bytes)
        ));
        lines.push(format!(
            "Saved    {} by reuse, {} by compression, {} by coding",
            DecimalBytes(status.saved.reuse_saved_bytes),
            DecimalBytes(status.saved.compression_saved_bytes),
            DecimalBytes(status.saved.coding_saved_bytes)
        ));
    }
    let peers = status.peers.iter().map(|peer| {
        let address = peer.address.map(|address| address.to_string()).unwrap_or_default();
        let role = peer.role.filter(|role| *role != Role::Peer).map_or("", Role::name);
        let release = peer.release.as_deref().unwrap_or_default();
        format!("{:<20} {address:<22} {:<5} {role:<6} {release}", peer.name, peer.carrier)
            .trim_end()
            .to_owned()
    });
    let sections = [
        ("Peers", &peers.collect()),
        ("Conflicts", &status.conflicts),
        ("Paths on which other hosts disagree", &status.disagreeing_paths),
        ("Errors", &status.errors),
        ("Diagnosis", &status.advice().cloned().collect()),
        ("Notices", &status.notices),
    ];
    for (title, items) in sections.into_iter().filter(|(_, items)| !items.is_empty()) {
        lines.extend([String::new(), title.into()]);
        lines.extend(items.iter().map(|item| format!("  {item}")));
    }
    lines.iter().map(|line| escaped(line) + "\n").collect()
}
