//! Plans for plain packets where one transmission reaches one host, or one island of hosts.
//!
//! Coding saves nothing there, so the aim is the least time. Receivers pass on what they get, and a
//! holder sends about one copy however many hosts lack it. A large demand is cut into stripes, each
//! with a tree of its own, and hosts that are leaves of one tree are the inner hosts of the next, as
//! in SplitStream. Where the delay of many hops is small beside the transfer, each tree is a chain.
//!
//! ```
//! use potluck_planner::forwarding::{Demand, Host, plan};
//!
//! let hosts: Vec<Host> = (0..4).map(Host::on_island).collect();
//! let stripes = plan(&hosts, &[Demand::new(vec![0], vec![1, 2, 3], 64 << 20)])?.remove(0);
//! let senders = |stripe: usize| Vec::from_iter(stripes[stripe].iter().map(|hop| hop.sender));
//! assert_eq!([senders(0), senders(1)], [[0, 1, 2], [0, 3, 2]]);
//! # Ok::<(), potluck_planner::Error>(())
//! ```

use std::collections::BTreeSet;

use crate::{Error, limits};

/// What one more hop delays a stripe by, as bytes that could be sent meanwhile.
const HOP_BYTES: u64 = 128 << 10;
/// A chain is used while its hops delay a demand by at most one part in this many.
const CHAIN_DELAY_PARTS: u64 = 4;
/// The most hosts that one host passes one stripe to, in a tree that is no chain.
const FAN_OUT: usize = 8;
/// A host takes no new receiver while it has this many and another sender can be had.
const MAX_RECEIVERS: usize = 12;
/// A host may send this much more than a perfect balance allows, which saves hops for small demands.
const SLACK_BYTES: f64 = 256.0 * 1024.0;
/// A receiver stays with one sender until that has this much more to send than another.
const NEW_PAIR_BYTES: u64 = 2 << 20;
const MIN_STRIPE_BYTES: u64 = 128 << 10;
/// More than two stripes share a demand among its holders, or among hosts of different rates.
const MAX_STRIPES: usize = 8;

/// A sender or receiver.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Host {
    /// How fast it sends, in any unit.
    pub rate: f64,
    /// Its cost for each byte. The cheapest sender is used, however long that takes.
    pub cost: f64,
    /// False makes it a leaf, and the last choice among holders.
    pub forwards: bool,
    /// Hosts of one island hear each other's transmissions.
    pub island: usize,
    /// Packets cross between sites as seldom as they can.
    pub site: usize,
}

impl Host {
    /// A host that forwards, with a rate and a cost of 1, at site 0.
    pub fn on_island(island: usize) -> Self {
        Self { rate: 1.0, cost: 1.0, forwards: true, island, site: 0 }
    }
}

/// Packets that the same hosts hold, and the same hosts want.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Demand {
    holders: Vec<usize>,
    wanters: Vec<usize>,
    bytes: u64,
}

impl Demand {
    /// Hosts are given by their indices.
    pub fn new(holders: Vec<usize>, wanters: Vec<usize>, bytes: u64) -> Self {
        Self { holders, wanters, bytes }
    }
}

/// One transmission of every packet of a stripe.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Hop {
    /// A holder, or a receiver of an earlier hop.
    pub sender: usize,
    /// One host, or several of the sender's island.
    pub receivers: Vec<usize>,
}

/// The hops that bring an equal share of a demand to each of its wanters, once.
pub type Stripe = Vec<Hop>;

/// The stripes of each demand. Equal arguments give equal plans.
pub fn plan(hosts: &[Host], demands: &[Demand]) -> Result<Vec<Vec<Stripe>>, Error> {
    check(hosts, demands)?;
    let mut planner = Planner::new(hosts, demands);
    Ok(demands.iter().map(|demand| planner.stripes(demand)).collect())
}

