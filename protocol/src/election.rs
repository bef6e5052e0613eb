//! Elects a leader among the hosts that can reach each other, and a tree that leads to it.
//!
//! Each host tells its neighbours its best route to a leader. The higher term wins, then the
//! lower address. A host that loses its route stands again with term 0, so it cannot unseat anyone.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::HostId;
use crate::limits::MAX_HOSTS;
use crate::wire::Route;

const BEAT: Duration = Duration::from_secs(2);
const LEASE: Duration = Duration::from_secs(7);
/// How long a candidate leads others before it takes a term. Hosts started together settle on the
/// lowest address within this time.
const PROBATION: Duration = Duration::from_secs(1);
/// Stale routes to a leader have died out by then.
const FORGET_LEADER: Duration = Duration::from_secs(60);

/// The best route that this host has had to one leader. Accepting only newer or shorter routes
/// keeps the tree free of loops, as in Babel (RFC 8966).
struct Mark {
    beat: u64,
    depth: u32,
    renewed: Instant,
}

#[derive(Default)]
struct Neighbour {
    heard: Option<Route>,
    told: Option<Route>,
}

pub(crate) struct Election {
    me: HostId,
    rank: Bytes,
    route: Route,
    neighbours: BTreeMap<HostId, Neighbour>,
    marks: BTreeMap<u64, Mark>,
    highest_term: u64,
    own_beat: u64,
    next_beat: Instant,
    seat_at: Option<Instant>,
    moves: u32,
}

