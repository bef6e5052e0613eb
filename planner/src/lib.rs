//! Minimum-transmission schedules for coded cooperative data exchange.
