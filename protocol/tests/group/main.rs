//! The group's state machine on a simulated network. Every run follows from its seed.

mod competitor;
mod congestion;
mod delivery;
mod host;
mod link;
mod network;
mod reach;
