//! Says why syncing is slow, stuck or saving nothing.

#[cfg(test)]
pub(super) mod tests;

use std::collections::BTreeSet;
use std::net::SocketAddr;

use indicatif::DecimalBytes;
use potluck_protocol::membership::Rejection;
use potluck_protocol::wire::{Card, Member, Transport};
use serde::{Deserialize, Serialize};

use crate::engine::NetworkState;
use crate::group::Batman;
use crate::net::peers::NamedPeer;

const NAMES_SHOWN: usize = 5;
/// What the group carrier asks the kernel for.
const WANTED_BUFFER_BYTES: usize = 4 << 20;
/// A small buffer matters once the group has carried this many times its size.
const BUFFER_FILLS: u64 = 4;
/// A sync smaller than this is not worth a remark about savings.
const NOTABLE_BYTES: u64 = 1_000_000;
/// A plan this close to another scheme's bytes is no better than that scheme.
const SAME_WITHIN: f64 = 0.05;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    WrongSecret,
    WrongVersion,
    SilentPeer,
    Waiting,
    OutOfReach,
    SlowGroup,
    SmallBuffer,
    NoSaving,
    Outdated,
    Batman,
}

impl Kind {
    pub const ALL: [Self; 10] = [
        Self::WrongSecret,
        Self::WrongVersion,
        Self::SilentPeer,
        Self::Waiting,
        Self::OutOfReach,
        Self::SlowGroup,
        Self::SmallBuffer,
        Self::NoSaving,
        Self::Outdated,
        Self::Batman,
    ];

