//! Who a host is.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use bytes::Bytes;

use crate::limits::MAX_NAME_BYTES;
use crate::wire::Card;

/// Names one run of one daemon. It is new at every start, so a copied folder is a new member.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Debug)]
pub struct HostId(pub u64);

impl fmt::Display for HostId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl HostId {
    /// Stands for the id in lists that name every host, where a rare collision only costs bytes.
    pub fn tag(self) -> u32 {
        self.0 as u32
    }
}

impl Card {
    /// Describes a host to the others.
    pub fn new(id: HostId, name: &str, address: SocketAddr, data_port: u16) -> Self {
        let name = name[..name.floor_char_boundary(MAX_NAME_BYTES)].to_owned();
        Self { id: id.0, name, address: encode_address(address), data_port: data_port.into() }
    }

    /// Whose card this is.
    pub fn host(&self) -> HostId {
        HostId(self.id)
    }

    /// Where the host takes control connections.
    pub fn control_address(&self) -> Option<SocketAddr> {
        decode_address(&self.address)
    }

    pub(crate) fn is_well_formed(&self) -> bool {
        self.name.len() <= MAX_NAME_BYTES
            && self.control_address().is_some()
            && u16::try_from(self.data_port).is_ok()
    }
}

/// The wire form of an address, which sorts as addresses do.
pub fn encode_address(address: SocketAddr) -> Bytes {
    let mut bytes = match address.ip() {
        IpAddr::V4(ip) => ip.octets().to_vec(),
        IpAddr::V6(ip) => ip.octets().to_vec(),
    };
    bytes.extend(address.port().to_be_bytes());
    bytes.into()
}

/// The inverse of [`encode_address`].
pub fn decode_address(bytes: &[u8]) -> Option<SocketAddr> {
    let (ip, port) = bytes.split_last_chunk()?;
    let ip = match <[u8; 4]>::try_from(ip) {
        Ok(v4) => IpAddr::from(v4),
        Err(_) => IpAddr::from(<[u8; 16]>::try_from(ip).ok()?),
    };
    Some(SocketAddr::new(ip, u16::from_be_bytes(*port)))
}
