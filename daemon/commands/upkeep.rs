//! `potluck scrub`, `trash`, `deletes` and `override`. They work with or without a running daemon.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::anyhow;
use indicatif::DecimalBytes;

use crate::control::{self, AdminCommand, Answer};
use crate::failure::Failure;
use crate::terminal::print;
use crate::text::{escaped, files};
use crate::units::parse_duration;

/// How long a scrub waits for repairs that make no progress.
const REPAIR_PATIENCE: Duration = Duration::from_secs(20);
const REPAIR_POLL: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub struct DirArgs {
    /// The folder
    dir: PathBuf,
}

#[derive(clap::Args)]
pub struct TrashArgs {
    /// The folder
    dir: PathBuf,
    #[command(subcommand)]
    action: TrashAction,
}

#[derive(clap::Subcommand)]
enum TrashAction {
    /// List what syncing replaced or deleted on this host, oldest first
    List,
    /// Bring back the latest version of a file, or all that is gone from a directory
    Restore {
        /// As `list` shows it
        path: PathBuf,
    },
    /// Remove what is in the trash, for good
    Empty {
        /// Only what has been there for longer than this, such as 12h or 7d
        #[arg(long, value_name = "TIME", value_parser = parse_duration)]
        older_than: Option<Duration>,
    },
}

#[derive(clap::Args)]
pub struct DeletesArgs {
    /// The folder
    dir: PathBuf,
    #[command(subcommand)]
    action: DeletesAction,
}

#[derive(clap::Subcommand)]
enum DeletesAction {
    /// Delete the vanished files on every host. On a mirror, move its stray files to the trash
    Confirm,
    /// Fetch the vanished files back from other hosts
    Undo,
}

pub fn scrub(DirArgs { dir }: DirArgs) -> Result<(), Failure> {
    let answer = control::run(&dir, AdminCommand::Scrub)?;
    print(&describe(&answer, ""))?;
    match answer {
        Answer::Scrubbed(scrubbed) if scrubbed.damaged_files > 0 => await_repair(&dir),
        _ => Ok(()),
    }
}

pub fn trash(TrashArgs { dir, action }: TrashArgs) -> Result<(), Failure> {
    let (command, counted) = match action {
        TrashAction::List => (AdminCommand::ListTrash, ""),
        TrashAction::Restore { path } => (AdminCommand::Restore(path.into()), "Files restored"),
        TrashAction::Empty { older_than } => {
            (AdminCommand::EmptyTrash { older_than }, "Files removed")
        }
    };
    print(&describe(&control::run(&dir, command)?, counted))
}

pub fn deletes(DeletesArgs { dir, action }: DeletesArgs) -> Result<(), Failure> {
    let (command, counted) = match action {
        DeletesAction::Confirm => {
            (AdminCommand::ConfirmDeletes, "Deletes released to the other hosts")
        }
        DeletesAction::Undo => (AdminCommand::UndoDeletes, "Items to fetch back"),
    };
    print(&describe(&control::run(&dir, command)?, counted))
}

pub fn override_disputes(DirArgs { dir }: DirArgs) -> Result<(), Failure> {
    print(&describe(&control::run(&dir, AdminCommand::Override)?, "Paths overridden"))
}

fn describe(answer: &Answer, counted: &str) -> String {
    let lines: Vec<String> = match answer {
        Answer::Count(count) => vec![format!("{counted}: {count}")],
        Answer::StraysTrashed(count) => vec![format!("Stray items moved to the trash: {count}")],
        Answer::Published(_) => Vec::new(),
        Answer::Trash(items) => (items.iter())
            .map(|item| {
                let when = humantime::format_rfc3339_seconds(item.trashed_at);
                format!("{when} {:>11}  {}", DecimalBytes(item.size).to_string(), item.path)
            })
            .collect(),
        Answer::Scrubbed(scrubbed) => {
            let (files, bytes) = (files(scrubbed.files), DecimalBytes(scrubbed.bytes));
            let summary = format!("Read {files}, {bytes}: {} damaged", scrubbed.damaged_files);
            [summary].into_iter().chain(scrubbed.damaged.iter().map(|p| format!("  {p}"))).collect()
        }
    };
    lines.iter().map(|line| escaped(line) + "\n").collect()
}

fn await_repair(dir: &Path) -> Result<(), Failure> {
    let mut last_change = (None, Instant::now());
    while let Some(status) = control::status(dir)? {
        let left = (status.missing_bytes, status.pending_files);
        if left == (0, 0) {
            return print("Repaired from other hosts\n");
        } else if last_change.0 != Some(left) {
            last_change = (Some(left), Instant::now());
        } else if last_change.1.elapsed() > REPAIR_PATIENCE {
            let why = "the damage is not repaired yet, as no connected host has good copies. \
                       The daemon goes on asking; see `potluck status`";
            return Err(Failure::failed(anyhow!(why)));
        }
        std::thread::sleep(REPAIR_POLL);
    }
    let why = "the damage is recorded and will not spread. The next `potluck sync` or \
               `potluck run` repairs it from other hosts";
    Err(Failure::failed(anyhow!(why)))
}
