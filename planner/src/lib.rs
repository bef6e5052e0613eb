//! Minimum-transmission schedules for coded cooperative data exchange.

mod certificate;
mod echelon;
mod effort;
mod error;
mod flow;
pub mod generations;
mod holdings;
mod instance;
mod json;
pub mod limits;
mod mesh;
mod one_hop;
mod plan;
mod report;
mod schedule;
mod topology;
mod verify;

pub use certificate::{Certificate, Merge};
pub use error::Error;
pub use instance::Instance;
pub use plan::{Bounds, Options, Plan, Transmission, plan};
pub use verify::{Findings, Starvation, Verdict, verify};
