//! The loop around the exchange, as `daemon/engine/coder.rs` runs it.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use potluck::folder::Source;
use potluck_protocol::HostId;
use potluck_protocol::exchange::{Exchange, Job, Lane, Output};
use potluck_protocol::limits::MAX_ROW_BYTES;
use potluck_protocol::node::Event;

use super::{Channel, World, host_of, millis, seconds};

/// Less than the daemon's, so that the small rounds here run out of it too.
const CREDIT: usize = 64 << 10;
const PROGRESS_INTERVAL: Duration = millis(250);
/// Just under the time after which a leader gives a round up, which no fault should need.
const STALL: Duration = seconds(28);

pub struct Coder {
    exchange: Exchange,
    source: Source,
    queued: BTreeMap<Lane, usize>,
    will_report: bool,
}

impl Coder {
    pub fn new(source: Source) -> Self {
        Self { exchange: Exchange::default(), source, queued: BTreeMap::new(), will_report: false }
    }
}

impl World {
    pub(super) fn give_job(&mut self, id: HostId, job: Job) {
        self.after(Duration::ZERO, id, move |world| {
            world.last_progress = world.now;
            let Coder { exchange, source, .. } = &mut world.process(id).coder;
            let was_idle = exchange.is_idle();
            exchange.handle_job(job, source);
            if !was_idle && exchange.is_idle() {
                world.abandon_group(id);
                world.tell(id, Event::GroupRate(None));
            }
            world.run_coder(id);
        });
    }

    pub(super) fn receive_row(&mut self, id: HostId, row: Bytes) {
        self.last_progress = self.now;
        for row in self.arrivals(Channel::Row, row) {
            let Coder { exchange, source, .. } = &mut self.process(id).coder;
            if let Err(error) = exchange.handle_row(row, source) {
                assert!(self.tamper.is_some(), "h{} refused an honest row: {error}", host_of(id));
            }
        }
        self.run_coder(id);
    }

    pub(super) fn drain(&mut self, id: HostId, lane: Lane, bytes: usize) {
        self.after(Duration::ZERO, id, move |world| {
            *world.process(id).coder.queued.entry(lane).or_default() -= bytes;
            world.run_coder(id);
        });
    }

    fn run_coder(&mut self, id: HostId) {
        for lane in self.process(id).coder.exchange.lanes() {
            while self.send_row(id, lane) {}
        }
        if self.has_lost_power(id) {
            return;
        }
        while let Some(output) = self.process(id).coder.exchange.poll_output() {
            match output {
                Output::Folder(request) => self.request(id, request),
                Output::Failed { round } => self.tell(id, Event::RoundFailed { round }),
            }
        }
        let coder = &mut self.process(id).coder;
        if !coder.exchange.is_idle() && !std::mem::replace(&mut coder.will_report, true) {
            self.after(PROGRESS_INTERVAL, id, move |world| world.report_progress(id));
        }
    }

    fn send_row(&mut self, id: HostId, lane: Lane) -> bool {
        let Coder { exchange, source, queued, .. } = &mut self.process(id).coder;
        let queued = queued.entry(lane).or_default();
        let outgoing = (*queued < CREDIT).then(|| exchange.next_row(lane, source));
        let Some(outgoing) = outgoing.flatten() else { return false };
        assert!(outgoing.row.len() <= MAX_ROW_BYTES, "a row of {} bytes", outgoing.row.len());
        *queued += outgoing.row.len();
        match lane {
            Lane::Group => self.send_by_group(id, outgoing),
            Lane::Direct(to) => self.send_directly(id, to, outgoing.row, Some(lane)),
        }
        true
    }

    fn report_progress(&mut self, id: HostId) {
        let coder = &mut self.process(id).coder;
        coder.will_report = false;
        if !coder.exchange.is_idle() {
            let rows_handled = coder.exchange.rows_handled();
            let is_congested = coder.queued.get(&Lane::Group).is_some_and(|&bytes| bytes > 0);
            let is_moving = self.now < self.last_progress + STALL || self.tamper.is_some();
            assert!(is_moving, "a round has stalled at h{} by {:?}", host_of(id), self.now);
            self.tell(id, Event::Progress { rows_handled });
            self.tell(id, Event::GroupRate(is_congested.then_some(self.weather.group_rate)));
            self.run_coder(id);
        }
    }
}
