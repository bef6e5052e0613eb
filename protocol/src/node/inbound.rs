//! Hands each event to the machine that it concerns.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use bytes::Bytes;
use prost::Message;

use super::{Action, Ending, Event, Input, Node, Outcome, Task};
use crate::attachment::{Attachment, attach, detach};
use crate::decode_limits::check_lists;
use crate::folder::{FolderEvent, PackEvent};
use crate::limits::{MAX_ADVERT_BYTES, MAX_FRAME_BYTES, MAX_HOSTS, MAX_PROBE_BYTES};
use crate::wire::{Advert, Frame, Malformed, Order, Probe, decode, frame, order, require};
use crate::{HostId, encode_address};

/// How long a host counts as unreachable after a failed QUIC dial, even if an older control link
/// to it is still up.
const UNREACHABLE_FOR: Duration = Duration::from_secs(60);
/// 40 Mbit/s, in bytes: above the rates at which radios send multicast.
const SLOW_GROUP: u64 = 5_000_000;

/// How an advert travels.
pub(super) enum AdvertPath {
    Gossip,
    Link,
}

impl Node {
    /// Afterwards, call [`poll_task`](Self::poll_task) until it returns `None`.
    pub fn handle_input(&mut self, now: Instant, input: Input) {
        (self.now, self.needs_step) = (now, true);
        match input {
            Input::Event(event) => self.handle_event(now, event),
            Input::Folder(PackEvent::Restored { ids }) => self.catalogue.restore(ids),
            Input::Folder(PackEvent::Scanned { added, removed }) => {
                self.catalogue.apply_partial(added, removed)
            }
            Input::Folder(PackEvent::Restamped { pairs }) => self.catalogue.note_restamps(pairs),
            Input::Folder(PackEvent::Assessed { round, compresses, base, based }) => {
                self.follower.handle_assessed(round, compresses, base, &based);
            }
            Input::Folder(PackEvent::Profiled(profile)) => {
                self.follower.set_first_rank(profile.first_rank);
                self.fleet.note_profile(profile, self.folder.is_some())
            }
            Input::Packed(result) => self.follower.handle_pack_result(*result),
            Input::Paced(pace) => self.follower.handle_pace(pace.0),
            Input::Interfaces(interfaces) => self.reporter.set_interfaces(&interfaces),
            Input::Promised(chunks) => self.follower.promised = chunks.0,
        }
    }

    /// Afterwards, call [`poll_action`](Self::poll_action) until it returns `None`.
    pub fn handle_event(&mut self, now: Instant, event: Event) {
        (self.now, self.needs_step) = (now, true);
        match event {
            Event::Addresses(addresses) => self.dialer.configure(&addresses),
            Event::Discovered(address) => self.dialer.learn(address, None),
            Event::Heard { host, address } => self.dialer.heard(address, host),
            Event::OwnAddress(address) => {
                self.config.card.address = encode_address(address);
                self.election.set_rank(encode_address(address));
                self.dialer.learn(address, Some(self.me));
            }
            Event::Dialed { address, host } => self.dialer.dialed(now, address, host),
            Event::LinkUp { host, address } => {
                self.dialer.learn(address, Some(host));
                self.unreachable.remove(&host);
                self.election.add_neighbour(now, host, address);
                self.catalogue.add_peer(host);
            }
            Event::LinkDown { host } => {
                self.election.remove_neighbour(host);
                self.catalogue.remove_peer(host);
                self.ending.iter_mut().for_each(|ending| ending.forget_informed(host));
                // Drop the frames queued for this host. On a new link it would take them for
                // replies to requests that it never made, and disconnect.
                self.tasks.retain(
                    |task| !matches!(task, Task::Action(Action::Send { to, .. }) if *to == host),
                );
                self.reroute();
            }
            Event::Frame { from, bytes } => {
                let handled = self.handle_frame(from, bytes);
                self.disconnect_if_malformed(from, handled);
            }
            Event::Gossip { from, bytes } => {
                let handled = self.handle_gossip(bytes);
                self.disconnect_if_malformed(from, handled);
            }
            Event::Reach(mut hosts) => {
                hosts.sort_unstable();
                let lists = |hosts: &[HostId], host| hosts.binary_search(&host).is_ok();
                self.dialer.hurry(|host| lists(&hosts, host) && !lists(&self.reach, host));
                self.reach = hosts;
            }
            Event::StreamFailed { host, was_connected } => {
                self.follower.lose_receiver(host);
                if !was_connected {
                    self.unreachable.insert(host, now + UNREACHABLE_FOR);
                }
            }
            Event::GroupRate(rate) => {
                self.slow_group_rate = rate.filter(|&rate| rate < SLOW_GROUP).unwrap_or(0);
            }
            Event::ProbeWon { serial } => self.won_probe = serial,
            Event::Folder(event) => self.handle_folder(event),
            Event::Planned(schedule) => {
                if let Some(leader_state) = &mut self.leader_state {
                    leader_state.rounds.handle_schedule(now, *schedule);
                }
            }
            Event::RoundFailed { round } => self.follower.fail(round),
            Event::Progress { rows_handled } => self.rows_handled = rows_handled,
            Event::DeadlineReached => {}
        }
    }

