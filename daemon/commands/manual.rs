//! `potluck completions` and `potluck man`, both made from the command line's own definition.

use std::path::PathBuf;

use anyhow::Context;

use super::program;
use crate::failure::Failure;
use crate::terminal::print;

#[derive(clap::Args)]
pub struct CompletionsArgs {
    /// The shell that will read them
    shell: clap_complete::Shell,
}

#[derive(clap::Args)]
pub struct ManArgs {
    /// Where to write potluck.1 and a page for each command; it is made if need be
    dir: PathBuf,
}

pub fn completions(CompletionsArgs { shell }: CompletionsArgs) -> Result<(), Failure> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut program(), "potluck", &mut script);
    print(&String::from_utf8_lossy(&script))
}

pub fn man(ManArgs { dir }: ManArgs) -> Result<(), Failure> {
    std::fs::create_dir_all(&dir)
        .and_then(|()| clap_mangen::generate_to(program().propagate_version(true), &dir))
        .with_context(|| format!("cannot write the manual to {}", dir.display()))
        .map_err(Failure::failed)
}
