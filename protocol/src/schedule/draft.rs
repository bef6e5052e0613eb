//! Fills in each host's generations and sends, island by island.

use std::collections::{BTreeMap, BTreeSet};

use potluck_planner::forwarding::{self, Demand};
use potluck_planner::generations::{self, Cluster, PacketClass};

use super::Snapshot;
use super::classes::Class;
use super::ports::forwarding_hosts;
use super::topology::{Island, Topology};
use crate::bitmap;
use crate::layout::Layout;
use crate::wire::{Assignment, Generation, RowHeader, Send};

/// An island's packets, grouped by the positions of the hosts that hold them.
type PacketsByHolders = BTreeMap<Vec<usize>, Vec<u32>>;

pub(super) struct Draft<'a> {
    snapshot: &'a Snapshot,
    topology: &'a Topology,
    classes: &'a [Class],
    layout: &'a Layout,
    class_of_packet: Vec<usize>,
    next_generation: u32,
    sent_bytes: Vec<u64>,
    /// For each run, the hosts that are to get it uncoded.
    plain_wanters: Vec<Vec<usize>>,
    /// For each host, the first of its one-hop island, or else itself.
    plain_islands: Vec<usize>,
    /// The only receivers of their islands. The group would save them nothing.
    lone_receivers: BTreeSet<usize>,
    pub forwarders: BTreeSet<usize>,
    pub assignments: Vec<Assignment>,
    pub planned_bytes: u64,
    pub copied_bytes: u64,
}

impl<'a> Draft<'a> {
    pub fn new(
        snapshot: &'a Snapshot,
        topology: &'a Topology,
        classes: &'a [Class],
        layout: &'a Layout,
    ) -> Self {
        let runs = 0..classes.len();
        Self {
            snapshot,
            topology,
            classes,
            layout,
            class_of_packet: runs.flat_map(|r| layout.packets_of_run(r).map(move |_| r)).collect(),
            next_generation: 0,
            sent_bytes: vec![0; snapshot.hosts.len()],
            plain_wanters: vec![Vec::new(); classes.len()],
            plain_islands: (0..snapshot.hosts.len()).collect(),
            lone_receivers: BTreeSet::new(),
            forwarders: BTreeSet::new(),
            assignments: vec![Assignment::default(); snapshot.hosts.len()],
            planned_bytes: 0,
            copied_bytes: 0,
        }
    }

    /// Plans what is coded within the island, and leaves the rest to [`forward`](Self::forward).
    pub fn serve(&mut self, island: &Island) -> Result<(), potluck_planner::Error> {
        let is_wanted = |class: &Class| class.wanters.iter().any(|h| island.hosts.contains(h));
        let mut runs: Vec<usize> =
            (0..self.classes.len()).filter(|&run| is_wanted(&self.classes[run])).collect();
        let wanting: Vec<usize> =
            island.hosts.iter().copied().filter(|&host| self.snapshot.is_wanting(host)).collect();
        if island.links.is_none() {
            let saves_nothing =
                wanting.len() == 1 && (island.hosts.len() == 1 || !self.topology.always_code);
            island.hosts.iter().for_each(|&host| self.plain_islands[host] = island.hosts[0]);
            self.lone_receivers.extend(wanting.first().filter(|_| saves_nothing));
            let classes = self.classes;
            for run in
                runs.extract_if(.., |run| saves_nothing || goes_plain(&classes[*run], island))
            {
                let wanters = classes[run].wanters.iter();
                self.plain_wanters[run].extend(wanters.filter(|host| island.hosts.contains(host)));
            }
        }
        if runs.is_empty() {
            return Ok(());
        }

        let packets = runs.iter().flat_map(|&run| self.layout.packets_of_run(run));
        let hosts = if island.links.is_some() {
            island.hosts.clone()
        } else {
            self.planned_hosts(island, &runs)
        };
        let (mut by_holders, mut entries) = (PacketsByHolders::new(), BTreeMap::new());
        for packet in packets {
            let class = self.class(packet);
            let position = |host: &usize| hosts.binary_search(host).ok();
            let mut holders: Vec<usize> = class.holders.iter().filter_map(position).collect();
            if holders.is_empty() {
                // The packet crosses into the mesh once, and its entry host passes it on.
                let wanters: Vec<usize> = class.wanters.iter().filter_map(position).collect();
                holders.push(wanters[(packet as usize / 16) % wanters.len()]);
                entries.insert(packet, hosts[holders[0]]);
            }
            by_holders.entry(holders).or_default().push(packet);
        }
        let cluster = Cluster {
            costs: hosts.iter().map(|&host| self.snapshot.hosts[host].member.cost).collect(),
            links: island.links.clone(),
            classes: (by_holders.iter())
                .map(|(holders, p)| PacketClass {
                    holders: holders.clone(),
                    packets: p.len() as u32,
                })
                .collect(),
        };
        let numbers: Vec<u32> = by_holders.into_values().flatten().collect();
        let decoders = if island.links.is_some() { &hosts } else { &wanting };
        for generation in
            generations::plan_with_interfaces(&cluster, &island.interfaces, self.snapshot.round)?
        {
            let packets: Vec<u32> =
                generation.packets.iter().map(|&p| numbers[p as usize]).collect();
            let id = self.open_generation(&packets, decoders);
            for &packet in &packets {
                if let Some(entry) = entries.remove(&packet) {
                    self.import(id, packet, entry);
                }
            }
            for row in generation.rows {
                let mut receivers: Vec<usize> = row.receivers.iter().map(|&r| hosts[r]).collect();
                receivers.retain(|host| decoders.contains(host));
                let terms = row.terms.iter().map(|&(p, weight)| (numbers[p as usize], weight));
                self.add_row(id, hosts[row.sender], &receivers, terms.collect(), false);
            }
        }
        for (packet, entry) in entries {
            let id = self.open_generation(&[packet], &[entry]);
            self.import(id, packet, entry);
        }
        Ok(())
    }

