//! A network with its holdings, read from a NetJSON NetworkGraph.

mod holds;
mod senders;

use std::collections::HashMap;
use std::ops::Range;

use fixedbitset::FixedBitSet;
use holds::Holds;
use senders::{Interfaces, Senders};
use serde::Deserialize;

use crate::holdings::{Holdings, full_set};
use crate::json::{self, Count, Id, Number};
use crate::topology::Links;
use crate::{Error, limits};

/// A connected network in which every packet has a holder.
#[derive(Clone, Debug)]
pub struct Instance {
    pub(crate) ids: Vec<String>,
    pub(crate) costs: Vec<f64>,
    /// `None` on one hop.
    pub(crate) links: Option<Links>,
    pub(crate) senders: Senders,
    pub(crate) holdings: Holdings,
    /// Consecutive packets of one class, in order.
    runs: Runs,
    index: HashMap<String, usize>,
}

type Runs = Vec<(Range<u32>, usize)>;

#[derive(Deserialize)]
struct Document {
    packets: Count,
    nodes: Vec<Node>,
    links: Option<Vec<Link>>,
}

#[derive(Deserialize)]
#[serde(expecting = "a node such as {\"id\": \"a\", \"holds\": [0]}")]
struct Node {
    id: Id,
    #[serde(default)]
    holds: Holds,
    cost: Option<Number>,
}

#[derive(Deserialize)]
#[serde(expecting = "a link such as {\"source\": \"a\", \"target\": \"b\"}")]
struct Link {
    source: Id,
    target: Id,
    source_interface: Option<Id>,
    target_interface: Option<Id>,
}

impl Instance {
    /// Reads and checks an instance. Unknown keys, repeated links and self-links are ignored.
    pub fn from_json(text: &str) -> Result<Self, Error> {
        let Document { packets: Count(packets), nodes, links } = json::parse(text, "the instance")?;
        limits::check("packets", packets, limits::PACKETS)?;
        limits::check("nodes", nodes.len() as u64, limits::NODES)?;
        if nodes.is_empty() {
            return Err(Error::invalid("nodes", "the list is empty; give at least one node"));
        }
        let (mut index, mut costs) = (HashMap::new(), Vec::new());
        for (at, Node { id: Id(id), holds, cost }) in nodes.iter().enumerate() {
            let place = |field| format!("nodes[{at}].{field} (node {id:?})");
            if let Some(earlier) = index.insert(id.clone(), at) {
                let cause = format!("the id {id:?} is repeated from nodes[{earlier}]; rename one");
                return Err(Error::invalid(format!("nodes[{at}].id"), cause));
            }
            costs.push(limits::check_cost(cost.map_or(1.0, |cost| cost.0), || place("cost"))?);
            if let Some(&(_, last)) = holds.0.last().filter(|range| range.1 >= packets) {
                let cause = format!(
                    "packet {last} is out of range: \"packets\" is {packets}, and numbers start at 0"
                );
                return Err(Error::invalid(place("holds"), cause));
            }
        }
        let (holdings, runs) = classify(&nodes, packets as u32)?;
        let ids: Vec<String> = nodes.into_iter().map(|node| node.id.0).collect();
        let senders = Senders::of_nodes(&ids, &costs);
        let mut instance = Self { ids, costs, links: None, senders, holdings, runs, index };
        if let Some(links) = links {
            instance.resolve(&links)?;
        }
        Ok(instance)
    }

    fn resolve(&mut self, links: &[Link]) -> Result<(), Error> {
        let (mut pairs, mut interfaces) =
            (Vec::with_capacity(links.len()), Interfaces::new(self.ids.len()));
        for (at, link) in links.iter().enumerate() {
            let source = self.node(&link.source.0, || format!("links[{at}].source"))?;
            let target = self.node(&link.target.0, || format!("links[{at}].target"))?;
            if source != target {
                let ends = [(source, &link.source_interface), (target, &link.target_interface)];
                pairs.push(ends.map(|(node, name)| {
                    interfaces.end(node, name.as_ref().map_or("", |name| &name.0))
                }));
            }
        }
        limits::check("nodes and their further interfaces", interfaces.count(), limits::NODES)?;
        let links = Links::new(self.ids.len(), pairs);
        if let Some(apart) = links.as_ref().and_then(Links::unreachable) {
            let cause = format!(
                "the network is disconnected: no path joins {:?} and {:?}; add a link, or leave \
                 out \"links\" if everyone hears everyone",
                self.ids[0], self.ids[apart]
            );
            return Err(Error::invalid("links", cause));
        }
        if let Some(links) = &links {
            self.senders = Senders::of_interfaces(&self.ids, &self.costs, links, &interfaces)?;
        }
        self.links = links;
        Ok(())
    }

