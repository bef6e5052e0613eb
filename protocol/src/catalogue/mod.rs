//! Brings the catalogues of neighbours in the tree together, with traffic that follows their
//! difference. Records are opaque here: the folder merges them.
//!
//! Each side pulls what it lacks. Any two hosts can find that by comparing ranges of record ids.
//! Hosts that can pack first try the [`History`], and their leader may [`broadcast`] instead.

mod broadcast;
mod history;
mod ids;
mod ranges;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use bytes::Bytes;

use self::broadcast::Broadcast;
pub(crate) use self::broadcast::{Audience, RecordPacks};
use self::history::{Backlog, EMPTY, History};
use self::ids::{IdSet, Prefix};
use self::ranges::{Descent, id_bytes, read_ids, summarise, write_ids};
use crate::HostId;
use crate::attachment::Attachment;
use crate::backoff::Backoff;
use crate::folder::{FolderRequest, PackRequest};
use crate::wire::reconcile::Body;
use crate::wire::{Ask, Malformed, RecordId, Records, require};

pub(crate) const MAX_RANGES: usize = 256;
pub(crate) const MAX_FETCH: usize = 4096;
const RETRY: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(30));

pub(crate) enum Output {
    Send(HostId, Body),
    SendAttached(HostId, Option<Body>, Box<Attachment>),
    Folder(FolderRequest),
    Pack(PackRequest),
}

#[derive(Default)]
enum Awaited {
    #[default]
    Nothing,
    Tell(Vec<Prefix>),
    Records(Vec<RecordId>),
    Merge(Vec<RecordId>),
    /// The next page of what the peer has added since this host's root.
    Page,
    PageMerge {
        has_more: bool,
    },
}

/// One link's reconciliation. It has one request in flight, which bounds every queue.
#[derive(Default)]
struct Peer {
    can_pack: bool,
    is_dry_run: bool,
    root: Option<u64>,
    record_count: u64,
    told_root: Option<u64>,
    /// The peer's root when the last pull began.
    pulled_root: Option<u64>,
    /// The same, of the last pull that has ended.
    merged_root: Option<u64>,
    /// When to pull again although the peer's root is unchanged. A pull can miss a record that
    /// was claimed for another link, which then broke.
    retry_at: Option<Instant>,
    retries: u32,
    descent: Descent,
    awaited: Awaited,
    /// The root since which this host last asked for records, and whether that pull still goes on.
    asked_since: Option<(u64, bool)>,
    loading: bool,
    /// What the peer has yet to get of the records since its root, and the page being loaded.
    backlog: Option<(Backlog, Vec<(RecordId, bool)>)>,
}

#[derive(Default)]
pub(crate) struct Catalogue {
    ids: IdSet,
    /// `None` until the first scan is over, or has shared a part.
    root: Option<u64>,
    /// The first scan goes on. It gives records but takes none: merged into half of a folder, they
    /// could make the other half look edited, or be fetched although it is here.
    is_partial: bool,
    stored_root: Option<u64>,
    awaited_at: Option<u64>,
    history: History,
    peers: BTreeMap<HostId, Peer>,
    /// Records on their way from some peer, not to be asked of another.
    claimed: BTreeSet<RecordId>,
    /// Hosts whose link broke while the folder was loading records for them. The folder answers
    /// in order, so its next answer for such a host is stale, and is dropped.
    orphaned_loads: Vec<HostId>,
    broadcast: Broadcast,
    /// Records are arriving in a round. The roots that they lead through would only make
    /// neighbours pull the same records from each other.
    pub is_paused: bool,
    /// Only other dry runs are shown any record.
    pub is_dry_run: bool,
    outputs: Vec<Output>,
}

impl Catalogue {
    /// `None` until the first scan is over.
    pub fn root(&self) -> Option<u64> {
        self.root.filter(|_| !self.is_partial)
    }

    /// Whether this host has all the records of a host at `root`.
    pub fn has_merged(&self, root: u64) -> bool {
        self.root().is_some() && self.history.contains(root)
    }

    /// Like `has_merged`, for a neighbour that may lack records of this host.
    pub fn has_pulled(&self, host: HostId, root: u64) -> bool {
        self.claimed.is_empty()
            && self.peers.get(&host).is_some_and(|peer| peer.merged_root == Some(root))
    }

    pub fn is_partial(&self) -> bool {
        self.is_partial
    }

    /// Notes that all other hosts stand at `root`, and wait for this one's first scan.
    pub fn note_awaited_at(&mut self, root: u64) {
        self.awaited_at = Some(root);
    }

    pub fn apply_partial(&mut self, added: Vec<RecordId>, removed: Vec<RecordId>) {
        self.apply(added, removed);
        self.is_partial = true;
    }

