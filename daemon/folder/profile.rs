//! What the store's status means for other hosts.

use std::os::unix::ffi::OsStringExt;

use potluck_protocol::folder::{self as protocol, FolderProfile};
use potluck_store::{Role, Status};

pub fn role_for_peers(role: Role) -> protocol::Role {
    match role {
        Role::Source => protocol::Role::Source,
        Role::Mirror => protocol::Role::Mirror,
        _ => protocol::Role::Peer,
    }
}

pub fn profile_of(status: &Status) -> FolderProfile {
    let mut profile = FolderProfile::default();
    profile.role = role_for_peers(status.role);
    let release = status.release.clone().filter(|_| !status.is_release_replaced);
    profile.release = release.unwrap_or_default().into_vec().into();
    profile.first_rank = status.first_rank;
    profile.has_disputes = status.role == Role::Source && status.withheld > 0;
    // What a mirror holds back are stray files, so it lacks nothing for them.
    let lacks_files = status.held_deletes > 0 && status.role != Role::Mirror;
    profile.has_applied =
        status.pending == status.unannounced && !profile.has_disputes && !lacks_files;
    profile
}
