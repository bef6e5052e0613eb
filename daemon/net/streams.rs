//! The QUIC carrier: one stream of rows to each host, opened when there is something to send.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use bytes::Bytes;
use potluck_protocol::HostId;
use potluck_protocol::limits::MAX_ROW_BYTES;
use potluck_protocol::node::Event;
use quinn::{Connection, ConnectionError, SendStream};
use tokio::runtime::Handle;
use tokio::sync::mpsc;

use super::endpoint::Endpoint;
use super::framing::{self, ReadError};

/// An unused connection is closed after this long, to spare its keep-alives.
const LINGER: Duration = Duration::from_secs(10);
const PADDING_BYTES: usize = 16 << 10;
/// QUIC buffers what it sends in about this time, within these bounds. More would hide a slow
/// receiver from the coder, and would be sent in vain when a round is planned again.
const BUFFERED: Duration = Duration::from_millis(50);
const SEND_WINDOW_BYTES: (u64, u64) = (512 << 10, 4 << 20);

/// A row, and a guard that is dropped once the stream has taken the row, to tell its sender.
type Queued = (Bytes, Option<Box<dyn Send>>);

struct Peer {
    address: SocketAddr,
    /// The queue and the task that drains it. The coder bounds what it queues for each host, and
    /// rows that the group failed to deliver are bounded by the size of a round.
    rows: Option<(mpsc::UnboundedSender<Queued>, tokio::task::AbortHandle)>,
}

#[derive(Clone)]
pub struct Streams {
    endpoint: Endpoint,
    runtime: Handle,
    events: mpsc::UnboundedSender<Event>,
    peers: Arc<Mutex<BTreeMap<HostId, Peer>>>,
}

impl Streams {
    /// Hands each row that arrives to `deliver`, which may make the sender wait.
    pub fn start<F: Future<Output = ()> + Send>(
        endpoint: Endpoint,
        events: mpsc::UnboundedSender<Event>,
        deliver: impl Fn(Bytes) -> F + Clone + Send + Sync + 'static,
    ) -> Self {
        endpoint.serve(move |address, admitted| {
            let deliver = deliver.clone();
            async move {
                let Ok(proven) = admitted else { return };
                let Ok(mut stream) = proven.connection.accept_uni().await else { return };
                loop {
                    match framing::read(&mut stream, MAX_ROW_BYTES).await {
                        Ok(row) => deliver(row).await,
                        Err(ReadError::Ended) => return,
                        Err(error) => return tracing::warn!("dropping {address}: {error}"),
                    }
                }
            }
        });
        Self { endpoint, runtime: Handle::current(), events, peers: Arc::default() }
    }

    /// Replaces the list of hosts. Rows for those that are gone are dropped.
    pub fn set_addresses(&self, addresses: &BTreeMap<HostId, SocketAddr>) {
        let mut peers = self.peers.lock().unwrap_or_else(PoisonError::into_inner);
        for (_, gone) in peers.extract_if(.., |host, _| !addresses.contains_key(host)) {
            gone.rows.inspect(|(_, task)| task.abort());
        }
        for (&host, &address) in addresses {
            peers.entry(host).or_insert(Peer { address, rows: None }).address = address;
        }
    }

    pub fn send(&self, host: HostId, row: Bytes, receipt: Option<Box<dyn Send>>) {
        let mut peers = self.peers.lock().unwrap_or_else(PoisonError::into_inner);
        let Some(peer) = peers.get_mut(&host) else {
            self.events.send(Event::StreamFailed { host, was_connected: true }).ok();
            return;
        };
        let (rows, _) = peer.rows.get_or_insert_with(|| {
            let (rows, queue) = mpsc::unbounded_channel();
            (rows, self.runtime.spawn(self.clone().carry(host, queue)).abort_handle())
        });
        rows.send((row, receipt)).ok();
    }

