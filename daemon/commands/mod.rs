//! The command line.

mod demo;
mod dry_run;
mod examples;
mod folder;
mod key;
mod manual;
mod metadata_guard;
mod network;
mod outcome;
mod pads;
mod plan;
mod publish;
mod run;
mod secret;
mod status;
mod sync;
mod upkeep;
mod verify;
mod wait;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::failure::Failure;
use crate::{config, logging};

/// Keeps a folder identical on many hosts, with the fewest bytes on the wire.
#[derive(Parser)]
#[command(name = "potluck", version)]
struct Cli {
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
    Secret(secret::Args),
    /// Write the demo's partial replicas, to try a cluster of your own
    Deal(demo::seed::Args),
    /// Bring N hosts to the same folder, then exit
    Sync(sync::Args),
    /// Keep a changing folder in sync until stopped
    Run(run::Args),
    /// Show a running daemon's peers, leader, what is missing, conflicts and errors
    Status(status::Args),
    /// Make a build the current release on every host, or go back to a kept one
    Publish(publish::Args),
    /// Wait until N hosts hold every change made here
    Wait(wait::Args),
    /// On a source, undo the changes of other hosts that it disagrees with
    Override(upkeep::DirArgs),
    /// Reread every file, and repair silent damage from other hosts
    Scrub(upkeep::DirArgs),
    /// List or restore what syncing replaced or deleted
    Trash(upkeep::TrashArgs),
    /// Decide on a mass delete that is being held
    Deletes(upkeep::DeletesArgs),
    /// Find the cheapest coded exchange for a network
    Plan(plan::Args),
    /// Check that a plan brings every packet to every node
    Verify(verify::Args),
    /// Deal folders of random pads for `potluck key`
    Pads(pads::Args),
    /// Turn the hosts' pads into one key that no eavesdropper can learn
    Key(key::Args),
    /// Print a script that completes potluck's commands in a shell
    Completions(manual::CompletionsArgs),
    /// Write the manual pages
    Man(manual::ManArgs),
}

/// The whole command line, with its examples.
pub fn program() -> clap::Command {
    examples::add(Cli::command()).mut_subcommands(examples::add)
}

/// Does what this process's arguments, variables and config file say.
pub fn run() -> Result<(), Failure> {
    let variables = std::env::vars_os().collect();
    let arguments = config::complete(program(), std::env::args_os().collect(), &variables);
    let matches = program().get_matches_from(arguments.map_err(Failure::usage)?);
    let cli = Cli::from_arg_matches(&matches).map_err(Failure::usage)?;
    logging::start(cli.log_format);
    for warning in config::misspelt_variables(program(), &variables) {
        tracing::warn!("{warning}");
    }
    cli.run()
}

impl Cli {
    fn run(self) -> Result<(), Failure> {
        match self.command {
            Command::Demo(args) => block_on(demo::run(args)),
            Command::Secret(args) => secret::run(args),
            Command::Deal(args) => demo::seed::run(args),
            Command::Sync(args) => block_on(sync::run(args)),
            Command::Run(args) => block_on(run::run(args)),
            Command::Status(args) => status::run(args),
            Command::Publish(args) => publish::run(args),
            Command::Wait(args) => wait::run(args),
            Command::Override(args) => upkeep::override_disputes(args),
            Command::Scrub(args) => upkeep::scrub(args),
            Command::Trash(args) => upkeep::trash(args),
            Command::Deletes(args) => upkeep::deletes(args),
            Command::Plan(args) => plan::run(args),
            Command::Verify(args) => verify::run(args),
            Command::Pads(args) => pads::run(args),
            Command::Key(args) => block_on(key::run(args)),
            Command::Completions(args) => manual::completions(args),
            Command::Man(args) => manual::man(args),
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
