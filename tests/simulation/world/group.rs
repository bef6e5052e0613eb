//! The group carrier's contract, without its datagrams: it learns its reach late, shares one
//! medium, reorders, and hands back what it cannot deliver. Discovery by mDNS is here too.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use bytes::Bytes;
use potluck_protocol::HostId;
use potluck_protocol::exchange::{Egress, Outgoing};
use potluck_protocol::node::Event;
use potluck_protocol::wire::Transport;
use rand::RngExt;

use super::{Discovery, World, address_of, host_of, millis, seconds, time_to_send};

const REPAIR: Duration = millis(200);
/// After this long, mDNS has forgotten a host that went away, and reports it again.
const RECORD_LIFE: Duration = seconds(360);

#[derive(Default)]
pub struct GroupEnd {
    reach: BTreeSet<HostId>,
    heard: BTreeSet<HostId>,
    /// Each row with its interface, and whether it is express.
    queue: VecDeque<(Outgoing, Egress, bool)>,
    is_sending: bool,
    /// Counts the times that everything unrepaired was dropped.
    era: u64,
    will_look: bool,
}

impl World {
    fn hears(&self, listener: HostId, speaker: HostId) -> bool {
        let listens =
            |id| self.is_alive(id) && self.hosts[host_of(id)].transport != Transport::Quic;
        listens(listener)
            && listens(speaker)
            && self.network.carries(host_of(speaker), host_of(listener))
    }

    /// Rows go one way and reports the other.
    fn is_mutual(&self, a: HostId, b: HostId) -> bool {
        self.hears(a, b) && self.hears(b, a)
    }

    /// A host soon finds those that have come, and takes longer to miss those that have gone.
    pub(super) fn review_surroundings(&mut self, id: HostId) {
        if std::mem::replace(&mut self.process(id).group.will_look, true) {
            return;
        }
        let (soon, late) = (self.draw(millis(5)..=millis(80)), self.draw(seconds(1)..=seconds(7)));
        self.after(soon, id, move |world| world.look_around(id));
        self.after(late, id, move |world| {
            let mut reach = world.process(id).group.reach.clone();
            reach.retain(|&other| world.is_mutual(id, other));
            world.set_reach(id, reach);
        });
        self.after(RECORD_LIFE, id, move |world| {
            let mut discovered = std::mem::take(&mut world.process(id).discovered);
            discovered.retain(|&other| world.can_talk(id, other));
            world.process(id).discovered = discovered;
        });
    }

    fn look_around(&mut self, id: HostId) {
        self.process(id).group.will_look = false;
        let mut reach = self.process(id).group.reach.clone();
        for host in self.all() {
            let Some(other) = self.id(host).filter(|&other| other != id) else { continue };
            let is_nearby = self.discovery == Discovery::Nearby && self.can_talk(id, other);
            if is_nearby && self.process(id).discovered.insert(other) {
                self.tell(id, Event::Discovered(address_of(host)));
            }
            if self.hears(id, other) && self.process(id).group.heard.insert(other) {
                self.tell(id, Event::Heard { host: other, address: address_of(host) });
            }
            reach.extend(self.is_mutual(id, other).then_some(other));
        }
        self.set_reach(id, reach);
    }

    fn set_reach(&mut self, id: HostId, reach: BTreeSet<HostId>) {
        if self.process(id).group.reach != reach {
            if self.network.has_two_radios[host_of(id)] {
                let interface =
                    |&other: &HostId| (other, self.network.radio(host_of(id), host_of(other)));
                self.set_interfaces(id, reach.iter().map(interface).collect());
            }
            self.tell(id, Event::Reach(reach.iter().copied().collect()));
            self.process(id).group.reach = reach;
        }
    }

    /// A host that leaves the roster is out of reach until it is back, or sends a beacon.
    pub(super) fn forget_in_group(&mut self, id: HostId, gone: HostId) {
        let mut reach = self.process(id).group.reach.clone();
        if reach.remove(&gone) {
            self.set_reach(id, reach);
            let beacon = self.draw(millis(10)..=seconds(2));
            self.after(beacon, id, move |world| world.review_surroundings(id));
        }
    }

    pub(super) fn send_by_group(
        &mut self,
        id: HostId,
        egress: Egress,
        outgoing: Outgoing,
        is_express: bool,
    ) {
        let group = &mut self.process(id).group;
        let place = group.queue.partition_point(|&(.., is_ahead)| is_ahead || !is_express);
        group.queue.insert(place, (outgoing, egress, is_express));
        if !std::mem::replace(&mut group.is_sending, true) {
            self.after(Duration::ZERO, id, move |world| world.take_turn(id));
        }
    }

    pub(super) fn abandon_group(&mut self, id: HostId) {
        let group = &mut self.process(id).group;
        group.era += 1;
        for (outgoing, egress, _) in std::mem::take(&mut group.queue) {
            self.drain(id, egress, outgoing.row.len());
        }
    }

    fn take_turn(&mut self, id: HostId) {
        let group = &mut self.process(id).group;
        let Some((Outgoing { to, row }, egress, _)) = group.queue.pop_front() else {
            return group.is_sending = false;
        };
        let era = group.era;
        if to.iter().any(|host| group.reach.contains(host)) {
            let airtime = time_to_send(row.len(), self.weather.group_rate);
            self.group_busy_until = self.group_busy_until.max(self.now) + airtime;
            self.meter.group_rows += 1;
            self.meter.group_bytes += row.len() as u64;
        }
        self.at(self.group_busy_until, id, move |world| {
            let bystander = world.random.random_range(0..world.hosts.len());
            if let Some(other) = world.id(bystander).filter(|other| !to.contains(other))
                && world.hears(other, id)
            {
                world.receive_row(other, row.clone());
            }
            for host in to {
                match world.network.radio(host_of(id), host_of(host)) == egress.interface {
                    true => world.reach_for(id, host, row.clone(), era),
                    false => world.send_directly(id, host, row.clone(), None),
                }
            }
            world.drain(id, egress, row.len());
            world.take_turn(id);
        });
    }

    fn reach_for(&mut self, id: HostId, to: HostId, row: Bytes, era: u64) {
        let group = &self.process(id).group;
        if group.era != era {
            return;
        }
        if !group.reach.contains(&to) {
            return self.send_directly(id, to, row, None);
        }
        let is_received = self.hears(to, id) && !self.random.random_bool(self.weather.group_loss);
        if is_received {
            let (due, row) = (self.download(to, row.len()) + self.latency(), row.clone());
            self.at(due, to, move |world| world.receive_row(to, row));
        }
        let is_confirmed = self.hears(id, to) && !self.random.random_bool(self.weather.duplication);
        if !is_received || !is_confirmed {
            self.after(REPAIR, id, move |world| world.reach_for(id, to, row, era));
        }
    }
}
