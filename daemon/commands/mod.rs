//! The command line.

mod secret;

use clap::{Parser, Subcommand};

use crate::failure::Failure;

/// Keeps a folder identical on many hosts, with the fewest bytes on the wire.
#[derive(Parser)]
#[command(name = "potluck", version)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Print a new cluster secret
    Secret,
}

impl Cli {
    pub fn run(self) -> Result<(), Failure> {
        match self.command {
            Command::Secret => secret::run(),
        }
    }
}
