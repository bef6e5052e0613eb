//! The data side of the rounds: chunks in, rows out, rows in, chunks out.
//!
//! This is the heavy work, so it is a machine of its own that runs on a worker thread. The driver
//! pulls rows when a carrier has room, which keeps every queue short.

mod assignment;
mod coding;
mod generation;
mod packs;
mod partials;
mod remnant;

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use bytes::Bytes;
use prost::Message;

pub use self::assignment::ValidatedAssignment;
use self::coding::Coding;
pub(crate) use self::packs::Packs;
use self::remnant::Remnants;
use crate::folder::FolderRequest;
use crate::limits::{MAX_BACKLOGS, MAX_DECODED_BYTES, MAX_ROW_BYTES};
use crate::wire::{ChunkKey, Malformed, RowHeader, require};
use crate::{HostId, attachment};

/// The former name of [`ValidatedAssignment`].
#[deprecated(note = "renamed to `ValidatedAssignment`")]
pub type Brief = ValidatedAssignment;

/// Reads chunks that this host holds.
pub trait ChunkSource {
    /// Fills `buffer` from `offset` within the chunk.
    fn read(&mut self, key: &ChunkKey, offset: u32, buffer: &mut [u8]) -> Result<(), String>;

    /// No round is under way, so open files can be closed.
    fn release(&mut self) {}
}

/// What the node tells the exchange.
#[derive(Debug)]
#[allow(missing_docs)]
pub enum Job {
    /// Rows of this round may arrive before its assignment does: buffer them.
    Expect {
        round: u64,
    },
    Start(Box<ValidatedAssignment>),
    End {
        round: u64,
    },
}

/// An outgoing queue of rows: one for the group carrier, and one for each QUIC stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lane {
    /// Group datagrams.
    Group,
    /// A QUIC stream to one host.
    Direct(HostId),
}

/// A lane, and for the group the interface by which it leaves. Each has a rate of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct Egress {
    /// The carrier.
    pub lane: Lane,
    /// As numbered in [`Interfaces`]. Zero for QUIC.
    pub interface: u32,
}

impl Egress {
    /// The group on one interface.
    pub fn group(interface: u32) -> Self {
        Self { lane: Lane::Group, interface }
    }
}

impl From<Lane> for Egress {
    fn from(lane: Lane) -> Self {
        Self { lane, interface: 0 }
    }
}

/// The number of the interface on which the group serves each host. It is zero for any other.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Interfaces(pub(crate) BTreeMap<HostId, u32>);

impl FromIterator<(HostId, u32)> for Interfaces {
    fn from_iter<I: IntoIterator<Item = (HostId, u32)>>(hosts: I) -> Self {
        Self(hosts.into_iter().collect())
    }
}

impl Interfaces {
    fn towards(&self, host: HostId) -> Egress {
        Egress::group(self.0.get(&host).copied().unwrap_or(0))
    }
}

/// Chunks that need not be asked for again, since they will follow from rows that were kept.
#[derive(Clone, Debug)]
pub struct Promised(pub(crate) BTreeSet<ChunkKey>);

/// A row ready for its carrier.
#[derive(Debug)]
pub struct Outgoing {
    /// The hosts that need it.
    pub to: Vec<HostId>,
    /// Header and payload.
    pub row: Bytes,
}

/// What the exchange asks for or reports.
#[derive(Debug)]
pub enum Output {
    /// Work for the folder.
    Folder(FolderRequest),
    /// Pass this on as `Event::RoundFailed`.
    Failed {
        /// The round.
        round: u64,
    },
}

/// How a host's rows are moving. The leader finds slow forwarders by it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Pace(pub(crate) attachment::Pace);

#[derive(Debug, thiserror::Error)]
enum RoundError {
    #[error(transparent)]
    Malformed(#[from] Malformed),
    #[error("{0}")]
    Unreadable(String),
}

/// All of one host's rounds.
#[derive(Default)]
pub struct Exchange {
    /// For each round that has no assignment yet, the rows received and their bytes.
    early: BTreeMap<u64, (Vec<(RowHeader, Bytes)>, u64)>,
    /// In the order to send in: express rounds, the newest first, and then the others by age.
    rounds: Vec<(u64, Coding)>,
    interfaces: Interfaces,
    remnants: Remnants,
    /// A round was cut short, and what its rows determine has yet to be worked out.
    has_new_remnant: bool,
    promised: Option<Promised>,
    rows_handled: u64,
    received_bytes: u64,
    sent_bytes: u64,
    outputs: VecDeque<Output>,
}

impl Exchange {
    /// Afterwards, drain [`poll_output`](Self::poll_output) and look at [`lanes`](Self::lanes).
    pub fn handle_job(&mut self, job: Job, source: &mut impl ChunkSource) {
        match job {
            Job::Expect { round } => drop(self.early.entry(round).or_default()),
            Job::Start(assignment) => {
                let round = assignment.round;
                let Some((early, _)) = self.early.remove(&round) else { return };
                let place = if assignment.is_express { 0 } else { self.rounds.len() };
                self.rounds
                    .insert(place, (round, Coding::new(*assignment, self.interfaces.clone())));
                for (header, payload) in early {
                    self.receive(header, payload, source);
                }
            }
            Job::End { round } => {
                self.early.remove(&round);
                let ended = self.rounds.extract_if(.., |(id, _)| *id == round).next();
                if let Some(remnant) = ended.and_then(|(_, coding)| coding.into_remnant()) {
                    self.remnants.add(remnant);
                    (self.promised, self.has_new_remnant) =
                        (Some(Promised(self.remnants.promised())), true);
                }
                if self.is_idle() {
                    source.release();
                }
            }
        }
    }

