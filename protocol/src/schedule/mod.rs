//! Turns a snapshot of holdings into each host's part in a round.

mod classes;
mod draft;
mod ports;
mod recipes;
#[cfg(test)]
mod tests;
mod topology;

use std::collections::BTreeSet;
use std::time::Duration;

use self::draft::Draft;
pub(crate) use self::ports::Port;
pub(crate) use self::recipes::{Recipe, Recipes};
use self::topology::Topology;
use crate::layout::Layout;
use crate::wire::{Assignment, Chunk, Holdings, Member, Outline, Run};
use crate::{HostId, bitmap};

#[derive(Debug)]
pub(crate) struct Participant {
    pub id: HostId,
    pub member: Member,
    pub holdings: Holdings,
    pub port: Port,
}

/// Who holds and wants what, and who reaches whom, at the start of a round.
#[derive(Debug)]
pub struct Snapshot {
    pub(crate) round: u64,
    pub(crate) chunks: Vec<Chunk>,
    /// Hosts asked for more than `chunks`.
    pub(crate) is_partial: bool,
    pub(crate) hosts: Vec<Participant>,
    pub(crate) has_every_member: bool,
    /// Once the round moves this many bytes, it takes no more chunks. Those that cannot move do not
    /// count, or they could keep all others out.
    pub(crate) max_bytes: u64,
}

/// A planned round.
#[derive(Debug)]
pub struct Schedule {
    pub(crate) round: u64,
    /// Each outline with the hosts that get it. Hosts with nothing to do get one without runs.
    pub(crate) outlines: Vec<(Vec<HostId>, Outline)>,
    pub(crate) assignments: Vec<(HostId, Assignment)>,
    /// The hosts whose reports end the round.
    pub(crate) receivers: BTreeSet<HostId>,
    /// The hosts that pass plain packets on to others over QUIC.
    pub(crate) forwarders: BTreeSet<HostId>,
    /// Each chunk that moves, and how many hosts get it.
    pub(crate) chunks: Vec<(Chunk, u32)>,
    pub(crate) planned_bytes: u64,
    pub(crate) copied_bytes: u64,
}

impl Snapshot {
    /// Tells how far each host is from this one, so that chunks cross a long link only once.
    pub fn set_round_trips(&mut self, round_trip: impl Fn(HostId) -> Option<Duration>) {
        for host in &mut self.hosts {
            host.port.round_trip = round_trip(host.id).unwrap_or_default();
        }
    }

    /// Plans the round. This takes real work: call it off the thread that drives the node.
    pub fn plan(&self) -> Schedule {
        let topology = Topology::of(&self.hosts);
        let selection = classes::select(self, &topology);
        let packet_bytes = classes::packet_bytes(&selection.classes, &topology);
        let runs: Vec<Run> =
            selection.classes.iter().map(|class| Run { chunks: class.chunks.clone() }).collect();
        let layout = Layout::new(&self.chunks, &runs, packet_bytes)
            .expect("the selection names each offered chunk at most once");
        let mut schedule = Schedule {
            round: self.round,
            outlines: Vec::new(),
            assignments: Vec::new(),
            receivers: BTreeSet::new(),
            forwarders: BTreeSet::new(),
            chunks: Vec::new(),
            planned_bytes: 0,
            copied_bytes: 0,
        };
        let mut draft = Draft::new(self, &topology, &selection.classes, &layout);
        let served = topology.islands.iter().try_for_each(|island| draft.serve(island));
        if let Err(error) = served.and_then(|()| draft.forward()) {
            tracing::error!(%error, "cannot plan a round");
            return schedule;
        }
        (schedule.planned_bytes, schedule.copied_bytes) = (draft.planned_bytes, draft.copied_bytes);
        schedule.forwarders = draft.forwarders.iter().map(|&host| self.hosts[host].id).collect();
        for class in &selection.classes {
            let chunks = class.chunks.iter().map(|&chunk| self.chunks[chunk as usize]);
            schedule.chunks.extend(chunks.map(|chunk| (chunk, class.wanters.len() as u32)));
        }
        let outline = Outline {
            hosts: self.hosts.iter().map(|host| host.id.0).collect(),
            packet_bytes,
            runs: Vec::new(),
            unheld: bitmap::of(selection.unheld),
            deferred: selection.deferred,
            is_conclusive: self.has_every_member
                && (topology.is_routed || topology.islands.len() == 1),
        };
        let (mut busy, mut idle) = (Vec::new(), Vec::new());
        for (host, part) in self.hosts.iter().zip(draft.assignments) {
            if !part.generations.is_empty() {
                schedule.receivers.insert(host.id);
            }
            if part == Assignment::default() { &mut idle } else { &mut busy }.push(host.id);
            schedule.assignments.push((host.id, part));
        }
        schedule.outlines = vec![(busy, Outline { runs, ..outline.clone() }), (idle, outline)];
        tracing::debug!(
            islands = topology.islands.len(),
            is_routed = topology.is_routed,
            is_mesh = topology.islands.iter().any(|island| island.links.is_some()),
            packet_bytes,
            packets = layout.packets(),
            classes = selection.classes.len(),
            planned_bytes = schedule.planned_bytes,
            "planned a round"
        );
        schedule
    }

    fn is_wanting(&self, host: usize) -> bool {
        !self.hosts[host].holdings.wanted.is_empty()
    }
}
