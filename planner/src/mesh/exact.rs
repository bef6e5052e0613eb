//! The cheapest schedule of a small network, in any number of rounds.
//!
//! With a generic code, all that matters about the past is how much each set of nodes still lacks
//! jointly, and a transmission changes that table in one fixed way. So the search tries every
//! cheaper vector of rates that meets the cut-set bounds, and every order of its transmissions.

use std::collections::{BTreeMap, HashSet};

use super::Mesh;
use crate::effort::Allowance;
use crate::noise::is_below;
use crate::schedule::TransmissionSchedule;

const MAX_SENDERS: usize = 12;
const MAX_MISSING: u64 = 64;

/// A set of nodes or of senders, one bit each.
type Set = usize;

/// Replaces `best` with any cheaper schedule, and tells whether the search was complete.
pub(super) fn minimise(
    mesh: Mesh,
    best: &mut TransmissionSchedule,
    bound: f64,
    allowance: Allowance,
) -> bool {
    let (nodes, senders) = (mesh.links.nodes(), mesh.costs.len());
    let most = mesh.holdings.most_missing();
    if senders > MAX_SENDERS || most > MAX_MISSING {
        return false;
    }
    let bits = |list: &[usize]| list.iter().map(|member| 1 << member).sum::<Set>();
    let boundary = |set: Set| {
        let heard = members(set).fold(0, |heard, node| heard | bits(mesh.links.speakers(node)));
        members(set).fold(heard, |heard, node| heard & !bits(mesh.links.senders_of(node)))
    };
    let lacking = |set: Set| if set == 0 { 0 } else { mesh.holdings.lacked_by(members(set)) as u8 };
    let boundaries: Vec<Set> = (0..1 << nodes).map(boundary).collect();
    let lacking: Vec<u8> = (0..1 << nodes).map(lacking).collect();
    let mut cuts: BTreeMap<(u32, Set), u8> = BTreeMap::new();
    for (&boundary, &need) in boundaries.iter().zip(&lacking).filter(|cut| *cut.1 > 0) {
        let known = cuts.entry((boundary.count_ones(), boundary)).or_default();
        *known = need.max(*known);
    }
    let cuts = cuts.into_iter().map(|((_, boundary), need)| (boundary, need)).collect();
    let mut search =
        Search { mesh, boundaries, lacking, cuts, most: most as u8, best, bound, allowance };
    let mut rates: Vec<u8> =
        mesh.costs.iter().map(|&c| if c == 0.0 { most as u8 } else { 0 }).collect();
    search.branch(&mut rates, (1 << senders) - 1).is_some()
}

fn members(mut set: Set) -> impl Iterator<Item = usize> + Clone {
    std::iter::from_fn(move || {
        let node = (set != 0).then(|| set.trailing_zeros() as usize)?;
        set &= set - 1;
        Some(node)
    })
}

fn sum_over(set: Set, rates: &[u8]) -> u32 {
    members(set).map(|node| u32::from(rates[node])).sum()
}

/// Its methods return `None` when the allowance is over.
struct Search<'a> {
    mesh: Mesh<'a>,
    /// For each set of nodes, the senders outside that it hears.
    boundaries: Vec<Set>,
    /// For each set, what it lacks at the start.
    lacking: Vec<u8>,
    /// Each boundary with its largest need, the smallest boundaries first.
    cuts: Vec<(Set, u8)>,
    most: u8,
    best: &'a mut TransmissionSchedule,
    bound: f64,
    allowance: Allowance<'a>,
}

