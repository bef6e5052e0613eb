//! What each `--peer` stands for, so that one that is absent can be named as the user wrote it.

use std::net::SocketAddr;
use std::time::Duration;

use tokio::sync::watch;

const REFRESH: Duration = Duration::from_secs(10);
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(2);

pub struct NamedPeer {
    /// HOST:PORT.
    pub name: String,
    /// Empty if the name does not resolve.
    pub addresses: Vec<SocketAddr>,
    /// An address belongs to this machine, so the peer may be this host.
    pub is_local: bool,
}

/// Keeps the peers up to date for as long as someone holds the receiver.
pub fn follow(names: Vec<String>) -> watch::Receiver<Vec<NamedPeer>> {
    let (sender, receiver) = watch::channel(Vec::new());
    let all_are_literal = names.iter().all(|name| name.parse::<SocketAddr>().is_ok());
    tokio::spawn(async move {
        loop {
            let interfaces = if_addrs::get_if_addrs().unwrap_or_default();
            let is_local = |address: &SocketAddr| {
                address.ip().is_loopback() || interfaces.iter().any(|i| i.ip() == address.ip())
            };
            let peers = futures::future::join_all(names.iter().map(|name| async {
                let lookup = tokio::net::lookup_host(name.as_str());
                let answer = tokio::time::timeout(LOOKUP_TIMEOUT, lookup).await;
                let addresses: Vec<_> = answer.into_iter().flatten().flatten().collect();
                NamedPeer {
                    name: name.clone(),
                    is_local: addresses.iter().any(is_local),
                    addresses,
                }
            }));
            if sender.send(peers.await).is_err() || all_are_literal {
                return;
            }
            tokio::time::sleep(REFRESH).await;
        }
    });
    receiver
}