fn check(hosts: &[Host], demands: &[Demand]) -> Result<(), Error> {
    limits::check("hosts", hosts.len() as u64, limits::NODES)?;
    for (index, host) in hosts.iter().enumerate() {
        if !(host.rate.is_finite() && host.rate > 0.0 && host.cost >= 0.0) {
            let cause = "give it a rate above 0, and a cost of 0 or more";
            return Err(Error::invalid(format!("hosts[{index}]"), cause));
        }
    }
    for (index, Demand { holders, wanters, .. }) in demands.iter().enumerate() {
        let named: BTreeSet<_> = holders.iter().chain(wanters).collect();
        let is_sound = !holders.is_empty()
            && named.len() == holders.len() + wanters.len()
            && named.last().is_some_and(|&&last| last < hosts.len());
        if !is_sound {
            let cause = "give it a holder, and name each host once at most, by its index";
            return Err(Error::invalid(format!("demands[{index}]"), cause));
        }
    }
    Ok(())
}

/// A host that has a stripe.
struct Source {
    host: usize,
    depth: u32,
    children: usize,
}

struct Planner<'a> {
    hosts: &'a [Host],
    /// The bytes that each host has been given to send.
    load: Vec<f64>,
    /// What it will be given besides, because no other host holds it.
    reserved: Vec<f64>,
    receivers: Vec<BTreeSet<usize>>,
    /// No plan ends much sooner, so a sender that is done by then is as good as any other.
    deadline: f64,
    has_mixed_rates: bool,
}

/// Sorts numbers that are not negative.
fn rank(number: f64) -> u64 {
    number.abs().to_bits()
}

impl<'a> Planner<'a> {
    fn new(hosts: &'a [Host], demands: &[Demand]) -> Self {
        let (mut reserved, mut wanted) = (vec![0.0; hosts.len()], vec![0.0; hosts.len()]);
        let (mut sent, mut senders) = (0.0, BTreeSet::new());
        for Demand { holders, wanters, bytes } in demands {
            if let [only] = holders[..] {
                reserved[only] += *bytes as f64;
            }
            wanters.iter().for_each(|&host| wanted[host] += *bytes as f64);
            sent += *bytes as f64 * islands(hosts, wanters) as f64;
            senders
                .extend(holders.iter().chain(wanters.iter().filter(|&&host| hosts[host].forwards)));
        }
        let fastest = hosts.iter().map(|host| host.rate).fold(0.0, f64::max);
        let rates: f64 = senders.iter().map(|&host: &usize| hosts[host].rate).sum();
        let downloads = wanted.iter().map(|bytes| bytes / fastest);
        let uploads = reserved.iter().zip(hosts).map(|(bytes, host)| bytes / host.rate);
        Self {
            hosts,
            load: vec![0.0; hosts.len()],
            receivers: vec![BTreeSet::new(); hosts.len()],
            deadline: downloads.chain(uploads).fold(sent / rates, f64::max) + SLACK_BYTES / fastest,
            has_mixed_rates: hosts.iter().any(|host| host.rate != fastest),
            reserved,
        }
    }

    fn stripes(&mut self, demand: &Demand) -> Vec<Stripe> {
        let islands = islands(self.hosts, &demand.wanters) as u64;
        // With a second stripe in the other direction, a slow host shows by receiving the least.
        let most = if self.has_mixed_rates {
            MAX_STRIPES
        } else {
            demand.holders.len().clamp(2, MAX_STRIPES)
        };
        let count = (demand.bytes / MIN_STRIPE_BYTES).clamp(1, most as u64);
        let is_chain = islands * HOP_BYTES <= demand.bytes / CHAIN_DELAY_PARTS;
        let (bytes, fan_out) =
            (demand.bytes as f64 / count as f64, if is_chain { 1 } else { FAN_OUT });
        let stripe = |number: u64| {
            if let [only] = demand.holders[..] {
                self.reserved[only] -= bytes;
            }
            let order = self.order(demand, number % 2 == 1);
            self.tree(&demand.holders, order, bytes, fan_out)
        };
        (0..count).map(stripe).collect()
    }

