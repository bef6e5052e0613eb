//! Minimum-transmission schedules for coded cooperative data exchange.

mod echelon;
mod error;
pub mod generations;
mod holdings;
pub mod limits;
mod one_hop;

pub use error::Error;
