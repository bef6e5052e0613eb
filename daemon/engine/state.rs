//! What a running engine shows of itself.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use potluck_protocol::membership::Rejection;
use potluck_protocol::node::{HostReport, Savings, View};
use potluck_protocol::wire::Card;
use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot};

use crate::net::peers::NamedPeer;

pub struct NetworkState {
    pub me: Card,
    pub view: View,
    pub savings: Savings,
    /// The hosts of release 1.
    pub outdated: Vec<Card>,
    pub knows_outdated: bool,
    /// The hosts of the view's overview, with their roles and releases.
    pub reports: Vec<HostReport>,
    pub catalogue_serial: u64,
    pub has_previewed: bool,
    /// It is complete, and has long been cut off from hosts that were nearly so.
    pub is_stranded: bool,
    /// The hosts that the user named.
    pub named_peers: Vec<NamedPeer>,
    /// Addresses that could not be let in, and why.
    pub rejections: BTreeMap<SocketAddr, Rejection>,
    /// Bytes on the wire, headers included.
    pub control_bytes: u64,
    pub quic_bytes: u64,
    /// `None` without a group carrier.
    pub group: Option<crate::group::Stats>,
    pub batman: Option<crate::group::Batman>,
}

/// What the cluster's plans send less than unicast would, by cause. Each is summed over receivers.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Saved {
    /// Parts of chunks that were found in old versions and like files.
    pub reuse_saved_bytes: u64,
    pub compression_saved_bytes: u64,
    /// By rows that served several receivers at once.
    pub coding_saved_bytes: u64,
}

impl NetworkState {
    pub fn group_bytes(&self) -> u64 {
        self.group.as_ref().map_or(0, |stats| stats.group.sent_bytes)
    }

    /// What the cluster's plans put on the wire. On QUIC a row goes once to each receiver, and a
    /// saving that ignored that would be false.
    pub fn carried_bytes(&self) -> u64 {
        self.view.totals.planned_bytes.saturating_add(self.view.totals.copied_bytes)
    }

    /// What unicast would send of the same packs and chunks.
    pub fn packed_unicast_bytes(&self) -> u64 {
        let packing_saved = self.savings.reused_bytes.saturating_add(self.savings.compressed_bytes);
        self.view.totals.unicast_bytes.saturating_sub(packing_saved)
    }

    pub fn saved(&self) -> Saved {
        Saved {
            reuse_saved_bytes: self.savings.reused_bytes,
            compression_saved_bytes: self.savings.compressed_bytes,
            coding_saved_bytes: self.packed_unicast_bytes().saturating_sub(self.carried_bytes()),
        }
    }

    pub fn sent_bytes(&self) -> u64 {
        self.control_bytes + self.quic_bytes + self.group_bytes()
    }
}

/// Looks into an engine from another task.
#[derive(Clone)]
pub struct Observer(pub(super) mpsc::Sender<Observation>);

pub(super) struct Observation {
    pub reply: oneshot::Sender<NetworkState>,
    /// Someone waits for other hosts, and needs prompt news of them.
    pub is_waiting: bool,
}

impl Observer {
    /// Waits while the engine is not being run. `None` once it is gone.
    pub async fn state(&self) -> Option<NetworkState> {
        self.observe(false).await
    }

    /// Like `state`, for a caller that keeps asking until other hosts have got somewhere.
    pub async fn state_for_waiting(&self) -> Option<NetworkState> {
        self.observe(true).await
    }

    async fn observe(&self, is_waiting: bool) -> Option<NetworkState> {
        let (reply, state) = oneshot::channel();
        self.0.send(Observation { reply, is_waiting }).await.ok()?;
        state.await.ok()
    }
}
