//! Whole clusters in virtual time, from seeds. `docs/testing.md` says how to run and replay them.

mod alarms;
mod checks;
mod deployment;
mod efficiency;
mod forwarding;
mod fuzz;
mod histories;
mod meshes;
mod mobility;
mod mutation;
mod packing;
mod privacy;
mod regressions;
mod scan_steps;
mod scenarios;
mod seeds;
mod storm;
mod users;
mod world;
