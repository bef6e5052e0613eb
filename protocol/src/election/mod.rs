//! Elects a leader among the hosts that can reach each other, and a tree that leads to it.
//!
//! Each host tells its neighbours its best route to a leader. The higher term wins, then the
//! lower address. A host that loses its route stands again with term 0, so it cannot unseat anyone.

mod child_slots;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use bytes::Bytes;

use self::child_slots::ChildSlots;
use crate::limits::MAX_HOSTS;
use crate::wire::{Referral, Route};
use crate::{HostId, decode_address};

const BEAT: Duration = Duration::from_secs(2);
const LEASE: Duration = Duration::from_secs(7);
/// A route that is this many beats behind another has a broken link. It is left before that link
/// times out, so that no host below it is without a leader meanwhile.
const STALE_BEATS: u64 = 2;
/// How long a candidate leads others before it takes a term. Hosts started together settle on the
/// lowest address within this time.
const PROBATION: Duration = Duration::from_secs(1);
/// How long a silent leader is remembered: long enough for all stale routes to it to die out.
const FORGET_LEADER: Duration = Duration::from_secs(60);

/// How long a host with no other route tries a referral. In a mesh it may be out of reach.
const REFERRAL_TIMEOUT: Duration = Duration::from_secs(2);

/// The best route that this host has had to one leader. Accepting only newer or shorter routes
/// keeps the tree free of loops, as in Babel (RFC 8966).
struct FeasibilityDistance {
    beat: u64,
    depth: u32,
    renewed: Instant,
}

struct Neighbour {
    linked_at: Instant,
    /// The child that it should try as a parent, if this host has no slot for it.
    referral: Option<Referral>,
    heard: Option<Route>,
    told: Option<Route>,
}

pub(crate) struct Election {
    me: HostId,
    rank: Bytes,
    route: Route,
    neighbours: BTreeMap<HostId, Neighbour>,
    child_slots: ChildSlots,
    /// The referral that is being tried, and until when.
    trying: Option<(Referral, Instant)>,
    distances: BTreeMap<u64, FeasibilityDistance>,
    highest_term: u64,
    own_beat: u64,
    next_beat: Instant,
    probation_ends: Option<Instant>,
    moves: u32,
}

impl Election {
    pub fn new(me: HostId, rank: Bytes, fan_out: usize, now: Instant) -> Self {
        Self {
            me,
            route: Route { leader: me.0, rank: rank.clone(), ..Route::default() },
            rank,
            neighbours: BTreeMap::new(),
            child_slots: ChildSlots::new(fan_out),
            trying: None,
            distances: BTreeMap::new(),
            highest_term: 0,
            own_beat: 0,
            next_beat: now + BEAT,
            probation_ends: None,
            moves: 0,
        }
    }

    pub fn route(&self) -> &Route {
        &self.route
    }

    pub fn leader(&self) -> HostId {
        HostId(self.route.leader)
    }

    pub fn parent(&self) -> Option<HostId> {
        self.route.parent.map(HostId)
    }

    /// How often the leader or the parent has changed. Each time, orders may have been lost.
    pub fn moves(&self) -> u32 {
        self.moves
    }

    pub fn neighbours(&self) -> impl Iterator<Item = HostId> {
        self.neighbours.keys().copied()
    }

    pub fn is_neighbour(&self, host: HostId) -> bool {
        self.neighbours.contains_key(&host)
    }

    pub fn children(&self) -> impl Iterator<Item = HostId> {
        let follows = |route: &Route| route.parent == Some(self.me.0);
        (self.neighbours.iter())
            .filter(move |(_, neighbour)| neighbour.heard.as_ref().is_some_and(follows))
            .map(|(&host, _)| host)
    }

    /// The host to dial, while the neighbour with the best route refers this host to it.
    pub fn referral(&self) -> Option<(HostId, SocketAddr)> {
        let (Referral { host, address }, _) = self.trying.as_ref()?;
        Some((HostId(*host), decode_address(address)?))
    }

    pub fn set_rank(&mut self, rank: Bytes) {
        self.rank = rank;
    }

    pub fn add_neighbour(&mut self, now: Instant, host: HostId, address: SocketAddr) {
        self.neighbours.entry(host).or_insert_with(|| {
            let referral = self.child_slots.admit_or_refer(host, address);
            Neighbour { linked_at: now, referral, heard: None, told: None }
        });
    }

    pub fn remove_neighbour(&mut self, host: HostId) {
        self.neighbours.remove(&host);
        self.child_slots.release(host);
    }

    pub fn handle_route(&mut self, from: HostId, route: Route) {
        if let Some(neighbour) = self.neighbours.get_mut(&from) {
            self.highest_term = self.highest_term.max(route.term);
            neighbour.heard = Some(route);
        }
    }

