//! What a node does while it leads: admits hosts, runs the rounds, and sends an overview of all
//! members to the hosts that asked for one.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use super::abilities::{announces_packing, packers};
use super::closing::RollCall;
use super::fleet::writers_root;
use crate::HostId;
use crate::attachment::Attachment;
use crate::catalogue::Audience;
use crate::limits::MAX_HOSTS;
use crate::round::{Leader, LeaderOutput};
use crate::tree::Tree;
use crate::wire::{Member, Overview, Refusal, order};

const OVERVIEW_INTERVAL: Duration = Duration::from_secs(1);
/// While a command waits for other hosts.
const PROMPT_OVERVIEW_INTERVAL: Duration = Duration::from_millis(100);
/// Joins are announced in batches, since each announcement goes to every host.
const ROSTER_INTERVAL: Duration = Duration::from_millis(50);

/// When a host changes parents, the old one may be the first to tell. A round in a mesh waits this long
/// for the new one, whose news may be held up by a broken link.
const MOVE_PATIENCE: Duration = Duration::from_secs(5);

pub(super) struct LeaderState {
    pub rounds: Leader,
    /// The hosts that a broadcast of records could serve. `None` if this host cannot pack.
    pub audience: Option<Audience>,
    admitted: BTreeSet<HostId>,
    refused: BTreeSet<HostId>,
    /// Hosts that are in no branch, each with its last report and the end of the wait for it.
    moving: BTreeMap<HostId, (Member, Instant)>,
    /// `Some` if this host is to end with the verdict.
    roll_call: Option<RollCall>,
    /// Each member's revision in the last overview.
    shown: Vec<(HostId, u64)>,
    last_overview: Option<Instant>,
    /// What `Leader::stuck_at` was at the last step.
    stuck_at: Option<Instant>,
    next_roster: Instant,
    deadline: Option<Instant>,
}

impl LeaderState {
    pub fn new(me: HostId, now: Instant, serial: u64, tree: &Tree, quorum: Option<u32>) -> Self {
        let mut rounds = Leader::new(me, now, serial, tree.bulletin());
        let last = Attachment::parse(tree.bulletin_attachment().clone());
        rounds.savings = last.ok().and_then(|last| last.savings).unwrap_or_default();
        Self {
            rounds,
            audience: None,
            admitted: BTreeSet::from([me]),
            refused: BTreeSet::new(),
            moving: BTreeMap::new(),
            roll_call: quorum.map(RollCall::new),
            shown: Vec::new(),
            last_overview: None,
            stuck_at: None,
            next_roster: now,
            deadline: None,
        }
    }

    pub fn step(&mut self, me: HostId, now: Instant, tree: &mut Tree) -> Vec<LeaderOutput> {
        let mut moving = std::mem::take(&mut self.moving);
        let departed = tree.take_departed().into_iter();
        moving.extend(
            departed
                .map(|(host, member)| (host, (member, now + MOVE_PATIENCE)))
                .take(MAX_HOSTS.saturating_sub(moving.len())),
        );
        let is_patient = self.rounds.tolerates_moves();
        moving.retain(|host, (_, until)| {
            is_patient && now < *until && !tree.members().contains_key(host)
        });
        let mut members: BTreeMap<HostId, &Member> = (tree.members().iter())
            .chain(moving.iter().map(|(host, (member, _))| (host, member)))
            .filter(|(_, member)| member.leader == me.0)
            .map(|(&host, member)| (host, member))
            .collect();
        let refused = self.admit(&mut members);
        self.rounds.packers = packers(me, &members);
        let (mut bulletin, mut outputs) = self.rounds.step(now, &members);
        if let Some(roll_call) = &mut self.roll_call {
            roll_call.step(now, &members, bulletin.verdict.as_mut());
        }
        if !refused.is_empty() {
            let body = order::Body::Refusal(Refusal {});
            outputs.push(LeaderOutput::Order { to: refused, round: 0, body });
        }
        self.deadline = self.roll_call.as_ref().and_then(|roll_call| roll_call.deadline(now));
        outputs.extend(self.overview(me, now, &members));
        outputs.extend(self.overview_of_namesakes(me, &members));
        self.audience = self.rounds.packers.contains(&me).then(|| self.audience(me, now, &members));
        let attachment =
            self.audience.as_ref().map(|_| self.bulletin_attachment(&members).to_bytes());

        let cards = || members.iter().filter_map(|(host, m)| Some((host, m.card.as_ref()?)));
        if !cards().eq(tree.roster()) {
            // Hosts need each other's addresses before a round, and the roster before a verdict.
            if now >= self.next_roster || !bulletin.rounds.is_empty() || bulletin.verdict.is_some()
            {
                self.next_roster = now + ROSTER_INTERVAL;
                tree.set_roster(cards().map(|(&host, card)| (host, card.clone())).collect());
            } else {
                self.wake_at(self.next_roster);
            }
        }
        moving.values().for_each(|&(_, until)| self.wake_at(until));
        self.moving = moving;
        tree.set_bulletin(bulletin);
        tree.set_bulletin_attachment(attachment.unwrap_or_default());
        outputs
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.deadline.into_iter().chain(self.rounds.deadline()).min()
    }

