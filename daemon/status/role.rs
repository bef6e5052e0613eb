//! Roles and releases, as people see them, and the errors that follow from them.

use potluck_protocol::folder as protocol;
use potluck_protocol::node::HostReport;
use potluck_protocol::wire::Card;
use serde::{Deserialize, Serialize};

use super::diagnosis::list;
use crate::engine::NetworkState;
use crate::folder::role_for_peers;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// Sends its changes, and takes those of others
    #[default]
    Peer,
    /// Never has its files changed by other hosts
    Source,
    /// Never sends a change, and undoes those that are made on it
    Mirror,
}

impl Role {
    pub fn name(self) -> &'static str {
        ["peer", "source", "mirror"][self as usize]
    }

    pub fn of_store(role: potluck_store::Role) -> Self {
        role_for_peers(role).into()
    }
}

impl From<protocol::Role> for Role {
    fn from(role: protocol::Role) -> Self {
        match role {
            protocol::Role::Source => Self::Source,
            protocol::Role::Mirror => Self::Mirror,
            _ => Self::Peer,
        }
    }
}

impl From<Role> for potluck_store::Role {
    fn from(role: Role) -> Self {
        [Self::Peer, Self::Source, Self::Mirror][role as usize]
    }
}

/// A host's role and current release. Only the leader and hosts that watch are told.
pub fn role_and_release(network: &NetworkState, card: &Card) -> (Option<Role>, Option<String>) {
    let report = network.reports.iter().find(|report| report.card.id == card.id);
    let release = report.map(|report| &report.release).filter(|release| !release.is_empty());
    (
        report.map(|report| report.role.into()),
        release.map(|name| String::from_utf8_lossy(name).into()),
    )
}

/// The hosts that follow the catalogue where this source does not. Those that can have made the
/// changes come first.
pub fn disagreeing_hosts(network: &NetworkState) -> Vec<String> {
    let disagrees = |report: &&HostReport| {
        report.card.id != network.me.id && !report.has_disputes && !report.is_dry_run
    };
    let hosts = network.reports.iter().filter(disagrees);
    let mut hosts: Vec<_> = hosts
        .map(|report| (report.role == protocol::Role::Mirror, report.card.name.clone()))
        .collect();
    hosts.sort();
    hosts.into_iter().map(|(_, name)| name).collect()
}

/// What the user has to decide about paths that are held or withheld.
pub fn decision(store: &potluck_store::Status, paths: &[String], hosts: &[String]) -> Vec<String> {
    let (role, held, withheld) = (Role::of_store(store.role), store.held_deletes, store.withheld);
    let held = (held > 0).then(|| match role {
        Role::Mirror => format!(
            "{held} items here are on no other host, which is too many to remove unasked. Run \
             `potluck deletes DIR confirm` to move them to the trash"
        ),
        _ => format!(
            "{held} items vanished at once. Run `potluck deletes DIR confirm` to delete them \
             everywhere, or `undo` to fetch them back"
        ),
    });
    let disputed = (role == Role::Source && withheld > 0).then(|| {
        let hosts = if hosts.is_empty() { "hosts that have left".into() } else { list(hosts) };
        format!(
            "this source disagrees with {hosts} on {withheld} of its paths: {}. Run `potluck \
             override DIR` to undo their changes, or restart with --role peer to take them",
            list(paths)
        )
    });
    held.into_iter().chain(disputed).collect()
}

/// Says why a mirror keeps its stray files for now.
pub fn strays_notice(store: &potluck_store::Status) -> Option<String> {
    let is_waiting = store.role == potluck_store::Role::Mirror && store.held_deletes == 0;
    (is_waiting && store.withheld > 0).then(|| {
        "files that no other host has stay here until this mirror has met a source or a peer".into()
    })
}

pub fn outdated_refusal(network: &NetworkState) -> Option<String> {
    let names: Vec<_> =
        network.outdated.iter().map(|card| crate::text::escaped(&card.name)).collect();
    (!names.is_empty()).then(|| {
        format!(
            "--owners and --xattrs need every host upgraded, and release 1 runs on {}. Upgrade it \
             there, or leave these flags out",
            names.join(", ")
        )
    })
}
