//! The thread that drives the coder loop, and connects it to the carriers and the folder.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use potluck_protocol::exchange::{ChunkSource, Egress, Interfaces, Job, Lane, Outgoing};
use potluck_protocol::folder::FolderRequest;
use potluck_protocol::group::Command;
use potluck_protocol::key::is_key_message;
use potluck_protocol::node::{self, Event};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use super::coder_loop::{Action, CoderLoop, Limits};
use super::key_transport::Listener;
use crate::group::GroupCarrier;
use crate::net::streams::Streams;
use crate::threads::{self, Priority};

/// Bytes of rows that may wait in the group carrier for each interface, and for each QUIC stream.
const GROUP_CREDIT: usize = 512 << 10;
const DIRECT_CREDIT: usize = 256 << 10;
/// Bytes of received rows that may wait to be decoded.
const INBOX_BYTES: usize = 8 << 20;

enum Input {
    Job(Job),
    Row(Bytes, OwnedSemaphorePermit),
    Drained(Egress, usize),
    Interfaces(Interfaces),
}

/// A handle on the thread.
#[derive(Clone)]
pub struct Coder {
    inputs: Sender<Input>,
    room: Arc<Semaphore>,
    pub(super) key_listener: Listener,
}

/// The thread before it is started: its carriers need a [`Coder`] first.
pub struct Unstarted {
    inbox: Receiver<Input>,
    coder: Coder,
}

/// Where the thread sends its output.
pub struct Outlets {
    pub group: Option<GroupCarrier>,
    pub streams: Streams,
    pub folder: Box<dyn Fn(FolderRequest) + Send>,
    pub inputs: mpsc::UnboundedSender<node::Input>,
    pub max_rate: Option<u64>,
}

impl Coder {
    pub fn new() -> (Self, Unstarted) {
        let (inputs, inbox) = crossbeam_channel::unbounded();
        let room = Arc::new(Semaphore::new(INBOX_BYTES));
        let coder = Self { inputs, room, key_listener: Listener::default() };
        (coder.clone(), Unstarted { inbox, coder })
    }

    pub fn job(&self, job: Job) {
        self.inputs.send(Input::Job(job)).ok();
    }

    /// Waits while the thread is behind, which slows the row's sender down.
    pub async fn row(self, row: Bytes) {
        let cost = row.len().clamp(1024, INBOX_BYTES) as u32;
        let Ok(room) = self.room.acquire_many_owned(cost).await else { return };
        if !is_key_message(&row) {
            self.inputs.send(Input::Row(row, room)).ok();
        } else if let Some(listener) = self.key_listener.get() {
            listener(row, room);
        }
    }

    pub fn set_interfaces(&self, interfaces: Interfaces) {
        self.inputs.send(Input::Interfaces(interfaces)).ok();
    }

    pub fn drained(&self, egress: Egress, bytes: usize) {
        self.inputs.send(Input::Drained(egress, bytes)).ok();
    }
}

impl Unstarted {
    pub fn start(self, source: impl ChunkSource + Send + 'static, outlets: Outlets) {
        let max_rate = outlets.max_rate;
        let limits = Limits { group_credit: GROUP_CREDIT, direct_credit: DIRECT_CREDIT, max_rate };
        let machine = CoderLoop::new(source, limits, Instant::now());
        let worker = Worker { coder: self.coder, outlets };
        threads::spawn("coder", move || {
            threads::lower_priority(Priority::Low);
            worker.run(machine, &self.inbox)
        });
    }
}

/// Gives a lane its credit back when the stream has taken, or lost, the row.
struct Receipt(Coder, Egress, usize);

impl Drop for Receipt {
    fn drop(&mut self) {
        self.0.drained(self.1, self.2);
    }
}

struct Worker {
    coder: Coder,
    outlets: Outlets,
}

impl Worker {
    fn run(self, mut machine: CoderLoop<impl ChunkSource>, inbox: &Receiver<Input>) {
        loop {
            while let Some(action) = machine.poll_action(Instant::now()) {
                self.carry_out(action);
            }
            let input = match machine.poll_deadline() {
                Some(deadline) => inbox.recv_deadline(deadline),
                None => inbox.recv().or(Err(RecvTimeoutError::Disconnected)),
            };
            match input {
                Ok(Input::Job(job)) => machine.handle_job(job),
                Ok(Input::Row(row, _room)) => {
                    if let Err(error) = machine.handle_row(row) {
                        tracing::warn!("dropping a row: {error}");
                    }
                }
                Ok(Input::Drained(egress, bytes)) => machine.handle_drained(egress, bytes),
                Ok(Input::Interfaces(interfaces)) => machine.set_interfaces(interfaces),
                Err(RecvTimeoutError::Timeout) => machine.handle_deadline(),
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
    }

    fn carry_out(&self, action: Action) {
        let group = self.outlets.group.as_ref();
        match action {
            Action::Send { egress, outgoing, is_express } => {
                self.send(egress, outgoing, is_express)
            }
            Action::AbandonGroup => group.into_iter().for_each(|g| g.command(Command::Abandon)),
            Action::ReportGroupRate => {
                // The capacity, not the current rate: a group that yields to other traffic is
                // not slow, since QUIC would have to yield too.
                let stats = group.map(|group| group.stats().group).filter(|stats| stats.congested);
                self.tell(Event::GroupRate(stats.map(|stats| stats.capacity)));
            }
            Action::Folder(request) => (self.outlets.folder)(request),
            Action::Node(event) => self.tell(event),
            Action::Input(input) => self.tell(input),
        }
    }

    fn send(&self, egress: Egress, Outgoing { to, row }: Outgoing, is_express: bool) {
        if let (Lane::Group, Some(group)) = (egress.lane, &self.outlets.group) {
            return group.send_row(egress.interface, to, row, is_express);
        }
        let receipt = Arc::new(Receipt(self.coder.clone(), egress, row.len()));
        for host in to {
            self.outlets.streams.send(host, row.clone(), Some(Box::new(receipt.clone())));
        }
    }

    fn tell(&self, input: impl Into<node::Input>) {
        self.outlets.inputs.send(input.into()).ok();
    }
}