    /// Chooses again, and returns the routes to send.
    pub fn step(&mut self, now: Instant) -> Vec<(HostId, Route)> {
        self.distances.retain(|_, distance| now < distance.renewed + FORGET_LEADER);
        let before = (self.leader(), self.parent());
        let best = self.best_route(now, |_| true);
        self.trying = best.as_ref().and_then(|(host, route)| self.trial(now, *host, route));
        let best = match self.trying {
            Some(_) => self.best_route(now, |(host, route)| self.trial(now, host, route).is_none()),
            None => best,
        };
        match best {
            Some((parent, route)) => self.follow(now, parent, route),
            None => self.lead(now),
        }
        self.moves = self.moves.wrapping_add((before != (self.leader(), self.parent())).into());
        let (mut sends, parent) = (Vec::new(), self.parent());
        let is_in_mesh = parent.is_some() && !self.is_neighbour(self.leader());
        for (&host, neighbour) in &mut self.neighbours {
            let mut route = self.route.clone();
            // A neighbour that is no further from the same leader gets each beat from its own
            // parent, so a new beat alone is no reason to send it this route. In a mesh it is, as that parent may be cut off.
            let is_as_near =
                |theirs: &Route| theirs.leader == route.leader && theirs.depth <= route.depth;
            let has_the_beat = neighbour.heard.as_ref().is_some_and(is_as_near)
                && (!is_in_mesh || Some(host) == parent);
            if let Some(told) = neighbour.told.as_ref().filter(|_| has_the_beat) {
                route.beat = told.beat;
            }
            if neighbour.told.as_ref() != Some(&route) {
                neighbour.told = Some(self.route.clone());
                let referral = neighbour.referral.clone();
                sends.push((host, Route { referral, ..self.route.clone() }));
            }
        }
        sends
    }

    pub fn deadline(&self) -> Instant {
        let due = match self.distances.get(&self.route.leader) {
            Some(distance) => distance.renewed + LEASE,
            None => self.probation_ends.map_or(self.next_beat, |end| end.min(self.next_beat)),
        };
        self.trying.as_ref().map_or(due, |(_, until)| due.min(*until))
    }

    /// The referral to try before taking `route`. A host never gives up its leader to try one.
    fn trial(&self, now: Instant, from: HostId, route: &Route) -> Option<(Referral, Instant)> {
        let until = self.neighbours.get(&from)?.linked_at + REFERRAL_TIMEOUT;
        let is_worth_it = now < until && route.leader != self.route.leader;
        Some((route.referral.clone().filter(|_| is_worth_it)?, until))
    }

    fn is_usable(&self, now: Instant, route: &Route) -> bool {
        let improves = |distance: &FeasibilityDistance| {
            route.beat > distance.beat
                || (route.beat == distance.beat
                    && route.depth < distance.depth
                    && now < distance.renewed + LEASE)
        };
        route.leader != self.me.0
            && route.parent != Some(self.me.0)
            && (route.depth as usize) < 2 * MAX_HOSTS
            && self.distances.get(&route.leader).is_none_or(improves)
    }

    fn best_route(
        &self,
        now: Instant,
        is_allowed: impl Fn((HostId, &Route)) -> bool,
    ) -> Option<(HostId, Route)> {
        let usable = || {
            (self.neighbours.iter())
                .filter_map(|(&host, neighbour)| Some((host, neighbour.heard.as_ref()?)))
                .filter(|&(host, route)| self.is_usable(now, route) && is_allowed((host, route)))
        };
        let best = usable().map(|(_, route)| precedence(route)).max()?;
        let own_term = if self.route.parent.is_none() { self.route.term } else { 0 };
        if best < (own_term, Reverse((&self.rank, self.me.0))) {
            return None;
        }
        let (_, Reverse((_, leader))) = best;
        let to_leader = || usable().filter(|(_, route)| route.leader == leader);
        let newest = to_leader().map(|(_, route)| route.beat).max()?;
        to_leader()
            .filter(|(_, route)| newest - route.beat < STALE_BEATS)
            .min_by_key(|&(host, route)| {
                // A referral only turns newcomers away: it is no reason to leave a parent.
                let is_a_move = Some(host) != self.parent();
                (is_a_move && route.referral.is_some(), route.depth, is_a_move)
            })
            .map(|(host, route)| (host, route.clone()))
    }

    fn follow(&mut self, now: Instant, parent: HostId, route: Route) {
        let (beat, depth) = (route.beat, route.depth + 1);
        let distance = self.distances.entry(route.leader).or_insert(FeasibilityDistance {
            beat,
            depth,
            renewed: now,
        });
        if beat > distance.beat {
            *distance = FeasibilityDistance { beat, depth, renewed: now };
        }
        distance.depth = distance.depth.min(depth);
        self.route = Route { depth, parent: Some(parent.0), referral: None, ..route };
        self.probation_ends = None;
    }

    fn lead(&mut self, now: Instant) {
        let was_leading = self.route.parent.is_none();
        let mut term = if was_leading { self.route.term } else { 0 };
        let on_probation = term == 0 && self.children().next().is_some();
        self.probation_ends = on_probation.then(|| self.probation_ends.unwrap_or(now + PROBATION));
        if self.probation_ends.take_if(|end| now >= *end).is_some() {
            term = self.highest_term.saturating_add(1);
        }
        if !was_leading || term != self.route.term || now >= self.next_beat {
            self.own_beat += 1;
            self.next_beat = now + BEAT;
        }
        let (leader, rank, beat) = (self.me.0, self.rank.clone(), self.own_beat);
        self.route = Route { leader, term, rank, beat, ..Route::default() };
    }
}

fn precedence(route: &Route) -> (u64, Reverse<(&Bytes, u64)>) {
    (route.term, Reverse((&route.rank, route.leader)))
}
