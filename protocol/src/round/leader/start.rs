//! Gets a round's orders to every host of a mesh, whose tree may change while they are on their way.

use std::collections::BTreeMap;

use super::{Members, Output, is_broken};
use crate::HostId;
use crate::attachment::Attachment;
use crate::wire::{Assignment, Outline, order};

/// What the hosts that have not confirmed the round were sent.
#[derive(Default)]
pub(super) struct Unconfirmed {
    pub outlines: Vec<(Vec<HostId>, Outline)>,
    pub assignments: BTreeMap<HostId, (Assignment, Attachment)>,
}

impl Unconfirmed {
    /// Sends the orders again if a host has moved. Returns false once a host has left the round.
    pub fn step(
        &mut self,
        round: u64,
        hosts: &mut BTreeMap<HostId, u32>,
        members: &Members,

        outputs: &mut Vec<Output>,
    ) -> bool {
        let has_started = |host: &HostId| {
            members.get(host).is_some_and(|member| member.profile().started_rounds.contains(&round))
        };
        self.assignments.retain(|host, _| !has_started(host));
        let is_in_it = |host: &HostId| {
            has_started(host) || (self.assignments.contains_key(host) && members.contains_key(host))
        };
        if !hosts.keys().all(is_in_it) {
            return false;
        }
        if is_broken(hosts, members) {
            hosts.iter_mut().for_each(|(host, moves)| {
                *moves = members.get(host).map_or(*moves, |member| member.moves)
            });
            for (all, outline) in &self.outlines {
                let to: Vec<HostId> = all
                    .iter()
                    .copied()
                    .filter(|host| self.assignments.contains_key(host))
                    .collect();
                outputs.extend((!to.is_empty()).then(|| Output::Order {
                    to,
                    round,
                    body: order::Body::Outline(outline.clone()),
                }));
            }
            for (&host, (assignment, attachment)) in &self.assignments {
                let (body, attachment) =
                    (Some(order::Body::Assignment(assignment.clone())), attachment.clone().into());
                outputs.push(Output::Attached { to: vec![host], round, body, attachment });
            }
        }
        true
    }
}
