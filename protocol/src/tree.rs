//! The state that flows along the tree: members go up, and the roster and bulletin come down.
//!
//! Each edge carries only changes. A new edge starts from a full copy, so nothing is lost when the
//! tree changes shape.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;

use crate::HostId;
use crate::limits::{MAX_HOSTS, MAX_LIVE_ROUNDS};
use crate::wire::{Branch, Bulletin, Card, Malformed, Member, Roster, frame, require};

#[derive(Default)]
struct Child {
    members: BTreeMap<HostId, Member>,
    is_new: bool,
}

#[derive(Default)]
pub(crate) struct Tree {
    parent: Option<HostId>,
    parent_is_new: bool,
    children: BTreeMap<HostId, Child>,
    /// This host and all below it, each at its latest revision.
    members: BTreeMap<HostId, Member>,
    /// The child that leads to each member.
    via: BTreeMap<HostId, HostId>,
    changed_members: BTreeSet<HostId>,
    /// The last reports of the members that have left since the last flush.
    departed: BTreeMap<HostId, Member>,
    roster: BTreeMap<HostId, Card>,
    changed_cards: BTreeSet<HostId>,
    bulletin: Bulletin,
    /// Encoded, so that it is passed on whole.
    bulletin_attachment: Bytes,
    bulletin_changed: bool,
}

impl Tree {
    pub fn members(&self) -> &BTreeMap<HostId, Member> {
        &self.members
    }

    pub fn take_departed(&mut self) -> BTreeMap<HostId, Member> {
        std::mem::take(&mut self.departed)
    }

    pub fn roster(&self) -> &BTreeMap<HostId, Card> {
        &self.roster
    }

    pub fn bulletin(&self) -> &Bulletin {
        &self.bulletin
    }

    pub fn bulletin_attachment(&self) -> &Bytes {
        &self.bulletin_attachment
    }

    pub fn set_bulletin_attachment(&mut self, attachment: Bytes) {
        self.bulletin_changed |= attachment != self.bulletin_attachment;
        self.bulletin_attachment = attachment;
    }

    pub fn child_towards(&self, host: HostId) -> Option<HostId> {
        self.via.get(&host).copied()
    }

    pub fn reshape(&mut self, parent: Option<HostId>, children: &BTreeSet<HostId>) {
        self.parent_is_new |= parent != self.parent;
        self.parent = parent;
        let gone: Vec<_> =
            self.children.extract_if(.., |host, _| !children.contains(host)).collect();
        for host in gone.into_iter().flat_map(|(_, child)| child.members.into_keys()) {
            self.refresh(host);
        }
        for &host in children {
            self.children.entry(host).or_insert(Child { is_new: true, ..Child::default() });
        }
    }

    pub fn set_own(&mut self, me: HostId, member: Member) {
        self.members.insert(me, member);
        self.changed_members.insert(me);
    }

    pub fn handle_branch(&mut self, from: HostId, branch: Branch) -> Result<(), Malformed> {
        let Some(child) = self.children.get_mut(&from) else { return Ok(()) };
        // Room for hosts beyond the limit, so that the leader can tell them why they are refused.
        let room = 2 * MAX_HOSTS;
        require(branch.changed.len() <= room && branch.left.len() <= room, "too many members")?;
        let ids = branch.changed.iter().map(Member::check).collect::<Result<Vec<_>, _>>()?;
        let mut touched: Vec<HostId> = branch.left.into_iter().map(HostId).collect();
        if branch.reset {
            touched.extend(child.members.keys());
        }
        for host in &touched {
            child.members.remove(host);
        }
        for (host, member) in ids.into_iter().zip(branch.changed) {
            if child.members.len() < room || child.members.contains_key(&host) {
                child.members.insert(host, member);
                touched.push(host);
            }
        }
        touched.into_iter().for_each(|host| self.refresh(host));
        Ok(())
    }

