//! Drives the protocol's node with real sockets, threads and time.
//!
//! The loop is: wait for an event or the node's deadline, hand the node all that has arrived, and
//! carry out its actions. Nothing here decides anything, and nothing here blocks.

mod carriers;
mod coder;
pub mod coder_loop;
mod key_transport;
mod packer;
mod settings;
mod state;

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use potluck_protocol::exchange::{ChunkSource, Job};

use potluck_protocol::key::Journal;
use potluck_protocol::node::{Action, Config, Event, Input, Node, Outcome, Task};
use potluck_protocol::wire::Card;
use tokio::sync::{mpsc, watch};

use self::carriers::Carriers;
pub use self::key_transport::{EventHook, KeyTransport};
use self::packer::Packer;
pub use self::settings::{Mode, Settings};
use self::state::Observation;
pub use self::state::{NetworkState, Observer, Saved};
use crate::folder::Request;
use crate::key::LedgerWriter;
use crate::net::address::{can_dial, is_link_local};
use crate::net::endpoint::{Endpoint, Purpose};
use crate::net::gossip::Gossip;
use crate::net::identity::Identity;
use crate::net::links::{Links, News};
use crate::net::peers::{self, NamedPeer};

const NETWORK_EVENTS: usize = 256;
/// Events handled before the node's actions are carried out.
const BATCH: usize = 64;
/// Time for the last messages, and then for the closing of connections, to leave.
const LINGER: Duration = Duration::from_millis(10);

/// The ports, bound before anything else so that a clash leaves no trace in the folder.
pub struct Sockets {
    identity: Identity,
    control: Endpoint,
    data: Endpoint,
    local_events: (mpsc::UnboundedSender<Event>, mpsc::UnboundedReceiver<Event>),
    inputs: (mpsc::UnboundedSender<Input>, mpsc::UnboundedReceiver<Input>),
}

impl Sockets {
    pub fn bind(settings: &Settings) -> anyhow::Result<Self> {
        let (identity, mut address) = (Identity::generate()?, settings.listen);
        let control = Endpoint::bind(address, Purpose::Control, &identity, &settings.secret)?;
        if address.port() != 0 {
            let next = address.port().checked_add(1);
            address.set_port(
                next.ok_or_else(|| anyhow::anyhow!("--listen needs a port below 65535"))?,
            );
        }
        let data = Endpoint::bind(address, Purpose::Data, &identity, &settings.secret)?;
        let (local_events, inputs) = (mpsc::unbounded_channel(), mpsc::unbounded_channel());
        Ok(Self { identity, control, data, local_events, inputs })
    }

    /// Where the folder, the coder and the packer send their news.
    pub fn inputs(&self) -> mpsc::UnboundedSender<Input> {
        self.inputs.0.clone()
    }

    /// Where the carriers and the planner send theirs.
    fn events(&self) -> mpsc::UnboundedSender<Event> {
        self.local_events.0.clone()
    }
}

pub struct Engine {
    node: Node,
    me: Card,
    roster: Vec<Card>,
    sockets: Sockets,
    /// The address at which peers reach this host; unspecified until one has.
    own_ip: IpAddr,
    named_peers: watch::Receiver<Vec<NamedPeer>>,
    links: Links,
    link_news: mpsc::Receiver<News>,
    network_events: mpsc::Receiver<Event>,
    carriers: Carriers,
    packer: Packer,
    folder: Box<dyn Fn(Request) + Send>,
    observers: (Observer, mpsc::Receiver<Observation>),
    hooks: Vec<Box<dyn EventHook>>,
    ledger: Option<(Journal, LedgerWriter)>,
    is_pinned: Arc<AtomicBool>,
}

