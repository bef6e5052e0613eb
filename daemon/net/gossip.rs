//! The libp2p swarm: gossipsub for adverts, and mDNS to find peers.
//!
//! Each host subscribes to a topic of its own, and its children publish there. On one shared topic
//! every host would get several copies of adverts that only the leader reads.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use libp2p::gossipsub::{self, IdentTopic, MessageAuthenticity, PublishError, ValidationMode};
use libp2p::swarm::behaviour::toggle::Toggle;
use libp2p::swarm::{NetworkBehaviour, SwarmEvent};
use libp2p::{PeerId, Swarm, Transport, mdns};
use potluck_protocol::HostId;
use potluck_protocol::node::Event;
use quinn::Connection;
use tokio::sync::mpsc;

use super::identity::host_of;
use super::transport::{Lent, multiaddr, socket_address};

/// Adverts that may wait, in each of the queues. The leader asks again for any that are dropped.
const QUEUE: usize = 256;
const MDNS_INTERVAL: Duration = Duration::from_secs(20);
const INTERFACES_INTERVAL: Duration = Duration::from_secs(5);

#[derive(NetworkBehaviour)]
struct Behaviour {
    gossip: gossipsub::Behaviour,
    mdns: Toggle<mdns::tokio::Behaviour>,
}

pub struct Gossip {
    connections: mpsc::UnboundedSender<(PeerId, Connection)>,
    adverts: mpsc::Sender<(HostId, Bytes)>,
}

impl Gossip {
    pub fn start(
        me: PeerId,
        listen: SocketAddr,
        use_mdns: bool,
        events: mpsc::Sender<Event>,
    ) -> anyhow::Result<Self> {
        // An advert is only ever heard from its publisher, on a proven connection: no signatures.
        let config = gossipsub::ConfigBuilder::default()
            .validation_mode(ValidationMode::Permissive)
            .connection_handler_queue_len(QUEUE)
            .build()?;
        let mut gossip = gossipsub::Behaviour::new(MessageAuthenticity::Author(me), config)
            .map_err(anyhow::Error::msg)?;
        gossip.subscribe(&topic(host_of(me)))?;
        let enable_ipv6 = listen.is_ipv6() && !listen.ip().is_unspecified();
        let config =
            mdns::Config { query_interval: MDNS_INTERVAL, enable_ipv6, ..Default::default() };
        let mdns = use_mdns.then(|| mdns::tokio::Behaviour::new(config, me)).transpose()?;

        let (connections, lent) = mpsc::unbounded_channel();
        let config = libp2p::swarm::Config::with_tokio_executor()
            .with_idle_connection_timeout(Duration::from_secs(u32::MAX.into()));
        let behaviour = Behaviour { gossip, mdns: mdns.into() };
        let mut swarm = Swarm::new(Lent::new(lent).boxed(), behaviour, me, config);
        swarm.listen_on(multiaddr(listen))?;
        let advertised_port = (use_mdns && listen.ip().is_unspecified()).then_some(listen.port());
        let (adverts, to_publish) = mpsc::channel(QUEUE);
        tokio::spawn(run(swarm, advertised_port, to_publish, events));
        Ok(Self { connections, adverts })
    }

    pub fn lend(&self, peer: PeerId, connection: Connection) {
        self.connections.send((peer, connection)).ok();
    }

    pub fn publish(&self, to: HostId, advert: Bytes) {
        self.adverts.try_send((to, advert)).ok();
    }
}

fn topic(host: HostId) -> IdentTopic {
    IdentTopic::new(format!("potluck/{host}"))
}

/// mDNS advertises only what the swarm listens on, and addresses come late, as by DHCP, or change.
fn advertise_interfaces(swarm: &mut Swarm<Behaviour>, port: u16) {
    for interface in if_addrs::get_if_addrs().unwrap_or_default() {
        let address = multiaddr((interface.ip(), port).into());
        if swarm.listeners().all(|known| *known != address) {
            swarm.listen_on(address).ok();
        }
    }
}

async fn run(
    mut swarm: Swarm<Behaviour>,
    advertised_port: Option<u16>,
    mut to_publish: mpsc::Receiver<(HostId, Bytes)>,
    events: mpsc::Sender<Event>,
) {
    // gossipsub keeps nothing for a peer whose subscription is still on its way.
    let mut waiting: VecDeque<(HostId, Bytes)> = VecDeque::new();
    let mut next_look = tokio::time::interval(INTERFACES_INTERVAL);
    next_look.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        let mut due = Vec::new();
        let mut news = Vec::new();
        tokio::select! {
            biased;
            _ = next_look.tick(), if advertised_port.is_some() => {
                advertised_port.into_iter().for_each(|port| advertise_interfaces(&mut swarm, port));
            }
            advert = to_publish.recv() => match advert {
                Some(advert) => due.push(advert),
                None => return,
            },
            event = swarm.select_next_some() => match event {
                SwarmEvent::Behaviour(BehaviourEvent::Gossip(event)) => match event {
                    gossipsub::Event::Subscribed { .. } => due.extend(waiting.drain(..)),
                    gossipsub::Event::Message { propagation_source, message, .. } => {
                        let from = host_of(propagation_source);
                        news.push(Event::Gossip { from, bytes: message.data.into() });
                    }
                    _ => {}
                },
                SwarmEvent::Behaviour(BehaviourEvent::Mdns(mdns::Event::Discovered(found))) => {
                    let addresses = found.iter().filter_map(|(_, address)| socket_address(address));
                    news.extend(addresses.map(Event::Discovered));
                }
                _ => {}
            },
        }
        for event in news {
            events.send(event).await.ok();
        }
        for (to, advert) in due {
            match swarm.behaviour_mut().gossip.publish(topic(to), advert.clone()) {
                Ok(_) => {}
                Err(PublishError::NoPeersSubscribedToTopic) => waiting.push_back((to, advert)),
                Err(error) => tracing::debug!(%error, "an advert was dropped"),
            }
        }
        waiting.drain(..waiting.len().saturating_sub(QUEUE));
    }
}