    fn disconnect_if_malformed(&mut self, host: HostId, handled: Result<(), Malformed>) {
        if let Err(why) = handled {
            self.act(Action::Disconnect { host, why });
        }
    }

    /// The encoded attachment of a frame or advert, if this host heeds them.
    fn attachment_of(&self, message: Bytes) -> Result<Bytes, Malformed> {
        if self.can_pack { detach(message) } else { Ok(Bytes::new()) }
    }

    fn handle_gossip(&mut self, bytes: Bytes) -> Result<(), Malformed> {
        let advert = decode(bytes.clone(), MAX_ADVERT_BYTES)?;
        self.pass_up(advert, self.attachment_of(bytes)?, AdvertPath::Gossip)
    }

    fn handle_frame(&mut self, from: HostId, bytes: Bytes) -> Result<(), Malformed> {
        check_lists(&bytes)?;
        let Frame { body } = decode(bytes.clone(), MAX_FRAME_BYTES)?;
        let attachment = self.attachment_of(bytes)?;
        match body.ok_or_else(|| Malformed("a message of an unknown kind".into()))? {
            frame::Body::Route(route) => {
                let addresses = route.referral.iter().map(|to| &to.address).chain([&route.rank]);
                require(addresses.map(Bytes::len).all(|len| len <= 18), "an impossible address")?;
                let attachment = Attachment::parse(attachment)?;
                if attachment.can_pack {
                    self.catalogue.note_can_pack(from);
                }
                if attachment.is_dry_run {
                    self.catalogue.note_dry_run(from);
                }
                self.election.handle_route(from, route);
                self.reroute();
            }
            frame::Body::Branch(branch) => self.tree.handle_branch(from, branch)?,
            frame::Body::Roster(_) if self.ending.is_some() => {}
            frame::Body::Bulletin(_) if self.ending.is_some() => {
                if self.election.parent() == Some(from) {
                    self.heed_dismissal(attachment);
                }
            }
            frame::Body::Roster(roster) => self.tree.handle_roster(from, roster)?,
            frame::Body::Bulletin(bulletin) => {
                self.tree.handle_bulletin(from, &bulletin)?;
                require(attachment.len() <= MAX_ADVERT_BYTES, "an oversized bulletin")?;
                self.consider_ending(&bulletin, Some(from));
                if self.election.parent() == Some(from) || self.ending.is_some() {
                    self.tree.set_bulletin_attachment(attachment);
                }
                self.publish();
            }
            frame::Body::Order(order) if self.election.parent() == Some(from) => {
                self.pass_down(order, attachment)?;
            }
            frame::Body::Order(_) => {}
            frame::Body::Advert(advert) => {
                require(advert.encoded_len() <= MAX_ADVERT_BYTES, "an oversized advert")?;
                self.pass_up(advert, attachment, AdvertPath::Link)?;
            }
            frame::Body::Reconcile(message) => {
                self.catalogue.handle_attached(
                    from,
                    message.body,
                    &Attachment::parse(attachment)?,
                )?;
            }
        }
        Ok(())
    }

