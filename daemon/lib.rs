//! The inside of the `potluck` program, public for its own tests only. The libraries to build on
//! are `potluck-planner`, `potluck-codec`, `potluck-protocol` and `potluck-store`.
#![doc(hidden)]

pub mod commands;
mod config;
mod control;
mod engine;
pub mod failure;
pub mod folder;
pub mod group;
mod host;
mod http;
mod key;
mod logging;
pub mod net;
mod progress;
mod report;
mod status;
mod terminal;
mod threads;
mod units;
mod watch;
