//! The proof that a one-hop plan is optimal, and its check by arithmetic alone.

use fixedbitset::FixedBitSet;
use serde::{Deserialize, Serialize};

use crate::holdings::Holdings;
use crate::one_hop::{Chain, Optimum, Partition, Step};
use crate::{Error, Instance, json};

/// Lower bounds on one hop. It names groups of nodes and no figures; a checker counts for itself.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Certificate {
    /// Groups that partition the nodes. Each transmission reaches all groups but its own, so the
    /// packets that the groups lack, over one less than their number, bound the transmissions.
    #[serde(deserialize_with = "json::groups")]
    pub partition: Vec<Vec<String>>,
    /// Each chain lists the nodes from cheapest to dearest, and bounds the cost by a line in the
    /// number of transmissions. With equal costs the partition suffices and there are none.
    #[serde(default)]
    pub chains: Vec<Vec<Merge>>,
}

/// A node joins a chain, in one group with some earlier groups.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Merge {
    /// The node, which also names the new group.
    #[serde(deserialize_with = "json::id")]
    pub node: String,
    /// The earlier groups.
    #[serde(default, deserialize_with = "json::ids")]
    pub absorbs: Vec<String>,
}

impl Certificate {
    pub(crate) fn new(optimum: &Optimum, instance: &Instance) -> Self {
        let names =
            |nodes: &[usize]| nodes.iter().map(|&node| instance.ids[node].clone()).collect();
        let merge = |step: &Step| Merge {
            node: instance.ids[step.node].clone(),
            absorbs: names(&step.absorbs),
        };
        let is_weighted = instance.costs.iter().any(|&cost| cost != instance.costs[0]);
        let chains = optimum.chains.iter().filter(|_| is_weighted);
        Self {
            partition: optimum.partition.groups.iter().map(|group| names(group)).collect(),
            chains: chains.map(|chain| chain.steps.iter().map(merge).collect()).collect(),
        }
    }

    /// The bound on the cost. It holds on any links, since links only take hearers away.
    pub(crate) fn check(&self, instance: &Instance, holdings: &Holdings) -> Result<f64, Error> {
        if self.chains.len() > 2 {
            return Err(Error::invalid("certificate.chains", "two chains always suffice"));
        }
        let least = self.read_partition(instance, holdings)?.least_total(1) as f64;
        let chains = (0..self.chains.len()).map(|at| self.read_chain(at, instance, holdings));
        let chains = chains.collect::<Result<Vec<Chain>, Error>>()?;
        let costs = &instance.costs;
        let cheapest = costs.iter().copied().fold(f64::INFINITY, f64::min);
        let (falling, rising): (Vec<&Chain>, Vec<&Chain>) =
            chains.iter().partition(|chain| chain.slope(costs) < 0.0);
        let mut cost =
            rising.iter().map(|c| c.cost_at(least, costs)).fold(cheapest * least, f64::max);
        if let ([falling], [rising]) = (&falling[..], &rising[..]) {
            // The higher of the two lines is lowest at a whole total next to their crossing.
            let crossing = falling.crossing(rising, costs).max(least);
            let higher = |total| falling.cost_at(total, costs).max(rising.cost_at(total, costs));
            cost = cost.max(higher(crossing.floor()).min(higher(crossing.ceil())));
        }
        Ok(cost)
    }

    fn read_partition(&self, instance: &Instance, holdings: &Holdings) -> Result<Partition, Error> {
        let place = || "certificate.partition".to_owned();
        let group = |ids: &Vec<String>| ids.iter().map(|id| instance.node(id, place)).collect();
        let groups =
            self.partition.iter().map(group).collect::<Result<Vec<Vec<usize>>, Error>>()?;
        let mut members = groups.concat();
        members.sort_unstable();
        if groups.iter().any(Vec::is_empty) || !members.into_iter().eq(0..holdings.nodes()) {
            return Err(Error::invalid(place(), "each node must be in exactly one nonempty group"));
        }
        let lacking = groups.iter().map(|group| holdings.lacked_by(group.iter().copied())).sum();
        Ok(Partition { groups, lacking })
    }

    fn read_chain(
        &self,
        at: usize,
        instance: &Instance,
        holdings: &Holdings,
    ) -> Result<Chain, Error> {
        let place = || format!("certificate.chains[{at}]");
        let invalid = |cause: &str| Error::invalid(place(), cause);
        // The classes held by each group that is not absorbed yet.
        let mut groups: Vec<Option<FixedBitSet>> = vec![None; holdings.nodes()];
        let mut joined = FixedBitSet::with_capacity(holdings.nodes());
        let mut steps: Vec<Step> = Vec::new();
        for merge in &self.chains[at] {
            let node = instance.node(&merge.node, place)?;
            let is_cheaper = |last: &Step| instance.costs[node] < instance.costs[last.node];
            if joined.put(node) || steps.last().is_some_and(is_cheaper) {
                return Err(invalid("the nodes must come once each, from cheapest to dearest"));
            }
            let mut held = holdings.held(node).clone();
            let mut step = Step { node, absorbs: Vec::new(), gain: 0 };
            for id in &merge.absorbs {
                let name = instance.node(id, place)?;
                let group = groups[name]
                    .take()
                    .ok_or_else(|| invalid("it absorbs a group that is not there"))?;
                step.gain += holdings.packets_outside(&group) as i64;
                step.absorbs.push(name);
                held.union_with(&group);
            }
            step.gain -= holdings.packets_outside(&held) as i64;
            groups[node] = Some(held);
            steps.push(step);
        }
        if !joined.is_full() || groups.iter().flatten().count() != 1 {
            return Err(invalid("it must end with all nodes in one group"));
        }
        Ok(Chain { steps })
    }
}
