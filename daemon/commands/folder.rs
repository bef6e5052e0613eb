//! The arguments that `sync` and `run` take about the folder.

use std::path::PathBuf;
use std::time::Duration;

use potluck_store::Options;

use crate::folder::store_options;
use crate::units::parse_duration;

#[derive(clap::Args)]
pub struct FolderArgs {
    /// The folder
    pub dir: PathBuf,
    /// How long replaced and deleted files stay in the trash
    #[arg(long, value_name = "TIME", default_value = "30d", value_parser = parse_duration)]
    keep_trash: Duration,
}

impl FolderArgs {
    pub fn options(&self) -> Options {
        Options { trash_retention: self.keep_trash, ..store_options() }
    }
}
