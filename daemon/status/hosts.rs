//! Every host of the cluster and its links, as the status page draws them.

use std::net::SocketAddr;

use potluck_protocol::wire::{Card, Member};
use serde::Serialize;

use super::role::{Role, role_and_release};
use crate::engine::NetworkState;

/// One host of the list. It refers to other hosts by their indexes in that list.
#[derive(Serialize)]
pub struct HostState {
    pub name: String,
    pub address: Option<SocketAddr>,
    pub is_this_host: bool,
    pub is_leader: bool,
    pub role: Option<Role>,
    pub release: Option<String>,
    /// `group` if the group joins it to any other host, and `quic` otherwise.
    pub carrier: &'static str,
    /// The host has scanned its folder, and the leader has passed on its figures.
    pub is_scanned: bool,
    pub is_complete: bool,
    pub folder_bytes: u64,
    pub missing_bytes: u64,
    /// The next host on the way to the leader.
    pub parent: Option<usize>,
    /// Hosts with which it has a control connection.
    pub links: Vec<usize>,
    /// Hosts in reach of its group datagrams.
    pub hears: Vec<usize>,
}

impl HostState {
    /// In order of name.
    pub fn all(network: &NetworkState) -> Vec<Self> {
        let view = &network.view;
        let mut cards: Vec<&Card> = view.roster.iter().collect();
        cards.sort_by_key(|card| (&card.name, &card.address));
        let places = |tags: &[u32]| -> Vec<usize> {
            (0..cards.len()).filter(|&place| tags.contains(&cards[place].host().tag())).collect()
        };
        let unknown = Member::default();
        let describe = |card: &&Card| {
            let is_it = |other: &Option<Card>| other.as_ref().is_some_and(|o| o.id == card.id);
            let member = view.overview.iter().find(|m| is_it(&m.card)).unwrap_or(&unknown);
            let hears: Vec<usize> =
                (0..cards.len()).filter(|&place| member.reaches(cards[place].host())).collect();
            let (role, release) = role_and_release(network, card);
            Self {
                name: card.name.clone(),
                role,
                release,
                address: card.control_address(),
                is_this_host: card.id == network.me.id,
                is_leader: is_it(&view.leader),
                carrier: if hears.is_empty() { "quic" } else { "group" },
                is_scanned: member.catalogue.is_some(),
                is_complete: member.complete,
                folder_bytes: member.folder_bytes,
                missing_bytes: member.missing_bytes,
                parent: cards.iter().position(|other| Some(other.id) == member.parent),
                links: places(&member.links),
                hears,
            }
        };
        cards.iter().map(describe).collect()
    }
}
