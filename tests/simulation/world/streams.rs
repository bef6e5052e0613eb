//! The QUIC carrier, as `daemon/net/streams.rs` runs it.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use potluck_protocol::HostId;
use potluck_protocol::exchange::Lane;
use potluck_protocol::node::Event;

use super::links::{HANDSHAKE_TIMEOUT, IDLE_TIMEOUT};
use super::{World, host_of, millis, seconds, time_to_send};

/// An unused connection stays open this long.
const LINGER: Duration = seconds(10);
const RESEND: Duration = millis(400);

#[derive(Default)]
pub struct Stream {
    /// Each row, with the lane whose credit it holds.
    queue: VecDeque<(Bytes, Option<Lane>)>,
    is_pumping: bool,
    open_until: Duration,
}

impl World {
    pub(super) fn send_directly(&mut self, id: HostId, to: HostId, row: Bytes, lane: Option<Lane>) {
        let now = self.now;
        let process = self.process(id);
        let stream = process.streams.entry(to).or_default();
        stream.queue.push_back((row, lane));
        if !process.members.contains(&to) {
            return self.fail_stream(id, to, true);
        }
        if !std::mem::replace(&mut stream.is_pumping, true) {
            let is_open = now < stream.open_until;
            let handshake = if is_open { Duration::ZERO } else { 4 * self.latency() };
            self.after(handshake, id, move |world| world.pump(id, to, is_open, now));
        }
    }

    pub(super) fn drop_stream(&mut self, id: HostId, to: HostId) {
        let Some(stream) = self.process(id).streams.get_mut(&to) else { return };
        stream.open_until = Duration::ZERO;
        for (row, lane) in std::mem::take(&mut stream.queue) {
            lane.into_iter().for_each(|lane| self.drain(id, lane.into(), row.len()));
        }
    }

    /// When `bytes` that reach a host's port now are through it.
    pub(super) fn download(&mut self, to: HostId, bytes: usize) -> Duration {
        let host = &mut self.hosts[host_of(to)];
        host.receiving_until = host.receiving_until.max(self.now) + time_to_send(bytes, host.rate);
        host.receiving_until
    }

    pub(super) fn race(
        &mut self,
        id: HostId,
        serial: u64,
        to: HostId,
        bytes: u32,
        within: Duration,
    ) {
        if self.can_talk(id, to) {
            let rate = self.hosts[host_of(id)].rate.min(self.hosts[host_of(to)].rate);
            let took = time_to_send(bytes as usize, rate) + 2 * self.latency();
            self.meter.direct_bytes += u64::from(bytes);
            if took <= within {
                self.after(took, id, move |world| world.tell(id, Event::ProbeWon { serial }));
            }
        }
    }

    fn fail_stream(&mut self, id: HostId, host: HostId, was_connected: bool) {
        self.drop_stream(id, host);
        let event = Event::StreamFailed { host, was_connected };
        self.after(Duration::ZERO, id, move |world| world.tell(id, event));
    }

    /// Sends the next row. Nothing has been heard from `to` `since` then.
    fn pump(&mut self, id: HostId, to: HostId, is_open: bool, since: Duration) {
        let (now, can_talk) = (self.now, self.can_talk(id, to));
        let stream = self.process(id).streams.entry(to).or_default();
        let has_timed_out = now >= since + if is_open { IDLE_TIMEOUT } else { HANDSHAKE_TIMEOUT };
        if stream.queue.is_empty() {
            return stream.is_pumping = false;
        } else if !can_talk && has_timed_out {
            stream.is_pumping = false;
            return self.fail_stream(id, to, is_open);
        } else if !can_talk {
            return self.after(RESEND, id, move |world| world.pump(id, to, is_open, since));
        }
        let (row, lane) = stream.queue.pop_front().expect("it is not empty");
        stream.open_until = now + LINGER;
        let len = row.len();
        self.meter.direct_rows += 1;
        self.meter.direct_bytes += len as u64;
        let host = &mut self.hosts[host_of(id)];
        *host.direct_bytes.entry(host_of(to)).or_default() += len as u64;
        host.sending_until = host.sending_until.max(now) + time_to_send(len, host.rate);
        let through = host.sending_until.max(self.download(to, len));
        let due = through + self.latency();
        self.at(due, to, move |world| world.receive_row(to, row));
        self.at(through, id, move |world| {
            lane.into_iter().for_each(|lane| world.drain(id, lane.into(), len));
            world.pump(id, to, true, through);
        });
    }
}
