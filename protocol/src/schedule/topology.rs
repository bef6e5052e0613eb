//! Splits a round's hosts into islands: sets that can run one coded exchange.

use potluck_planner::generations::Interface;

use super::Participant;
use crate::HostId;
use crate::limits::MAX_FURTHER_NEIGHBOURS;
use crate::wire::{Member, Transport};

/// An island of a routed network with this share of its pairs in reach is planned as one hop,
/// and QUIC serves the other pairs.
const NEARLY_COMPLETE: f64 = 0.8;

pub(super) struct Island {
    pub hosts: Vec<usize>,
    /// Between positions in `hosts`. `None` is one hop.
    pub links: Option<Vec<(usize, usize)>>,
    /// Those besides the first of each host, with the same positions.
    pub interfaces: Vec<Interface>,
}

pub(super) struct Topology {
    pub islands: Vec<Island>,
    /// Any host can dial any other, so chunks can cross between islands.
    pub is_routed: bool,
    /// The user asked for the coded schedule, whether or not it saves bytes.
    pub always_code: bool,
    in_reach: Relation,
}

/// A symmetric relation between hosts.
type Relation = Vec<Vec<bool>>;

impl Topology {
    pub fn of(hosts: &[Participant]) -> Self {
        let in_reach = mutual(hosts, Member::reaches);
        let linked = mutual(hosts, |member, other| member.links.contains(&other.tag()));
        let is_present = |tag: &u32| hosts.iter().any(|host| host.id.tag() == *tag);
        let members = || hosts.iter().map(|host| &host.member);
        let is_routed =
            members().all(|m| m.is_linked_to_leader() && !m.unreachable.iter().any(is_present));
        let always_code = members().all(|member| member.transport() != Transport::Auto);

        let mut usable = in_reach.clone();
        if components(&in_reach).len() > 1 {
            for (a, row) in usable.iter_mut().enumerate() {
                for (b, pair) in row.iter_mut().enumerate() {
                    *pair |= if is_routed { always_code } else { linked[a][b] };
                }
            }
        }
        let participants = hosts;
        let island = |hosts: Vec<usize>| {
            let interfaces = further_interfaces(participants, &hosts);
            let pairs = || (0..hosts.len()).flat_map(|a| (0..a).map(move |b| (b, a)));
            let links: Vec<_> = pairs().filter(|&(a, b)| usable[hosts[a]][hosts[b]]).collect();
            let share = if is_routed { NEARLY_COMPLETE } else { 1.0 };
            let is_one_hop =
                interfaces.is_empty() && links.len() as f64 >= share * pairs().count() as f64;
            Island { hosts, interfaces, links: (!is_one_hop).then_some(links) }
        };
        let islands = components(&usable).into_iter().map(island).collect();
        Self { islands, is_routed, always_code, in_reach }
    }

    pub fn in_reach(&self, a: usize, b: usize) -> bool {
        self.in_reach[a][b]
    }
}

fn further_interfaces(participants: &[Participant], island: &[usize]) -> Vec<Interface> {
    let mut interfaces = Vec::new();
    for (position, &host) in island.iter().enumerate() {
        let member = &participants[host].member;
        for listed in member.profile().interfaces.iter().take(MAX_FURTHER_NEIGHBOURS) {
            let is_there = |&other: &usize| {
                let id = participants[island[other]].id;
                member.reaches(id) && listed.neighbours.contains(&!id.tag())
            };
            let neighbours: Vec<usize> = (0..island.len()).filter(is_there).collect();
            interfaces
                .extend((!neighbours.is_empty()).then(|| Interface::new(position, neighbours)));
        }
    }
    interfaces
}

/// Pairs in which each host names the other.
fn mutual(hosts: &[Participant], names: fn(&Member, HostId) -> bool) -> Relation {
    let pair = |a: &Participant, b: &Participant| {
        a.id != b.id && names(&a.member, b.id) && names(&b.member, a.id)
    };
    hosts.iter().map(|a| hosts.iter().map(|b| pair(a, b)).collect()).collect()
}

fn components(relation: &Relation) -> Vec<Vec<usize>> {
    let mut outside: Vec<usize> = (0..relation.len()).rev().collect();
    let mut components = Vec::new();
    while let Some(first) = outside.pop() {
        let (mut component, mut visited) = (vec![first], 0);
        while let Some(&host) = component.get(visited) {
            component.extend(outside.extract_if(.., |other| relation[host][*other]));
            visited += 1;
        }
        component.sort_unstable();
        components.push(component);
    }
    components
}