    fn wake_at(&mut self, time: Instant) {
        self.deadline = self.deadline.into_iter().chain([time]).min();
    }

    fn audience(
        &mut self,
        me: HostId,
        now: Instant,
        members: &BTreeMap<HostId, &Member>,
    ) -> Audience {
        let (is_gathering, until) = self.rounds.is_gathering(now, members);
        until.into_iter().for_each(|until| self.wake_at(until));
        let takes_records = |&&host: &&HostId| host != me && !members[&host].shares_scan();
        let others = || self.rounds.packers.iter().filter(takes_records).map(|h| (*h, members[h]));
        let is_on_group = |member: &Member| member.reach_count(members.len() - 1) > 0;
        let on_group =
            others().filter(|(_, member)| is_on_group(member) && is_on_group(members[&me]));
        Audience {
            leader: me,
            roots: others().map(|(host, member)| (host, member.catalogue)).collect(),
            on_group: on_group.map(|(host, _)| host).collect(),
            is_gathering,
            is_sending: self.rounds.is_sending_records(),
        }
    }

    fn bulletin_attachment(&self, members: &BTreeMap<HostId, &Member>) -> Attachment {
        let outdated = members.iter().filter(|(_, member)| !announces_packing(member));
        let outdated = outdated.map(|(host, _)| host.0).collect();
        let is_awaited = members.values().any(|member| member.profile().awaits_writer);
        let writers_root = is_awaited.then(|| writers_root(members.values().copied())).flatten();
        Attachment {
            savings: Some(self.rounds.savings),
            outdated,
            writers_root,
            closing: self.roll_call.as_ref().and_then(|roll_call| roll_call.closing(members)),
            ..Attachment::default()
        }
    }

    /// Removes from `members` the hosts beyond `MAX_HOSTS`. Returns those that need a refusal.
    fn admit(&mut self, members: &mut BTreeMap<HostId, &Member>) -> Vec<HostId> {
        self.admitted.retain(|host| members.contains_key(host));
        self.refused.retain(|host| members.contains_key(host));
        let mut untold = Vec::new();
        if self.admitted.len() == members.len() {
            return untold;
        }
        let all = members.clone();
        let address = |host: &HostId| all[host].card.as_ref().map(|card| &card.address);
        members.retain(|&host, _| {
            if self.admitted.len() < MAX_HOSTS && !self.refused.contains(&host) {
                self.admitted.insert(host);
            } else if !self.admitted.contains(&host) {
                // A restarted host has a new id. It is not refused, since it gets a place as
                // soon as its old id times out.
                let is_back = self.admitted.iter().any(|other| address(other) == address(&host));
                untold.extend((!is_back && self.refused.insert(host)).then_some(host));
            }
            self.admitted.contains(&host)
        });
        untold
    }