    /// The wanters, site by site. Those with the most time to spare come first, and so forward.
    fn order(&self, demand: &Demand, is_reversed: bool) -> Vec<usize> {
        let (mut order, first_holder) = (demand.wanters.clone(), demand.holders[0]);
        if is_reversed {
            order.reverse();
        }
        order.sort_by_key(|&index| {
            let Host { rate, cost, forwards, site, .. } = self.hosts[index];
            let is_far = demand.holders.iter().all(|&holder| self.hosts[holder].site != site);
            let spare = rate * self.deadline - self.load[index] - self.reserved[index];
            (!forwards, is_far, site, rank(cost), std::cmp::Reverse(rank(spare.max(0.0))))
        });
        if self.is_crowded(first_holder, order.first().copied()) {
            let is_known = |&host: &usize| {
                self.receivers[first_holder].contains(&host) && self.hosts[host].forwards
            };
            if let Some(place) = order.iter().position(is_known) {
                order[..=place].rotate_right(1);
            }
        }
        order
    }

    fn tree(
        &mut self,
        holders: &[usize],
        mut waiting: Vec<usize>,
        bytes: f64,
        fan_out: usize,
    ) -> Stripe {
        let hosts = self.hosts;
        let source = |host, depth| Source { host, depth, children: 0 };
        let mut sources: Vec<Source> = holders.iter().map(|&host| source(host, 0)).collect();
        let (mut hops, mut island) = (Vec::new(), hosts[holders[0]].island);
        while !waiting.is_empty() {
            // An island is served as soon as one of its hosts has the stripe.
            let next = waiting.iter().position(|&host| hosts[host].island == island).unwrap_or(0);
            let mut receivers = vec![waiting.remove(next)];
            island = hosts[receivers[0]].island;
            let preference =
                |source: &&mut Source| self.preference(source, receivers[0], bytes, fan_out);
            let Some(best) = sources.iter_mut().min_by_key(preference) else { break };
            let (sender, depth) = (best.host, best.depth + 1);
            best.children += 1;
            self.load[sender] += bytes;
            if hosts[sender].island == island {
                receivers.extend(waiting.extract_if(.., |host| hosts[*host].island == island));
            } else {
                self.receivers[sender].insert(receivers[0]);
            }
            sources.extend(receivers.iter().map(|&host| source(host, depth)));
            hops.push(Hop { sender, receivers });
        }
        hops
    }

    /// The least is the best.
    fn preference(
        &self,
        source: &Source,
        receiver: usize,
        bytes: f64,
        fan_out: usize,
    ) -> impl Ord + use<> {
        let (sender, to) = (&self.hosts[source.host], &self.hosts[receiver]);
        let load = self.load[source.host] + self.reserved[source.host];
        let is_new_pair = !self.receivers[source.host].contains(&receiver);
        let is_near = sender.island == to.island;
        (
            (
                !is_near,
                !sender.forwards && source.depth > 0,
                sender.site != to.site,
                !sender.forwards,
            ),
            rank(sender.cost),
            !is_near && self.is_crowded(source.host, Some(receiver)),
            rank(self.deadline.max((load + bytes) / sender.rate)),
            source.children >= fan_out,
            source.depth,
            rank((load + (NEW_PAIR_BYTES * u64::from(is_new_pair)) as f64) / sender.rate),
        )
    }

    fn is_crowded(&self, sender: usize, receiver: Option<usize>) -> bool {
        let known = &self.receivers[sender];
        known.len() >= MAX_RECEIVERS && receiver.is_some_and(|receiver| !known.contains(&receiver))
    }
}

fn islands(hosts: &[Host], among: &[usize]) -> usize {
    among.iter().map(|&host| hosts[host].island).collect::<BTreeSet<_>>().len()
}
