//! Looks into a running host.

use tokio::sync::watch;

use super::Status;
use super::peers::{self, NamedPeer};
use crate::engine::{NetworkState, Observer, Settings};
use crate::folder::{Folder, FolderState};

#[derive(Clone)]
pub struct Monitor {
    pub network: Observer,
    pub folder: Folder,
    named_peers: watch::Receiver<Vec<NamedPeer>>,
}

/// A status, with the state that it was made from.
pub struct Snapshot {
    pub status: Status,
    pub network: NetworkState,
}

impl Monitor {
    pub fn start(network: Observer, folder: Folder, settings: &Settings) -> Self {
        Self { network, folder, named_peers: peers::follow(settings.peers.clone()) }
    }

    /// `None` once the host has stopped.
    pub async fn snapshot(&self) -> Option<Snapshot> {
        let network = self.network.state().await?;
        Some(Snapshot { status: self.describe(&network, &self.folder.state()), network })
    }

    /// `None` once the host has stopped.
    pub async fn status(&self) -> Option<Status> {
        Some(self.snapshot().await?.status)
    }

    /// Like [`Status::of`], but it also knows which hosts the user named.
    pub fn describe(&self, network: &NetworkState, folder: &FolderState) -> Status {
        Status::expecting(&self.named_peers.borrow(), network, folder)
    }
}
