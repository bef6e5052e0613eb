//! One host's whole control protocol, as a single state machine.

mod abilities;
mod closing;
mod dry_run;
mod ending;
mod fleet;
mod inbound;
mod interface;
mod leader_state;
mod report;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Instant;

use bytes::Bytes;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

pub use self::abilities::Savings;
use self::closing::Stranding;
use self::dry_run::DryRun;
use self::ending::Ending;
use self::fleet::Fleet;
pub use self::fleet::HostReport;
use self::inbound::AdvertPath;
pub use self::interface::{Action, Config, Event, Input, Outcome, Task, View};
use self::leader_state::LeaderState;
use self::report::Reporter;
use crate::HostId;
use crate::attachment::{Attachment, attach};
use crate::catalogue::{self, Catalogue};
use crate::dialer::{Dialer, Situation};
use crate::election::Election;
use crate::folder::FolderSummary;
use crate::round::{Follower, FollowerOutput, LeaderOutput};
use crate::tree::Tree;
use crate::wire::{Advert, Bulletin, Frame, Member, Order, Reconcile, Verdict, frame, order};

/// A host in a mesh links to this many neighbours, so that it has a route left when a link breaks.
const MESH_LINKS: usize = 4;

/// Membership, election, catalogue and rounds for one host.
///
/// Equal configurations and events give equal actions, so failures replay.
pub struct Node {
    me: HostId,
    config: Config,
    can_pack: bool,
    rng: StdRng,
    now: Instant,
    needs_step: bool,
    dialer: Dialer,
    election: Election,
    tree: Tree,
    catalogue: Catalogue,
    follower: Follower,
    /// `Some` while this host is the leader.
    leader_state: Option<LeaderState>,
    reporter: Reporter,
    folder: Option<FolderSummary>,
    reach: Vec<HostId>,
    /// Hosts that did not answer a QUIC dial. After the given time, a control link to one is
    /// enough to count it as reachable again.
    unreachable: BTreeMap<HostId, Instant>,
    rows_handled: u64,
    slow_group_rate: u64,
    won_probe: u64,
    overview: Vec<Member>,
    fleet: Fleet,
    dry_run: Option<DryRun>,
    ending: Option<Ending>,
    stranding: Option<Stranding>,
    has_finished: bool,
    tasks: VecDeque<Task>,
}

impl Node {
    /// A host on its own, which leads itself. It trades plain chunks alone, as release 1 does.
    pub fn new(config: Config, now: Instant) -> Self {
        let me = config.card.host();
        let mut dialer = Dialer::default();
        if let Some(address) = config.card.control_address() {
            dialer.learn(address, Some(me));
        }
        Self {
            me,
            rng: StdRng::seed_from_u64(config.seed),
            now,
            needs_step: true,
            dialer,
            election: Election::new(me, config.card.address.clone(), config.fan_out, now),
            tree: Tree::default(),
            catalogue: Catalogue::default(),
            follower: Follower::new(me),
            leader_state: None,
            reporter: Reporter::default(),
            folder: None,
            reach: Vec::new(),
            unreachable: BTreeMap::new(),
            rows_handled: 0,
            slow_group_rate: 0,
            won_probe: 0,
            overview: Vec::new(),
            fleet: Fleet::default(),
            dry_run: None,
            ending: None,
            stranding: None,
            has_finished: false,
            tasks: VecDeque::new(),
            can_pack: false,
            config,
        }
    }

    /// A host that also compresses and sends deltas, among the hosts that can. Drive it with
    /// [`handle_input`](Self::handle_input) and [`poll_task`](Self::poll_task).
    pub fn with_packing(config: Config, now: Instant) -> Self {
        Self { can_pack: true, ..Self::new(config, now) }
    }

    /// Tells the leader's planner of a cap on this host's sending, in bytes a second.
    pub fn set_max_rate(&mut self, max_rate: Option<u64>) {
        self.follower.max_rate = max_rate.filter(|_| self.can_pack);
    }

    /// The next thing to do. Handling several inputs first lets their messages merge.
    pub fn poll_task(&mut self) -> Option<Task> {
        while self.needs_step && !self.has_finished {
            self.needs_step = false;
            self.step();
        }
        self.tasks.pop_front()
    }

    /// Like [`poll_task`](Self::poll_task), for a node from [`new`](Self::new), all of whose tasks
    /// are actions.
    pub fn poll_action(&mut self) -> Option<Action> {
        std::iter::from_fn(|| self.poll_task()).find_map(|task| match task {
            Task::Action(action) => Some(action),
            Task::Folder(_) | Task::Pack(_) => None,
        })
    }

