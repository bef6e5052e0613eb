//! The hosts and their holdings, as a daemon knows them.

use std::collections::BTreeMap;

use super::{Generation, Row};
use crate::holdings::{Holdings, full_set};
use crate::topology::Links;
use crate::{Error, limits};

/// Packets that share one set of holders.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PacketClass {
    /// Indices into [`Cluster::costs`].
    pub holders: Vec<usize>,
    /// How many packets. They are numbered consecutively through the classes.
    pub packets: u32,
}

/// Hosts, numbered from 0, with their links and holdings.
#[derive(Clone, Debug, PartialEq)]
pub struct Cluster {
    /// Each host's cost for one transmission.
    pub costs: Vec<f64>,
    /// Undirected links, or `None` if everyone hears everyone.
    pub links: Option<Vec<(usize, usize)>>,
    /// Who holds what.
    pub classes: Vec<PacketClass>,
}

/// An interface of a host that has several. One transmission reaches the neighbours on one interface.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Interface {
    /// Whose it is.
    pub host: usize,
    /// The hosts that are linked by it. Other links of `host` are on its first interface.
    pub neighbours: Vec<usize>,
}

impl Interface {
    /// An interface besides the host's first.
    pub fn new(host: usize, neighbours: Vec<usize>) -> Self {
        Self { host, neighbours }
    }
}

/// The packets that some host lacks.
pub(super) struct Wanted {
    pub holdings: Holdings,
    /// `None` on one hop.
    pub links: Option<Links>,
    /// The number of each class's first packet that is in no generation yet.
    next: Vec<u32>,
}

impl Wanted {
    pub fn new(cluster: &Cluster, interfaces: &[Interface]) -> Result<Self, Error> {
        let hosts = cluster.costs.len();
        let packets = cluster.classes.iter().map(|class| u64::from(class.packets)).sum();
        limits::check("hosts", hosts as u64, limits::NODES)?;
        limits::check("packets", packets, limits::PACKETS)?;
        limits::check_classes(hosts, cluster.classes.len())?;
        for (host, &cost) in cluster.costs.iter().enumerate() {
            limits::check_cost(cost, || format!("costs[{host}]"))?;
        }
        let (mut classes, mut next, mut first) = (Vec::new(), Vec::new(), 0);
        for (index, class) in cluster.classes.iter().enumerate().filter(|(_, c)| c.packets > 0) {
            let invalid = |cause| Err(Error::invalid(format!("classes[{index}]"), cause));
            if class.holders.is_empty() {
                return invalid("nobody holds these packets; leave them out".to_owned());
            }
            let mut lackers = full_set(hosts);
            for &holder in &class.holders {
                if holder >= hosts {
                    return invalid(format!("there is no host {holder} among {hosts}"));
                }
                lackers.remove(holder);
            }
            if !lackers.is_clear() {
                classes.push((lackers, u64::from(class.packets)));
                next.push(first);
            }
            first += class.packets;
        }
        Ok(Self {
            holdings: Holdings::new(hosts, classes),
            links: links(cluster, interfaces)?,
            next,
        })
    }

    /// Fills ascending `shares` with the next packets, and renumbers the terms of `rows` to them.
    /// Senders become hosts.
    pub fn take(&mut self, shares: &[(usize, u64)], mut rows: Vec<Row>) -> Generation {
        let mut packets = Vec::new();
        for &(class, count) in shares {
            let first = self.next[class];
            self.next[class] += count as u32;
            packets.extend(first..self.next[class]);
        }
        for term in rows.iter_mut().flat_map(|row| &mut row.terms) {
            term.0 = packets[term.0 as usize];
        }
        if let Some(links) = &self.links {
            rows.iter_mut().for_each(|row| row.sender = links.owner(row.sender));
        }
        Generation { packets, rows }
    }
}

fn links(cluster: &Cluster, interfaces: &[Interface]) -> Result<Option<Links>, Error> {
    let (Some(pairs), hosts) = (&cluster.links, cluster.costs.len()) else { return Ok(None) };
    if let Some(index) = pairs.iter().position(|&(a, b)| a.max(b) >= hosts) {
        let cause = format!("{:?} names a host that is not among {hosts}", pairs[index]);
        return Err(Error::invalid(format!("links[{index}]"), cause));
    }
    limits::check(
        "hosts and their further interfaces",
        (hosts + interfaces.len()) as u64,
        limits::NODES,
    )?;
    let mut numbers = BTreeMap::new();
    for (number, Interface { host, neighbours }) in (1..).zip(interfaces) {
        numbers.extend(neighbours.iter().map(|&neighbour| ((*host, neighbour), number)));
    }
    let end = |host, other| (host, numbers.get(&(host, other)).copied().unwrap_or(0));
    let links = Links::new(hosts, pairs.iter().map(|&(a, b)| [end(a, b), end(b, a)]));
    if let Some(apart) = links.as_ref().and_then(Links::unreachable) {
        let cause = format!("no path joins hosts 0 and {apart}; plan each connected part alone");
        return Err(Error::invalid("links", cause));
    }
    Ok(links)
}
