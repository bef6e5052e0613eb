//! A QUIC endpoint that yields connections to proven members only.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use libp2p::PeerId;
use potluck_protocol::HostId;
use potluck_protocol::limits::MAX_HOSTS;
use potluck_protocol::membership::{Binding, PROOF_BYTES, Rejection, Secret, WIRE_VERSION};
use quinn::{Connection, ConnectionError, Runtime, VarInt};
use socket2::{Domain, Socket, Type};

use super::identity::{Identity, host_of, peer_of};
use super::meter::Meter;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(4);
const KEEP_ALIVE: Duration = Duration::from_millis(2200);
const IDLE_TIMEOUT_MS: u32 = 6000;
/// Sets the first retransmission timer. With quinn's 333 ms, one lost packet costs a second.
const INITIAL_RTT: Duration = Duration::from_millis(25);
const SOCKET_BUFFER_BYTES: usize = 4 << 20;
const WINDOW_BYTES: u32 = 4 << 20;
/// Four times quinn's, which spares a change two round trips of slow start.
const INITIAL_DATA_WINDOW_BYTES: u64 = 48 << 10;
/// Rows are acknowledged after this many packets or this time, and not after every second packet.
/// An acknowledgement takes the same way through the kernel as a full datagram.
const PACKETS_PER_ACK: u32 = 16;
const MAX_ACK_DELAY: Duration = Duration::from_millis(4);
/// All that a peer may send before it has proved its membership.
const UNPROVEN_WINDOW_BYTES: u32 = 4 << 10;
/// What is buffered for one caller whose handshake has yet to begin.
const INCOMING_BUFFER_BYTES: u64 = 16 << 10;
const MAX_CONNECTIONS: usize = 4 * MAX_HOSTS;

/// Close codes that tell a refused peer why. A version mismatch adds this host's version.
const WRONG_SECRET: u32 = 1;
const WRONG_VERSION: u32 = 1 << 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// libp2p and the links of the tree.
    Control,
    /// Rows.
    Data,
}

/// A connection whose other side has proved that it knows the secret.
pub struct Proven {
    pub connection: Connection,
    pub peer: PeerId,
    pub host: HostId,
}

#[derive(Debug, thiserror::Error)]
pub enum ConnectError {
    #[error(transparent)]
    Rejected(#[from] Rejection),
    #[error("it is this host")]
    ThisHost,
    #[error("no answer")]
    TimedOut,
    #[error("{0:#}")]
    Other(anyhow::Error),
}

#[derive(Clone)]
pub struct Endpoint {
    quic: quinn::Endpoint,
    peer: PeerId,
    secret: Secret,
    pub address: SocketAddr,
    pub meter: Meter,
}

impl Endpoint {
    pub fn bind(
        address: SocketAddr,
        purpose: Purpose,
        identity: &Identity,
        secret: &Secret,
    ) -> anyhow::Result<Self> {
        let socket = bind_socket(address).map_err(|error| explain(address, purpose, &error))?;
        let alpn: &[u8] = if purpose == Purpose::Control { b"libp2p" } else { b"potluck-rows" };
        let (client, server) = identity.tls(alpn)?;
        let transport = Arc::new(transport(purpose));
        let mut client = quinn::ClientConfig::new(Arc::new(client));
        let mut server = quinn::ServerConfig::with_crypto(Arc::new(server));
        client.transport_config(transport.clone());
        server.transport_config(transport).max_incoming(MAX_CONNECTIONS);
        server.incoming_buffer_size(INCOMING_BUFFER_BYTES);

        let (runtime, meter) = (Arc::new(quinn::TokioRuntime), Meter::default());
        let socket = meter.wrap(runtime.wrap_udp_socket(socket)?);
        let config = quinn::EndpointConfig::default();
        let mut quic =
            quinn::Endpoint::new_with_abstract_socket(config, Some(server), socket, runtime)?;
        quic.set_default_client_config(client);
        let address = quic.local_addr()?;
        Ok(Self { quic, peer: identity.peer, secret: secret.clone(), address, meter })
    }

    pub async fn dial(&self, address: SocketAddr) -> Result<Proven, ConnectError> {
        let connecting = self.quic.connect(address, "potluck");
        self.admit(connecting.map_err(|error| ConnectError::Other(error.into()))?, true).await
    }

    /// Runs `serve` in a task of its own for each caller, until the endpoint is closed.
    pub fn serve<F>(
        &self,
        serve: impl Fn(SocketAddr, Result<Proven, ConnectError>) -> F + Clone + Send + 'static,
    ) where
        F: Future<Output = ()> + Send,
    {
        let endpoint = self.clone();
        tokio::spawn(async move {
            while let Some(incoming) = endpoint.quic.accept().await {
                let address = canonical(incoming.remote_address());
                if endpoint.quic.open_connections() >= MAX_CONNECTIONS {
                    incoming.refuse();
                } else if let Ok(connecting) = incoming.accept() {
                    let (endpoint, serve) = (endpoint.clone(), serve.clone());
                    tokio::spawn(async move {
                        let admitted = endpoint.admit(connecting, false).await;
                        serve(address, admitted).await;
                    });
                }
            }
        });
    }

    pub fn close(&self) {
        self.quic.close(VarInt::from_u32(0), b"");
    }