    /// When to deliver [`Event::DeadlineReached`].
    pub fn poll_deadline(&self) -> Option<Instant> {
        if let Some(ending) = &self.ending {
            return (!self.has_finished).then(|| ending.deadline(self.now));
        }
        let deadlines = [
            Some(self.election.deadline()),
            self.dialer.deadline(),
            self.catalogue.deadline(),
            self.follower.deadline(),
            self.reporter.deadline(),
            self.stranding_deadline(),
            self.leader_state.as_ref().and_then(LeaderState::deadline),
        ];
        deadlines.into_iter().flatten().min()
    }

    /// Whether a round is under way in a mesh without routing. Any receiver may then be a relay, and
    /// QUIC would use the same medium, so the group should wait for slow ones.
    pub fn is_relaying(&self) -> bool {
        !self.follower.started_rounds().is_empty()
    }

    /// What this node knows.
    pub fn view(&self) -> View {
        let roster = self.tree.roster();
        let is_complete = self.folder.is_some_and(|folder| folder.complete);
        View {
            leader: roster.get(&self.election.leader()).cloned(),
            term: self.election.route().term,
            roster: roster.values().cloned().collect(),
            reach: self.reach.clone(),
            overview: self.known_members().cloned().collect(),
            folder: self.folder,
            in_sync: is_complete && self.verdict().is_some_and(|v| v.incomplete.is_empty()),
            totals: self.tree.bulletin().totals.unwrap_or_default(),
        }
    }

    /// The reports of the roster's hosts, on the leader and on hosts that watch.
    fn known_members(&self) -> impl Iterator<Item = &Member> {
        let leads = self.leader_state.is_some() && self.ending.is_none();
        let own = leads.then(|| self.tree.members().values());
        let told = (!leads).then(|| self.overview.iter());
        own.into_iter().flatten().chain(told.into_iter().flatten()).filter(|member| {
            member.card.as_ref().is_some_and(|card| self.tree.roster().contains_key(&card.host()))
        })
    }

    fn step(&mut self) {
        self.reroute();
        self.report();
        if self.ending.is_some() {
            return self.step_ending();
        }
        let leading = self.leader_state.as_mut();
        let orders = leading.map(|state| state.step(self.me, self.now, &mut self.tree));
        self.publish();
        for output in orders.into_iter().flatten() {
            self.carry_out(output);
        }
        self.run_follower();
        self.run_catalogue();
        self.run_dialer();
        self.step_dry_run();
        self.step_stranding();
        self.meet_writers();
        self.report();
    }

    /// Runs the election, then updates the tree, and takes or gives up the leader's role.
    fn reroute(&mut self) {
        if self.ending.is_none() {
            for (to, route) in self.election.step(self.now) {
                self.send(to, frame::Body::Route(route));
            }
        }
        self.tree.reshape(self.election.parent(), &self.election.children().collect());
        if self.election.leader() != self.me {
            self.leader_state = None;
        } else if self.leader_state.is_none() {
            // 35 bits keep a round's id, which is in every row, to five bytes.
            let serial = self.rng.random::<u64>() >> 29;
            self.leader_state =
                Some(LeaderState::new(self.me, self.now, serial, &self.tree, self.config.quorum));
        }
    }

    fn bulletin(&self) -> Option<&Bulletin> {
        Some(self.tree.bulletin()).filter(|bulletin| bulletin.leader == self.election.leader().0)
    }

    /// The leader's verdict, if it is about the catalogue that this host has.
    fn verdict(&self) -> Option<&Verdict> {
        let verdict = self.bulletin()?.verdict.as_ref();
        verdict.filter(|verdict| Some(verdict.catalogue) == self.catalogue.root())
    }

    /// Applies the roster and the bulletin here, and forwards their changes along the tree.
    fn publish(&mut self) {
        if self.tree.roster_changed() {
            let cards: Vec<_> = self.tree.roster().values().cloned().collect();
            for card in &cards {
                if let Some(address) = card.control_address() {
                    self.dialer.learn(address, Some(card.host()));
                }
            }
            self.follower.roster_changed();
            self.act(Action::Roster(cards));
        }
        let rounds = self.bulletin().map(|bulletin| bulletin.rounds.clone());
        self.follower
            .set_express_offered(self.can_pack && !self.tree.bulletin_attachment().is_empty());
        self.follower.track(&rounds.unwrap_or_default());
        if let Some(bulletin) = self.bulletin().filter(|_| self.config.quorum.is_some()).cloned() {
            self.consider_ending(&bulletin, self.election.parent());
        }
        self.flush_tree();
    }

    fn flush_tree(&mut self) {
        for (to, body) in self.tree.flush() {
            self.send(to, body);
        }
    }

    fn has_quorum(&self) -> bool {
        self.config.quorum.is_some_and(|quorum| self.tree.roster().len() >= quorum as usize)
    }

    fn has_started(&self) -> bool {
        self.tree.bulletin().started
    }

