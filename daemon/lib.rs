//! The potluck daemon.