    fn handle_folder(&mut self, event: FolderEvent) {
        match event {
            FolderEvent::Changed { added, removed, summary } => {
                let missed = self.folder.map_or(0, |folder| folder.missing_bytes);
                if !added.is_empty() || summary.missing_bytes > missed {
                    self.follower.wants_changed();
                }
                self.catalogue.apply(added, removed);
                self.catalogue.root().into_iter().for_each(|root| self.fleet.note_root(root));
                self.folder = Some(summary);
            }
            FolderEvent::Records { peer, records, answered } if peer == self.me => {
                self.catalogue.loaded_for_broadcast(peer, records, answered);
            }
            FolderEvent::Records { peer, records, answered } => {
                self.catalogue.loaded(peer, records, answered);
            }
            FolderEvent::Merged { peer } => self.catalogue.merged(peer),
            FolderEvent::Wants { round, chunks } => self.follower.handle_wants(round, &chunks),
            FolderEvent::Holdings { round, held, wanted } => {
                self.follower.handle_holdings(round, held, wanted);
            }
            FolderEvent::Stored { round, outcome } => {
                self.follower.handle_stored(self.now, round, outcome);
            }
        }
    }

    /// Takes an advert one hop towards the leader. Only the leader reads its attachment.
    pub(super) fn pass_up(
        &mut self,
        advert: Advert,
        attachment: Bytes,
        path: AdvertPath,
    ) -> Result<(), Malformed> {
        if let Some(leader_state) = &mut self.leader_state {
            return leader_state.rounds.handle_advert(
                self.now,
                advert,
                Attachment::parse(attachment)?,
            );
        }
        match (self.election.parent(), path) {
            (Some(to), AdvertPath::Gossip) => {
                self.act(Action::Gossip { to, bytes: attach(&advert, attachment) })
            }
            (Some(to), AdvertPath::Link) => {
                self.send_attached(to, frame::Body::Advert(advert), attachment)
            }
            (None, _) => {}
        }
        Ok(())
    }

    /// Takes an order one hop towards each of its hosts, and obeys it if this host is one.
    pub(super) fn pass_down(
        &mut self,
        mut order: Order,
        attachment: Bytes,
    ) -> Result<(), Malformed> {
        require(order.to.len() <= MAX_HOSTS, "an order for too many hosts")?;
        if order.leader != self.election.leader().0 {
            return Ok(());
        }
        let mut by_child: BTreeMap<HostId, Vec<u64>> = BTreeMap::new();
        let hosts = std::mem::take(&mut order.to);
        for &host in &hosts {
            if let Some(child) = self.tree.child_towards(HostId(host)) {
                by_child.entry(child).or_default().push(host);
            }
        }
        for (child, to) in by_child {
            self.send_attached(
                child,
                frame::Body::Order(Order { to, ..order.clone() }),
                attachment.clone(),
            );
        }
        if !hosts.contains(&self.me.0) {
            return Ok(());
        }
        let attachment = Attachment::parse(attachment)?;
        if let Some(root) = attachment.awaited_at.filter(|_| self.dry_run.is_none()) {
            self.catalogue.note_awaited_at(root);
        }
        self.follower.handle_attachment(order.round, attachment)?;
        match order.body {
            Some(order::Body::Call(_)) => self.follower.handle_call(self.now, order.round),
            Some(order::Body::Offer(offer)) => {
                self.follower.handle_offer(self.now, order.round, &offer)?
            }
            Some(order::Body::Outline(outline)) => {
                self.follower.handle_outline(order.round, outline)
            }
            Some(order::Body::Assignment(assignment)) => {
                let is_everyone_here = self.has_quorum();
                self.follower.handle_assignment(
                    self.now,
                    order.round,
                    assignment,
                    is_everyone_here,
                )?;
            }
            Some(order::Body::Remind(_)) => self.follower.repeat_answer(order.round),
            Some(order::Body::Overview(overview)) => {
                overview.members.iter().try_for_each(|member| member.check().map(drop))?;
                // Any other host would keep an overview that it did not ask for until it is stale.
                if self.wants_overview() || self.config.quorum.is_some() {
                    self.overview = overview.members;
                }
            }
            Some(order::Body::Probe(Probe { target, bytes, within_ms })) => {
                require(bytes <= MAX_PROBE_BYTES, "an oversized probe")?;
                let (to, within) = (HostId(target), Duration::from_millis(within_ms.into()));
                self.act(Action::Probe { serial: order.round, to, bytes, within });
            }
            Some(order::Body::Refusal(_)) => {
                self.ending.get_or_insert(Ending::at_once(self.now, Outcome::ClusterFull));
            }
            None => {}
        }
        Ok(())
    }
}
