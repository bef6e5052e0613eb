//! Plans for moving real data: small generations, each with a sparse code of its own.
//!
//! Decoding a whole folder at once would take quadratic time. [`plan`] cuts it into generations
//! that decode independently and together need barely more transmissions than the whole.

mod cluster;
mod deal;
mod direct;
mod relayed;

use cluster::Wanted;
pub use cluster::{Cluster, Interface, PacketClass};
use deal::Shares;
use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;

use crate::mesh::{Mesh, WholeRates};
pub use crate::row::Row;
use crate::{Error, limits, one_hop};

/// Packets that are coded together.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Generation {
    /// Ascending. Some host lacks each of them.
    pub packets: Vec<u32>,
    /// Sorted by round.
    pub rows: Vec<Row>,
}

/// A generation before it is given real packets: how many it takes of each class, and rows whose
/// terms number those from 0.
type Draft = (Shares, Vec<Row>);

/// Generations that bring every packet to every host. Equal arguments give equal plans.
///
/// A generation has at most 2,048 packets, and no host lacks more than 256 of them. On one hop it
/// takes about 32 transmissions, or more where generations that small would waste over 1.5%. On
/// many hops it is near those limits, and is sent uncoded if the plan would otherwise pass
/// eight million terms. Each class's packets ascend through the generations.
///
/// It refuses more than [`limits::CODED_PACKETS`] and [`limits::CODED_RECEPTIONS`].
pub fn plan(cluster: &Cluster, seed: u64) -> Result<Vec<Generation>, Error> {
    plan_with_interfaces(cluster, &[], seed)
}

/// As [`plan`], for a cluster with links in which hosts have further `interfaces`. The receivers of
/// each row are on one interface of its sender.
pub fn plan_with_interfaces(
    cluster: &Cluster,
    interfaces: &[Interface],
    seed: u64,
) -> Result<Vec<Generation>, Error> {
    let mut wanted = Wanted::new(cluster, interfaces)?;
    limits::check_generations(&wanted.holdings)?;
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
    let drafts = match &wanted.links {
        Some(links) => relayed::plan(
            Mesh::new(links, &wanted.holdings, &links.sender_costs(&cluster.costs))?,
            &mut rng,
        ),
        None => direct::plan(&wanted.holdings, &cluster.costs, &mut rng)?,
    };
    Ok(drafts.into_iter().map(|(shares, rows)| wanted.take(&shares, rows)).collect())
}

/// One generation over every packet that some host lacks, at the least cost.
///
/// With equal costs it has exactly the fewest rows that any scheme needs. The cluster must be one
/// hop, and no host may lack more than [`limits::CODED_UNKNOWNS`] packets.
pub fn plan_whole(cluster: &Cluster, seed: u64) -> Result<Generation, Error> {
    let mut wanted = Wanted::new(cluster, &[])?;
    if wanted.links.is_some() {
        return Err(Error::invalid("links", "a whole plan is for one hop; leave the links out"));
    }
    let (holdings, costs) = (&wanted.holdings, &cluster.costs);
    limits::check_code(holdings)?;
    let rates =
        one_hop::rates(holdings, costs, one_hop::solve(holdings, costs).total, holdings.missing());
    let rows = one_hop::code(holdings, &rates, &mut Xoshiro256PlusPlus::seed_from_u64(seed))?;
    Ok(wanted.take(&holdings.shares(), rows))
}

/// What no plan can beat: the optimum on one hop, and on many the cut-set bound, or in a large
/// network the part of it that a short search finds.
pub fn least_cost(cluster: &Cluster) -> Result<f64, Error> {
    let Wanted { holdings, links, .. } = Wanted::new(cluster, &[])?;
    Ok(match &links {
        Some(links) => WholeRates::new(Mesh::new(links, &holdings, &cluster.costs)?).bound(),
        None => one_hop::solve(&holdings, &cluster.costs).cost,
    })
}