    /// Plans the uncoded packets. Each is a generation by itself, so any receiver can pass it on.
    pub fn forward(&mut self) -> Result<(), potluck_planner::Error> {
        let plain = std::mem::take(&mut self.plain_wanters).into_iter().enumerate();
        let mut plain: Vec<_> = plain.filter(|(_, wanters)| !wanters.is_empty()).collect();
        plain.iter_mut().for_each(|(_, wanters)| wanters.sort_unstable());
        let demand = |(run, wanters): &(usize, Vec<usize>)| {
            let Class { holders, bytes, .. } = &self.classes[*run];
            Demand::new(holders.clone(), wanters.clone(), *bytes)
        };
        let hosts = forwarding_hosts(&self.snapshot.hosts, &self.plain_islands);
        let plans = forwarding::plan(&hosts, &Vec::from_iter(plain.iter().map(demand)))?;
        for ((run, wanters), stripes) in plain.iter().zip(plans) {
            let packets = self.layout.packets_of_run(*run);
            // Each stripe is one stretch of packets, so that it completes chunks by itself.
            for (place, packet) in packets.clone().enumerate() {
                let id = self.open_generation(&[packet], wanters);
                for hop in &stripes[place * stripes.len() / packets.len()] {
                    let is_direct = hosts[hop.sender].island != hosts[hop.receivers[0]].island
                        || self.lone_receivers.contains(&hop.receivers[0]);
                    self.add_row(id, hop.sender, &hop.receivers, vec![(packet, 1)], is_direct);
                    if is_direct && wanters.binary_search(&hop.sender).is_ok() {
                        self.forwarders.insert(hop.sender);
                    }
                }
            }
        }
        Ok(())
    }

    /// The hosts of a one-hop island to plan for. The planner completes every host that it is
    /// given, so one that wants nothing joins only if it lacks nothing or is needed as a holder.
    fn planned_hosts(&self, island: &Island, runs: &[usize]) -> Vec<usize> {
        let classes = || runs.iter().map(|&run| &self.classes[run]);
        let holds_all = |host: &usize| classes().all(|class| class.holders.contains(host));
        let mut planned_hosts: BTreeSet<usize> = (island.hosts.iter().copied())
            .filter(|host| self.snapshot.is_wanting(*host) || holds_all(host))
            .collect();
        for class in classes() {
            if !class.holders.iter().any(|host| planned_hosts.contains(host)) {
                planned_hosts.extend(class.holders.iter().find(|host| island.hosts.contains(host)));
            }
        }
        planned_hosts.into_iter().collect()
    }

    fn class(&self, packet: u32) -> &'a Class {
        &self.classes[self.class_of_packet[packet as usize]]
    }

    fn open_generation(&mut self, packets: &[u32], decoders: &[usize]) -> u32 {
        self.next_generation += 1;
        for &host in decoders {
            let lacks = |&packet: &u32| self.class(packet).holders.binary_search(&host).is_err();
            let mut unknowns: Vec<u32> = packets.iter().copied().filter(lacks).collect();
            unknowns.sort_unstable();
            if !unknowns.is_empty() {
                let generation = Generation { id: self.next_generation, unknowns };
                self.assignments[host].generations.push(generation);
            }
        }
        self.next_generation
    }

    /// Sends one packet uncoded over QUIC from the best holder: cheap, and then idle.
    fn import(&mut self, generation: u32, packet: u32, receiver: usize) {
        // Costs are finite and not negative, so their bits sort as they do.
        let cost = |holder: usize| self.snapshot.hosts[holder].member.cost.abs().to_bits();
        let holders = self.class(packet).holders.iter();
        if let Some(&sender) =
            holders.min_by_key(|&&holder| (cost(holder), self.sent_bytes[holder]))
        {
            self.add_row(generation, sender, &[receiver], vec![(packet, 1)], true);
        }
    }

    fn add_row(
        &mut self,
        generation: u32,
        sender: usize,
        receivers: &[usize],
        terms: Vec<(u32, u8)>,
        is_plain: bool,
    ) {
        if receivers.is_empty() {
            return;
        }
        let (packets, coefficients): (Vec<u32>, Vec<u8>) = terms.into_iter().unzip();
        let len = self.layout.row_len(&packets) as u64;
        self.sent_bytes[sender] += len;
        self.planned_bytes += len;
        let receivers = receivers.iter().copied();
        let direct = receivers.clone().filter(|&r| is_plain || !self.topology.in_reach(sender, r));
        let streams = direct.clone().count();
        self.copied_bytes += len * (streams - usize::from(streams == receivers.len())) as u64;
        let header = RowHeader {
            round: 0,
            generation,
            packets,
            coefficients: coefficients.into(),
            receivers: bitmap::of(receivers),
        };
        let send = Send { header: Some(header), direct: bitmap::of(direct) };
        self.assignments[sender].sends.push(send);
    }
}

/// Whether a class is better sent uncoded in a one-hop island. Coding saves nothing on packets that
/// only one host there has, and uncoded ones can be passed from island to island.
fn goes_plain(class: &Class, island: &Island) -> bool {
    let is_inside = |host: &usize| island.hosts.contains(host);
    match class.holders[..] {
        [only] if is_inside(&only) => !class.wanters.iter().all(is_inside),
        _ => !class.holders.iter().any(is_inside),
    }
}
