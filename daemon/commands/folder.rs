//! The arguments that `sync` and `run` take about the folder.

use std::path::PathBuf;
use std::time::Duration;

use potluck_store::{Options, PathPattern, Store};

use crate::engine::{Mode, Settings};
use crate::failure::Failure;
use crate::folder::store_options;
use crate::hook::Hook;
use crate::host::Host;
use crate::status::Role;
use crate::units::{parse_duration, parse_size};

#[derive(clap::Args)]
pub struct FolderArgs {
    /// The folder
    pub dir: PathBuf,
    /// How long replaced and deleted files stay in the trash
    #[arg(long, value_name = "TIME", default_value = "30d", value_parser = parse_duration)]
    keep_trash: Duration,
    /// Remove older versions from the trash beyond this size, such as 10GB. Each path's newest stays
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    max_trash: Option<u64>,
    /// Hold deletes for `potluck deletes` once over this share of the files is gone; 100 never holds
    #[arg(long, value_name = "PERCENT", default_value = "50", value_parser = parse_percent)]
    hold_deletes: u8,
    /// Which way changes flow here [default: the folder's last role, or peer]
    #[arg(long, value_enum)]
    role: Option<Role>,
    /// Run this with `sh -c` in the folder when changes have arrived. It gets their paths on
    /// standard input, each ended by a NUL
    #[arg(long, value_name = "COMMAND", value_parser = parse_command)]
    on_change: Option<String>,
    /// Fetch the paths that match this before others, written as in .potluckignore; repeat in order
    #[arg(long, value_name = "PATTERN")]
    first: Vec<PathPattern>,
    /// Also sync owners and groups, by name and else by number
    #[arg(long)]
    owners: bool,
    /// Also sync extended attributes and ACLs, but not security.*
    #[arg(long)]
    xattrs: bool,
}

impl FolderArgs {
    fn options(&self) -> Options {
        Options { trash_retention: self.keep_trash, ..store_options() }
    }

    /// Applies the settings that `Options` has no place for.
    pub fn configure(&self, store: &mut Store) {
        store.hold_deletes_above(self.hold_deletes);
        store.set_max_trash(self.max_trash);
        self.role.into_iter().for_each(|role| store.set_role(role.into()));
        store.sync_metadata(self.owners, self.xattrs);
        store.fetch_first(self.first.clone());
        if self.on_change.is_some() {
            store.keep_journal();
        }
    }

    pub fn start_host(
        &self,
        configure: impl FnOnce(&mut Store),
        settings: &Settings,
        mode: Mode,
    ) -> Result<Host, Failure> {
        let syncs_metadata = self.owners || self.xattrs;
        Host::start(&self.dir, self.options(), configure, syncs_metadata, settings, mode)
    }

    pub fn hook(&self) -> Option<Hook> {
        self.on_change.clone().map(|command| Hook { command, dir: self.dir.clone() })
    }
}

fn parse_command(text: &str) -> Result<String, String> {
    let is_command = !text.trim().is_empty() && !text.contains('\0');
    is_command.then(|| text.into()).ok_or("write a shell command, such as 'nginx -s reload'".into())
}

fn parse_percent(text: &str) -> Result<u8, String> {
    let percent = text.trim().trim_end_matches('%').trim_end().parse().ok();
    percent.filter(|&percent| percent <= 100).ok_or("write a whole number from 0 to 100".into())
}
