//! Resolves the peers that the user named, again and again, since names move.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use potluck_protocol::backoff::Backoff;
use potluck_protocol::node::Event;
use tokio::sync::{mpsc, watch};

use super::address::{Literal, can_dial};

/// The pause between lookups of one name. It starts short, since hosts often start together.
const REFRESH: Backoff = Backoff::new(Duration::from_millis(500), Duration::from_secs(10));

/// What one `--peer` stands for.
#[derive(Clone, Default, PartialEq)]
pub struct NamedPeer {
    /// HOST:PORT.
    pub name: String,
    /// Those that this host can dial. Empty if the name has never had one.
    pub addresses: Vec<SocketAddr>,
    /// An address belongs to this machine, so the peer may be this host.
    pub is_local: bool,
    /// Why the latest lookup gave no answer, or that the first has not ended.
    pub lookup_error: Option<String>,
}

/// Keeps the node, and the receiver, told of the addresses that a socket at `listen` can dial.
pub fn follow(
    names: &[String],
    listen: SocketAddr,
    events: mpsc::Sender<Event>,
) -> watch::Receiver<Vec<NamedPeer>> {
    follow_with(names, listen, events, |name| async move {
        match Literal::parse(&name) {
            Some(literal) => literal.resolve().map(|address| vec![address]),
            None => Ok(tokio::net::lookup_host(name).await?.collect()),
        }
    })
}

/// Each name has a task of its own, so a slow one holds up no other. Lookups have no time limit
/// here: the resolver has its own, and needs seconds to get past each dead name server.
fn follow_with<F: Future<Output = io::Result<Vec<SocketAddr>>> + Send>(
    names: &[String],
    listen: SocketAddr,
    events: mpsc::Sender<Event>,
    look_up: impl Fn(String) -> F + Clone + Send + 'static,
) -> watch::Receiver<Vec<NamedPeer>> {
    let peers = names.iter().map(|name| NamedPeer::new(name, listen)).collect();
    let (sender, receiver) = watch::channel::<Vec<NamedPeer>>(peers);
    for (index, name) in names.iter().cloned().enumerate() {
        let (sender, look_up) = (sender.clone(), look_up.clone());
        tokio::spawn(async move {
            let mut lookups = 0;
            while !sender.is_closed() {
                let mut peer = sender.borrow()[index].clone();
                peer.update(look_up(name.clone()).await, listen);
                if lookups == 0 && peer.addresses.is_empty() {
                    tracing::warn!("peer {name} has no address that {} can reach yet", listen.ip());
                }
                sender
                    .send_if_modified(|all| std::mem::replace(&mut all[index], peer) != all[index]);
                tokio::time::sleep(REFRESH.delay(lookups)).await;
                lookups = lookups.saturating_add(1);
            }
        });
    }
    tokio::spawn(tell_node(receiver.clone(), events));
    receiver
}

async fn tell_node(mut peers: watch::Receiver<Vec<NamedPeer>>, events: mpsc::Sender<Event>) {
    loop {
        let addresses = {
            let peers = peers.borrow_and_update();
            peers.iter().flat_map(|peer| &peer.addresses).copied().collect()
        };
        events.send(Event::Addresses(addresses)).await.ok();
        tokio::select! {
            Ok(()) = peers.changed() => {}
            () = events.closed() => return,
        }
    }
}

impl NamedPeer {
    /// Literal addresses are known from the start, so that the node can dial the lowest first.
    fn new(name: &str, listen: SocketAddr) -> Self {
        let lookup_error = Some("no name server has answered yet".into());
        let mut peer = Self { name: name.into(), lookup_error, ..Self::default() };
        if let Some(literal) = Literal::parse(name) {
            peer.update(literal.resolve().map(|address| vec![address]), listen);
        }
        peer
    }

    /// A failed lookup keeps the last addresses: the name server may be what is down.
    fn update(&mut self, answer: io::Result<Vec<SocketAddr>>, listen: SocketAddr) {
        self.lookup_error = answer.as_ref().err().map(ToString::to_string);
        let mut found = answer.unwrap_or_default();
        found.retain(|&address| can_dial(listen, address));
        if found.is_empty() {
            return;
        }
        let interfaces = if_addrs::get_if_addrs().unwrap_or_default();
        let is_local = |address: &SocketAddr| {
            address.ip().is_loopback() || interfaces.iter().any(|own| own.ip() == address.ip())
        };
        (self.is_local, self.addresses) = (found.iter().any(is_local), found);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::sync::atomic::{AtomicBool, Ordering};

    use super::*;

    fn address(host: u8) -> SocketAddr {
        ([127, 0, 0, host], 7400).into()
    }

    #[tokio::test]
    async fn a_lookup_that_hangs_holds_up_no_other_and_one_that_fails_is_repeated() {
        let has_failed = Arc::new(AtomicBool::new(false));
        let look_up = move |name: String| {
            let has_failed = has_failed.clone();
            async move {
                match &name[..] {
                    "flaky:7400" if has_failed.swap(true, Ordering::SeqCst) => Ok(vec![address(3)]),
                    "flaky:7400" => Err(io::Error::other("try again")),
                    _ => std::future::pending().await,
                }
            }
        };
        let (events, mut told) = mpsc::channel(8);
        let names = ["hung:7400", "127.0.0.2:7400", "flaky:7400"].map(String::from);
        let peers = follow_with(&names, address(1), events, look_up);
        let mut next = async || match told.recv().await {
            Some(Event::Addresses(addresses)) => addresses,
            other => panic!("{other:?}"),
        };
        assert_eq!(next().await, [address(2)]);
        while next().await != [address(2), address(3)] {}
        let has_error: Vec<_> = peers.borrow().iter().map(|p| p.lookup_error.is_some()).collect();
        assert_eq!(has_error, [true, false, false]);
    }
}
