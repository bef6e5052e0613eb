//! Chooses a round's chunks, groups them by who holds and wants them, and sizes the packets.

use std::collections::BTreeMap;

use super::Snapshot;
use super::topology::Topology;
use crate::bitmap;
use crate::limits::{MAX_DECODED_BYTES, PACKET_BYTES};

/// More packets than this make planning slow and assignments large.
const MAX_PACKETS: u64 = 40_000;
/// What a row costs beyond its payload: its header, its entry in an assignment, and an
/// allowance in bytes for the disk reads and system calls that it takes.
const ROW_OVERHEAD: u64 = 160;

/// Chunks that the same hosts hold and the same hosts will get.
pub(super) struct Class {
    pub holders: Vec<usize>,
    pub wanters: Vec<usize>,
    pub chunks: Vec<u32>,
    pub bytes: u64,
}

#[derive(Default)]
pub(super) struct Selection {
    pub classes: Vec<Class>,
    pub unheld: Vec<usize>,
    pub deferred: bool,
}

pub(super) fn select(snapshot: &Snapshot, topology: &Topology) -> Selection {
    let mut selection = Selection { deferred: snapshot.is_partial, ..Selection::default() };
    let mut classes: BTreeMap<_, (Vec<u32>, u64)> = BTreeMap::new();
    let mut decoded = vec![0; snapshot.hosts.len()];
    let mut moved = 0;
    for (index, chunk) in snapshot.chunks.iter().enumerate() {
        let holds = |host: usize| bitmap::contains(&snapshot.hosts[host].holdings.held, index);
        let wants = |host: usize| {
            !holds(host) && bitmap::contains(&snapshot.hosts[host].holdings.wanted, index)
        };
        let holders: Vec<usize> = (0..snapshot.hosts.len()).filter(|&host| holds(host)).collect();
        let (mut wanters, mut decoders) = (Vec::new(), Vec::new());
        let mut is_out_of_reach = holders.is_empty();
        for island in topology.islands.iter().filter(|i| i.hosts.iter().any(|&host| wants(host))) {
            let hosts = island.hosts.iter().copied();
            if hosts.clone().any(holds) || (topology.is_routed && !holders.is_empty()) {
                wanters.extend(hosts.clone().filter(|&host| wants(host)));
                let takes_part = |host: usize| island.links.is_some() || snapshot.is_wanting(host);
                decoders.extend(hosts.filter(|&host| !holds(host) && takes_part(host)));
            } else {
                is_out_of_reach = true;
            }
        }
        let len = u64::from(chunk.len);
        if is_out_of_reach {
            selection.unheld.push(index);
        }
        let is_full = moved >= snapshot.max_bytes && !wanters.is_empty();
        if is_full || decoders.iter().any(|&host| decoded[host] + len > MAX_DECODED_BYTES) {
            selection.deferred = true;
        } else if !wanters.is_empty() {
            decoders.iter().for_each(|&host| decoded[host] += len);
            let (chunks, bytes) = classes.entry((holders, wanters)).or_default();
            chunks.push(index as u32);
            *bytes += len;
            moved += len;
        }
    }
    selection.classes = (classes.into_iter())
        .map(|((holders, wanters), (chunks, bytes))| Class { holders, wanters, chunks, bytes })
        .collect();
    selection
}

/// Large packets waste padding at the end of each class, and small ones waste headers. A coded
/// schedule also rounds up by some rows for each host, which costs more with large packets.
pub(super) fn packet_bytes(classes: &[Class], topology: &Topology) -> u32 {
    if topology.islands.iter().all(|island| island.hosts.len() == 1) {
        return *PACKET_BYTES.end();
    }
    let hosts: usize = topology.islands.iter().map(|island| island.hosts.len()).sum();
    let cost = |size: &u32| {
        let size = u64::from(*size);
        let packets = |class: &Class| class.bytes.div_ceil(size);
        let is_too_fine = classes.iter().map(packets).sum::<u64>() > MAX_PACKETS;
        let lacked: u64 = classes.iter().map(|c| packets(c) * c.wanters.len() as u64).sum();
        let rounding = (hosts * hosts) as u64 / 4;
        (is_too_fine, if is_too_fine { !size } else { (lacked + rounding) * (size + ROW_OVERHEAD) })
    };
    let sizes = (0..32).map(|power| 1 << power).filter(|size| PACKET_BYTES.contains(size));
    sizes.min_by_key(cost).unwrap_or(*PACKET_BYTES.end())
}