    async fn admit(
        &self,
        connecting: quinn::Connecting,
        is_caller: bool,
    ) -> Result<Proven, ConnectError> {
        let handshake = async {
            let connection = connecting.await.map_err(|error| ConnectError::Other(error.into()))?;
            match self.exchange_proofs(&connection, is_caller).await {
                Ok(peer) if peer == self.peer => Err(ConnectError::ThisHost),
                Ok(peer) => {
                    connection.set_receive_window(WINDOW_BYTES.into());
                    Ok(Proven { connection, peer, host: host_of(peer) })
                }
                Err(error) => Err(refuse(&connection, error)),
            }
        };
        tokio::time::timeout(HANDSHAKE_TIMEOUT, handshake).await.or(Err(ConnectError::TimedOut))?
    }

    /// The caller proves first, so a stranger who calls gets no proof, only the reason for refusal.
    async fn exchange_proofs(
        &self,
        connection: &Connection,
        is_caller: bool,
    ) -> anyhow::Result<PeerId> {
        let peer = peer_of(connection).context("it has no libp2p identity")?;
        if peer == self.peer {
            return Ok(peer);
        }
        let mut channel = [0; 32];
        let exported = connection.export_keying_material(&mut channel, b"potluck membership", b"");
        exported.ok().context("the handshake gave no keys")?;
        let (me, them, channel) = (&self.peer.to_bytes()[..], &peer.to_bytes()[..], &channel);
        let mine = self.secret.prove(Binding { prover: me, verifier: them, channel });

        let streams =
            if is_caller { connection.open_bi().await } else { connection.accept_bi().await };
        let (mut send, mut receive) = streams?;
        if is_caller {
            send.write_all(&mine).await?;
        }
        let mut theirs = [0; PROOF_BYTES];
        receive.read_exact(&mut theirs).await?;
        self.secret.verify(Binding { prover: them, verifier: me, channel }, &theirs)?;
        if !is_caller {
            send.write_all(&mine).await?;
        }
        Ok(peer)
    }
}

/// Tells the peer why it is refused, or learns why this host was.
fn refuse(connection: &Connection, error: anyhow::Error) -> ConnectError {
    if let Some(&rejection) = error.downcast_ref::<Rejection>() {
        let code = match rejection {
            Rejection::WrongSecret => WRONG_SECRET,
            Rejection::WrongVersion(_) => WRONG_VERSION + u32::from(WIRE_VERSION),
        };
        connection.close(code.into(), b"");
        return rejection.into();
    }
    let Some(ConnectionError::ApplicationClosed(close)) = connection.close_reason() else {
        return ConnectError::Other(error);
    };
    let code = u64::from(close.error_code);
    match code.checked_sub(WRONG_VERSION.into()).map(u16::try_from) {
        Some(Ok(version)) => Rejection::WrongVersion(version).into(),
        _ if code == u64::from(WRONG_SECRET) => Rejection::WrongSecret.into(),
        _ => ConnectError::Other(error),
    }
}

/// Turns an IPv4-mapped address, as an IPv6 socket reports IPv4 peers, into plain IPv4.
pub fn canonical(mut address: SocketAddr) -> SocketAddr {
    address.set_ip(address.ip().to_canonical());
    address
}

fn transport(purpose: Purpose) -> quinn::TransportConfig {
    let mut discovery = quinn::MtuDiscoveryConfig::default();
    discovery.upper_bound(1472);
    let mut transport = quinn::TransportConfig::default();
    transport
        .initial_rtt(INITIAL_RTT)
        .keep_alive_interval(Some(KEEP_ALIVE))
        .max_idle_timeout(Some(VarInt::from_u32(IDLE_TIMEOUT_MS).into()))
        .max_concurrent_uni_streams(1u8.into())
        .max_concurrent_bidi_streams(16u8.into())
        .stream_receive_window(WINDOW_BYTES.into())
        .receive_window(UNPROVEN_WINDOW_BYTES.into())
        .send_window(WINDOW_BYTES.into())
        .datagram_receive_buffer_size(None)
        // MTU probes would cost more bytes than a control link usually carries.
        .mtu_discovery_config((purpose == Purpose::Data).then_some(discovery));
    if purpose == Purpose::Data {
        let mut cubic = quinn::congestion::CubicConfig::default();
        cubic.initial_window(INITIAL_DATA_WINDOW_BYTES);
        transport.congestion_controller_factory(Arc::new(cubic));
        let mut acks = quinn::AckFrequencyConfig::default();
        acks.ack_eliciting_threshold(PACKETS_PER_ACK.into()).max_ack_delay(Some(MAX_ACK_DELAY));
        transport.ack_frequency_config(Some(acks));
    }
    transport
}

fn bind_socket(address: SocketAddr) -> io::Result<std::net::UdpSocket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    // The kernel caps these silently, and smaller buffers only cost speed.
    socket.set_recv_buffer_size(SOCKET_BUFFER_BYTES).ok();
    socket.set_send_buffer_size(SOCKET_BUFFER_BYTES).ok();
    socket.bind(&address.into())?;
    Ok(socket.into())
}

fn explain(address: SocketAddr, purpose: Purpose, error: &io::Error) -> anyhow::Error {
    let (cause, remedy) = match error.kind() {
        io::ErrorKind::AddrInUse => ("the port is in use".into(), "Stop what uses it, or choose"),
        io::ErrorKind::AddrNotAvailable => ("this host has no such address".into(), "Choose"),
        _ => (error.to_string(), "Choose"),
    };
    let note = if purpose == Purpose::Data { "; potluck also takes the port after it" } else { "" };
    anyhow::anyhow!("cannot listen on UDP {address}: {cause}. {remedy} another with --listen{note}")
}
