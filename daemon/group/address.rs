//! Which address the group has, and which interface it is on.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use if_addrs::IfAddr;

use super::Error;

/// Linux hands datagrams for this address to every socket on the machine that is bound to it.
const LOOPBACK_BROADCAST: Ipv4Addr = Ipv4Addr::new(127, 255, 255, 255);

/// The group of the cluster with this key: a multicast address of local scope, or, for a loopback
/// address of either IP version, one that stays on this machine.
pub fn default_address(listen: IpAddr, key: &[u8; 32]) -> SocketAddr {
    let hash = blake3::derive_key("potluck group address 1", key);
    let word = |index: usize| u16::from_le_bytes([hash[2 * index], hash[2 * index + 1]]);
    // Below the ports that kernels hand out by themselves.
    let port = 20_000 + word(0) % 12_000;
    let address: IpAddr = match listen.to_canonical() {
        local if local.is_loopback() => LOOPBACK_BROADCAST.into(),
        // The top of 239.255.0.0/16 belongs to well-known services.
        IpAddr::V4(_) => Ipv4Addr::new(239, 255, 1 + hash[2] % 250, hash[3]).into(),
        IpAddr::V6(_) => Ipv6Addr::new(0xff12, 0, 0, 0, 0, 0, word(1) | 0x8000, word(2)).into(),
    };
    SocketAddr::new(address, port)
}

/// What decides the interface of a socket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Local {
    /// The one that has this address, or the default route's if it is unspecified.
    Address(IpAddr),
    /// This one, and nothing that arrives on another.
    Interface(Interface),
}

impl Local {
    pub fn interface(self, group: SocketAddr) -> Result<Interface, Error> {
        match self {
            Self::Address(local) => Interface::find(local, group),
            Self::Interface(interface) => Ok(interface),
        }
    }
}

/// Where a socket joins its group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Interface {
    /// Unspecified for the default route's.
    pub address: Ipv4Addr,
    /// Zero for the default route's.
    pub index: u32,
}

impl Interface {
    const DEFAULT: Self = Self { address: Ipv4Addr::UNSPECIFIED, index: 0 };

    /// The interfaces with an address of the same IP version as `group`, except loopback.
    pub fn all(group: SocketAddr) -> Vec<Self> {
        let addresses = if_addrs::get_if_addrs()
            .unwrap_or_default()
            .into_iter()
            .map(|interface| interface.ip());
        addresses
            .filter(|local| local.is_ipv4() == group.is_ipv4())
            .filter_map(|local| Self::find(local, group).ok())
            .collect()
    }

    /// The interface from which the host at `local` reaches `group`.
    pub fn find(local: IpAddr, group: SocketAddr) -> Result<Self, Error> {
        let local = local.to_canonical();
        if group.ip() == LOOPBACK_BROADCAST && group.port() != 0 {
            return Ok(Self::DEFAULT);
        }
        let all = if_addrs::get_if_addrs().map_err(|cause| Error::Join { group, cause })?;
        let is_broadcast = group.ip() == Ipv4Addr::BROADCAST
            || all.iter().any(|interface| match &interface.addr {
                IfAddr::V4(v4) => v4.broadcast.is_some_and(|address| group.ip() == address),
                IfAddr::V6(_) => false,
            });
        if group.port() == 0 || !(group.ip().is_multicast() || is_broadcast) {
            return Err(Error::NotAGroup { group });
        }
        if local.is_loopback() {
            return Err(Error::Mismatch { local, group });
        }
        if local.is_unspecified() {
            return Ok(Self::DEFAULT);
        }
        let own = all.iter().find(|interface| interface.ip() == local);
        let own = own.ok_or(Error::NoInterface { local })?;
        let siblings = all.iter().filter(|interface| interface.name == own.name);
        let address =
            [own].into_iter().chain(siblings).find_map(|interface| match interface.ip() {
                IpAddr::V4(address) => Some(address),
                IpAddr::V6(_) => None,
            });
        if group.is_ipv4() && address.is_none() {
            return Err(Error::Mismatch { local, group });
        }
        let address = address.unwrap_or(Ipv4Addr::UNSPECIFIED);
        Ok(Self { address, index: own.index.unwrap_or(0) })
    }
}
