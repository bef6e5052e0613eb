//! Packs: chunks that are laid end to end, relieved of what their receivers already have, and
//! compressed. Every holder of the chunks builds the same bytes, so a round codes packs as it
//! codes chunks.
//!
//! The sender no longer has a file's old version, but the receivers do: that is their *base*. So
//! the sender names the content-defined *pieces* of its chunks, coarse ones first and fine ones
//! where those come close, and the receivers say which are in their base. `docs/packing.md` has
//! the steps.

mod base;
mod format;
mod job;
mod matching;
mod pieces;
mod sample;
#[cfg(test)]
mod tests;

pub(crate) use self::base::Base;
pub(crate) use self::format::{CONTEXT_BYTES, unpack};
pub(crate) use self::job::Workspace;
pub use self::job::{PackJob, PackResult};
pub(crate) use self::matching::COARSE_SIGNATURE_BYTES;
pub(crate) use self::pieces::{COARSE_BYTES, FINE_BYTES};
pub use self::sample::compresses;
