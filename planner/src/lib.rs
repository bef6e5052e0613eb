//! Minimum-transmission schedules for coded cooperative data exchange, after Courtade and Wesel's
//! "Coded Cooperative Data Exchange in Multihop Networks".
//!
//! Each node holds some packets and wants all. A transmission is one sum of packets over GF(2^8),
//! heard by all of the sender's neighbours. [`plan()`] finds who sends how many in which round, and
//! [`verify()`] checks a plan from anywhere. [`generations`] plans for moving real data in small
//! batches, and [`forwarding`] for networks without broadcast. Nothing here does I/O.
//!
//! ```
//! use potluck_planner::{Instance, Options, Verification, plan, verify};
//!
//! let line = Instance::from_json(
//!     r#"{"packets": 2,
//!         "nodes": [{"id": "a", "holds": [0]}, {"id": "b"}, {"id": "c", "holds": [1]}],
//!         "links": [{"source": "a", "target": "b"}, {"source": "b", "target": "c"}]}"#,
//! )?;
//! let mut options = Options::default();
//! options.code = true;
//! let plan = plan(&line, &options)?;
//!
//! // The relay sends one sum where plain forwarding would send both packets.
//! assert_eq!((plan.transmissions, plan.optimal), (3, true));
//! assert!(matches!(verify(&line, &plan.to_json())?, Verification::Sound(_)));
//! # Ok::<(), potluck_planner::Error>(())
//! ```
#![warn(missing_docs)]

mod certificate;
mod effort;
mod error;
mod flow;
pub mod forwarding;
pub mod generations;
mod holdings;
mod instance;
mod json;
pub mod limits;
mod mesh;
mod noise;
mod one_hop;
mod plan;
mod report;
mod row;
mod schedule;
mod text;
mod topology;
mod verify;

pub use certificate::{Certificate, Merge};
pub use error::Error;
pub use instance::Instance;
pub use plan::{Bounds, Options, Plan, Transmission, plan};
/// The name that [`Verification`] had in release 1. A re-export, since `use Verdict::*` would not
/// work through a type alias.
#[deprecated(note = "renamed to `Verification`")]
pub use verify::Verification as Verdict;
pub use verify::{Findings, Starvation, Verification, verify};
