//! Plans for networks without broadcast.

use std::collections::BTreeSet;

use potluck_planner::forwarding::{Demand, Hop, Host, Stripe, plan};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

const LARGE: u64 = 40 << 20;

fn apart(hosts: usize) -> Vec<Host> {
    (0..hosts).map(Host::on_island).collect()
}

fn from_first(hosts: &[Host], bytes: u64) -> Vec<Stripe> {
    plan(hosts, &[Demand::new(vec![0], (1..hosts.len()).collect(), bytes)]).unwrap().remove(0)
}

fn copies(stripes: &[Stripe], chosen: impl Fn(&Hop) -> bool) -> f64 {
    stripes.iter().flatten().filter(|hop| chosen(hop)).count() as f64 / stripes.len() as f64
}

fn sent_by(stripes: &[Stripe], host: usize) -> f64 {
    copies(stripes, |hop| hop.sender == host)
}

#[test]
fn every_wanter_gets_every_stripe_once_from_a_host_that_has_it() {
    for seed in 0..300 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let mut hosts = apart(rng.random_range(2..30));
        for host in &mut hosts {
            (host.island, host.site) = (rng.random_range(0..20), rng.random_range(0..3));
            (host.rate, host.cost) = (rng.random_range(1..4).into(), rng.random_range(0..2).into());
            host.forwards = rng.random_bool(0.8);
        }
        let sides: Vec<(Vec<usize>, Vec<usize>)> = (0..5)
            .map(|first| (0..hosts.len()).partition(|&h| h == first % 2 || rng.random_bool(0.2)))
            .collect();
        let demand =
            |(holders, wanters)| Demand::new(holders, wanters, 1 << rng.random_range(0..26));
        let demands: Vec<_> = sides.iter().cloned().map(demand).collect();
        for ((holders, _), stripes) in sides.iter().zip(plan(&hosts, &demands).unwrap()) {
            assert!(!stripes.is_empty());
            for stripe in stripes {
                let mut served = BTreeSet::from_iter(holders.iter().copied());
                for Hop { sender, receivers, .. } in stripe {
                    let hears = |&host: &usize| hosts[host].island == hosts[sender].island;
                    assert!(served.contains(&sender), "{seed}");
                    assert!(receivers.len() == 1 || receivers.iter().all(hears), "{seed}");
                    assert!(receivers.into_iter().all(|host| served.insert(host)), "{seed}");
                }
                assert_eq!(served.len(), hosts.len(), "{seed}");
            }
        }
    }
}

#[test]
fn no_host_sends_more_than_one_copy_or_to_many_hosts() {
    for (count, bytes) in [(3, LARGE), (8, LARGE), (8, 1 << 20), (24, LARGE), (250, LARGE)] {
        let stripes = from_first(&apart(count), bytes);
        assert!((0..count).all(|host| sent_by(&stripes, host) <= 1.0), "{count} {bytes}");
    }
}

#[test]
fn a_large_cluster_is_few_hops_deep() {
    for bytes in [100, 100_000, 1 << 20, LARGE] {
        for stripe in from_first(&apart(250), bytes) {
            let mut depths = [0; 250];
            stripe.iter().for_each(|hop| depths[hop.receivers[0]] = depths[hop.sender] + 1);
            assert!(depths.iter().all(|&depth| depth <= 9), "{bytes}: {depths:?}");
            assert!((0..250).all(|host| sent_by(std::slice::from_ref(&stripe), host) <= 8.0));
        }
    }
}

#[test]
fn a_small_change_goes_straight_to_a_few_hosts() {
    assert_eq!(sent_by(&from_first(&apart(8), 10_000), 0), 7.0);
}

#[test]
fn costly_hosts_and_leaves_send_nothing_and_a_costly_origin_one_copy() {
    let mut hosts = apart(8);
    (hosts[0].cost, hosts[3].cost, hosts[5].forwards) = (5.0, 2.0, false);
    for bytes in [100, LARGE] {
        let stripes = from_first(&hosts, bytes);
        assert_eq!([0, 3, 5].map(|host| sent_by(&stripes, host)), [1.0, 0.0, 0.0]);
    }
}

#[test]
fn hosts_send_in_proportion_to_their_rates() {
    let mut hosts = apart(8);
    hosts[2].rate = 0.1;
    let stripes = from_first(&hosts, LARGE);
    assert!((0..8).all(|host| sent_by(&stripes, host) <= hosts[host].rate));

    hosts[1..].iter_mut().for_each(|host| host.rate = 0.1);
    let stripes = from_first(&hosts, LARGE);
    let time = (0..8).map(|host| sent_by(&stripes, host) / hosts[host].rate).fold(0.0, f64::max);
    // All rates together allow 7 / 1.7.
    assert!(time < 1.15 * 7.0 / 1.7, "{time}");
}

#[test]
fn a_change_crosses_to_each_site_once() {
    let mut hosts = apart(12);
    hosts.iter_mut().enumerate().for_each(|(index, host)| host.site = index % 3);
    for bytes in [100, 1 << 20, LARGE] {
        let crosses = |hop: &Hop| hosts[hop.sender].site != hosts[hop.receivers[0]].site;
        assert_eq!(copies(&from_first(&hosts, bytes), crosses), 2.0);
    }
}

#[test]
fn islands_pass_a_change_on_and_each_hears_it_once() {
    let hosts: Vec<_> = (0..16).map(|host| Host::on_island(host / 4)).collect();
    let stripes = from_first(&hosts, LARGE);
    assert_eq!(copies(&stripes, |_| true), 4.0 + 3.0);
    assert!((0..16).all(|host| sent_by(&stripes, host) <= 1.0));
}

#[test]
fn impossible_hosts_and_demands_are_refused() {
    for (holders, wanters) in [(vec![], vec![1]), (vec![0], vec![0]), (vec![0], vec![2])] {
        let error = plan(&apart(2), &[Demand::new(holders, wanters, 1)]).unwrap_err();
        assert!(error.to_string().starts_with("demands[0]"), "{error}");
    }
    let mut hosts = apart(2);
    hosts[1].rate = f64::NAN;
    assert!(plan(&hosts, &[]).unwrap_err().to_string().starts_with("hosts[1]"));
}
