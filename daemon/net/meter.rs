//! Counts what QUIC puts on the wire, at the socket, so that handshakes and retries count too.

use std::io::{self, IoSliceMut};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Context, Poll};

use quinn::udp::{RecvMeta, Transmit};
use quinn::{AsyncUdpSocket, UdpPoller};

pub const ETHERNET_HEADER_BYTES: usize = 14;

/// What Ethernet, IP and UDP add to a datagram.
pub fn header_bytes(is_ipv4: bool) -> usize {
    ETHERNET_HEADER_BYTES + if is_ipv4 { 20 + 8 } else { 40 + 8 }
}

/// Bytes sent through one socket, as Ethernet frames.
#[derive(Clone, Debug, Default)]
pub struct Meter(Arc<AtomicU64>);

impl Meter {
    pub fn bytes(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }

    pub(super) fn wrap(&self, socket: Arc<dyn AsyncUdpSocket>) -> Arc<dyn AsyncUdpSocket> {
        Arc::new(Metered { socket, meter: self.clone() })
    }
}

#[derive(Debug)]
struct Metered {
    socket: Arc<dyn AsyncUdpSocket>,
    meter: Meter,
}

impl AsyncUdpSocket for Metered {
    fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
        self.socket.try_send(transmit)?;
        let len = transmit.contents.len();
        let datagrams = transmit.segment_size.map_or(1, |size| len.div_ceil(size));
        let overhead = header_bytes(transmit.destination.ip().to_canonical().is_ipv4());
        self.meter.0.fetch_add((len + datagrams * overhead) as u64, Ordering::Relaxed);
        Ok(())
    }

    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        self.socket.clone().create_io_poller()
    }

    fn poll_recv(
        &self,
        cx: &mut Context,
        buffers: &mut [IoSliceMut<'_>],
        meta: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        self.socket.poll_recv(cx, buffers, meta)
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    fn max_transmit_segments(&self) -> usize {
        self.socket.max_transmit_segments()
    }

    fn max_receive_segments(&self) -> usize {
        self.socket.max_receive_segments()
    }

    fn may_fragment(&self) -> bool {
        self.socket.may_fragment()
    }
}