    fn carry_out(&mut self, output: LeaderOutput) {
        self.needs_step = true;
        match output {
            LeaderOutput::Plan(snapshot) => self.act(Action::Plan(snapshot)),
            LeaderOutput::Order { to, round, body } => {
                self.order(to, round, Some(body), Bytes::new())
            }
            LeaderOutput::Attached { to, round, body, attachment } => {
                self.order(to, round, body, attachment.to_bytes());
            }
            LeaderOutput::Hold { round, packs } => self.follower.hold_packs(round, packs),
        }
    }

    fn order(&mut self, to: Vec<HostId>, round: u64, body: Option<order::Body>, attachment: Bytes) {
        let to = to.into_iter().map(|host| host.0).collect();
        if let Err(error) = self.pass_down(Order { leader: self.me.0, to, round, body }, attachment)
        {
            tracing::error!(%error, "this host cannot follow its own order");
            self.follower.fail(round);
        }
    }

    fn run_follower(&mut self) {
        for output in self.follower.step(self.now) {
            match output {
                FollowerOutput::Folder(request) => self.act(Action::Folder(request)),
                FollowerOutput::Exchange(job) => self.act(Action::Exchange(job)),
                FollowerOutput::Request(request) => self.tasks.push_back(Task::Folder(request)),
                FollowerOutput::Pack(job) => self.tasks.push_back(Task::Pack(job)),
                FollowerOutput::Advertise(advert, attachment) => {
                    self.advertise(advert, &attachment, AdvertPath::Gossip)
                }
                FollowerOutput::Repeat(advert, attachment) => {
                    self.advertise(advert, &attachment, AdvertPath::Link)
                }
            }
        }
    }

    fn advertise(&mut self, advert: Advert, attachment: &Attachment, path: AdvertPath) {
        self.needs_step = true;
        if let Err(error) = self.pass_up(advert, attachment.to_bytes(), path) {
            tracing::error!(%error, "this host cannot use its own advert");
        }
    }

    fn run_catalogue(&mut self) {
        let audience = self.leader_state.as_ref().and_then(|state| state.audience.as_ref());
        let audience = audience.filter(|_| self.dry_run.is_none());
        if let Some(records) = self.catalogue.step_broadcast(self.now, audience)
            && let Some(leader_state) = &mut self.leader_state
        {
            leader_state.rounds.send_records(records);
            self.needs_step = true;
        }
        self.catalogue.is_paused = self.follower.is_in_round_of_records();
        let children: BTreeSet<HostId> = self.election.children().collect();
        for output in self.catalogue.step(self.now, self.election.parent(), &children) {
            let reconcile = |body| frame::Body::Reconcile(Reconcile { body });
            match output {
                catalogue::Output::Folder(request) => self.act(Action::Folder(request)),
                catalogue::Output::Pack(request) => self.tasks.push_back(Task::Folder(request)),
                catalogue::Output::Send(to, body) => self.send(to, reconcile(Some(body))),
                catalogue::Output::SendAttached(to, body, attachment) => {
                    self.send_attached(to, reconcile(body), attachment.to_bytes());
                }
            }
        }
    }

    fn run_dialer(&mut self) {
        let (roster, referral) = (self.tree.roster(), self.election.referral());
        if let Some((host, address)) = referral {
            self.dialer.learn(address, Some(host));
        }
        let has_few_links = self.election.neighbours().count() < MESH_LINKS
            && !self.election.is_neighbour(self.election.leader());
        let situation = Situation {
            me: self.me,
            members: &|host| roster.contains_key(&host),
            member_count: roster.len(),
            linked: &|host| self.election.is_neighbour(host),
            doubted: &|host| self.unreachable.contains_key(&host),
            spare: &|host| has_few_links && self.reach.binary_search(&host).is_ok(),
            leader: self.election.leader(),
            referral: referral.map(|(host, _)| host),
            satisfied: self.has_quorum(),
        };
        while let Some(address) = self.dialer.step(self.now, &situation) {
            self.tasks.push_back(Task::Action(Action::Dial(address)));
        }
    }

    fn act(&mut self, action: Action) {
        self.tasks.push_back(Task::Action(action));
    }

    fn send(&mut self, to: HostId, body: frame::Body) {
        let attachment = match body {
            frame::Body::Route(_) => {
                let (can_pack, is_dry_run) = (self.can_pack, self.dry_run.is_some());
                Attachment { can_pack, is_dry_run, ..Attachment::default() }.to_bytes()
            }
            frame::Body::Bulletin(_) => self.tree.bulletin_attachment().clone(),
            _ => Bytes::new(),
        };
        self.send_attached(to, body, attachment);
    }

    fn send_attached(&mut self, to: HostId, body: frame::Body, attachment: Bytes) {
        self.act(Action::Send { to, bytes: attach(&Frame { body: Some(body) }, attachment) });
    }
}