    /// Takes in the records that the folder had stored, before its first scan changes them.
    pub fn restore(&mut self, ids: Vec<RecordId>) {
        let root = self.root;
        self.apply(ids, Vec::new());
        self.stored_root = std::mem::replace(&mut self.root, root);
    }

    /// Pairs of a record of the next change and the one that it restamps.
    pub fn note_restamps(&mut self, restamps: Vec<(RecordId, RecordId)>) {
        self.history.note_restamps(restamps);
    }

    pub fn apply(&mut self, added: Vec<RecordId>, removed: Vec<RecordId>) {
        removed.into_iter().for_each(|id| self.ids.remove(id));
        added.iter().for_each(|&id| self.ids.insert(id));
        let root = self.ids.tally(Prefix::default()).fingerprint();
        self.history.record(&added, root);
        (self.root, self.is_partial) = (Some(root), false);
    }

    pub fn add_peer(&mut self, host: HostId) {
        self.peers.entry(host).or_default();
    }

    pub fn note_can_pack(&mut self, host: HostId) {
        self.peers.entry(host).and_modify(|peer| peer.can_pack = true);
    }

    pub fn note_dry_run(&mut self, host: HostId) {
        self.peers.entry(host).and_modify(|peer| peer.is_dry_run = true);
    }

    pub fn remove_peer(&mut self, host: HostId) {
        self.release(host);
        self.outputs.retain(|output| {
            !matches!(output, Output::Send(to, _) | Output::SendAttached(to, ..) if *to == host)
        });
        self.orphaned_loads.extend(self.peers.remove(&host).filter(|p| p.loading).map(|_| host));
    }

    /// Takes in a message as release 1 would send it.
    #[cfg(test)]
    fn handle(&mut self, from: HostId, body: Body) -> Result<(), Malformed> {
        self.handle_attached(from, Some(body), &Attachment::default())
    }

    fn compare_ranges(
        &mut self,
        from: HostId,
        body: Body,
        id_bytes: usize,
    ) -> Result<(), Malformed> {
        let Some(peer) = self.peers.get_mut(&from) else { return Ok(()) };
        let is_hiding = self.is_dry_run && !peer.is_dry_run;
        match (body, &mut peer.awaited) {
            (Body::Ask(ask), _) if is_hiding => {
                let tell = summarise(&IdSet::default(), &ask, id_bytes)?;
                self.outputs.push(Output::Send(from, Body::Tell(tell)));
            }
            (Body::Fetch(_), _) if is_hiding => require(false, "records that were not listed")?,
            (Body::Root(root), _) => (peer.root, peer.retries) = (Some(root), 0),
            (Body::Ask(ask), _) => {
                let tell = summarise(&self.ids, &ask, id_bytes)?;
                self.outputs.push(Output::Send(from, Body::Tell(tell)));
            }
            (Body::Fetch(ids), _) => {
                let mut ids = read_ids(&ids, id_bytes, MAX_FETCH)?;
                require(!peer.loading, "too many records asked for")?;
                for id in &mut ids {
                    *id = self.ids.complete(*id, id_bytes).unwrap_or(*id);
                }
                (peer.loading, peer.backlog) = (true, None);
                self.outputs.push(if peer.can_pack {
                    let ids = ids.into_iter().map(|id| (id, false)).collect();
                    Output::Pack(PackRequest::PackRecords { peer: from, ids })
                } else {
                    Output::Folder(FolderRequest::LoadRecords { peer: from, ids })
                });
            }
            (Body::Tell(tell), Awaited::Tell(asked)) => {
                let asked = std::mem::take(asked);
                peer.awaited = Awaited::Nothing;
                peer.end_pull_since();
                peer.descent.compare(&self.ids, &asked, tell)?;
            }
            (Body::Records(Records { records, answered }), Awaited::Records(asked)) => {
                let answered = answered as usize;
                require((1..=asked.len()).contains(&answered), "records that were not asked for")?;
                peer.descent.lacking.extend(&asked[answered..]);
                peer.awaited = Awaited::Merge(std::mem::take(asked));
                self.outputs.push(Output::Folder(FolderRequest::Merge { peer: from, records }));
            }
            (Body::Tell(_) | Body::Records(_), _) => require(false, "an answer to no question")?,
        }
        Ok(())
    }