impl Election {
    pub fn new(me: HostId, rank: Bytes, now: Instant) -> Self {
        Self {
            me,
            route: Route { leader: me.0, rank: rank.clone(), ..Route::default() },
            rank,
            neighbours: BTreeMap::new(),
            marks: BTreeMap::new(),
            highest_term: 0,
            own_beat: 0,
            next_beat: now + BEAT,
            seat_at: None,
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

    pub fn set_rank(&mut self, rank: Bytes) {
        self.rank = rank;
    }

    pub fn add_neighbour(&mut self, host: HostId) {
        self.neighbours.entry(host).or_default();
    }

    pub fn remove_neighbour(&mut self, host: HostId) {
        self.neighbours.remove(&host);
    }

    pub fn handle_route(&mut self, from: HostId, route: Route) {
        if let Some(neighbour) = self.neighbours.get_mut(&from) {
            self.highest_term = self.highest_term.max(route.term);
            neighbour.heard = Some(route);
        }
    }

    /// Chooses again, and returns the routes to send.
    pub fn step(&mut self, now: Instant) -> Vec<(HostId, Route)> {
        self.marks.retain(|_, mark| now < mark.renewed + FORGET_LEADER);
        let before = (self.leader(), self.parent());
        match self.best_route(now) {
            Some((parent, route)) => self.follow(now, parent, route),
            None => self.lead(now),
        }
        self.moves = self.moves.wrapping_add((before != (self.leader(), self.parent())).into());
        let mut sends = Vec::new();
        for (&host, neighbour) in &mut self.neighbours {
            let mut route = self.route.clone();
            if let Some(told) = neighbour.told.as_ref().filter(|_| route.parent == Some(host.0)) {
                // The parent has no use for the echo of its own beat.
                route.beat = told.beat;
            }
            if neighbour.told.as_ref() != Some(&route) {
                neighbour.told = Some(self.route.clone());
                sends.push((host, self.route.clone()));
            }
        }
        sends
    }

    pub fn deadline(&self) -> Instant {
        match self.marks.get(&self.route.leader) {
            Some(mark) => mark.renewed + LEASE,
            None => self.seat_at.map_or(self.next_beat, |seat| seat.min(self.next_beat)),
        }
    }

    fn is_usable(&self, now: Instant, route: &Route) -> bool {
        let improves = |mark: &Mark| {
            route.beat > mark.beat
                || (route.beat == mark.beat
                    && route.depth < mark.depth
                    && now < mark.renewed + LEASE)
        };
        route.leader != self.me.0
            && route.parent != Some(self.me.0)
            && (route.depth as usize) < 2 * MAX_HOSTS
            && self.marks.get(&route.leader).is_none_or(improves)
    }

    fn best_route(&self, now: Instant) -> Option<(HostId, Route)> {
        let usable = || {
            (self.neighbours.iter())
                .filter_map(|(&host, neighbour)| Some((host, neighbour.heard.as_ref()?)))
                .filter(|(_, route)| self.is_usable(now, route))
        };
        let best = usable().map(|(_, route)| precedence(route)).max()?;
        let own_term = if self.route.parent.is_none() { self.route.term } else { 0 };
        if best < (own_term, Reverse((&self.rank, self.me.0))) {
            return None;
        }
        let (_, Reverse((_, leader))) = best;
        usable()
            .filter(|(_, route)| route.leader == leader)
            .min_by_key(|&(host, route)| (route.depth, Some(host) != self.parent()))
            .map(|(host, route)| (host, route.clone()))
    }

    fn follow(&mut self, now: Instant, parent: HostId, route: Route) {
        let (beat, depth) = (route.beat, route.depth + 1);
        let mark = self.marks.entry(route.leader).or_insert(Mark { beat, depth, renewed: now });
        if beat > mark.beat {
            *mark = Mark { beat, depth, renewed: now };
        }
        mark.depth = mark.depth.min(depth);
        self.route = Route { depth, parent: Some(parent.0), ..route };
        self.seat_at = None;
    }

    fn lead(&mut self, now: Instant) {
        let was_leading = self.route.parent.is_none();
        let mut term = if was_leading { self.route.term } else { 0 };
        let on_probation = term == 0 && self.children().next().is_some();
        self.seat_at = on_probation.then(|| self.seat_at.unwrap_or(now + PROBATION));
        if self.seat_at.take_if(|seat| now >= *seat).is_some() {
            term = self.highest_term.saturating_add(1);
        }
        if !was_leading || term != self.route.term || now >= self.next_beat {
            self.own_beat += 1;
            self.next_beat = now + BEAT;
        }
        let (leader, rank, beat) = (self.me.0, self.rank.clone(), self.own_beat);
        self.route = Route { leader, term, rank, beat, depth: 0, parent: None };
    }
}

fn precedence(route: &Route) -> (u64, Reverse<(&Bytes, u64)>) {
    (route.term, Reverse((&route.rank, route.leader)))
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Hosts {
        now: Instant,
        all: BTreeMap<HostId, Election>,
    }

    impl Hosts {
        fn linked(links: &[(u64, u64)]) -> Self {
            let mut hosts = Self { now: Instant::now(), all: BTreeMap::new() };
            links.iter().for_each(|&(a, b)| hosts.link(a, b));
            hosts
        }

        fn link(&mut self, a: u64, b: u64) {
            for (host, other) in [(a, b), (b, a)] {
                let fresh = Election::new(HostId(host), vec![host as u8].into(), self.now);
                self.all.entry(HostId(host)).or_insert(fresh).add_neighbour(HostId(other));
            }
        }

        fn run(&mut self, seconds: u32) {
            for _ in 0..seconds * 20 {
                self.now += Duration::from_millis(50);
                for from in self.all.keys().copied().collect::<Vec<_>>() {
                    for (to, route) in self.all.get_mut(&from).unwrap().step(self.now) {
                        self.all.entry(to).and_modify(|host| host.handle_route(from, route));
                    }
                }
            }
        }

        fn leaders(&self) -> Vec<u64> {
            self.all.values().map(|host| host.leader().0).collect()
        }
    }

    #[test]
    fn the_lowest_rank_leads_over_shortest_paths() {
        let mut ring = Hosts::linked(&[(1, 2), (2, 3), (3, 4), (4, 5), (5, 1)]);
        ring.run(20);
        assert_eq!(ring.leaders(), [1; 5]);
        let depths: Vec<u32> = ring.all.values().map(|host| host.route.depth).collect();
        assert_eq!(depths, [0, 1, 2, 2, 1]);
    }

    #[test]
    fn a_sitting_leader_stays_when_a_lower_rank_joins() {
        let mut hosts = Hosts::linked(&[(2, 3)]);
        hosts.run(2);
        hosts.link(1, 3);
        hosts.run(20);
        assert_eq!(hosts.leaders(), [2; 3]);
    }

    #[test]
    fn a_silent_leader_loses_its_lease_even_where_routes_could_loop() {
        let mut hosts = Hosts::linked(&[(1, 2), (2, 3), (3, 4), (4, 2)]);
        hosts.run(3);
        hosts.all.remove(&HostId(1));
        hosts.run(10);
        assert_eq!(hosts.leaders(), [2; 3]);
        assert_eq!(hosts.all[&HostId(4)].route.term, 2);
        hosts.run(120);
        assert_eq!(hosts.leaders(), [2; 3]);
    }
}
