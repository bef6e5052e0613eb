//! The wire format and state machines of potluck, free of I/O.

mod host;

pub use host::HostId;
