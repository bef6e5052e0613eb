//! The store, driven through its public API.

mod catalogue;
mod cluster;
mod convergence;
mod crashes;
mod faults;
mod folder;
mod fuzz;
mod ignore;
mod real_disk;
