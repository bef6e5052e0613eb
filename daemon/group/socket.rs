//! The UDP socket: joining the group, and moving batches of datagrams.

use std::io::{self, ErrorKind, IoSliceMut};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::os::fd::{AsFd, BorrowedFd};

use quinn_udp::{RecvMeta, Transmit, UdpSocketState};
use rustix::net::sockopt::set_ip_multicast_if_with_ifindex;
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};

use super::Error;
use super::address::{Interface, Local};
use crate::net::meter::{ETHERNET_HEADER_BYTES, header_bytes};

/// Larger frames rarely cross a whole network.
const MAX_MTU: usize = 1500;
/// Room for every batch that a queue on this host may be holding.
const SEND_BUFFER_BYTES: usize = 2 << 20;
/// Where the kernel caps receive buffers, up to this many sockets share the senders among them.
const MAX_SOCKETS: usize = if cfg!(target_os = "linux") { 8 } else { 1 };

pub struct GroupSocket {
    /// The first one also sends.
    sockets: Vec<(Socket, UdpSocketState)>,
    group: SocketAddr,
    /// The interface that was asked for, and the one that it joined on.
    wanted: Interface,
    interface: Interface,
    mtu: usize,
}

impl GroupSocket {
    pub fn open(local: Local, group: SocketAddr, receive_buffer: usize) -> Result<Self, Error> {
        let wanted = local.interface(group)?;
        let join = |interface| Self::join(wanted, interface, group, receive_buffer);
        join(wanted).or_else(|cause| {
            // An isolated network has no default route.
            let is_any = matches!(local, Local::Address(ip) if ip.is_unspecified());
            let others = if is_any { Interface::all(group) } else { Vec::new() };
            others
                .into_iter()
                .find_map(|other| join(other).ok())
                .ok_or(Error::Join { group, cause })
        })
    }

    fn join(
        wanted: Interface,
        interface: Interface,
        group: SocketAddr,
        receive_buffer: usize,
    ) -> io::Result<Self> {
        // The kernel reports twice what it grants.
        let count = (2 * receive_buffer / granted_receive_buffer(receive_buffer)?.max(1))
            .clamp(1, MAX_SOCKETS);
        let open = |count| {
            let socket =
                |number| Self::join_share(interface, group, receive_buffer, (number, count));
            (0..count).map(socket).collect::<io::Result<_>>()
        };
        // A sandbox may refuse socket filters.
        let sockets = open(count).or_else(|_| open(1))?;
        let mtu = route_mtu(interface, group).map_or(MAX_MTU, |mtu| mtu.min(MAX_MTU));
        Ok(Self { sockets, group, wanted, interface, mtu })
    }

    /// Socket `number` of `count`.
    fn join_share(
        interface: Interface,
        group: SocketAddr,
        receive_buffer: usize,
        (number, count): (usize, usize),
    ) -> io::Result<(Socket, UdpSocketState)> {
        let socket = sending_socket(interface, group)?;
        socket.set_reuse_address(true)?;
        #[cfg(target_os = "linux")]
        if count > 1 {
            socket.attach_filter(&sender_filter(number as u32, count as u32))?;
        }
        // Smaller buffers only cost speed, and some systems refuse large ones.
        let _ = socket.set_recv_buffer_size(receive_buffer);
        let _ = socket.set_send_buffer_size(SEND_BUFFER_BYTES);
        match group {
            SocketAddr::V4(v4) => {
                // Bound to the group, it gets no datagrams for any other address.
                socket.bind(&group.into())?;
                if v4.ip().is_multicast() {
                    join_ipv4(&socket, v4.ip(), interface)?;
                }
            }
            SocketAddr::V6(v6) => {
                // A link-local group cannot be bound without knowing the interface.
                socket.set_only_v6(true)?;
                let is_known = cfg!(target_os = "linux") && interface.index != 0;
                let ip = if is_known { *v6.ip() } else { Ipv6Addr::UNSPECIFIED };
                socket.bind(&SocketAddrV6::new(ip, v6.port(), 0, interface.index).into())?;
                socket.join_multicast_v6(v6.ip(), interface.index)?;
            }
        }
        let state = UdpSocketState::new((&socket).into())?;
        Ok((socket, state))
    }

    /// Whether opening a socket for `local` now would give the same interface and MTU.
    pub fn is_current(&self, local: Local) -> bool {
        local.interface(self.group).is_ok_and(|found| found == self.wanted)
            && route_mtu(self.interface, self.group).is_none_or(|mtu| mtu.min(MAX_MTU) == self.mtu)
    }

    /// Zero for the default route's.
    pub fn interface_index(&self) -> u32 {
        self.interface.index
    }

    pub fn max_datagram(&self) -> usize {
        (self.mtu + ETHERNET_HEADER_BYTES).saturating_sub(header_bytes(self.group.is_ipv4()))
    }

