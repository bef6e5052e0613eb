//! The command line.

mod demo;
mod network;
mod plan;
mod run;
mod secret;
mod status;
mod sync;
mod upkeep;
mod verify;

use clap::{Parser, Subcommand};

use crate::failure::Failure;
use crate::logging;

/// Keeps a folder identical on many hosts, with the fewest bytes on the wire.
#[derive(Parser)]
#[command(name = "potluck", version)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
    /// How logs on standard error look; RUST_LOG chooses what is logged
    #[arg(long, global = true, value_name = "FORMAT", value_enum, default_value_t)]
    #[arg(help_heading = "Logs")]
    log_format: logging::Format,
}

#[derive(Subcommand)]
enum Command {
    /// Sync partial replicas between real daemons on this machine, and count the bytes
    Demo(demo::Args),
    /// Print a new cluster secret
    Secret,
    /// Bring N hosts to the same folder, then exit
    Sync(sync::Args),
    /// Keep a changing folder in sync until stopped
    Run(run::Args),
    /// Show a running daemon's peers, leader, what is missing, conflicts and errors
    Status(status::Args),
    /// Reread every file, and repair silent damage from other hosts
    Scrub(upkeep::ScrubArgs),
    /// List or restore what syncing replaced or deleted
    Trash(upkeep::TrashArgs),
    /// Decide on a mass delete that is being held
    Deletes(upkeep::DeletesArgs),
    /// Find the cheapest coded exchange for a network
    Plan(plan::Args),
    /// Check that a plan brings every packet to every node
    Verify(verify::Args),
}

impl Cli {
    pub fn run(self) -> Result<(), Failure> {
        logging::start(self.log_format);
        match self.command {
            Command::Demo(args) => block_on(demo::run(args)),
            Command::Secret => secret::run(),
            Command::Sync(args) => block_on(sync::run(args)),
            Command::Run(args) => block_on(run::run(args)),
            Command::Status(args) => status::run(args),
            Command::Scrub(args) => upkeep::scrub(args),
            Command::Trash(args) => upkeep::trash(args),
            Command::Deletes(args) => upkeep::deletes(args),
            Command::Plan(args) => plan::run(args),
            Command::Verify(args) => verify::run(args),
        }
    }
}

fn block_on(command: impl Future<Output = Result<(), Failure>>) -> Result<(), Failure> {
    let runtime = crate::threads::runtime().map_err(Failure::failed)?;
    let result = runtime.block_on(command);
    // A name lookup may still be waiting for its server.
    runtime.shutdown_background();
    result
}
