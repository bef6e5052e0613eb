//! The thread that drives the daemon's coder loop.

use std::time::{Duration, Instant};

use bytes::Bytes;
use potluck::coder_loop::{Action, CoderLoop, Limits};
use potluck::folder::Source;
use potluck_protocol::HostId;
use potluck_protocol::exchange::{Egress, Interfaces, Job, Lane};
use potluck_protocol::limits::MAX_ROW_BYTES;
use potluck_protocol::node::{Event, Input};

use super::{Channel, World, host_of, seconds};

/// Less than the daemon's, so that the small rounds here run out of it too.
const CREDIT: usize = 64 << 10;
/// Just under the time after which a leader gives a round up, which no fault should need.
const STALL: Duration = seconds(28);

pub struct Coder {
    machine: CoderLoop<Source>,
    has_timer: bool,
}

impl Coder {
    pub fn new(source: Source, now: Instant) -> Self {
        let limits = Limits { group_credit: CREDIT, direct_credit: CREDIT, max_rate: None };
        Self { machine: CoderLoop::new(source, limits, now), has_timer: false }
    }
}

impl World {
    pub(super) fn give_job(&mut self, id: HostId, job: Job) {
        self.after(Duration::ZERO, id, move |world| {
            world.last_progress = world.now;
            world.process(id).coder.machine.handle_job(job);
            world.run_coder(id);
        });
    }

    pub(super) fn set_interfaces(&mut self, id: HostId, interfaces: Interfaces) {
        self.process(id).coder.machine.set_interfaces(interfaces.clone());
        self.tell(id, Input::Interfaces(interfaces));
    }

    pub(super) fn receive_row(&mut self, id: HostId, row: Bytes) {
        self.last_progress = self.now;
        for row in self.arrivals(Channel::Row, row) {
            if let Err(error) = self.process(id).coder.machine.handle_row(row) {
                assert!(self.tamper.is_some(), "h{} refused an honest row: {error}", host_of(id));
            }
        }
        self.run_coder(id);
    }

    pub(super) fn drain(&mut self, id: HostId, egress: Egress, bytes: usize) {
        self.after(Duration::ZERO, id, move |world| {
            let machine = &mut world.process(id).coder.machine;
            assert!(bytes <= machine.queued_bytes(egress), "{egress:?} drained more than it held");
            machine.handle_drained(egress, bytes);
            world.run_coder(id);
        });
    }

    fn run_coder(&mut self, id: HostId) {
        let now = self.epoch + self.now;
        loop {
            let action = self.process(id).coder.machine.poll_action(now);
            if self.has_lost_power(id) {
                return;
            }
            let Some(action) = action else { break };
            self.carry_out_for_coder(id, action);
        }
        // Without a rate limit, a later deadline is never earlier than the timer that is set.
        let coder = &mut self.process(id).coder;
        if let Some(deadline) = coder.machine.poll_deadline()
            && !std::mem::replace(&mut coder.has_timer, true)
        {
            self.at(deadline - self.epoch, id, move |world| {
                let coder = &mut world.process(id).coder;
                coder.has_timer = false;
                coder.machine.handle_deadline();
                world.run_coder(id);
            });
        }
    }

    fn carry_out_for_coder(&mut self, id: HostId, action: Action) {
        match action {
            Action::Send { egress, outgoing, is_express } => {
                let len = outgoing.row.len();
                assert!(len <= MAX_ROW_BYTES, "a row of {len} bytes");
                match egress.lane {
                    Lane::Group => self.send_by_group(id, egress, outgoing, is_express),
                    Lane::Direct(to) => self.send_directly(id, to, outgoing.row, Some(egress.lane)),
                }
            }
            Action::AbandonGroup => self.abandon_group(id),
            Action::ReportGroupRate => {
                self.tell(id, Event::GroupRate(Some(self.weather.group_rate)));
            }
            Action::Folder(request) => self.request(id, request),
            Action::Node(event @ Event::Progress { .. }) => {
                let is_moving = self.now < self.last_progress + STALL || self.tamper.is_some();
                assert!(is_moving, "a round has stalled at h{} by {:?}", host_of(id), self.now);
                self.tell(id, event);
            }
            Action::Node(event) => self.tell(id, event),
            Action::Input(input) => self.tell(id, input),
        }
    }
}
