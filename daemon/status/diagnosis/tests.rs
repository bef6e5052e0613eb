use std::net::SocketAddr;

use potluck_protocol::HostId;
use potluck_protocol::folder::FolderSummary;
use potluck_protocol::group::Config;
use potluck_protocol::node::View;
use potluck_protocol::wire::Totals;

use super::*;
use crate::folder::FolderState;
use crate::group::Stats;
use crate::status::Status;

const MB: u64 = 1_000_000;

fn address(host: u8) -> SocketAddr {
    ([10, 0, 0, host], 7400).into()
}

/// A well cluster of h1, h2 and so on, as its leader h1 sees it.
pub fn cluster(hosts: u8) -> NetworkState {
    let card = |host: u8| Card::new(HostId(host.into()), &format!("h{host}"), address(host), 7401);
    let member = |host| Member {
        card: Some(card(host)),
        catalogue: Some(7),
        complete: true,
        ..Member::default()
    };
    let view = View {
        leader: Some(card(1)),
        roster: (1..=hosts).map(card).collect(),
        reach: (2..=hosts).map(|host| card(host).host()).collect(),
        overview: (1..=hosts).map(member).collect(),
        folder: Some(FolderSummary { complete: true, ..FolderSummary::default() }),
        in_sync: true,
        ..View::default()
    };
    let group = Some(Stats { receive_buffer: 2 * WANTED_BUFFER_BYTES, ..Stats::default() });
    let (named_peers, rejections) = Default::default();
    NetworkState {
        savings: Default::default(),
        outdated: Vec::new(),
        knows_outdated: true,
        reports: Vec::new(),
        catalogue_serial: 0,
        has_previewed: false,
        is_stranded: false,
        batman: None,
        me: card(1),
        view,
        named_peers,
        rejections,
        control_bytes: 0,
        quic_bytes: 0,
        group,
    }
}

fn peer(name: &str, addresses: &[SocketAddr]) -> NamedPeer {
    NamedPeer { name: name.into(), addresses: addresses.to_vec(), ..NamedPeer::default() }
}

fn naming(hosts: u8, peers: &[NamedPeer]) -> NetworkState {
    NetworkState { named_peers: peers.to_vec(), ..cluster(hosts) }
}

#[track_caller]
fn assert_says(network: &NetworkState, kind: Kind, words: &str) {
    let found = diagnose(network);
    let is_it = matches!(&found[..], [only] if only.kind == kind && only.message.contains(words));
    assert!(is_it, "{found:#?}");
}

#[test]
fn a_well_cluster_needs_no_explaining() {
    let named = [peer("me:7400", &[address(1)]), peer("h2:7400", &[address(9), address(2)])];
    assert!(diagnose(&naming(3, &named)).is_empty());
}

#[test]
fn a_refusal_is_an_error_only_for_a_host_that_is_alone() {
    for (hosts, errors) in [(1, 1), (3, 0)] {
        let mut network = cluster(hosts);
        network.rejections.insert(address(9), Rejection::WrongVersion(99));
        assert_says(&network, Kind::WrongVersion, "version 99");
        network.rejections.insert(address(9), Rejection::WrongSecret);
        network.named_peers.push(peer("x:7400", &[address(9)]));
        assert_says(&network, Kind::WrongSecret, "10.0.0.9");
        assert_eq!(Status::of(&network, &FolderState::default()).errors.len(), errors);
    }
}

#[test]
fn a_silent_peer_is_named_as_the_user_wrote_it() {
    let named = [peer("db:7400", &[address(9)]), peer("typo:7400", &[])];
    let words = "--peer db:7400, typo:7400 (no address that --listen can dial). Check";
    assert_says(&naming(1, &named), Kind::SilentPeer, words);
    assert_says(&naming(2, &named), Kind::SilentPeer, "under another address");
}

#[test]
fn a_failed_lookup_is_blamed_on_the_name_unless_an_earlier_one_gave_an_address() {
    let failed = |addresses| NamedPeer {
        lookup_error: Some("timed out".into()),
        ..peer("db:7400", addresses)
    };
    let words = "cannot resolve --peer db:7400 (timed out). Check the name";
    assert_says(&naming(1, &[failed(&[])]), Kind::SilentPeer, words);
    assert_says(&naming(1, &[failed(&[address(9)])]), Kind::SilentPeer, "no answer from");
}

