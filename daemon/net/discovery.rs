//! Finds peers by mDNS.
//!
//! libp2p's mDNS never retries an interface whose socket failed, and its tasks outlive it. So it
//! runs on a runtime of its own, and both are replaced now and then.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use libp2p::core::transport::ListenerId;
use libp2p::swarm::{FromSwarm, NetworkBehaviour, NewListenAddr, ToSwarm};
use libp2p::{PeerId, mdns};
use potluck_protocol::node::Event;
use tokio::sync::mpsc;

use super::address::is_link_local;
use super::transport::{multiaddr, socket_address};

const QUERY_INTERVAL: Duration = Duration::from_secs(20);
const INTERFACES_INTERVAL: Duration = Duration::from_secs(5);
const RESTART_WHEN_ALONE: Duration = Duration::from_secs(15);
/// Each restart makes every host on the network answer, so a host with peers does it seldom.
const RESTART_WITH_PEERS: Duration = Duration::from_secs(3600);

pub struct Discovery {
    pub me: PeerId,
    pub listen: SocketAddr,
    pub has_peers: Arc<AtomicBool>,
    pub events: mpsc::Sender<Event>,
}

impl Discovery {
    /// Reports [`Event::Discovered`] from a thread that ends once `events` is closed.
    pub fn start(self) {
        crate::threads::spawn("mdns", move || {
            let mut has_warned = false;
            while !self.events.is_closed() {
                let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
                if let Err(error) = runtime.and_then(|runtime| runtime.block_on(self.search())) {
                    if !std::mem::replace(&mut has_warned, true) {
                        tracing::warn!("cannot find peers by mDNS yet: {error}. Use --peer");
                    }
                    std::thread::sleep(INTERFACES_INTERVAL);
                }
            }
        });
    }

    /// Asks and answers until a restart is due.
    async fn search(&self) -> std::io::Result<()> {
        let enable_ipv6 = self.listen.is_ipv6() && !self.listen.ip().is_unspecified();
        let config =
            mdns::Config { query_interval: QUERY_INTERVAL, enable_ipv6, ..Default::default() };
        let mut mdns = mdns::tokio::Behaviour::new(config, self.me)?;
        let (started, listener_id) = (Instant::now(), ListenerId::next());
        let mut ticks = tokio::time::interval(INTERFACES_INTERVAL);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            for address in self.own_addresses() {
                let addr = &multiaddr(address);
                mdns.on_swarm_event(FromSwarm::NewListenAddr(NewListenAddr { listener_id, addr }));
            }
            tokio::select! {
                _ = ticks.tick() => {}
                found = next_peers(&mut mdns) => for address in found {
                    self.events.send(Event::Discovered(address)).await.ok();
                },
            }
            let has_peers = self.has_peers.load(Ordering::Relaxed);
            let lifetime = if has_peers { RESTART_WITH_PEERS } else { RESTART_WHEN_ALONE };
            if started.elapsed() >= lifetime || self.events.is_closed() {
                return Ok(());
            }
        }
    }

    /// What to advertise. Addresses may come late, as by DHCP, or change.
    fn own_addresses(&self) -> Vec<SocketAddr> {
        if !self.listen.ip().is_unspecified() {
            return vec![self.listen];
        }
        let interfaces = if_addrs::get_if_addrs().unwrap_or_default();
        let ips =
            interfaces.iter().map(|interface| interface.ip()).filter(|&ip| !is_link_local(ip));
        ips.map(|ip| (ip, self.listen.port()).into()).collect()
    }
}

async fn next_peers(mdns: &mut mdns::tokio::Behaviour) -> Vec<SocketAddr> {
    loop {
        let event = poll_fn(|cx| mdns.poll(cx)).await;
        if let ToSwarm::GenerateEvent(mdns::Event::Discovered(found)) = event {
            return found.iter().filter_map(|(_, address)| socket_address(address)).collect();
        }
    }
}
