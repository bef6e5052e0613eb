//! What a running engine shows of itself.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use potluck_protocol::membership::Rejection;
use potluck_protocol::node::View;
use potluck_protocol::wire::Card;
use tokio::sync::{mpsc, oneshot};

pub struct NetworkState {
    pub me: Card,
    pub view: View,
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
