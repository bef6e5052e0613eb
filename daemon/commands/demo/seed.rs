//! `potluck deal`: the demo's partial replicas, for clusters that something else starts.

use std::path::PathBuf;

use super::{Dealing, scratch_folder, tree};
use crate::failure::Failure;

#[derive(clap::Args)]
pub struct Args {
    /// Where to put the replicas, as OUT/0, OUT/1 and so on. If any has files, nothing is dealt
    out: PathBuf,
    #[command(flatten)]
    dealing: Dealing,
}

pub fn run(Args { out, dealing }: Args) -> Result<(), Failure> {
    if let Some(used) = dealing.replicas(&out).iter().find(|replica| tree::is_used(replica)) {
        tracing::info!("{} is not empty, so nothing is dealt", used.display());
        return Ok(());
    }
    dealing.deal(scratch_folder()?.path(), &out).map(drop)
}
