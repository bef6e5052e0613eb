//! Why a command ended badly, and the exit code that says so.

use std::process::ExitCode;

/// An error on its way to the terminal.
#[derive(Debug)]
pub struct Failure {
    code: u8,
    error: anyhow::Error,
}

impl Failure {
    /// Bad usage or input: exit code 2.
    pub fn usage(error: impl Into<anyhow::Error>) -> Self {
        Self { code: 2, error: error.into() }
    }

    /// The work failed or timed out: exit code 1.
    pub fn failed(error: impl Into<anyhow::Error>) -> Self {
        Self { code: 1, error: error.into() }
    }

    /// Prints the error with its causes, and gives the exit code.
    pub fn report(self) -> ExitCode {
        crate::logging::last_words(&format!("{:#}", self.error));
        ExitCode::from(self.code)
    }
}
