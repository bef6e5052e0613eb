//! A dry run takes in the records of the whole cluster, and changes nothing anywhere.
//!
//! It shows other hosts an empty catalogue, and takes no part in rounds. Only other dry runs get its
//! records, since they apply none.

use super::Node;
use crate::HostId;
use crate::wire::Member;

#[derive(Default)]
pub(super) struct DryRun {
    /// Hosts leave as they end, so the quorum has to meet only once.
    has_met_quorum: bool,
    pub is_done: bool,
}

impl Node {
    /// Makes a node that [packs](Self::with_packing) a dry run. Call it before any other call. The
    /// node then never ends by itself: watch [`has_previewed`](Self::has_previewed).
    pub fn begin_dry_run(&mut self) {
        self.dry_run = Some(DryRun::default());
        self.catalogue.is_dry_run = true;
    }

    /// Whether a dry run has met its quorum, and has merged the records of every host.
    pub fn has_previewed(&self) -> bool {
        self.dry_run.as_ref().is_some_and(|dry_run| dry_run.is_done)
    }

    /// A dry run's root, if it has all the records of its neighbours in the tree.
    pub(super) fn caught_up_at(&self) -> Option<u64> {
        self.dry_run.as_ref().filter(|dry_run| dry_run.has_met_quorum)?;
        let has_records_of = |host: HostId| {
            let member = self.known_member(host);
            let root = member.and_then(|member| member.catalogue);
            member.is_some_and(|member| member.profile().is_dry_run)
                || root.is_some_and(|root| self.catalogue.has_pulled(host, root))
        };
        let mut neighbours = self.election.parent().into_iter().chain(self.election.children());
        self.catalogue.root().filter(|_| neighbours.all(has_records_of))
    }

    fn known_member(&self, host: HostId) -> Option<&Member> {
        self.known_members()
            .find(|member| member.card.as_ref().is_some_and(|card| card.host() == host))
    }

    pub(super) fn step_dry_run(&mut self) {
        let Some(has_met_quorum) = self.dry_run.as_ref().map(|dry_run| dry_run.has_met_quorum)
        else {
            return;
        };
        let has_met_quorum = has_met_quorum || self.has_quorum();
        let is_done = self.has_previewed() || self.have_records_spread();
        self.dry_run = Some(DryRun { has_met_quorum, is_done });
    }

    /// Whether nothing is left to pass along any edge of the tree that records can cross.
    fn have_records_spread(&self) -> bool {
        let state = |member: &Member| {
            let profile = member.profile();
            Some((profile.is_dry_run, profile.caught_up_at.or(member.catalogue)?))
        };
        let is_level = |&host: &HostId| {
            let member = self.known_member(host)?;
            let own = state(member)?;
            let Some(parent) = member.parent else { return Some(true) };
            let parents = state(self.known_member(HostId(parent))?)?;
            Some(own.0 != parents.0 || own == parents)
        };
        let reported = self.known_member(self.me).and_then(|member| member.profile().caught_up_at);
        reported.is_some()
            && reported == self.caught_up_at()
            && self.tree.roster().keys().all(|host| is_level(host) == Some(true))
    }
}