impl Engine {
    /// `folder` takes requests and answers on [`Sockets::inputs`]. The sources read its chunks.
    pub fn start(
        settings: &Settings,
        mode: Mode,
        sockets: Sockets,
        folder: impl Fn(Request) + Clone + Send + 'static,
        [source, packer_source]: [impl ChunkSource + Send + 'static; 2],
    ) -> anyhow::Result<Self> {
        let (host, listen) = (sockets.identity.host(), sockets.control.address);
        let (network, network_events) = mpsc::channel(NETWORK_EVENTS);
        // mDNS cannot be kept to some interfaces, and the group's beacons find hosts too.
        let use_mdns = settings.discovers() && settings.interfaces.is_empty();
        let gossip = Gossip::start(sockets.identity.peer, listen, use_mdns, network.clone())?;
        let (links, link_news) = Links::start(host, sockets.control.clone(), gossip);
        let named_peers = peers::follow(&settings.peers, listen, network);
        let (data, to_folder) = (sockets.data.clone(), folder.clone());
        let requests = Box::new(move |request| to_folder(Request::Folder(request)));
        let carriers = Carriers::start(
            settings,
            (host, listen),
            data,
            source,
            requests,
            sockets.events(),
            sockets.inputs(),
        )?;

        let me = Card::new(host, &settings.name, listen, sockets.data.address.port());
        let config = Config {
            cost: settings.cost,
            transport: settings.transport,
            quorum: mode.quorum,
            watching: mode.watching,
            ..Config::new(me.clone(), rand::random())
        };
        let (observer, observations) = mpsc::channel(16);
        let mut node = Node::with_packing(config, Instant::now());
        node.set_max_rate(settings.max_rate);
        if mode.is_dry_run {
            node.begin_dry_run();
        }
        Ok(Self {
            node,
            packer: Packer::start(packer_source, sockets.inputs()),
            me,
            roster: Vec::new(),
            sockets,
            own_ip: listen.ip(),
            named_peers,
            links,
            link_news,
            network_events,
            carriers,
            folder: Box::new(folder),
            observers: (Observer(observer), observations),
            hooks: Vec::new(),
            ledger: None,
            is_pinned: Arc::default(),
        })
    }

    pub fn observer(&self) -> Observer {
        self.observers.0.clone()
    }

    pub fn add_hook(&mut self, hook: impl EventHook + 'static) {
        self.hooks.push(Box::new(hook));
    }

    /// Records what each round reveals. Call it before the engine runs.
    pub fn keep_ledger(&mut self, ledger: LedgerWriter) {
        self.ledger = Some((Journal::default(), ledger));
    }

    pub fn key_transport(&self) -> KeyTransport {
        let Carriers { coder, group, streams } = &self.carriers;
        let (listener, is_pinned) = (coder.key_listener.clone(), self.is_pinned.clone());
        KeyTransport { streams: streams.clone(), group: group.clone(), listener, is_pinned }
    }

    pub fn state(&self) -> NetworkState {
        NetworkState {
            me: self.me.clone(),
            view: self.node.view(),
            savings: self.node.savings(),
            outdated: self.node.outdated_hosts(),
            knows_outdated: self.node.knows_outdated_hosts(),
            reports: self.node.host_reports(),
            catalogue_serial: self.node.catalogue_serial(),
            has_previewed: self.node.has_previewed(),
            is_stranded: self.node.is_stranded(Instant::now()),
            named_peers: self.named_peers.borrow().clone(),
            rejections: self.links.refusals.recent(Instant::now()),
            control_bytes: self.sockets.control.meter.bytes(),
            quic_bytes: self.sockets.data.meter.bytes(),
            group: self.carriers.group.as_ref().map(|group| group.stats()),
            batman: self.carriers.group.as_ref().and_then(|group| group.batman()),
        }
    }

    /// Runs until the node ends. It is safe to cancel and call again.
    pub async fn run(&mut self) -> Outcome {
        loop {
            if let Some(outcome) = self.act() {
                return outcome;
            }
            let deadline = self.node.poll_deadline().unwrap_or_else(|| Instant::now() + LINGER);
            tokio::select! {
                Some(event) = self.sockets.local_events.1.recv() => self.handle(event),
                Some(input) = self.sockets.inputs.1.recv() => self.handle_input(input),
                Some(event) = self.network_events.recv() => self.handle(event),
                Some(news) = self.link_news.recv() => self.links.handle(news),
                Some(observation) = self.observers.1.recv() => self.answer(observation),
                () = tokio::time::sleep_until(deadline.into()) => self.handle(Event::DeadlineReached),
            }
            for _ in 0..BATCH {
                let Ok(news) = self.link_news.try_recv() else { break };
                self.links.handle(news);
            }
        }
    }

    /// Tells the peers that this host is leaving, so that they need not wait for a timeout.
    pub async fn close(&self) {
        tokio::time::sleep(LINGER).await;
        self.sockets.control.close();
        self.sockets.data.close();
        tokio::time::sleep(LINGER).await;
    }

    fn answer(&mut self, Observation { reply, is_waiting }: Observation) {
        // The caller may have just seen the folder send news.
        for _ in 0..self.sockets.inputs.1.len() {
            let Ok(input) = self.sockets.inputs.1.try_recv() else { break };
            self.handle_input(input);
        }
        if is_waiting {
            self.node.watch_closely(Instant::now());
        }
        reply.send(self.state()).ok();
    }

    fn handle_input(&mut self, input: Input) {
        match input {
            Input::Event(event) => self.handle(event),
            input => self.node.handle_input(Instant::now(), input),
        }
    }

    fn handle(&mut self, event: Event) {
        self.hooks.iter_mut().for_each(|hook| hook.event(&event));
        if let Event::LinkUp { address, .. } = event {
            self.learn_own_address(address);
        }
        if matches!(event, Event::LinkUp { .. } | Event::Reach(_)) {
            self.update_carriers();
        }
        self.node.handle_event(Instant::now(), event);
    }

    fn act(&mut self) -> Option<Outcome> {
        loop {
            while let Some(event) = self.links.poll_event() {
                self.handle(event);
            }
            let action = match self.node.poll_task()? {
                Task::Action(action) => action,
                task => {
                    self.delegate(task);
                    continue;
                }
            };
            self.hooks.iter_mut().for_each(|hook| hook.action(&action));
            if let (Action::Exchange(Job::Start(_)), Some(group)) = (&action, &self.carriers.group)
            {
                group.set_relaying(self.node.is_relaying());
            }
            let Some(action) = self.record(action) else { continue };
            match action {
                Action::Dial(address) => self.links.dial(address),
                Action::Send { to, bytes } => self.links.send(to, bytes),
                Action::Gossip { to, bytes } => self.links.gossip.publish(to, bytes),
                Action::Disconnect { host, why } => {
                    if let Some(address) = self.links.address_of(host) {
                        tracing::warn!("dropping {address}: {why}");
                    }
                    self.links.close(host);
                }
                Action::Roster(cards) => {
                    tracing::debug!(hosts = cards.len(), "the roster changed");
                    self.roster = cards;
                    self.update_carriers();
                }
                Action::Probe { serial, to, bytes, within } => {
                    self.carriers.streams.probe(serial, to, bytes as usize, within);
                }
                Action::Folder(request) => (self.folder)(Request::Folder(request)),
                Action::Exchange(job) => self.carriers.coder.job(job),
                Action::Plan(mut snapshot) => {
                    snapshot.set_round_trips(|host| self.links.round_trip(host));
                    let events = self.sockets.events();
                    let plan = move || events.send(Event::Planned(Box::new(snapshot.plan()))).ok();
                    crate::threads::spawn("planner", move || plan().unwrap_or(()));
                }
                Action::Finish(outcome) => return Some(outcome),
            }
        }
    }

    fn delegate(&self, task: Task) {
        match task {
            Task::Folder(request) => (self.folder)(Request::Pack(request)),
            Task::Pack(job) => {
                self.packer.run(job, self.ledger.as_ref().map(|(_, ledger)| ledger.clone()))
            }
            other => tracing::error!(?other, "this daemon cannot do one of its node's tasks"),
        }
    }

    /// Gives the action back, unless it starts rows on their way. That is left to the ledger's
    /// thread, for when the entry is flushed. The exchange ignores a round that has ended by then.
    fn record(&mut self, action: Action) -> Option<Action> {
        let Some((journal, ledger)) = &mut self.ledger else { return Some(action) };
        let (entries, must_wait) = (journal.observe(&action), Journal::must_wait(&action));
        match action {
            Action::Exchange(job) if must_wait => {
                let coder = self.carriers.coder.clone();
                ledger.append(entries, move || coder.job(job));
                None
            }
            action => {
                if !entries.is_empty() {
                    ledger.append(entries, || {});
                }
                Some(action)
            }
        }
    }

    fn update_carriers(&self) {
        if self.is_pinned.load(Ordering::Relaxed) {
            return;
        }
        let neighbours =
            self.carriers.group.as_ref().map(|group| group.neighbours()).unwrap_or_default();
        let listen = self.sockets.control.address;
        let others = self.roster.iter().filter(|card| card.id != self.me.id).filter_map(|card| {
            // Prefer the address of a working link, and then the one that it is heard from: a host's
            // own card may name one that is not reachable from here.
            let heard = neighbours
                .get(&card.host())
                .and_then(|neighbour| neighbour.address)
                .filter(|&heard| can_dial(listen, heard));
            let mut address =
                self.links.address_of(card.host()).or(heard).or(card.control_address())?;
            address.set_port(card.data_port as u16);
            Some((card.host(), address))
        });
        self.carriers.set_members(&others.collect());
    }

    /// A host that listens everywhere takes the address from which it reaches its peers. It
    /// looks again after being cut off, since it may have moved.
    fn learn_own_address(&mut self, peer: SocketAddr) {
        let listen = self.sockets.control.address;
        let is_better = self.links.count() == 1
            || self.own_ip.is_unspecified()
            || reach_of(self.own_ip) < reach_of(peer.ip());
        if let Some(ip) =
            (listen.ip().is_unspecified() && is_better).then(|| source_ip(peer)).flatten()
        {
            self.own_ip = ip;
            let address = SocketAddr::new(ip, listen.port());
            self.node.handle_event(Instant::now(), Event::OwnAddress(address));
            if let Some(group) = &self.carriers.group {
                group.use_interface_of(ip);
            }
        }
    }
}

/// Orders addresses by how far away they mean anything.
fn reach_of(ip: IpAddr) -> impl Ord {
    (!ip.is_loopback(), !is_link_local(ip))
}

/// Asks the routing table. Connecting a UDP socket sends nothing.
fn source_ip(peer: SocketAddr) -> Option<IpAddr> {
    let any: IpAddr = if peer.is_ipv4() { [0u8; 4].into() } else { [0u8; 16].into() };
    let socket = UdpSocket::bind((any, 0)).ok()?;
    socket.connect(peer).ok()?;
    Some(socket.local_addr().ok()?.ip())
}