    /// For the rounds that start from now on. Use [`egresses`](Self::egresses) afterwards.
    pub fn set_interfaces(&mut self, interfaces: Interfaces) {
        self.interfaces = interfaces;
    }

    /// For `Input::Promised`. Pass it on before polling for output, which can take a while.
    pub fn take_promised(&mut self) -> Option<Promised> {
        self.promised.take()
    }

    /// Takes in a row from either carrier. Duplicates and rows for others are dropped.
    pub fn handle_row(
        &mut self,
        mut row: Bytes,
        source: &mut impl ChunkSource,
    ) -> Result<(), Malformed> {
        require(row.len() <= MAX_ROW_BYTES, "an oversized row")?;
        let len = row.len() as u64;
        let header = RowHeader::decode_length_delimited(&mut row)?;
        match self.early.get_mut(&header.round) {
            Some((_, bytes)) if *bytes > MAX_DECODED_BYTES => {
                self.fail(header.round, &Malformed("rows without an assignment".into()).into());
            }
            Some((rows, bytes)) => {
                *bytes += len.max(256);
                rows.push((header, row));
            }
            None => self.receive(header, row, source),
        }
        Ok(())
    }

    /// Whether no round is under way, so that any row still in a carrier is of no use.
    pub fn is_idle(&self) -> bool {
        self.rounds.is_empty()
    }

    /// The lanes that have rows left to send.
    pub fn lanes(&self) -> BTreeSet<Lane> {
        self.egresses().into_iter().map(|egress| egress.lane).collect()
    }

    /// The same, with the group's interfaces apart.
    pub fn egresses(&self) -> BTreeSet<Egress> {
        self.rounds.iter().flat_map(|(_, coding)| coding.egresses()).collect()
    }

    /// Encodes the next row of `lane`. A relay may have none until more rows arrive.
    pub fn next_row(&mut self, lane: Lane, source: &mut impl ChunkSource) -> Option<Outgoing> {
        [true, false]
            .into_iter()
            .find_map(|is_express| self.next_row_for(lane.into(), is_express, source))
    }

    /// As [`next_row`](Self::next_row), of either the express rounds or the others.
    pub fn next_row_for(
        &mut self,
        egress: Egress,
        is_express: bool,
        source: &mut impl ChunkSource,
    ) -> Option<Outgoing> {
        let mut place = 0;
        while let Some((round, coding)) = self.rounds.get_mut(place) {
            if coding.is_express() != is_express {
                place += 1;
                continue;
            }
            let round = *round;
            match coding.next_row(egress, source) {
                Ok(Some(outgoing)) => {
                    self.rows_handled += 1;
                    self.sent_bytes += outgoing.row.len() as u64;
                    return Some(outgoing);
                }
                Ok(None) => place += 1,
                Err(error) => self.fail(round, &error),
            }
        }
        None
    }

    /// The next thing to pass on.
    pub fn poll_output(&mut self) -> Option<Output> {
        if std::mem::take(&mut self.has_new_remnant) {
            let mut requests = Vec::new();
            self.remnants.resolve(&mut requests);
            self.outputs.extend(requests.into_iter().map(Output::Folder));
        }
        self.outputs.pop_front()
    }

    /// Rows sent and received so far, for `Event::Progress`.
    pub fn rows_handled(&self) -> u64 {
        self.rows_handled
    }

    /// For `Input::Paced`.
    pub fn pace(&self) -> Pace {
        let mut backlogs: BTreeMap<HostId, u64> = BTreeMap::new();
        for (lane, bytes) in self.rounds.iter().flat_map(|(_, coding)| coding.backlogs()) {
            if let Lane::Direct(host) = lane {
                *backlogs.entry(host).or_default() += bytes;
            }
        }
        let mut backlogs = Vec::from_iter(backlogs);
        backlogs.sort_by_key(|&(_, bytes)| std::cmp::Reverse(bytes));
        backlogs.truncate(MAX_BACKLOGS);
        let (backlogged, relayed_bytes) =
            backlogs.into_iter().map(|(host, bytes)| (host.0, bytes)).unzip();
        let Self { received_bytes, sent_bytes, .. } = *self;
        Pace(attachment::Pace { received_bytes, sent_bytes, backlogged, relayed_bytes })
    }

    fn receive(&mut self, header: RowHeader, payload: Bytes, source: &mut impl ChunkSource) {
        let round = header.round;
        let coding = self.rounds.iter_mut().find(|(id, c)| *id == round && !c.is_decoded());
        let Some((_, coding)) = coding else { return };
        self.rows_handled += 1;
        self.received_bytes += payload.len() as u64;
        match coding.receive(&header, payload, source) {
            Ok(mut requests) => {
                self.remnants.resolve(&mut requests);
                if coding.is_decoded() {
                    self.remnants.note_whole_round();
                }
                let end = coding.is_decoded().then_some(FolderRequest::Conclude { round });
                self.outputs.extend(requests.into_iter().chain(end).map(Output::Folder));
            }
            Err(error) => self.fail(round, &error),
        }
    }

    fn fail(&mut self, round: u64, error: &RoundError) {
        tracing::warn!(%error, "cannot finish a round; it will be planned again");
        self.early.remove(&round);
        self.rounds.retain(|(id, _)| *id != round);
        self.outputs.push_back(Output::Failed { round });
    }
}
