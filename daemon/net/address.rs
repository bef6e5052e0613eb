//! Addresses with zones, such as `[fe80::1%wlan0]:7400`.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};

use socket2::{Domain, Socket, Type};

pub fn is_link_local(ip: IpAddr) -> bool {
    matches!(ip, IpAddr::V6(v6) if v6.is_unicast_link_local())
}

/// Whether a socket that is bound to `listen` has the IP version for `address`.
pub fn can_dial(listen: SocketAddr, address: SocketAddr) -> bool {
    address.is_ipv4() == listen.is_ipv4() || listen.ip() == Ipv6Addr::UNSPECIFIED
}

/// Every address, of both IP versions unless the kernel has no IPv6.
pub fn wildcard(port: u16) -> SocketAddr {
    match Socket::new(Domain::IPV6, Type::DGRAM, None) {
        Ok(_) => (Ipv6Addr::UNSPECIFIED, port).into(),
        Err(_) => (Ipv4Addr::UNSPECIFIED, port).into(),
    }
}

/// An IP address and a port. Its zone is kept as written, since an interface gets a new index
/// whenever it is plugged in.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Literal {
    address: SocketAddr,
    zone: Option<String>,
}

impl Literal {
    pub fn parse(text: &str) -> Option<Self> {
        let Some((ip, rest)) = text.split_once('%') else {
            return Some(Self { address: text.parse().ok()?, zone: None });
        };
        let (zone, port) = rest.rsplit_once("]:").filter(|(zone, _)| !zone.is_empty())?;
        Some(Self { address: format!("{ip}]:{port}").parse().ok()?, zone: Some(zone.into()) })
    }

    /// A link-local address means nothing without its interface.
    pub fn check_zone(&self) -> Result<(), String> {
        let (ip, port) = (self.address.ip(), self.address.port());
        match is_link_local(ip) && self.zone.is_none() {
            true => {
                Err(format!("a link-local address needs its interface, as in [{ip}%wlan0]:{port}"))
            }
            false => Ok(()),
        }
    }

    pub fn resolve(&self) -> io::Result<SocketAddr> {
        let (SocketAddr::V6(v6), Some(zone)) = (self.address, &self.zone) else {
            return Ok(self.address);
        };
        let named = if_addrs::get_if_addrs()?.into_iter().find(|interface| interface.name == *zone);
        let index = named.and_then(|interface| interface.index).or_else(|| zone.parse().ok());
        let index = index.ok_or_else(|| io::Error::other(format!("no interface {zone} is up")))?;
        // The kernel reports no zone for other addresses, and equal ones have to compare equal.
        let index = if v6.ip().is_unicast_link_local() { index } else { 0 };
        Ok(SocketAddrV6::new(*v6.ip(), v6.port(), 0, index).into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zones_are_names_or_numbers_and_link_local_addresses_need_one() {
        let resolved =
            |text| Literal::parse(text).unwrap().resolve().map(|address| address.to_string());
        assert_eq!(resolved("[fe80::1%7]:9").unwrap(), "[fe80::1%7]:9");
        assert_eq!(resolved("[fe80::1%lo]:9").unwrap(), "[fe80::1%1]:9");
        assert_eq!(resolved("[fd00::1%lo]:9").unwrap(), "[fd00::1]:9");
        assert!(resolved("[fe80::1%absent0]:9").unwrap_err().to_string().contains("absent0"));
        assert!(Literal::parse("[fe80::1]:9").unwrap().check_zone().is_err());
        for bad in ["[fe80::1%]:9", "[fe80::1%lo]", "10.0.0.1%lo]:9", "fe80::1%lo:9", "%"] {
            assert_eq!(Literal::parse(bad), None, "{bad}");
        }
    }
}