    /// Sends as many of the datagrams in `batch` as one call takes, and returns their bytes.
    pub fn send(&self, batch: &[u8], segment_size: usize) -> io::Result<usize> {
        let (socket, state) = &self.sockets[0];
        let segments = state.max_gso_segments();
        let contents = &batch[..batch.len().min(segments * segment_size)];
        let address = self.interface.address;
        // The source address is what steers a broadcast to an interface.
        let src_ip = (self.group.is_ipv4() && !address.is_unspecified()).then_some(address.into());
        let (destination, segment_size) = (self.group, Some(segment_size));
        let transmit = Transmit { destination, ecn: None, contents, segment_size, src_ip };
        match state.try_send(socket.into(), &transmit) {
            Ok(()) => Ok(contents.len()),
            // The interface has just refused offload; the next call goes without.
            Err(_) if state.max_gso_segments() < segments => Ok(0),
            Err(error) => Err(error),
        }
    }

    pub fn descriptors(&self) -> impl ExactSizeIterator<Item = BorrowedFd<'_>> {
        self.sockets.iter().map(|(socket, _)| socket.as_fd())
    }

    /// Fills some of the buffers from one of the sockets, and returns how many.
    pub fn receive(
        &self,
        number: usize,
        buffers: &mut [IoSliceMut],
        metas: &mut [RecvMeta],
    ) -> usize {
        let Some((socket, state)) = self.sockets.get(number) else { return 0 };
        state.recv(socket.into(), buffers, metas).unwrap_or_else(|error| {
            if error.kind() != ErrorKind::WouldBlock {
                tracing::debug!(%error, "cannot receive from the group");
            }
            0
        })
    }

    /// How often the receive buffer was full, where the kernel tells. With several sockets it does
    /// not, since it also counts what their filters refuse.
    pub fn drops(&self) -> Option<u64> {
        let [(socket, _)] = &self.sockets[..] else { return None };
        let inode = rustix::fs::fstat(socket).ok()?.st_ino.to_string();
        let table = if self.group.is_ipv4() { "udp" } else { "udp6" };
        let table = std::fs::read_to_string(format!("/proc/thread-self/net/{table}")).ok()?;
        let line = table.lines().find(|line| line.split_whitespace().nth(9) == Some(&inode))?;
        line.split_whitespace().last()?.parse().ok()
    }
}

fn join_ipv4(socket: &Socket, group: &Ipv4Addr, interface: Interface) -> io::Result<()> {
    // Linux would also hand over what other sockets have joined on other interfaces.
    #[cfg(target_os = "linux")]
    let _ = socket.set_multicast_all_v4(false);
    socket.join_multicast_v4_n(group, &InterfaceIndexOrAddress::Index(interface.index))
}

/// Classic BPF that takes the datagrams of one sender in `count`, so that each sender's stay in order.
#[cfg(target_os = "linux")]
fn sender_filter(number: u32, count: u32) -> [socket2::SockFilter; 5] {
    const LOAD_BYTE: u16 = 0x30;
    const MODULO: u16 = 0x94;
    const JUMP_IF_EQUAL: u16 = 0x15;
    const RETURN: u16 = 0x06;
    /// Behind UDP's header, and the datagram's version and kind.
    const ALIAS_OFFSET: u32 = 8 + 2;
    let step = |code, skipped_if_false, operand| {
        socket2::SockFilter::new(code, 0, skipped_if_false, operand)
    };
    [
        step(LOAD_BYTE, 0, ALIAS_OFFSET),
        step(MODULO, 0, count),
        step(JUMP_IF_EQUAL, 1, number),
        step(RETURN, 0, u32::MAX),
        step(RETURN, 0, 0),
    ]
}

/// The receive buffer that the kernel grants a socket that asks for `wanted`, as it counts it.
pub fn granted_receive_buffer(wanted: usize) -> io::Result<usize> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    let _ = socket.set_recv_buffer_size(wanted);
    socket.recv_buffer_size()
}

/// A socket whose datagrams for `group` leave by `interface`, and pass no router.
///
/// They also loop back, as by default, for other daemons on this machine.
fn sending_socket(interface: Interface, group: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(group), Type::DGRAM, None)?;
    if group.is_ipv6() {
        socket.set_multicast_if_v6(interface.index)?;
        socket.set_multicast_hops_v6(1)?;
    } else if group.ip().is_multicast() {
        // By index, since the radios of a mesh router often share one address.
        set_ip_multicast_if_with_ifindex(
            &socket,
            &Ipv4Addr::UNSPECIFIED,
            &interface.address,
            interface.index,
        )?;
        socket.set_multicast_ttl_v4(1)?;
    } else {
        socket.set_broadcast(true)?;
    }
    Ok(socket)
}

/// Connecting sends nothing, but makes the kernel choose a route.
#[cfg(target_os = "linux")]
fn route_mtu(interface: Interface, group: SocketAddr) -> Option<usize> {
    use rustix::net::sockopt::{ip_mtu, ipv6_mtu};

    let socket = sending_socket(interface, group).ok()?;
    socket.connect(&group.into()).ok()?;
    let mtu = if group.is_ipv4() { ip_mtu(&socket) } else { ipv6_mtu(&socket) };
    Some(mtu.ok()? as usize)
}

#[cfg(not(target_os = "linux"))]
fn route_mtu(_: Interface, _: SocketAddr) -> Option<usize> {
    None
}
