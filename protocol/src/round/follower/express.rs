//! Asking for the paths that are to be fetched first. They travel in express rounds, which overtake
//! the others.

use std::collections::BTreeSet;

use super::{Follower, Output, Round};
use crate::folder::{FolderRequest, PackRequest};
use crate::wire::ChunkKey;

#[derive(Default)]
pub(super) struct Express {
    /// The leader holds such rounds. Otherwise these paths only head the usual list.
    is_offered: bool,
    /// The best rank that lacks chunks.
    rank: Option<u8>,
    /// All those chunks are on their way, or have no holder.
    pub has_asked_for_all: bool,
}

impl Follower {
    pub fn set_express_offered(&mut self, is_offered: bool) {
        if std::mem::replace(&mut self.express.is_offered, is_offered) != is_offered
            && self.express.rank.is_some()
        {
            self.ask_again();
        }
    }

    pub fn set_first_rank(&mut self, rank: Option<u8>) {
        self.express.has_asked_for_all &= std::mem::replace(&mut self.express.rank, rank) == rank;
    }

    /// The newest express round is sent first, so only a better rank may follow one that is live.
    pub fn wants_first(&self) -> bool {
        let Express { is_offered, rank: Some(rank), has_asked_for_all } = self.express else {
            return false;
        };
        let gives_way = |round: &Round| {
            round.succeeded.is_some() || round.asked_rank.is_none_or(|asked| rank < asked)
        };
        is_offered
            && !has_asked_for_all
            && self.disk_pause.until.is_none()
            && !self.is_stalled
            && self.rounds.values().all(gives_way)
    }

    /// What live rounds are to bring. An express round does not wait for the others.
    pub(super) fn awaited_besides(
        &self,
        round: u64,
    ) -> impl Iterator<Item = &BTreeSet<ChunkKey>> + Clone {
        let overtakes = self.rounds.get(&round).is_some_and(|state| state.asked_rank.is_some());
        self.rounds
            .values()
            .filter(move |other| other.is_express || !overtakes)
            .map(|other| &other.awaited)
    }

    /// The request for a round's wants. `None` for an express round that this host no longer needs.
    pub(super) fn request_wants(&mut self, round: u64) -> Option<Output> {
        let rank = self.express.rank.filter(|_| self.wants_first());
        let state = self.rounds.get_mut(&round)?;
        let is_express = state.is_express;
        if is_express {
            state.asked_rank = Some(rank?);
        }
        let promised = self.promised.iter().filter(|_| !is_express);
        let skip = self
            .awaited_besides(round)
            .flatten()
            .chain(self.unheld.keys())
            .chain(promised)
            .copied()
            .collect();
        Some(match self.express {
            _ if is_express => Output::Request(PackRequest::ListFirstWants { round, skip }),
            Express { is_offered: true, rank: Some(_), .. } => {
                Output::Request(PackRequest::ListLaterWants { round, skip })
            }
            _ => Output::Folder(FolderRequest::ListWants { round, skip }),
        })
    }
}
