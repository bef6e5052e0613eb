//! Resolves the peers that the user named, again and again, since names move.

use std::net::SocketAddr;
use std::time::Duration;

use potluck_protocol::node::Event;
use tokio::sync::{mpsc, watch};

const FIRST_REFRESH: Duration = Duration::from_millis(500);
const LAST_REFRESH: Duration = Duration::from_secs(10);
/// One slow name must not hold up the others.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(2);

/// What one `--peer` stands for.
#[derive(Clone, Default)]
pub struct NamedPeer {
    /// HOST:PORT.
    pub name: String,
    /// Those that this host can dial. Empty if the name has never had one.
    pub addresses: Vec<SocketAddr>,
    /// An address belongs to this machine, so the peer may be this host.
    pub is_local: bool,
}

/// Keeps the node, and the receiver, told of the addresses that a socket at `listen` can dial.
pub fn follow(
    names: &[String],
    listen: SocketAddr,
    events: mpsc::Sender<Event>,
) -> watch::Receiver<Vec<NamedPeer>> {
    let (sender, receiver) = watch::channel(Vec::new());
    let all_are_literal = names.iter().all(|name| name.parse::<SocketAddr>().is_ok());
    let unresolved = |name: &String| NamedPeer { name: name.clone(), ..NamedPeer::default() };
    let mut peers: Vec<NamedPeer> = names.iter().map(unresolved).collect();
    tokio::spawn(async move {
        let mut pause = FIRST_REFRESH;
        loop {
            refresh(&mut peers, listen).await;
            for peer in peers.iter().filter(|p| pause == FIRST_REFRESH && p.addresses.is_empty()) {
                let (name, ip) = (&peer.name, listen.ip());
                tracing::warn!("peer {name} has no address that {ip} can reach yet");
            }
            sender.send_replace(peers.clone());
            let addresses = peers.iter().flat_map(|peer| &peer.addresses).copied().collect();
            if events.send(Event::Addresses(addresses)).await.is_err() || all_are_literal {
                return;
            }
            tokio::time::sleep(pause).await;
            pause = (pause * 2).min(LAST_REFRESH);
        }
    });
    receiver
}

async fn refresh(peers: &mut [NamedPeer], listen: SocketAddr) {
    let can_dial = |address: &SocketAddr| {
        address.is_ipv4() == listen.is_ipv4() || (listen.is_ipv6() && listen.ip().is_unspecified())
    };
    let interfaces = if_addrs::get_if_addrs().unwrap_or_default();
    let is_local = |address: &SocketAddr| {
        address.ip().is_loopback() || interfaces.iter().any(|own| own.ip() == address.ip())
    };
    let lookups = peers.iter_mut().map(|peer| async {
        let lookup = tokio::net::lookup_host(peer.name.clone());
        let answer = tokio::time::timeout(LOOKUP_TIMEOUT, lookup).await;
        let found: Vec<_> = answer.into_iter().flatten().flatten().filter(can_dial).collect();
        // A failed lookup keeps the last answer: the name server may be what is down.
        if !found.is_empty() {
            (peer.is_local, peer.addresses) = (found.iter().any(is_local), found);
        }
    });
    futures::future::join_all(lookups).await;
}
