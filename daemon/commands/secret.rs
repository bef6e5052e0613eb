//! `potluck secret`.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::Context;
use potluck_protocol::membership::Secret;

use crate::failure::Failure;
use crate::terminal::print;

#[derive(clap::Args)]
pub struct Args {
    /// Write it to this file with mode 0600 instead, unless the file exists
    #[arg(long, value_name = "FILE")]
    ensure: Option<PathBuf>,
}

pub fn run(args: Args) -> Result<(), Failure> {
    let secret = Secret::new(rand::random()).to_text();
    let Some(path) = args.ensure else { return print(&secret).and_then(|()| print("\n")) };
    let written = write_unless_present(&path, &secret);
    written.with_context(|| format!("cannot write {}", path.display())).map_err(Failure::usage)
}

fn write_unless_present(path: &Path, secret: &str) -> io::Result<()> {
    if path.exists() {
        return Ok(());
    }
    let mut file = tempfile::NamedTempFile::new_in(std::path::absolute(path)?.with_file_name(""))?;
    writeln!(file, "{secret}")?;
    file.as_file().sync_all()?;
    file.persist_noclobber(path).map(drop).map_err(|failure| failure.error)
}
