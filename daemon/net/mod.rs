//! QUIC and libp2p: connections to proven members, for control and for rows.

pub mod address;
mod certificate;
mod discovery;
pub mod endpoint;
pub mod framing;
pub mod gossip;
pub mod identity;
pub mod links;
pub mod meter;
pub mod peers;
mod refusals;
pub mod streams;
#[cfg(test)]
mod tests;
mod transport;