    /// Takes in a message, which is about the history or else about ranges.
    pub fn handle_attached(
        &mut self,
        from: HostId,
        body: Option<Body>,
        attachment: &Attachment,
    ) -> Result<(), Malformed> {
        let Some(peer) = self.peers.get_mut(&from) else { return Ok(()) };
        let awaits_page = peer.asked_since.is_some_and(|(_, goes_on)| goes_on)
            && matches!(peer.awaited, Awaited::Tell(_) | Awaited::Page);
        let backlog = match body {
            Some(Body::Records(Records { records, .. })) if awaits_page => {
                peer.awaited = Awaited::PageMerge { has_more: attachment.more };
                self.outputs.push(Output::Folder(FolderRequest::Merge { peer: from, records }));
                return Ok(());
            }
            Some(Body::Root(_)) => {
                peer.record_count = attachment.record_count;
                None
            }
            Some(Body::Ask(_)) if self.is_dry_run && !peer.is_dry_run => None,
            Some(Body::Ask(_)) => attachment.since.and_then(|s| self.history.backlog(s, &self.ids)),
            None if attachment.more => peer.backlog.take().map(|(backlog, _)| backlog),
            _ => None,
        };
        let Some(backlog) = backlog else {
            let id_bytes = id_bytes(attachment.short_ids);
            return body.map_or(Ok(()), |body| self.compare_ranges(from, body, id_bytes));
        };
        require(!std::mem::replace(&mut peer.loading, true), "too many records asked for")?;
        let page = backlog.page(&self.ids);
        self.outputs.push(Output::Pack(PackRequest::PackRecords { peer: from, ids: page.clone() }));
        peer.backlog = Some((backlog, page));
        Ok(())
    }

    pub fn loaded(&mut self, host: HostId, records: Vec<Bytes>, answered: usize) {
        if let Some(place) = self.orphaned_loads.iter().position(|&orphan| orphan == host) {
            self.orphaned_loads.swap_remove(place);
        } else if let Some(peer) = self.peers.get_mut(&host).filter(|peer| peer.loading) {
            peer.loading = false;
            let body = Body::Records(Records { records, answered: answered as u32 });
            let Some((backlog, page)) = peer.backlog.take() else {
                return self.outputs.push(Output::Send(host, body));
            };
            let rest = backlog.without(&page[..answered.min(page.len())], &self.ids);
            let attachment = Attachment { more: rest.is_some(), ..Attachment::default() };
            peer.backlog = rest.map(|rest| (rest, Vec::new()));
            self.outputs.push(Output::SendAttached(host, Some(body), attachment.into()));
        }
    }

    pub fn merged(&mut self, host: HostId) {
        let Some(peer) = self.peers.get_mut(&host) else { return };
        match peer.awaited {
            Awaited::Merge(_) => self.release(host),
            Awaited::PageMerge { has_more: true } => {
                peer.awaited = Awaited::Page;
                let attachment = Attachment { more: true, ..Attachment::default() };
                self.outputs.push(Output::SendAttached(host, None, attachment.into()));
            }
            Awaited::PageMerge { has_more: false } => {
                peer.awaited = Awaited::Nothing;
                peer.end_pull_since();
            }
            _ => {}
        }
    }

    /// Advances the pulls from `parent` and `children`.
    pub fn step(
        &mut self,
        now: Instant,
        parent: Option<HostId>,
        children: &BTreeSet<HostId>,
    ) -> Vec<Output> {
        let Some(root) = self.root else {
            // Hosts at any other root would be given stored records that the scan has yet to check.
            if self.awaited_at.take_if(|root| Some(*root) == self.stored_root).is_some() {
                self.outputs.push(Output::Pack(PackRequest::ShareScan));
            }
            return std::mem::take(&mut self.outputs);
        };
        let mut pulls_since: Vec<_> = self.peers.values().filter_map(Peer::pull_since).collect();
        for (&host, peer) in &mut self.peers {
            let is_parent = Some(host) == parent;
            if !is_parent && !children.contains(&host) {
                peer.retry_at = None;
                continue;
            }
            let request = peer.next_request(&self.ids, &mut self.claimed);
            self.outputs.extend(request.map(|request| peer.request(host, request, None)));
            let is_idle = matches!(peer.awaited, Awaited::Nothing);
            let has_news = peer.root.is_some_and(|theirs| {
                theirs != root && !(peer.can_pack && self.history.contains(theirs))
            });
            if peer.root.is_some() && !has_news {
                peer.pulled_root = peer.root;
            }
            if is_idle {
                peer.merged_root = peer.pulled_root;
            }

            // One side announces its root only after pulling, so that the other has to compare
            // only the ranges in which it adds something. In release 1 that is the child. Here it
            // is the parent, so that a leader has every record before it decides on a broadcast.
            let may_tell = match (peer.can_pack, is_parent) {
                (false, false) => true,
                (true, true) => is_idle,
                (false, true) | (true, false) => is_idle && peer.pulled_root.is_some(),
            };
            let is_withheld = self.is_paused || self.broadcast.withheld.contains(&host);
            let is_hiding = self.is_dry_run && !peer.is_dry_run;
            let (shown, count) = if is_hiding { (EMPTY, 0) } else { (root, self.ids.len() as u64) };
            if peer.told_root != Some(shown) && (may_tell || self.is_partial) && !is_withheld {
                peer.told_root = Some(shown);
                let count = Attachment { record_count: count, ..Default::default() };
                self.outputs.push(peer.send(host, Body::Root(shown), count));
            }
            // A pull from the history names no ids, so it cannot claim them.
            let would_repeat =
                |&(since, theirs): &(u64, Option<u64>)| since == EMPTY || theirs == peer.root;
            if !has_news
                || self.is_paused
                || self.is_partial
                || pulls_since.iter().any(would_repeat)
            {
                peer.retry_at = None;
            } else if is_idle && peer.is_pull_due(now) {
                self.outputs.push(peer.begin_pull(host, root, &self.ids));
                pulls_since.extend(peer.pull_since());
            }
        }
        std::mem::take(&mut self.outputs)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.peers.values().filter_map(|peer| peer.retry_at).chain(self.broadcast.hold_until).min()
    }

