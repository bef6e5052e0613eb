//! The inside of the `potluck` program, public for its own tests only. The libraries to build on
//! are `potluck-planner`, `potluck-codec`, `potluck-protocol` and `potluck-store`.
#![doc(hidden)]

pub mod commands;
mod config;
mod control;
mod draft;
mod engine;
pub mod failure;
pub mod folder;
mod group;
mod hook;
mod host;
mod http;
mod key;
mod logging;
pub mod net;
mod progress;
mod report;
mod status;
mod stderr;
mod terminal;
mod text;
mod threads;
mod units;
mod watch;

pub use engine::coder_loop;