    /// A sender, by the name that plans give it.
    pub(crate) fn sender(&self, name: &str, place: impl Fn() -> String) -> Result<usize, Error> {
        if let Some(sender) = self.senders.find(name) {
            return Ok(sender);
        }
        let example = &self.senders.names[self.node(name, &place)?];
        Err(Error::invalid(
            place(),
            format!("{name:?} has several interfaces; name one, as in {example:?}"),
        ))
    }

    pub(crate) fn owner(&self, sender: usize) -> usize {
        self.links.as_ref().map_or(sender, |links| links.owner(sender))
    }

    pub(crate) fn node(&self, id: &str, place: impl FnOnce() -> String) -> Result<usize, Error> {
        let unknown =
            || Error::invalid(place(), format!("unknown id {id:?}; use one from \"nodes\""));
        self.index.get(id).copied().ok_or_else(unknown)
    }

    /// The holdings with each packet cut into `split` pieces.
    pub(crate) fn pieces(&self, split: u32) -> Result<Holdings, Error> {
        if split == 0 {
            return Err(Error::invalid(
                "split",
                "packets cannot be cut into 0 pieces; use 1 or more",
            ));
        }
        limits::check("pieces", self.holdings.packets() * u64::from(split), limits::PACKETS)?;
        Ok(self.holdings.scaled(u64::from(split)))
    }

    /// The pieces of each class, ascending. `split` must have passed [`Self::pieces`].
    pub(crate) fn pieces_by_class(&self, split: u32) -> Vec<Vec<Range<u32>>> {
        let mut pieces = vec![Vec::new(); self.holdings.sizes().len()];
        for (run, class) in &self.runs {
            pieces[*class].push(run.start * split..run.end * split);
        }
        pieces
    }

    /// The class of a packet, if it is in range.
    pub(crate) fn class_of(&self, packet: u64) -> Option<usize> {
        let run = self.runs.partition_point(|(run, _)| u64::from(run.end) <= packet);
        self.runs.get(run).map(|&(_, class)| class)
    }
}

/// Sweeps over the ends of the ranges, so that the work follows the text and not the packet count.
fn classify(nodes: &[Node], packets: u32) -> Result<(Holdings, Runs), Error> {
    let mut changes: Vec<(u32, u32)> = Vec::new();
    for (index, node) in (0..).zip(nodes) {
        let ends = node.holds.0.iter().flat_map(|&(first, last)| [first as u32, last as u32 + 1]);
        changes.extend(ends.map(|packet| (packet, index)));
    }
    changes.sort_by_key(|change| change.0);
    changes.push((packets, 0));

    let mut lackers = full_set(nodes.len());
    let mut classes: Vec<(FixedBitSet, u64)> = Vec::new();
    let mut known: HashMap<FixedBitSet, usize> = HashMap::new();
    let (mut runs, mut start) = (Runs::new(), 0);
    for (packet, node) in changes {
        if packet > start {
            let class = known.get(&lackers).copied().unwrap_or(classes.len());
            if class == classes.len() {
                if lackers.is_full() {
                    let cause = format!(
                        "nobody holds packet {start}; add it to a node's \"holds\", or lower \"packets\""
                    );
                    return Err(Error::invalid("nodes", cause));
                }
                limits::check_classes(nodes.len(), class + 1)?;
                known.insert(lackers.clone(), class);
                classes.push((lackers.clone(), 0));
            }
            classes[class].1 += u64::from(packet - start);
            runs.push((start..packet, class));
            start = packet;
        }
        lackers.toggle(node as usize);
    }
    Ok((Holdings::new(nodes.len(), classes), runs))
}
