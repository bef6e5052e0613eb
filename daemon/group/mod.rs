//! The group carrier: a UDP socket on each interface, and a thread that drives the group over them.

mod address;
mod batman;
mod driver;
mod membership;
mod port;
mod scope;
mod socket;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::unix::net::UnixDatagram;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

pub use batman::Batman;
use bytes::Bytes;
use crossbeam_channel::Sender;
use driver::Driver;
use potluck_protocol::HostId;
use potluck_protocol::group::{self, Command, Config};
use rustix::io::Errno;
pub use scope::Scope;

/// Why the carrier could not start, or could not join its group.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "{group} is not a group address. Give --group a multicast address such as \
         239.255.7.1:7500, or the broadcast address of the network, with a port"
    )]
    NotAGroup { group: SocketAddr },
    #[error(
        "the group {group} cannot be reached from {local}. Give --listen and --group addresses \
         of the same IP version, and on loopback use the group 127.255.255.255"
    )]
    Mismatch { local: IpAddr, group: SocketAddr },
    #[error("no network interface has the address {local}. Give --listen an address of this host")]
    NoInterface { local: IpAddr },
    #[error(
        "cannot join the group {group}: {cause}. Check that the network is up, choose another \
         address with --group, or use --transport quic"
    )]
    Join { group: SocketAddr, cause: io::Error },
    #[error("cannot start the group carrier: {0}. Check the limits on threads and open files")]
    Start(io::Error),
}

impl Error {
    /// Whether it only shows that the network is not up yet.
    fn is_network_down(&self) -> bool {
        let Self::Join { cause, .. } = self else { return false };
        let down = [Errno::NODEV, Errno::NETDOWN, Errno::NETUNREACH, Errno::ADDRNOTAVAIL];
        Errno::from_io_error(cause).is_some_and(|errno| down.contains(&errno))
    }
}

/// The state machine's figures, and the socket's.
#[derive(Clone, Copy, Debug, Default)]
pub struct Stats {
    pub group: group::Stats,
    /// The size of the socket's receive buffer, as the kernel counts it.
    pub receive_buffer: usize,
    /// Times that the kernel found that buffer full. Counted on Linux only, about once a second.
    pub kernel_drops: u64,
    /// Batches that the kernel refused to send.
    pub send_errors: u64,
    /// It is in the group on no interface.
    pub is_unjoined: bool,
}

/// A host in reach.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Neighbour {
    /// The number of the interface that serves it. No number is used twice.
    pub interface: u32,
    /// Where it takes control connections on that interface.
    pub address: Option<SocketAddr>,
}

/// As [`group::Event`], for all interfaces together.
#[derive(Debug, PartialEq, Eq)]
pub enum Event {
    Delivered(Bytes),
    Heard { host: HostId, address: SocketAddr },
    Reach(BTreeMap<HostId, Neighbour>),
    Undelivered { to: Vec<HostId>, message: Bytes },
    Drained { interface: u32, bytes: usize },
}

enum Request {
    Row { interface: u32, to: Vec<HostId>, row: Bytes, is_express: bool },
    Command(Command),
    UseInterfaceOf(IpAddr),
    Relaying(bool),
}

#[derive(Default)]
struct State {
    stats: Stats,
    neighbours: BTreeMap<HostId, Neighbour>,
    batman: Option<Batman>,
}

/// What the handles and the thread both see.
#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    /// A wake-up is pending, so further commands need no system call to wake the thread.
    is_woken: AtomicBool,
    is_stopped: AtomicBool,
}

impl Shared {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

struct Handle {
    requests: Sender<Request>,
    waker: UnixDatagram,
    shared: Arc<Shared>,
}

impl Handle {
    fn request(&self, request: Request) {
        if self.requests.send(request).is_ok() {
            self.wake();
        }
    }

    fn wake(&self) {
        if !self.shared.is_woken.swap(true, Ordering::SeqCst) {
            // This fails only if the thread has ended, or has wake-ups waiting already.
            let _ = self.waker.send(&[0]);
        }
    }
}

impl Drop for Handle {
    /// Does not wait for the thread, which may be blocked in a callback on whoever drops this.
    fn drop(&mut self) {
        self.shared.is_stopped.store(true, Ordering::SeqCst);
        self.wake();
    }
}

/// A handle on the running carrier, which stops when the last clone is dropped.
#[derive(Clone)]
pub struct GroupCarrier(Arc<Handle>);

impl GroupCarrier {
    /// Joins the group on the interfaces in `scope`, and follows them as they come and go.
    /// A join that fails is retried, unless the user chose a group that cannot work here.
    ///
    /// The sizes in `config` are lowered to what the socket allows. `on_event` runs on the
    /// carrier's thread; while it blocks, nothing is read, and senders soon wait.
    pub fn start(
        scope: Scope,
        config: Config,
        on_event: impl FnMut(Event) + Send + 'static,
    ) -> Result<Self, Error> {
        let (waker, wakes) = UnixDatagram::pair().map_err(Error::Start)?;
        waker.set_nonblocking(true).and(wakes.set_nonblocking(true)).map_err(Error::Start)?;
        // The caller bounds this queue, by waiting for `Event::Drained`.
        let (requests, inbox) = crossbeam_channel::unbounded();
        let shared = Arc::<Shared>::default();
        let driver = Driver::new(scope, config, inbox, wakes, shared.clone())?;
        let thread = std::thread::Builder::new().name("group".into());
        thread.spawn(move || driver.run(on_event)).map_err(Error::Start)?;
        Ok(Self(Arc::new(Handle { requests, waker, shared })))
    }

    /// Queues a command. It never blocks.
    pub fn command(&self, command: Command) {
        self.0.request(Request::Command(command));
    }

    /// Sends on one interface, whose credit [`Event::Drained`] gives back.
    pub fn send_row(&self, interface: u32, to: Vec<HostId>, row: Bytes, is_express: bool) {
        self.0.request(Request::Row { interface, to, row, is_express });
    }

    /// Slow receivers are waited for while they relay.
    pub fn set_relaying(&self, is_relaying: bool) {
        self.0.request(Request::Relaying(is_relaying));
    }

    pub fn neighbours(&self) -> BTreeMap<HostId, Neighbour> {
        self.0.shared.state().neighbours.clone()
    }

    /// The batman-adv interface that serves some neighbour.
    pub fn batman(&self) -> Option<Batman> {
        self.0.shared.state().batman.clone()
    }

    /// Prefers the interface that has the address `local`, for as long as there is one.
    pub fn use_interface_of(&self, local: IpAddr) {
        self.0.request(Request::UseInterfaceOf(local));
    }

    /// The latest figures.
    pub fn stats(&self) -> Stats {
        self.0.shared.state().stats
    }
}
