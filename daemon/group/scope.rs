//! The interfaces on which this host takes part in the group.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use super::address::{Interface, Local, default_address};

/// Memberships at once. Interfaces with an IPv4 address come first.
const MAX_PLACES: usize = 32;

/// What the user has said of where the group is.
#[derive(Clone)]
pub struct Scope {
    pub listen: SocketAddr,
    pub group: Option<SocketAddr>,
    /// Empty for all.
    pub interfaces: Vec<String>,
}

/// One group on one interface.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Place {
    pub local: Local,
    pub group: SocketAddr,
    /// IPv6 beside IPv4. Nothing is sent there until a member is heard.
    pub is_standby: bool,
}

impl Scope {
    /// The one place of a host that has no choice of interfaces.
    pub fn only_place(&self, key: &[u8; 32]) -> Option<Place> {
        let ip = self.listen.ip().to_canonical();
        let group = self.group.unwrap_or_else(|| default_address(ip, key));
        let spans_interfaces =
            group.port() != 0 && (group.ip().is_multicast() || group.ip() == Ipv4Addr::BROADCAST);
        let has_choice =
            ip.is_unspecified() || self.zone().is_some() || !self.interfaces.is_empty();
        let place = Place { local: Local::Address(ip), group, is_standby: false };
        (ip.is_loopback() || !spans_interfaces || !has_choice).then_some(place)
    }

    fn zone(&self) -> Option<u32> {
        let SocketAddr::V6(listen) = self.listen else { return None };
        Some(listen.scope_id()).filter(|&zone| zone != 0)
    }

    /// The places of any other host, whose interfaces have these addresses.
    pub fn places(&self, key: &[u8; 32], addresses: &[if_addrs::Interface]) -> Vec<Place> {
        let mut interfaces: BTreeMap<u32, (Option<Ipv4Addr>, bool)> = BTreeMap::new();
        for found in addresses.iter().filter(|found| found.is_oper_up() && !found.is_loopback()) {
            let is_named = self.interfaces.is_empty() || self.interfaces.contains(&found.name);
            let Some(index) = found
                .index
                .filter(|&index| is_named && self.zone().is_none_or(|zone| zone == index))
            else {
                continue;
            };
            let (ipv4, has_ipv6) = interfaces.entry(index).or_default();
            match found.ip() {
                IpAddr::V4(address) => _ = ipv4.get_or_insert(address),
                IpAddr::V6(_) => *has_ipv6 = true,
            }
        }
        let groups = match (self.group, self.listen.ip().to_canonical()) {
            (Some(chosen), _) => vec![chosen],
            (None, ip) if ip == Ipv6Addr::UNSPECIFIED => {
                [Ipv4Addr::UNSPECIFIED.into(), ip].map(|ip| default_address(ip, key)).into()
            }
            (None, ip) => vec![default_address(ip, key)],
        };
        let mut places = Vec::new();
        for &group in &groups {
            for (&index, &(ipv4, has_ipv6)) in &interfaces {
                let address =
                    if group.is_ipv4() { ipv4 } else { has_ipv6.then_some(Ipv4Addr::UNSPECIFIED) };
                let is_standby = group.is_ipv6() && ipv4.is_some() && groups.len() > 1;
                places.extend(address.map(|address| Place {
                    local: Local::Interface(Interface { address, index }),
                    group,
                    is_standby,
                }));
            }
        }
        places.truncate(MAX_PLACES);
        places
    }
}