    fn is_pulling(&self) -> bool {
        let is_unread = |peer: &Peer| peer.root.is_some() && peer.pulled_root.is_none();
        self.peers.values().any(|p| !matches!(p.awaited, Awaited::Nothing) || is_unread(p))
    }

    fn release(&mut self, host: HostId) {
        let awaited = self.peers.get_mut(&host).map(|peer| std::mem::take(&mut peer.awaited));
        if let Some(Awaited::Records(ids) | Awaited::Merge(ids)) = awaited {
            for id in ids {
                self.claimed.remove(&id);
            }
        }
    }
}

impl Peer {
    fn send(&self, host: HostId, body: Body, attachment: Attachment) -> Output {
        match self.can_pack {
            true => Output::SendAttached(host, Some(body), attachment.into()),
            false => Output::Send(host, body),
        }
    }

    /// While a pull from the peer's history goes on: this host's root and the peer's at its start.
    fn pull_since(&self) -> Option<(u64, Option<u64>)> {
        let (since, goes_on) = self.asked_since?;
        goes_on.then_some((since, self.pulled_root))
    }

    fn end_pull_since(&mut self) {
        self.asked_since.iter_mut().for_each(|(_, goes_on)| *goes_on = false);
    }

    fn is_pull_due(&mut self, now: Instant) -> bool {
        if self.root == self.pulled_root {
            if now < *self.retry_at.get_or_insert(now + RETRY.delay(self.retries)) {
                return false;
            }
            self.retries += 1;
        }
        true
    }

    fn begin_pull(&mut self, host: HostId, own_root: u64, ids: &IdSet) -> Output {
        (self.retry_at, self.pulled_root) = (None, self.root);
        let all = Prefix::default();
        self.awaited = Awaited::Tell(vec![all]);
        // If the history did not move this host on last time, ranges must.
        let is_untried = self.can_pack && self.asked_since.is_none_or(|(last, _)| last != own_root);
        if is_untried {
            self.asked_since = Some((own_root, true));
        }
        // A retry is with whole ids, in case two began alike.
        self.descent.short_ids = self.can_pack && self.retries == 0;
        let ask = Body::Ask(Ask { ranges: vec![ranges::range(all, ids)] });
        self.request(host, ask, is_untried.then_some(own_root))
    }

    fn request(&self, host: HostId, body: Body, since: Option<u64>) -> Output {
        let short_ids = self.descent.short_ids;
        self.send(host, body, Attachment { since, short_ids, ..Attachment::default() })
    }

    fn next_request(&mut self, ids: &IdSet, claimed: &mut BTreeSet<RecordId>) -> Option<Body> {
        if !matches!(self.awaited, Awaited::Nothing) {
            return None;
        }
        let len = id_bytes(self.descent.short_ids);
        let batch: Vec<RecordId> = std::iter::from_fn(|| self.descent.lacking.pop())
            .filter(|&id| ids.complete(id, len).is_none() && claimed.insert(id))
            .take(MAX_FETCH)
            .collect();
        if !batch.is_empty() {
            let request = Body::Fetch(write_ids(batch.iter().copied(), len));
            self.awaited = Awaited::Records(batch);
            return Some(request);
        }
        let asked = self.descent.next_ranges();
        let ranges: Vec<_> = asked.iter().map(|&prefix| ranges::range(prefix, ids)).collect();
        (!asked.is_empty()).then(|| {
            self.awaited = Awaited::Tell(asked);
            Body::Ask(Ask { ranges })
        })
    }
}
