//! The state of a running host, as `potluck status` shows it.

use std::net::SocketAddr;

use potluck_protocol::wire::Card;
use serde::{Deserialize, Serialize};

use crate::engine::{NetworkState, Observer};
use crate::folder::{Folder, FolderState};

/// Looks into a running host.
#[derive(Clone)]
pub struct Monitor {
    pub network: Observer,
    pub folder: Folder,
}

impl Monitor {
    /// `None` once the host has stopped.
    pub async fn status(&self) -> Option<Status> {
        Some(Status::of(&self.network.state().await?, &self.folder.state()))
    }
}

#[derive(Serialize, Deserialize)]
pub struct Status {
    pub name: String,
    /// `None` for a moment during an election.
    pub leader: Option<String>,
    pub peers: Vec<Peer>,
    /// This host and all its peers hold the same folder.
    pub in_sync: bool,
    pub scanning: bool,
    pub files: u64,
    pub bytes: u64,
    pub missing_bytes: u64,
    /// Paths that are not yet as the cluster has them.
    pub pending_files: u64,
    pub held_deletes: u64,
    pub conflicts: Vec<String>,
    pub errors: Vec<String>,
    pub notices: Vec<String>,
    /// Since this daemon started.
    pub hashed_bytes: u64,
    pub received_bytes: u64,
    pub sent_bytes: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Peer {
    pub name: String,
    pub address: Option<SocketAddr>,
    /// `group` if its datagrams and this host's reach each other, and `quic` otherwise.
    pub carrier: String,
}

impl Status {
    pub fn of(network: &NetworkState, folder: &FolderState) -> Self {
        let (view, store) = (&network.view, folder.status.clone().unwrap_or_default());
        let peer = |card: &Card| Peer {
            name: card.name.clone(),
            address: card.control_address(),
            carrier: if view.reach.contains(&card.host()) { "group" } else { "quic" }.into(),
        };
        let mut peers: Vec<Peer> =
            view.roster.iter().filter(|card| card.id != network.me.id).map(peer).collect();
        peers.sort_by(|a, b| (&a.name, a.address).cmp(&(&b.name, b.address)));
        let refused = network.rejections.iter().map(|(at, why)| format!("{at} was refused: {why}"));
        let mut errors: Vec<String> = (folder.error.iter().cloned())
            .chain(store.errors.iter().map(ToString::to_string))
            .chain(refused)
            .collect();
        errors.dedup();
        if store.held_deletes > 0 {
            let count = store.held_deletes;
            let advice = "Run `potluck deletes DIR confirm` to delete them everywhere, or `undo`";
            errors
                .insert(0, format!("{count} items vanished at once. {advice} to fetch them back"));
        }
        Self {
            name: network.me.name.clone(),
            leader: view.leader.as_ref().map(|card| card.name.clone()),
            peers,
            in_sync: view.in_sync,
            scanning: folder.status.is_none(),
            files: store.files,
            bytes: store.bytes,
            missing_bytes: store.missing_bytes,
            pending_files: store.pending,
            held_deletes: store.held_deletes,
            conflicts: store.conflicts.iter().map(|path| path.display().to_string()).collect(),
            errors,
            notices: store.notices.iter().map(ToString::to_string).collect(),
            hashed_bytes: folder.hashed_bytes,
            received_bytes: folder.received_bytes,
            sent_bytes: network.sent_bytes(),
        }
    }
}
