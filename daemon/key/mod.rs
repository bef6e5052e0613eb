//! Keys on real disks and carriers. The protocol's `key` module makes the decisions.

mod derive;
mod driver;
mod output;
mod pads;
mod randomness;

use std::path::Path;

use anyhow::anyhow;
use rand::TryRng;
use rustix::process::{Resource, Rlimit, setrlimit};

pub use self::derive::{Deriver, keep_ledger};
pub use self::driver::{Patience, drive};
pub use self::output::KeyFile;
pub use self::pads::PadFolder;
use crate::failure::Failure;
use crate::text::escaped;

/// Fills `buffer` straight from the operating system.
pub fn fill_random(buffer: &mut [u8]) -> Result<(), Failure> {
    let filled = rand::rngs::SysRng.try_fill_bytes(buffer);
    filled.map_err(|error| Failure::failed(anyhow!("the system's random source failed: {error}")))
}

/// A core dump would put pads and keys on the disk.
pub fn forbid_core_dumps() {
    if let Err(error) = setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) }) {
        tracing::warn!("a crash could leave the key in a core dump: {error}");
    }
}

/// The error as a sentence. Parts of it may come from other hosts.
pub fn explain(error: &potluck_protocol::key::Error) -> String {
    escaped(&error.to_string())
}

fn sync_directory(dir: &Path) -> std::io::Result<()> {
    std::fs::File::open(dir)?.sync_all()
}