impl Search<'_> {
    /// Tries `rates`, and everything that raises them at the `open` nodes.
    fn branch(&mut self, rates: &mut [u8], mut open: Set) -> Option<()> {
        self.allowance.spend(4 * self.cuts.len() + 32);
        if self.allowance.is_over() {
            return None;
        }
        open &= members(open)
            .filter(|&node| rates[node] < self.most)
            .map(|node| 1 << node)
            .sum::<Set>();
        let (least, unmet) = self.least_cost(rates, open);
        if !is_below(least.max(self.bound), self.best.cost(self.mesh.costs)) {
            return Some(());
        }
        let mut senders = Vec::new();
        if unmet.is_none() && self.order(&self.lacking, rates, &mut senders, &mut HashSet::new())? {
            *self.best = self.in_rounds(&senders);
            return Some(());
        }
        for node in members(unmet.unwrap_or(open)) {
            rates[node] += 1;
            self.branch(rates, open)?;
            rates[node] -= 1;
            open &= !(1 << node);
        }
        Some(())
    }

    /// A bound by dual ascent on the cost of meeting every cut, and the open nodes of the
    /// narrowest unmet one.
    fn least_cost(&self, rates: &[u8], open: Set) -> (f64, Option<Set>) {
        let mut unclaimed = self.mesh.costs.to_vec();
        let mut least: f64 =
            rates.iter().zip(&unclaimed).map(|(&n, cost)| f64::from(n) * cost).sum();
        let mut narrowest: Option<Set> = None;
        for &(boundary, need) in &self.cuts {
            let deficit = u32::from(need).saturating_sub(sum_over(boundary, rates));
            if deficit == 0 {
                continue;
            }
            let choices = boundary & open;
            if choices == 0 {
                return (f64::INFINITY, None);
            }
            let price = members(choices).map(|node| unclaimed[node]).fold(f64::INFINITY, f64::min);
            members(choices).for_each(|node| unclaimed[node] -= price);
            least += price * f64::from(deficit);
            narrowest = narrowest.into_iter().chain([choices]).min_by_key(|set| set.count_ones());
        }
        (least, narrowest)
    }

    /// Extends `senders` with an order of the `unspent` transmissions that leaves nothing lacking.
    fn order(
        &self,
        lacking: &[u8],
        unspent: &mut [u8],
        senders: &mut Vec<usize>,
        dead_ends: &mut HashSet<Vec<u8>>,
    ) -> Option<bool> {
        if lacking.iter().all(|&count| count == 0) {
            return Some(true);
        }
        self.allowance.spend(2 * lacking.len() * unspent.len());
        if self.allowance.is_over() {
            return None;
        }
        if !dead_ends.insert([lacking, unspent].concat()) {
            return Some(false);
        }
        for sender in 0..unspent.len() {
            let Some(after) = self.transmit(sender, lacking, unspent) else { continue };
            unspent[sender] -= 1;
            senders.push(sender);
            let is_done = self.order(&after, unspent, senders, dead_ends)?;
            unspent[sender] += 1;
            if is_done {
                return Some(true);
            }
            senders.pop();
        }
        Some(false)
    }

    /// The table after one transmission, unless it teaches nothing or leaves some set short.
    fn transmit(&self, sender: usize, lacking: &[u8], unspent: &[u8]) -> Option<Vec<u8>> {
        if unspent[sender] == 0 {
            return None;
        }
        let mut after = lacking.to_vec();
        for (set, &boundary) in self.boundaries.iter().enumerate() {
            if boundary >> sender & 1 == 0 || lacking[set] == 0 {
                continue;
            }
            if lacking[set | 1 << self.mesh.links.owner(sender)] < lacking[set] {
                after[set] -= 1;
            } else if sum_over(boundary, unspent) <= u32::from(lacking[set]) {
                return None;
            }
        }
        (after != lacking).then_some(after)
    }

    /// Puts each transmission in the first round after all that its sender had heard.
    fn in_rounds(&self, senders: &[usize]) -> TransmissionSchedule {
        let mut ready = vec![0; self.mesh.links.nodes()];
        let mut counts = Vec::new();
        for &sender in senders {
            let round = ready[self.mesh.links.owner(sender)];
            counts.push((round, sender, 1));
            for &hearer in self.mesh.links.hearers(sender) {
                ready[hearer] = ready[hearer].max(round + 1);
            }
        }
        TransmissionSchedule::from_counts(counts)
    }
}