    /// A verdict gives the incomplete hosts by name alone. If a complete host has the same name, all
    /// get one overview ahead of the verdict, so that they can say which host it means.
    fn overview_of_namesakes(
        &mut self,
        me: HostId,
        members: &BTreeMap<HostId, &Member>,
    ) -> Option<LeaderOutput> {
        let before = std::mem::replace(&mut self.stuck_at, self.rounds.stuck_at());
        let is_newly_stuck = self.stuck_at.is_some() && self.stuck_at != before;
        let is_ambiguous = |stuck: &&Member| {
            !stuck.complete && members.values().any(|m| m.complete && m.name() == stuck.name())
        };
        (is_newly_stuck && members.values().any(is_ambiguous)).then(|| {
            let to = members.keys().copied().filter(|&host| host != me).collect();
            let members = members.values().map(|&member| member.clone()).collect();
            LeaderOutput::Order { to, round: 0, body: order::Body::Overview(Overview { members }) }
        })
    }

    fn overview(
        &mut self,
        me: HostId,
        now: Instant,
        members: &BTreeMap<HostId, &Member>,
    ) -> Option<LeaderOutput> {
        let watchers = members.iter().filter(|(host, member)| member.watching && **host != me);
        let to: Vec<HostId> = watchers.map(|(&host, _)| host).collect();
        let revisions = members.iter().map(|(&host, member)| (host, member.revision));
        if to.is_empty() || revisions.clone().eq(self.shown.iter().copied()) {
            return None;
        }
        let is_awaited = to.iter().any(|host| members[host].profile().is_waiting);
        let interval = if is_awaited { PROMPT_OVERVIEW_INTERVAL } else { OVERVIEW_INTERVAL };
        if let Some(due) = self.last_overview.map(|last| last + interval).filter(|&due| now < due) {
            self.wake_at(due);
            return None;
        }
        (self.shown, self.last_overview) = (revisions.collect(), Some(now));
        let members = members.values().map(|&member| member.clone()).collect();
        Some(LeaderOutput::Order {
            to,
            round: 0,
            body: order::Body::Overview(Overview { members }),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::Card;

    #[test]
    fn watchers_hear_of_every_change_and_of_nothing_else() {
        let mut now = Instant::now();
        let mut leader_state = LeaderState::new(HostId(0), now, 0, &Tree::default(), None);
        let mut is_shown = |revision| {
            let member = Member { revision, watching: true, ..Member::default() };
            now += OVERVIEW_INTERVAL;
            let members = [(HostId(2), &member), (HostId(3), &member)].into();
            leader_state.overview(HostId(0), now, &members).is_some()
        };
        assert_eq!([0, 1, 1, 2, 3].map(&mut is_shown), [true, true, false, true, true]);
    }

    #[test]
    fn a_full_cluster_refuses_a_stranger_but_not_a_host_that_restarted() {
        let member = |id: u64, host: u8| {
            let card = Card::new(HostId(id), "", ([192, 0, 2, host], 7400).into(), 7401);
            (HostId(id), Member { card: Some(card), ..Member::default() })
        };
        let mut leader_state =
            LeaderState::new(HostId(0), Instant::now(), 0, &Tree::default(), None);
        let mut admit = |all: &BTreeMap<HostId, Member>| {
            let mut members = all.iter().map(|(&host, member)| (host, member)).collect();
            (leader_state.admit(&mut members), members.contains_key(&HostId(1000)))
        };
        let mut all: BTreeMap<_, _> = (0..MAX_HOSTS).map(|n| member(n as u64, n as u8)).collect();
        assert_eq!(admit(&all), (Vec::new(), false));
        all.extend([member(1000, 7), member(999, 255)]);
        assert_eq!(admit(&all), (vec![HostId(999)], false));
        all.remove(&HostId(7));
        assert_eq!(admit(&all), (Vec::new(), true));
    }
}
