//! Refuses `--owners` and `--xattrs` while release 1 is in the cluster, which cannot read their records.

use std::time::{Duration, Instant};

use anyhow::anyhow;

use crate::failure::Failure;
use crate::status::{Monitor, outdated_refusal};

const POLL: Duration = Duration::from_millis(100);
/// Hosts that start together have all met by then.
const SETTLING: Duration = Duration::from_millis(400);
/// A daemon that has met nobody for this long begins alone.
const ALONE: Duration = Duration::from_secs(3);
/// A host of release 1 that joins later does not stop a daemon. It shows in the status.
const FIRST_CONTACT: Duration = Duration::from_secs(10);

/// Lets a folder that syncs metadata begin once the cluster is known. Ends only to refuse.
pub async fn guard(monitor: Monitor, quorum: Option<u32>) -> Failure {
    let (start, mut known_since, mut has_begun) = (Instant::now(), None, false);
    while monitor.folder.state().syncs_metadata
        && (quorum.is_some() || !has_begun || start.elapsed() < FIRST_CONTACT)
        && let Some(network) = monitor.network.state().await
    {
        if let Some(refusal) = outdated_refusal(&network) {
            return Failure::usage(anyhow!(refusal));
        }
        let least_hosts = quorum.unwrap_or(if start.elapsed() < ALONE { 2 } else { 1 });
        let is_known = network.knows_outdated && network.view.roster.len() >= least_hosts as usize;
        known_since = is_known.then(|| known_since.unwrap_or_else(Instant::now));
        if !has_begun && known_since.is_some_and(|since| since.elapsed() >= SETTLING) {
            has_begun = true;
            monitor.folder.begin();
        }
        tokio::time::sleep(POLL).await;
    }
    std::future::pending().await
}
