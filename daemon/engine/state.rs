//! What a running engine shows of itself.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use potluck_protocol::membership::Rejection;
use potluck_protocol::node::View;
use potluck_protocol::wire::Card;
use tokio::sync::{mpsc, oneshot};

use crate::net::peers::NamedPeer;

pub struct NetworkState {
    pub me: Card,
    pub view: View,
    /// The hosts that the user named.
    pub named_peers: Vec<NamedPeer>,
    /// Addresses that could not be let in, and why.
    pub rejections: BTreeMap<SocketAddr, Rejection>,
    /// Bytes on the wire, headers included.
    pub control_bytes: u64,
    pub quic_bytes: u64,
    /// `None` without a group carrier.
    pub group: Option<crate::group::Stats>,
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

    pub fn sent_bytes(&self) -> u64 {
        self.control_bytes + self.quic_bytes + self.group_bytes()
    }
}

/// Looks into an engine from another task.
#[derive(Clone)]
pub struct Observer(pub(super) mpsc::Sender<oneshot::Sender<NetworkState>>);

impl Observer {
    /// Waits while the engine is not being run. `None` once it is gone.
    pub async fn state(&self) -> Option<NetworkState> {
        let (reply, state) = oneshot::channel();
        self.0.send(reply).await.ok()?;
        state.await.ok()
    }
}