    /// Measures unicast: sends `bytes` of padding on a connection of its own, and reports
    /// [`Event::ProbeWon`] if they all arrive `within` the limit.
    pub fn probe(&self, serial: u64, host: HostId, bytes: usize, within: Duration) {
        let streams = self.clone();
        self.runtime.spawn(async move {
            let (connection, mut stream) = streams.connect(host).await.ok()?;
            let burst = async {
                let padding = Bytes::from(vec![0; PADDING_BYTES]);
                for _ in 0..bytes.div_ceil(PADDING_BYTES) {
                    framing::write(&mut stream, padding.clone()).await.ok()?;
                }
                stream.finish().ok()?;
                // The peer closes once it has read to the end.
                matches!(connection.closed().await, ConnectionError::ApplicationClosed(_))
                    .then_some(())
            };
            let finished = tokio::time::timeout(within, burst).await;
            connection.close(0u8.into(), b"");
            finished.ok()??;
            streams.events.send(Event::ProbeWon { serial }).ok()
        });
    }

    async fn carry(self, host: HostId, mut queue: mpsc::UnboundedReceiver<Queued>) {
        while let Some(first) = queue.recv().await {
            let was_connected = match self.connect(host).await {
                Ok((connection, stream)) => {
                    match pump(&connection, stream, first, &mut queue).await {
                        Ok(()) => continue,
                        Err(_) => true,
                    }
                }
                Err(error) => {
                    tracing::info!(%host, %error, "cannot open a QUIC stream");
                    false
                }
            };
            while queue.try_recv().is_ok() {}
            self.events.send(Event::StreamFailed { host, was_connected }).ok();
        }
    }

    async fn connect(&self, host: HostId) -> anyhow::Result<(Connection, SendStream)> {
        let peers = || self.peers.lock().unwrap_or_else(PoisonError::into_inner);
        let address = peers().get(&host).map(|peer| peer.address);
        let proven = self.endpoint.dial(address.ok_or(ConnectionError::LocallyClosed)?).await?;
        anyhow::ensure!(proven.host == host, "another host answers at its address");
        let stream = proven.connection.open_uni().await?;
        Ok((proven.connection, stream))
    }
}

/// Sizes a connection's send buffer by its rate.
struct SendWindow {
    since: Instant,
    written: u64,
}

impl SendWindow {
    fn new(connection: &Connection) -> Self {
        connection.set_send_window(SEND_WINDOW_BYTES.0);
        Self { since: Instant::now(), written: 0 }
    }

    fn note_row(&mut self, connection: &Connection, bytes: usize) {
        self.written += bytes as u64;
        let span = self.since.elapsed();
        if span >= BUFFERED {
            let buffered = self.written as f64 * BUFFERED.div_duration_f64(span);
            // On a long link, more than that is in flight.
            let window = (buffered as u64).max(2 * connection.stats().path.cwnd);
            connection.set_send_window(window.clamp(SEND_WINDOW_BYTES.0, SEND_WINDOW_BYTES.1));
            (self.since, self.written) = (Instant::now(), 0);
        }
    }
}

/// Writes rows until the queue stays empty and the peer has them all.
async fn pump(
    connection: &Connection,
    mut stream: SendStream,
    first: Queued,
    queue: &mut mpsc::UnboundedReceiver<Queued>,
) -> anyhow::Result<()> {
    let (mut next, mut window) = (Some(first), SendWindow::new(connection));
    while let Some((row, receipt)) = next {
        window.note_row(connection, row.len());
        framing::write(&mut stream, row).await?;
        drop(receipt);
        next = tokio::select! {
            next = tokio::time::timeout(LINGER, queue.recv()) => next.ok().flatten(),
            error = connection.closed() => return Err(error.into()),
        };
    }
    // The peer closes once it has read to the end; closing here could discard rows it has not.
    stream.finish()?;
    match connection.closed().await {
        ConnectionError::ApplicationClosed(_) => Ok(()),
        error => Err(error.into()),
    }
}
