//! Tests that run the real program, as real processes with real sockets and folders.

mod bad_input;
mod config;
mod demo;
mod deploying;
mod diagnosis;
mod docs;
mod harness;
mod hooks;
mod http;
mod keys;
mod keys_derived;
mod keys_reuse;
mod live;
mod messages;
mod metadata;
mod packing;
mod recovery;
mod sync;
mod trash;
mod watching;
