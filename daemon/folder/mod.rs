//! The synced folder, as the protocol sees it.

mod service;
mod worker;

pub use service::{Service, Source};
pub use worker::{Folder, FolderState};

/// Where a folder keeps its own state.
pub const STATE_FOLDER: &str = ".potluck";
