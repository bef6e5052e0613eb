//! The `potluck` program.

use std::process::ExitCode;

use clap::Parser;
use potluck::commands::Cli;

fn main() -> ExitCode {
    match Cli::parse().run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => failure.report(),
    }
}
