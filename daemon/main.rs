//! The `potluck` program.

use std::process::ExitCode;

fn main() -> ExitCode {
    match potluck::commands::run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => failure.report(),
    }
}
