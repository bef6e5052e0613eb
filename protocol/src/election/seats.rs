//! Bounds a host's children. Each child is sent the roster, so a host that served them all would
//! send bytes by the square of the hosts.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use crate::wire::Referral;
use crate::{HostId, encode_address};

struct Seat {
    address: SocketAddr,
    referred: u64,
}

/// The first neighbours get seats, and later ones are referred to those in turn.
pub(super) struct Seats {
    count: usize,
    taken: BTreeMap<HostId, Seat>,
}

impl Seats {
    pub fn new(count: usize) -> Self {
        Self { count, taken: BTreeMap::new() }
    }

    pub fn seat_or_refer(&mut self, host: HostId, address: SocketAddr) -> Option<Referral> {
        if self.taken.len() < self.count {
            self.taken.insert(host, Seat { address, referred: 0 });
            return None;
        }
        let (host, seat) = self.taken.iter_mut().min_by_key(|(_, seat)| seat.referred)?;
        seat.referred += 1;
        Some(Referral { host: host.0, address: encode_address(seat.address) })
    }

    pub fn vacate(&mut self, host: HostId) {
        self.taken.remove(&host);
    }
}
