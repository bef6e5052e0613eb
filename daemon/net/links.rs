//! Control links: one ordered stream each way to every neighbour.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use potluck_protocol::HostId;
use potluck_protocol::limits::MAX_FRAME_BYTES;
use potluck_protocol::node::Event;
use quinn::Connection;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use super::endpoint::{ConnectError, Endpoint, Proven};
use super::framing::{self, ReadError};
use super::gossip::Gossip;
use super::refusals::Refusals;

/// A neighbour that falls this far behind is dropped.
const MAX_QUEUED_BYTES: usize = 4 * MAX_FRAME_BYTES;
const INBOX: usize = 64;

/// What the tasks of the connections report.
pub enum News {
    Handshake { address: SocketAddr, dialed: bool, result: Result<Proven, ConnectError> },
    Frame { host: HostId, connection: usize, bytes: Bytes },
    Closed { host: HostId, connection: usize },
}

struct Link {
    address: SocketAddr,
    /// Two if both sides dialled at once. The first one sends, and the link ends with either.
    connections: Vec<Connection>,
    outbox: mpsc::UnboundedSender<(Bytes, OwnedSemaphorePermit)>,
    /// One permit for each byte that may yet be queued.
    room: Arc<Semaphore>,
}

pub struct Links {
    me: HostId,
    endpoint: Endpoint,
    pub gossip: Gossip,
    links: BTreeMap<HostId, Link>,
    news: mpsc::Sender<News>,
    pub refusals: Refusals,
    events: VecDeque<Event>,
}

impl Links {
    pub fn start(me: HostId, endpoint: Endpoint, gossip: Gossip) -> (Self, mpsc::Receiver<News>) {
        let (news, inbox) = mpsc::channel(INBOX);
        let arrivals = news.clone();
        endpoint.serve(move |address, result| {
            let arrivals = arrivals.clone();
            async move { drop(arrivals.send(News::Handshake { address, dialed: false, result }).await) }
        });
        let (links, refusals, events) = Default::default();
        (Self { me, endpoint, gossip, links, news, refusals, events }, inbox)
    }

    pub fn dial(&self, address: SocketAddr) {
        let (endpoint, news) = (self.endpoint.clone(), self.news.clone());
        tokio::spawn(async move {
            let result = endpoint.dial(address).await;
            news.send(News::Handshake { address, dialed: true, result }).await.ok();
        });
    }

    pub fn send(&mut self, to: HostId, frame: Bytes) {
        let Some(link) = self.links.get(&to) else { return };
        match link.room.clone().try_acquire_many_owned(frame.len() as u32) {
            Ok(room) => drop(link.outbox.send((frame, room))),
            Err(_) => {
                tracing::warn!(address = %link.address, "dropping a peer that does not keep up");
                self.close(to);
            }
        }
    }

    pub fn close(&mut self, host: HostId) {
        if let Some(link) = self.links.remove(&host) {
            tracing::debug!(address = %link.address, "link down");
            link.connections.iter().for_each(|connection| connection.close(0u8.into(), b""));
            self.events.push_back(Event::LinkDown { host });
        }
    }

    pub fn count(&self) -> usize {
        self.links.len()
    }

    pub fn address_of(&self, host: HostId) -> Option<SocketAddr> {
        self.links.get(&host).map(|link| link.address)
    }

    /// The least that has been seen, which leaves out queues and busy processors.
    pub fn round_trip(&self, host: HostId) -> Option<Duration> {
        self.links.get(&host)?.connections.iter().map(Connection::min_rtt).min()
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    pub fn handle(&mut self, news: News) {
        match news {
            News::Handshake { address, dialed, result } => {
                let host = self.conclude_handshake(address, result);
                self.events.extend(dialed.then_some(Event::Dialed { address, host }));
            }
            News::Frame { host, connection, bytes } if self.owns(host, connection) => {
                self.events.push_back(Event::Frame { from: host, bytes });
            }
            News::Closed { host, connection } if self.owns(host, connection) => self.close(host),
            News::Frame { .. } | News::Closed { .. } => {}
        }
    }

    fn owns(&self, host: HostId, connection: usize) -> bool {
        let connections = self.links.get(&host).map_or(&[][..], |link| &link.connections);
        connections.iter().any(|owned| owned.stable_id() == connection)
    }

    fn conclude_handshake(
        &mut self,
        address: SocketAddr,
        result: Result<Proven, ConnectError>,
    ) -> Option<HostId> {
        match result {
            Ok(proven) => return Some(self.adopt(address, proven)),
            Err(ConnectError::ThisHost) => return Some(self.me),
            Err(ConnectError::Rejected(why)) => {
                if self.refusals.note(Instant::now(), address, why) {
                    tracing::warn!("cannot sync with {address}: {why}");
                }
            }
            Err(error) => tracing::debug!(%address, %error, "no connection"),
        }
        None
    }

    fn adopt(&mut self, address: SocketAddr, Proven { connection, peer, host }: Proven) -> HostId {
        self.refusals.forget(address);
        // A new id at a linked address means a restart, so the old link need not time out first.
        let is_stale = |(&other, link): (&HostId, &Link)| other != host && link.address == address;
        if let Some((&stale, _)) = self.links.iter().find(|&entry| is_stale(entry)) {
            self.close(stale);
        }
        let link = self.links.entry(host).or_insert_with(|| {
            tracing::debug!(%address, "link up");
            self.events.push_back(Event::LinkUp { host, address });
            let (outbox, frames) = mpsc::unbounded_channel();
            tokio::spawn(write_frames(connection.clone(), frames));
            let room = Arc::new(Semaphore::new(MAX_QUEUED_BYTES));
            Link { address, connections: Vec::new(), outbox, room }
        });
        link.connections.push(connection.clone());
        self.gossip.lend(peer, connection.clone());
        tokio::spawn(read_frames(host, connection, self.news.clone()));
        host
    }
}

async fn write_frames(
    connection: Connection,
    mut frames: mpsc::UnboundedReceiver<(Bytes, OwnedSemaphorePermit)>,
) {
    let Ok(mut stream) = connection.open_uni().await else { return };
    while let Some((frame, _room)) = frames.recv().await {
        if framing::write(&mut stream, frame).await.is_err() {
            return connection.close(0u8.into(), b"");
        }
    }
}

async fn read_frames(host: HostId, quic: Connection, news: mpsc::Sender<News>) {
    let connection = quic.stable_id();
    if let Ok(mut stream) = quic.accept_uni().await {
        loop {
            match framing::read(&mut stream, MAX_FRAME_BYTES).await {
                Ok(bytes) => drop(news.send(News::Frame { host, connection, bytes }).await),
                Err(ReadError::Ended) => break,
                Err(error) => break tracing::warn!("dropping {}: {error}", quic.remote_address()),
            }
        }
    }
    news.send(News::Closed { host, connection }).await.ok();
}