#[test]
fn a_failed_join_is_not_blamed_on_the_network() {
    let mut network = cluster(2);
    network.view.reach.clear();
    network.group.as_mut().unwrap().is_unjoined = true;
    assert_says(&network, Kind::OutOfReach, "cannot join the group, so data goes to h2 over");
}

#[test]
fn a_host_that_listens_everywhere_does_not_wait_for_itself() {
    let mut network = cluster(1);
    network.me = Card::new(HostId(1), "h1", "0.0.0.0:7400".parse().unwrap(), 7401);
    let local =
        |address: &str| NamedPeer { is_local: true, ..peer("here", &[address.parse().unwrap()]) };
    network.named_peers = vec![local("10.1.1.1:7400")];
    assert!(diagnose(&network).is_empty());
    network.named_peers = vec![local("10.1.1.1:7500")];
    assert_says(&network, Kind::SilentPeer, "here");
}

#[test]
fn the_leader_names_who_is_waited_for_and_others_point_to_it() {
    let mut network = cluster(5);
    network.view.in_sync = false;
    network.view.overview[1].catalogue = None;
    network.view.overview[2].missing_bytes = 5 * MB;
    network.view.overview[4].catalogue = Some(8);
    let words = "waiting for h2 (scanning), h3 (5.00 MB to go), h5 (comparing catalogues)";
    assert_says(&network, Kind::Waiting, words);
    network.view.overview.clear();
    assert_says(&network, Kind::Waiting, "on the leader, h1");
    network.view.folder = None;
    assert!(diagnose(&network).is_empty());
}

#[test]
fn hosts_out_of_reach_are_named_unless_they_chose_quic() {
    let mut network = cluster(9);
    network.view.reach.truncate(1);
    assert_says(&network, Kind::OutOfReach, "reach h3, h4, h5, h6, h7 and 2 more from");
    network.view.overview[3..].iter_mut().for_each(|m| m.set_transport(Transport::Quic));
    assert_says(&network, Kind::OutOfReach, "reach h3 from");
}

#[test]
fn a_slow_group_is_shown_with_its_rate() {
    let mut network = cluster(3);
    network.view.overview[1].slow_group_rate = 750_000;
    assert_says(&network, Kind::SlowGroup, "750.00 kB/s from h2");
}

#[test]
fn a_capped_buffer_is_mentioned_once_it_matters() {
    assert_eq!(Config::new(HostId(1), [0; 32], [0; 16]).receive_buffer, WANTED_BUFFER_BYTES);
    let mut network = cluster(3);
    network.group.as_mut().unwrap().group.received_bytes = 100 * MB;
    assert!(diagnose(&network).is_empty());
    network.group.as_mut().unwrap().receive_buffer = 425_984;
    assert_says(&network, Kind::SmallBuffer, "net.core.rmem_max=4194304");
    network.group.as_mut().unwrap().group.received_bytes = 1000;
    assert!(diagnose(&network).is_empty());
}

#[test]
fn a_plan_that_saves_nothing_is_explained() {
    let after = |hosts, [planned_bytes, multicast_bytes, unicast_bytes]: [u64; 3]| {
        let mut network = cluster(hosts);
        network.view.totals =
            Totals { planned_bytes, multicast_bytes, unicast_bytes, ..Totals::default() };
        network
    };
    assert!(diagnose(&after(8, [3 * MB, 15 * MB, 20 * MB])).is_empty());
    assert!(diagnose(&after(2, [900; 3])).is_empty());
    assert_says(&after(2, [9 * MB; 3]), Kind::NoSaving, "two hosts");
    assert_says(&after(8, [9 * MB; 3]), Kind::NoSaving, "only one host");
    assert_says(&after(8, [9 * MB, 9 * MB, 63 * MB]), Kind::NoSaving, "plain multicast");
    let on_quic = NetworkState { group: None, ..after(8, [3 * MB, 15 * MB, 20 * MB]) };
    assert_says(&on_quic, Kind::NoSaving, "no group carrier");
}

#[test]
fn on_batman_the_radios_beneath_are_named() {
    let mut network = cluster(3);
    network.batman =
        Some(Batman { name: "bat0".into(), radios: vec!["wlan0".into(), "wlan1".into()] });
    let [diagnosis] = &diagnose(&network)[..] else { panic!() };
    assert!(diagnosis.message.ends_with("--interface wlan0 --interface wlan1"), "{diagnosis:?}");
}
