//! The synced folder, as the protocol sees it.

mod backlog;
mod folder_loop;
mod profile;
mod service;
mod stall;
mod worker;

use std::time::SystemTime;

pub use backlog::Backlog;
pub use folder_loop::{FolderLoop, FolderState, HookState, Report};
use potluck_store::{Options, Store};
pub use profile::role_for_peers;
pub use service::{Request, Service, Source};
pub use worker::Folder;

/// Where a folder keeps its own state.
pub const STATE_FOLDER: &str = ".potluck";

/// The store's settings for a real folder.
pub fn store_options() -> Options {
    Options { seed: rand::random(), threads: crate::threads::cores(), ..Options::default() }
}

/// A trash that cannot be emptied harms no sync, so that is only logged.
pub fn expire_trash(store: &mut Store) {
    if let Err(error) = store.expire_trash(SystemTime::now()) {
        tracing::warn!("{error}");
    }
}
