//! The wire format and state machines of potluck, free of I/O.
