//! The store, driven through its public API.

mod catalogue;
mod cluster;
mod convergence;
mod counters;
mod crashes;
mod faults;
mod first;
mod folder;
mod format;
mod fuzz;
mod git;
mod holes;
mod ignore;
mod journal;
mod metadata;
mod modes;
mod packing;
mod private_files;
mod real_disk;
mod releases;
mod renames;
mod roles;
mod room;
mod scan_steps;
mod state_folder;
mod turnover;
