//! Resolves the peers that the user named, again and again, since names move.

use std::net::SocketAddr;
use std::time::Duration;

use potluck_protocol::node::Event;
use tokio::sync::mpsc;

const FIRST_REFRESH: Duration = Duration::from_millis(500);
const LAST_REFRESH: Duration = Duration::from_secs(10);
/// One slow name must not hold up the others.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(2);

/// `peers` are HOST:PORT. Only addresses that a socket bound to `listen` can dial are kept.
pub async fn resolve_forever(peers: Vec<String>, listen: SocketAddr, events: mpsc::Sender<Event>) {
    let can_dial = |address: &SocketAddr| {
        address.is_ipv4() == listen.is_ipv4() || (listen.is_ipv6() && listen.ip().is_unspecified())
    };
    let all_are_literal = peers.iter().all(|peer| peer.parse::<SocketAddr>().is_ok());
    let mut known: Vec<Option<Vec<SocketAddr>>> = vec![None; peers.len()];
    let mut pause = FIRST_REFRESH;
    loop {
        let lookup = |peer| tokio::time::timeout(LOOKUP_TIMEOUT, tokio::net::lookup_host(peer));
        let answers = futures::future::join_all(peers.iter().map(lookup)).await;
        for ((peer, known), answer) in peers.iter().zip(&mut known).zip(answers) {
            let found: Vec<_> = answer.into_iter().flatten().flatten().filter(can_dial).collect();
            if found.is_empty() && known.is_none() {
                tracing::warn!("peer {peer} has no address that {} can reach yet", listen.ip());
            }
            // A failed lookup keeps the last answer: the name server may be what is down.
            if !found.is_empty() || known.is_none() {
                *known = Some(found);
            }
        }
        let addresses = known.iter().flatten().flatten().copied().collect();
        if events.send(Event::Addresses(addresses)).await.is_err() || all_are_literal {
            return;
        }
        tokio::time::sleep(pause).await;
        pause = (pause * 2).min(LAST_REFRESH);
    }
}
