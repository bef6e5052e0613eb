//! What `wait` and `publish` ask a daemon: where its catalogue stands, and which hosts have got there.

use std::ffi::{OsStr, OsString};
use std::net::SocketAddr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use potluck_protocol::wire::Card;
use potluck_store::Role;
use serde::{Deserialize, Serialize};

use crate::folder::Backlog;
use crate::status::Monitor;

/// A scan leaves a path that has just gone to the watcher, which waits a second for it to return.
const DELETE_PATIENCE: Duration = Duration::from_millis(2500);
const POLL: Duration = Duration::from_millis(20);

/// One state of a daemon's catalogue.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Mark {
    /// Serials start anew with each run of a daemon.
    pub daemon: u64,
    pub serial: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Fleet {
    pub daemon: u64,
    pub hosts: Vec<Follower>,
}

#[derive(Serialize, Deserialize)]
pub struct Follower {
    pub name: String,
    pub address: Option<SocketAddr>,
    pub is_this_host: bool,
    /// It runs release 1, and does not tell of its release.
    pub is_outdated: bool,
    pub release: OsString,
    /// The serials of the catalogues that it has merged, and applied.
    pub merged: Option<u64>,
    pub applied: Option<u64>,
}

/// A mark that covers all that the store has done, and with `scans` all changes to the folder.
/// The error says why some of those are not announced.
pub async fn mark(monitor: &Monitor, scans: bool) -> Option<Result<Mark, String>> {
    if scans && let Err(why) = announce_changes(monitor).await? {
        return Some(Err(why));
    }
    // By the time that the folder takes a job, it has sent the node the news of those before.
    monitor.folder.with(|_| ()).await?;
    let network = monitor.network.state_for_waiting().await?;
    Some(Ok(Mark { daemon: network.me.id, serial: network.catalogue_serial }))
}

async fn announce_changes(monitor: &Monitor) -> Option<Result<(), String>> {
    let (folder, start) = (&monitor.folder, Instant::now());
    while folder.backlog() == Backlog::Waiting && start.elapsed() < DELETE_PATIENCE {
        tokio::time::sleep(POLL).await;
    }
    let scan = || folder.scan(vec![PathBuf::new()], Vec::new());
    let mut scanned = scan().await?;
    if folder.backlog() == Backlog::Waiting && start.elapsed() < DELETE_PATIENCE {
        tokio::time::sleep(DELETE_PATIENCE.saturating_sub(start.elapsed())).await;
        scanned = scan().await?;
    }
    let status = folder.with(|store| store.status()).await?;
    let why = match scanned {
        Err(error) => error.to_string(),
        Ok(()) if status.role == Role::Mirror => return Some(Ok(())),
        Ok(()) if status.held_deletes > 0 => "deletes are held here; see `potluck deletes`".into(),
        Ok(()) if status.unreadable > 0 => "some paths cannot be read; see `potluck status`".into(),
        Ok(()) if status.unannounced > 0 => {
            "some files keep changing, or the index cannot be saved; see `potluck status`".into()
        }
        Ok(()) => return Some(Ok(())),
    };
    Some(Err(why))
}

pub async fn fleet(monitor: &Monitor) -> Option<Fleet> {
    let network = monitor.network.state_for_waiting().await?;
    let follower = |card: &Card| {
        let report = network.reports.iter().find(|report| report.card.id == card.id);
        Follower {
            name: card.name.clone(),
            address: card.control_address(),
            is_this_host: card.id == network.me.id,
            is_outdated: network.outdated.iter().any(|outdated| outdated.id == card.id),
            release: report
                .map(|report| OsStr::from_bytes(&report.release).into())
                .unwrap_or_default(),
            merged: report.and_then(|report| report.merged),
            applied: report.and_then(|report| report.applied),
        }
    };
    let others = network.view.roster.iter().filter(|card| card.id != network.me.id);
    Some(Fleet {
        daemon: network.me.id,
        hosts: others.chain([&network.me]).map(follower).collect(),
    })
}
