//! Generations over many hops.

use std::collections::BTreeMap;

use rand::Rng;

use super::deal::{Budget, Shares, deal, within};
use super::{Draft, Row};
use crate::Error;
use crate::mesh::{self, Guide, Mesh};

pub(super) fn plan(mesh: Mesh, rng: &mut impl Rng) -> Result<Vec<Draft>, Error> {
    let (mut rest, mut generations) = (mesh.holdings.shares(), Vec::new());
    while !rest.is_empty() {
        let holdings = mesh.holdings.portion(&rest);
        let (dealt, leftovers) = deal(&holdings, &Budget::many_hops(&holdings));
        generations.extend(dealt.into_iter().map(|shares| within(&rest, shares)));
        rest = within(&rest, leftovers);
    }
    // With few classes, most generations are alike and can share their rows.
    let mut distinct: BTreeMap<Shares, Vec<Row>> =
        generations.iter().map(|shares| (shares.clone(), Vec::new())).collect();
    let (guide, count) = (Guide::new(mesh), distinct.len());
    for (shares, rows) in &mut distinct {
        let part = Mesh { holdings: &mesh.holdings.portion(shares), ..mesh };
        *rows = mesh::code(part, &guide.schedule(part, count), rng)?;
        rows.retain(|row| !row.receivers.is_empty());
    }
    Ok(generations.iter().map(|shares| (shares.clone(), distinct[shares].clone())).collect())
}