    pub fn handle_roster(&mut self, from: HostId, roster: Roster) -> Result<(), Malformed> {
        if Some(from) != self.parent {
            return Ok(());
        }
        require(roster.changed.iter().all(Card::is_well_formed), "a card is unusable")?;
        let mut cards = if roster.reset { BTreeMap::new() } else { self.roster.clone() };
        for host in roster.left {
            cards.remove(&HostId(host));
        }
        cards.extend(roster.changed.into_iter().map(|card| (card.host(), card)));
        require(cards.len() <= MAX_HOSTS, "too many hosts in the roster")?;
        self.set_roster(cards);
        Ok(())
    }

    pub fn handle_bulletin(&mut self, from: HostId, bulletin: &Bulletin) -> Result<(), Malformed> {
        require(bulletin.rounds.len() <= MAX_LIVE_ROUNDS, "too many rounds")?;
        let cards = &bulletin.final_roster;
        require(
            cards.len() <= MAX_HOSTS && cards.iter().all(Card::is_well_formed),
            "a bad roster",
        )?;
        if Some(from) == self.parent {
            self.set_bulletin(bulletin.clone());
        }
        Ok(())
    }

    pub fn set_roster(&mut self, cards: BTreeMap<HostId, Card>) {
        let hosts = cards.keys().chain(self.roster.keys());
        self.changed_cards.extend(hosts.filter(|host| cards.get(host) != self.roster.get(host)));
        self.roster = cards;
    }

    pub fn set_bulletin(&mut self, bulletin: Bulletin) {
        self.bulletin_changed |= bulletin != self.bulletin;
        self.bulletin = bulletin;
    }

    /// Whether the roster differs from what it was at the last [`flush`](Self::flush).
    pub fn roster_changed(&self) -> bool {
        !self.changed_cards.is_empty()
    }

    /// The messages that bring the parent and the children up to date.
    pub fn flush(&mut self) -> Vec<(HostId, frame::Body)> {
        let mut sends = Vec::new();
        self.departed.clear();
        let changed = std::mem::take(&mut self.changed_members);
        let reset = std::mem::take(&mut self.parent_is_new);
        if let Some(parent) = self.parent.filter(|_| reset || !changed.is_empty()) {
            let (changed, left) = difference(&self.members, &changed, reset);
            sends.push((parent, frame::Body::Branch(Branch { reset, changed, left })));
        }
        let changed = std::mem::take(&mut self.changed_cards);
        for (&host, child) in &mut self.children {
            let reset = std::mem::take(&mut child.is_new);
            if reset || !changed.is_empty() {
                let (changed, left) = difference(&self.roster, &changed, reset);
                sends.push((host, frame::Body::Roster(Roster { reset, changed, left })));
            }
            if reset || self.bulletin_changed {
                sends.push((host, frame::Body::Bulletin(self.bulletin.clone())));
            }
        }
        self.bulletin_changed = false;
        sends
    }

    /// Recomputes the entry of `host` from the children's reports. While it moves between
    /// branches two children report it, and the higher revision wins.
    fn refresh(&mut self, host: HostId) {
        if self.members.contains_key(&host) && !self.via.contains_key(&host) {
            return; // This host's own entry, echoed by a child that was its parent.
        }
        let latest = (self.children.iter())
            .filter_map(|(&via, child)| Some((via, child.members.get(&host)?)))
            .max_by_key(|(_, member)| member.revision);
        match latest {
            Some((via, member)) => {
                self.via.insert(host, via);
                self.members.insert(host, member.clone());
            }
            None => {
                self.via.remove(&host);
                self.departed.extend(self.members.remove_entry(&host));
            }
        }
        self.changed_members.insert(host);
    }
}

/// The entries to send and the hosts to drop.
fn difference<Entry: Clone>(
    entries: &BTreeMap<HostId, Entry>,
    changed: &BTreeSet<HostId>,
    everything: bool,
) -> (Vec<Entry>, Vec<u64>) {
    if everything {
        return (entries.values().cloned().collect(), Vec::new());
    }
    let present = changed.iter().filter_map(|host| entries.get(host).cloned());
    let left = changed.iter().filter(|host| !entries.contains_key(host));
    (present.collect(), left.map(|host| host.0).collect())
}
