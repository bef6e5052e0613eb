//! The inside of the `potluck` program, public for its own tests only. The libraries to build on
//! are `potluck-planner`, `potluck-codec`, `potluck-protocol` and `potluck-store`.
#![doc(hidden)]

pub mod commands;
pub mod failure;
pub mod group;
pub mod text;