    pub fn is_refusal(self) -> bool {
        matches!(self, Self::WrongSecret | Self::WrongVersion)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Diagnosis {
    pub kind: Kind,
    /// The names or addresses of the hosts that it is about.
    pub hosts: Vec<String>,
    /// The cause, and the remedy if there is one.
    pub message: String,
}

/// Every diagnosis that applies, the gravest first.
pub fn diagnose(network: &NetworkState) -> Vec<Diagnosis> {
    let others = [
        unresolved_peers(network),
        silent_peers(network),
        waiting(network),
        out_of_reach(network),
        batman(network),
        slow_group(network),
        small_buffer(network),
        outdated(network),
        no_saving(network),
    ];
    refusals(network).chain(others.into_iter().flatten()).collect()
}

fn refusals(network: &NetworkState) -> impl Iterator<Item = Diagnosis> {
    network.rejections.iter().map(|(address, why)| Diagnosis {
        kind: match why {
            Rejection::WrongSecret => Kind::WrongSecret,
            Rejection::WrongVersion(_) => Kind::WrongVersion,
        },
        hosts: vec![address.to_string()],
        message: format!("cannot sync with {address}: {why}"),
    })
}

/// Why the peer has no address, if its lookup is to blame.
fn lookup_error(peer: &NamedPeer) -> Option<&String> {
    peer.lookup_error.as_ref().filter(|_| peer.addresses.is_empty())
}

fn unresolved_peers(network: &NetworkState) -> Option<Diagnosis> {
    let (hosts, shown): (Vec<_>, Vec<_>) = (network.named_peers.iter())
        .filter_map(|peer| {
            Some((peer.name.clone(), format!("{} ({})", peer.name, lookup_error(peer)?)))
        })
        .unzip();
    about(Kind::SilentPeer, hosts, |_| {
        format!(
            "cannot resolve --peer {}. Check the name, and the name servers in /etc/resolv.conf",
            list(&shown)
        )
    })
}

fn silent_peers(network: &NetworkState) -> Option<Diagnosis> {
    let named = &network.named_peers;
    let listen = network.me.control_address()?;
    let is_this_host = |peer: &NamedPeer| {
        let has_the_port = peer.addresses.iter().any(|address| address.port() == listen.port());
        peer.addresses.iter().any(|at| (at.ip(), at.port()) == (listen.ip(), listen.port()))
            || (listen.ip().is_unspecified() && peer.is_local && has_the_port)
    };
    let present: BTreeSet<_> = others(network).filter_map(Card::control_address).collect();
    // Cards have no zones.
    let unzoned = |at: &SocketAddr| SocketAddr::new(at.ip(), at.port());
    let has_answered = |peer: &NamedPeer| {
        (peer.addresses.iter())
            .any(|at| present.contains(&unzoned(at)) || network.rejections.contains_key(at))
    };
    let silent = (named.iter())
        .filter(|peer| lookup_error(peer).is_none() && !is_this_host(peer) && !has_answered(peer));
    let (hosts, shown): (Vec<_>, Vec<_>) = silent
        .map(|peer| {
            let note =
                if peer.addresses.is_empty() { " (no address that --listen can dial)" } else { "" };
            (peer.name.clone(), format!("{}{note}", peer.name))
        })
        .unzip();
    // A host with several addresses, or behind NAT, is in the roster under only one.
    let listed = named.iter().flat_map(|peer| &peer.addresses).map(unzoned).collect();
    let has_unnamed = !present.is_subset(&listed);
    let unless = if has_unnamed { ", unless it is here under another address" } else { "" };
    about(Kind::SilentPeer, hosts, |_| {
        format!(
            "no answer from --peer {}{unless}. Check that potluck runs there, and that UDP to \
             that port and the next gets through",
            list(&shown)
        )
    })
}

fn waiting(network: &NetworkState) -> Option<Diagnosis> {
    let view = &network.view;
    // A host that is scanning, or has no folder, waits for nobody.
    let folder = view.folder.filter(|_| !view.in_sync)?;
    let leader = view.leader.as_ref()?;
    if view.overview.is_empty() {
        let message = format!(
            "waiting for other hosts. `potluck status` on the leader, {}, names them",
            leader.name
        );
        return folder.complete.then(|| Diagnosis { kind: Kind::Waiting, hosts: vec![], message });
    }
    let is = |member: &Member, card: &Card| member.card.as_ref().is_some_and(|c| c.id == card.id);
    let agreed = view.overview.iter().find(|member| is(member, leader))?.catalogue;
    let is_dry_run = |member: &Member| {
        network.reports.iter().any(|report| report.is_dry_run && is(member, &report.card))
    };
    let reason = |member: &Member| match member {
        Member { catalogue: None, .. } if is_dry_run(member) => Some("in a dry run".into()),
        Member { catalogue: None, .. } => Some("scanning".into()),
        Member { quorum, .. } if *quorum as usize > view.roster.len() => {
            Some(format!("expects {quorum} hosts"))
        }
        Member { missing_bytes: 1.., .. } => {
            Some(format!("{} to go", DecimalBytes(member.missing_bytes)))
        }
        Member { committing: true, .. } => Some("writing files".into()),
        Member { complete: false, .. } => Some("incomplete; its status says why".into()),
        _ if agreed.is_some() && member.catalogue != agreed => Some("comparing catalogues".into()),
        _ => None::<String>,
    };
    let mut late: Vec<_> = (view.overview.iter())
        .filter(|member| !is(member, &network.me))
        .filter_map(|member| Some((member.name().to_owned(), reason(member)?)))
        .collect();
    late.sort();
    let shown: Vec<_> = late.iter().map(|(name, why)| format!("{name} ({why})")).collect();
    let hosts = late.into_iter().map(|(name, _)| name).collect();
    about(Kind::Waiting, hosts, |_| format!("waiting for {}", list(&shown)))
}

fn out_of_reach(network: &NetworkState) -> Option<Diagnosis> {
    let stats = network.group?;
    let chose_quic = |card: &Card| {
        let mut members = network.view.overview.iter();
        members.any(|m| m.card.as_ref() == Some(card) && m.transport() == Transport::Quic)
    };
    let unreached = others(network)
        .filter(|card| !network.view.reach.contains(&card.host()) && !chose_quic(card));
    about(Kind::OutOfReach, unreached.map(|card| card.name.clone()).collect(), |names| {
        if stats.is_unjoined {
            return format!(
                "this host cannot join the group, so data goes to {names} over QUIC. It keeps \
                 trying, and its log says why it fails"
            );
        }
        format!(
            "the group does not reach {names} from here, so data goes there over QUIC or through \
             other hosts. Give every host the same --group and --transport, and check that \
             firewalls and switches pass multicast"
        )
    })
}

fn batman(network: &NetworkState) -> Option<Diagnosis> {
    let Batman { name, radios } = network.batman.as_ref()?;
    let flags: Vec<_> = radios.iter().map(|radio| format!("--interface {radio}")).collect();
    let flags = if flags.is_empty() { "--interface".into() } else { flags.join(" ") };
    let message = format!(
        "{name} is a batman-adv interface, which turns each multicast into unicasts or a flood, \
so the saving that is reported is false. Use the radios beneath it, with {flags}"
    );
    Some(Diagnosis { kind: Kind::Batman, hosts: Vec::new(), message })
}

fn slow_group(network: &NetworkState) -> Option<Diagnosis> {
    let slowed = || network.view.overview.iter().filter(|member| member.slow_group_rate > 0);
    let rate = DecimalBytes(slowed().map(|member| member.slow_group_rate).min()?);
    about(Kind::SlowGroup, slowed().map(|member| member.name().to_owned()).collect(), |names| {
        format!(
            "the network holds the group to {rate}/s from {names}. Wi-Fi and storm control slow \
             multicast; --transport auto changes to QUIC if that proves faster"
        )
    })
}

fn small_buffer(network: &NetworkState) -> Option<Diagnosis> {
    let stats = network.group?;
    // Linux reports twice the size that it granted.
    let granted = stats.receive_buffer / if cfg!(target_os = "linux") { 2 } else { 1 };
    let matters =
        stats.kernel_drops > 0 || stats.group.received_bytes > BUFFER_FILLS * granted as u64;
    let drops = match stats.kernel_drops {
        0 => String::new(),
        drops => format!(" and has overflowed {drops} times"),
    };
    (granted < WANTED_BUFFER_BYTES && matters).then(|| Diagnosis {
        kind: Kind::SmallBuffer,
        hosts: Vec::new(),
        message: format!(
            "the socket buffer is capped at {}{drops}, which slows the group on a fast network. \
             Run `sysctl -w net.core.rmem_max={WANTED_BUFFER_BYTES}` and restart potluck",
            DecimalBytes(granted as u64)
        ),
    })
}

fn outdated(network: &NetworkState) -> Option<Diagnosis> {
    about(
        Kind::Outdated,
        network.outdated.iter().map(|card| card.name.clone()).collect(),
        |names| {
            format!(
                "release 1 runs on {names}. It takes no compressed data or deltas, nor do the hosts \
             that it leads, relays for or shares a group with. Upgrade it there"
            )
        },
    )
}

fn no_saving(network: &NetworkState) -> Option<Diagnosis> {
    let (totals, peers) = (network.view.totals, others(network).count());
    if totals.unicast_bytes < NOTABLE_BYTES || peers == 0 {
        return None;
    }
    // The other schemes are given the same packs.
    let packed_share = network.packed_unicast_bytes() as f64 / totals.unicast_bytes as f64;
    let share_of = |other: u64| network.carried_bytes() as f64 / (other as f64 * packed_share);
    let cause = if network.group.is_none() {
        "unicast: this host has no group carrier, and QUIC sends each receiver its own copy"
    } else if network.view.reach.is_empty() {
        "unicast: the group reaches no other host from here"
    } else if share_of(totals.unicast_bytes) >= 1.0 - SAME_WITHIN {
        match peers {
            1 => "unicast: with two hosts, a packet has only one receiver",
            _ => "unicast: only one host lacked data at a time, or the group was too slow to use",
        }
    } else if (share_of(totals.multicast_bytes) - 1.0).abs() <= SAME_WITHIN {
        "plain multicast, which is already the best when one host lacks all that is sent"
    } else {
        return None;
    };
    let message = format!("coding saves nothing over {cause}");
    Some(Diagnosis { kind: Kind::NoSaving, hosts: Vec::new(), message })
}

fn others(network: &NetworkState) -> impl Iterator<Item = &Card> {
    network.view.roster.iter().filter(|card| card.id != network.me.id)
}

/// A diagnosis about `hosts`, whose names `message` is given. `None` if there are none.
fn about(
    kind: Kind,
    mut hosts: Vec<String>,
    message: impl FnOnce(String) -> String,
) -> Option<Diagnosis> {
    hosts.sort();
    (!hosts.is_empty()).then(|| Diagnosis { kind, message: message(list(&hosts)), hosts })
}

pub fn list(names: &[String]) -> String {
    match names.split_at_checked(NAMES_SHOWN) {
        Some((shown, rest @ [_, ..])) => format!("{} and {} more", shown.join(", "), rest.len()),
        _ => names.join(", "),
    }
}
