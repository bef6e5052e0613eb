//! The state of a running host, as `potluck status` shows it.

mod diagnosis;
mod hosts;
mod monitor;
mod narrator;
mod role;

use std::collections::BTreeSet;
use std::net::SocketAddr;

use indicatif::DecimalBytes;
use potluck_protocol::wire::Card;
use serde::{Deserialize, Serialize};

pub use self::diagnosis::{Diagnosis, Kind};
pub use self::hosts::HostState;
pub use self::monitor::{Monitor, Snapshot};
pub use self::narrator::{NARRATION_INTERVAL, Narrator, narrate_network};
pub use self::role::{Role, outdated_refusal};
use crate::engine::{NetworkState, Saved};
use crate::folder::{Backlog, FolderState};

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
    /// Paths that are not yet as the cluster has them. Changes that await a scan count as one.
    pub pending_files: u64,
    pub held_deletes: u64,
    pub conflicts: Vec<String>,
    pub errors: Vec<String>,
    pub notices: Vec<String>,
    /// Why syncing is slow, stuck or saving nothing.
    pub diagnoses: Vec<Diagnosis>,
    /// Since this daemon started.
    pub hashed_bytes: u64,
    pub received_bytes: u64,
    pub sent_bytes: u64,
    /// Summed over the cluster. Unlike `sync`'s report, it counts a row once for each QUIC receiver.
    pub planned_bytes: u64,
    pub unicast_bytes: u64,
    pub multicast_bytes: u64,
    #[serde(flatten)]
    pub saved: Saved,
    /// The hosts of release 1, which hold compression and deltas back.
    #[serde(default)]
    pub outdated_hosts: Vec<String>,
    #[serde(default)]
    pub role: Role,
    /// The release that `current` names here.
    #[serde(default)]
    pub release: Option<String>,
    /// On a source: the first paths that other hosts have changed, and the hosts that have them so.
    #[serde(default)]
    pub disagreeing_paths: Vec<String>,
    #[serde(default)]
    pub disagreeing_hosts: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Peer {
    pub name: String,
    pub address: Option<SocketAddr>,
    /// `group` if its datagrams and this host's reach each other, and `quic` otherwise.
    pub carrier: String,
    /// These two are known on the leader, and with `--http`.
    #[serde(default)]
    pub role: Option<Role>,
    #[serde(default)]
    pub release: Option<String>,
}

impl Status {
    pub fn of(network: &NetworkState, folder: &FolderState) -> Self {
        let (view, store) = (&network.view, folder.status.clone().unwrap_or_default());
        let peer = |card: &Card| {
            let (role, release) = role::role_and_release(network, card);
            Peer {
                name: card.name.clone(),
                address: card.control_address(),
                carrier: if view.reach.contains(&card.host()) { "group" } else { "quic" }.into(),
                role,
                release,
            }
        };
        let mut peers: Vec<Peer> =
            view.roster.iter().filter(|card| card.id != network.me.id).map(peer).collect();
        peers.sort_by(|a, b| (&a.name, a.address).cmp(&(&b.name, b.address)));
        let mut outdated_hosts: Vec<_> =
            network.outdated.iter().map(|card| card.name.clone()).collect();
        outdated_hosts.sort();
        let diagnoses = diagnosis::diagnose(network);
        // A refused handshake is an error only on a host with no peers, whose own secret or version
        // is then the likely fault. Otherwise any outsider could fail a cluster's health checks.
        let refused = (diagnoses.iter())
            .filter(|diagnosis| diagnosis.kind.is_refusal() && peers.is_empty())
            .map(|diagnosis| diagnosis.message.clone());
        let scan_error =
            if let Backlog::Failed(error) = &folder.backlog { Some(error) } else { None };
        // The store, its driver and the watcher may all have met the same failure.
        let mut listed = BTreeSet::new();
        let mut errors: Vec<String> = (folder.error.iter().chain(scan_error).cloned())
            .chain(store.errors.iter().map(ToString::to_string))
            .chain(refused)
            .filter(|error| listed.insert(error.clone()))
            .collect();
        errors.extend(folder.stall.clone());
        errors.extend(folder.hook.error.clone());
        errors.extend(outdated_refusal(network).filter(|_| folder.syncs_metadata));
        let role = Role::of_store(store.role);
        let disputed = store.withheld_paths.iter().filter(|_| role == Role::Source);
        let disagreeing_paths: Vec<_> = disputed.map(|path| path.display().to_string()).collect();
        let disagreeing_hosts = if disagreeing_paths.is_empty() {
            Vec::new()
        } else {
            role::disagreeing_hosts(network)
        };
        errors.splice(0..0, role::decision(&store, &disagreeing_paths, &disagreeing_hosts));
        let notices = store.notices.iter().map(ToString::to_string);
        let notices = notices.chain(role::strays_notice(&store)).chain(folder.hook.notice.clone());
        Self {
            name: network.me.name.clone(),
            leader: view.leader.as_ref().map(|card| card.name.clone()),
            peers,
            in_sync: view.in_sync && folder.backlog == Backlog::Empty,
            scanning: folder.status.is_none(),
            files: store.files,
            bytes: store.bytes,
            missing_bytes: store.missing_bytes,
            pending_files: store.pending.max((folder.backlog == Backlog::Waiting).into()),
            held_deletes: store.held_deletes,
            conflicts: store.conflicts.iter().map(|path| path.display().to_string()).collect(),
            errors,
            notices: notices.collect(),
            diagnoses,
            hashed_bytes: folder.hashed_bytes,
            received_bytes: folder.received_bytes,
            sent_bytes: network.sent_bytes(),
            planned_bytes: network.carried_bytes(),
            unicast_bytes: view.totals.unicast_bytes,
            multicast_bytes: view.totals.multicast_bytes,
            saved: network.saved(),
            outdated_hosts,
            role,
            release: store.release.as_ref().map(|name| name.display().to_string()),
            disagreeing_paths,
            disagreeing_hosts,
        }
    }

    /// The state in a few words.
    pub fn summary(&self) -> String {
        match self {
            Self { scanning: true, .. } => {
                format!("scanning, {} read", DecimalBytes(self.hashed_bytes))
            }
            Self { in_sync: true, .. } if self.peers.is_empty() => {
                "alone: no peer is connected".into()
            }
            Self { in_sync: true, .. } if self.errors.is_empty() => "in sync".into(),
            Self { in_sync: true, .. } => "in sync, with errors".into(),
            Self { pending_files: 0, missing_bytes: 0, .. } if self.errors.is_empty() => {
                "complete here; waiting for other hosts".into()
            }
            _ => "not in sync".into(),
        }
    }

    /// Passes if the folder is scanned and in sync with that many peers, and nothing is in error.
    pub fn check(&self, least_peers: usize) -> Result<(), String> {
        if !self.errors.is_empty() {
            Err(format!("errors: {}; see `potluck status`", self.errors.len()))
        } else if self.scanning || !self.in_sync {
            Err(self.summary())
        } else if self.peers.len() < least_peers {
            Err(format!("only {} of {least_peers} peers are connected", self.peers.len()))
        } else {
            Ok(())
        }
    }

    /// The diagnoses that are not among the errors as well.
    pub fn advice(&self) -> impl Iterator<Item = &String> {
        let messages = self.diagnoses.iter().map(|diagnosis| &diagnosis.message);
        messages.filter(|message| !self.errors.contains(message))
    }
}
