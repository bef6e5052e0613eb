//! The store, driven through its public API.

mod catalogue;
mod cluster;
mod convergence;
mod crashes;
mod faults;
mod folder;
mod format;
mod fuzz;
mod ignore;
mod real_disk;
