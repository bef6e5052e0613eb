//! A host's reports to the leader. Changes that can hold up a round are sent at once; changes of
//! neighbours and of statistics are batched.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::Node;
use super::abilities::CAN_PACK_TAG;
use crate::HostId;
use crate::attachment::Interface;
use crate::exchange::Interfaces;
use crate::limits::MAX_FURTHER_NEIGHBOURS;
use crate::member::SHARES_SCAN_TAG;
use crate::wire::Member;

/// Neighbours appear one by one as a cluster starts.
const NEIGHBOURS_DELAY: Duration = Duration::from_millis(40);
const FIGURES_DELAY: Duration = Duration::from_secs(1);
/// A longer list of hosts in reach would be a quarter of every report.
const MAX_LISTED_REACH: usize = 8;

impl Node {
    pub(super) fn report(&mut self) {
        let (now, roster) = (self.now, self.tree.roster());
        let is_cleared = |host, until| now >= until && self.election.is_neighbour(host);
        self.unreachable
            .retain(|&host, until| !is_cleared(host, *until) && roster.contains_key(&host));
        let folder = self.folder.unwrap_or_default();
        let seen_verdict = match &self.ending {
            Some(ending) => ending.serial,
            None => self.bulletin().and_then(|b| b.verdict.as_ref()).map_or(0, |v| v.serial),
        };
        let (hears, hears_all_but) = self.describe_reach();
        let markers =
            [(CAN_PACK_TAG, self.can_pack), (SHARES_SCAN_TAG, self.catalogue.is_partial())];
        let markers = markers.into_iter().filter_map(|(tag, is_so)| is_so.then_some(tag));
        let links = markers.chain(self.election.neighbours().map(HostId::tag));
        let (links, watching) =
            (links.chain(self.profile().to_words()).collect(), self.wants_overview());
        if !watching && self.config.quorum.is_none() {
            self.overview.clear();
        }
        // To the leader, a dry run is a host that has not scanned and that nothing waits for.
        let takes_part = self.dry_run.is_none();
        let member = Member {
            card: Some(self.config.card.clone()),
            revision: 0,
            leader: self.election.leader().0,
            parent: self.election.route().parent,
            moves: self.election.moves(),
            cost: self.config.cost,
            transport: self.config.transport.into(),
            quorum: self.config.quorum.filter(|_| !self.has_started()).unwrap_or(0),
            catalogue: self.catalogue.root().filter(|_| takes_part),
            complete: folder.complete,
            hungry: takes_part && folder.missing_bytes > 0 && self.follower.may_want_more(),
            committing: folder.committing
                || (folder.missing_bytes > 0 && self.follower.may_get_further()),
            stalled: !takes_part || self.follower.is_stalled(),
            finished_rounds: self.follower.rounds_that(true),
            failed_rounds: self.follower.rounds_that(false),
            seen_verdict,
            watching,
            hears,
            hears_all_but,
            links,
            unreachable: self.unreachable.keys().map(|host| host.tag()).collect(),
            rows_handled: self.rows_handled,
            slow_group_rate: self.slow_group_rate,
            won_probe: self.won_probe,
            missing_bytes: folder.missing_bytes,
            folder_bytes: folder.folder_bytes,
        };
        if let Some(member) = self.reporter.step(now, member) {
            self.tree.set_own(self.me, member);
            self.needs_step = true;
        }
    }

    /// The `hears` and `hears_all_but` fields of the report.
    ///
    /// A host that hears most of a large cluster lists the hosts that it does not hear; otherwise
    /// the leader would receive one entry for each pair of hosts. That needs the current leader's
    /// roster, so a long list is withheld until the roster arrives.
    fn describe_reach(&self) -> (Vec<u32>, bool) {
        let tags = |hosts: &[HostId]| hosts.iter().map(|host| host.tag()).collect();
        if self.reach.len() <= self.config.fan_out.min(MAX_LISTED_REACH) {
            return (tags(&self.reach), false);
        }
        let roster = self.tree.roster();
        if self.bulletin().is_none() || !roster.contains_key(&self.me) {
            return (Vec::new(), false);
        }
        let others = roster.keys().filter(|&&host| host != self.me);
        let (heard, unheard): (Vec<HostId>, Vec<HostId>) =
            others.partition(|host| self.reach.binary_search(host).is_ok());
        if unheard.len() < heard.len() { (tags(&unheard), true) } else { (tags(&heard), false) }
    }
}

#[derive(Default)]
pub(super) struct Reporter {
    sent: Member,
    due: Option<Instant>,
    pub interfaces: Vec<Interface>,
}

impl Reporter {
    /// The interface with the most hosts goes without saying. So do hosts beyond the limit, which
    /// costs a second copy of their rows.
    pub fn set_interfaces(&mut self, interfaces: &Interfaces) {
        let mut by_number: BTreeMap<u32, Vec<u32>> = BTreeMap::new();
        for (host, &number) in &interfaces.0 {
            by_number.entry(number).or_default().push(!host.tag());
        }
        let mut lists: Vec<Vec<u32>> = by_number.into_values().collect();
        lists.sort_by_key(|list| Reverse(list.len()));
        let mut room = MAX_FURTHER_NEIGHBOURS;
        // Each list's header takes about as much room as one host.
        let fits =
            |list: &Vec<u32>| room.checked_sub(list.len() + 1).map(|rest| room = rest).is_some();
        self.interfaces = lists
            .into_iter()
            .skip(1)
            .filter(fits)
            .map(|neighbours| Interface { neighbours })
            .collect();
    }

    /// The report to send now, if any.
    pub fn step(&mut self, now: Instant, current: Member) -> Option<Member> {
        let mut report = Member { revision: self.sent.revision, ..current };
        if report == self.sent {
            self.due = None;
            return None;
        }
        let but_for_figures = Member {
            rows_handled: self.sent.rows_handled,
            missing_bytes: self.sent.missing_bytes,
            folder_bytes: self.sent.folder_bytes,
            slow_group_rate: match self.sent.slow_group_rate.min(report.slow_group_rate) {
                0 => report.slow_group_rate,
                _ => self.sent.slow_group_rate,
            },
            ..report.clone()
        };
        let delay = if but_for_figures == self.sent {
            FIGURES_DELAY
        } else {
            let (hears, links) = (self.sent.hears.clone(), self.sent.links.clone());
            let hears_all_but = self.sent.hears_all_but;
            let is_urgent = Member { hears, hears_all_but, links, ..but_for_figures } != self.sent;
            if is_urgent { Duration::ZERO } else { NEIGHBOURS_DELAY }
        };
        self.due = Some(self.due.map_or(now + delay, |due| due.min(now + delay)));
        self.due.take_if(|due| now >= *due)?;
        report.revision += 1;
        self.sent = report.clone();
        Some(report)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.due
    }
}
