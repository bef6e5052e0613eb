use super::*;

struct Hosts {
    now: Instant,
    all: BTreeMap<HostId, Election>,
    /// How many routes each host has sent to each other.
    sent: BTreeMap<(u64, u64), u32>,
    /// Routes from the first host do not reach the second.
    stalled: Option<(u64, u64)>,
}

impl Hosts {
    fn linked(links: &[(u64, u64)]) -> Self {
        let (all, sent, stalled) = Default::default();
        let mut hosts = Self { now: Instant::now(), all, sent, stalled };
        links.iter().for_each(|&(a, b)| hosts.link(a, b));
        hosts
    }

    fn link(&mut self, a: u64, b: u64) {
        for (host, other) in [(a, b), (b, a)] {
            let fresh = Election::new(HostId(host), vec![host as u8].into(), 3, self.now);
            let address = ([127, 0, 0, other as u8], 7400).into();
            self.all.entry(HostId(host)).or_insert(fresh).add_neighbour(
                self.now,
                HostId(other),
                address,
            );
        }
    }

    fn run(&mut self, seconds: u32) {
        for _ in 0..seconds * 20 {
            self.now += Duration::from_millis(50);
            for from in self.all.keys().copied().collect::<Vec<_>>() {
                for (to, route) in self.all.get_mut(&from).unwrap().step(self.now) {
                    *self.sent.entry((from.0, to.0)).or_default() += 1;
                    if self.stalled != Some((from.0, to.0)) {
                        self.all.entry(to).and_modify(|host| host.handle_route(from, route));
                    }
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
fn a_full_host_refers_newcomers_and_takes_back_those_that_cannot_follow() {
    let mut hosts = Hosts::linked(&[(1, 2), (1, 3), (1, 4), (1, 5), (1, 6)]);
    let parents = |hosts: &Hosts| [5, 6].map(|host| hosts.all[&HostId(host)].route.parent);
    hosts.run(1);
    let referrals = [5, 6].map(|host| hosts.all[&HostId(host)].referral().unwrap().0.0);
    assert_eq!((referrals, parents(&hosts)), ([2, 3], [None, None]));
    hosts.link(5, 2);
    hosts.run(20);
    assert_eq!(parents(&hosts), [Some(2), Some(1)]);
    hosts.all.remove(&HostId(2));
    hosts.all.get_mut(&HostId(5)).unwrap().remove_neighbour(HostId(2));
    hosts.run(1);
    assert_eq!(parents(&hosts), [Some(1), Some(1)]);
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

#[test]
fn an_idle_cluster_sends_each_beat_only_away_from_the_leader_and_across_a_mesh() {
    // 2 and 3 are equally near to the leader, and so are 4 and 5. Those have no link to it.
    let mut hosts = Hosts::linked(&[(1, 2), (1, 3), (2, 3), (2, 4), (3, 5), (4, 5)]);
    hosts.run(10);
    hosts.sent.clear();
    hosts.run(10 * BEAT.as_secs() as u32);
    assert_eq!(
        hosts.sent,
        [(1, 2), (1, 3), (2, 4), (3, 5), (4, 5), (5, 4)].map(|link| (link, 10)).into()
    );
}

#[test]
fn a_referred_host_that_settled_stays_when_a_sibling_brings_a_beat_first() {
    // The leader has no slot for 5, which cannot reach the host that it is referred to.
    let mut hosts = Hosts::linked(&[(1, 2), (1, 3), (1, 4), (1, 5)]);
    let place = |hosts: &Hosts| (hosts.all[&HostId(5)].route.parent, hosts.all[&HostId(5)].moves);
    hosts.run(10);
    let settled = place(&hosts);
    assert_eq!(settled.0, Some(1));

    hosts.stalled = Some((1, 5));
    hosts.run(3);
    hosts.link(4, 5);
    hosts.run(1);
    hosts.stalled = None;
    hosts.run(20);
    assert_eq!(place(&hosts), settled);
}
