//! Real sockets, on loopback.

use std::net::Ipv4Addr;
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError};

use potluck_protocol::group::MAX_MESSAGE_BYTES;

use super::address::{Local, default_address};
use super::batman::Device;
use super::*;

const LOOPBACK: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);
const PATIENCE: Duration = Duration::from_secs(60);

fn start(host: u64, key: [u8; 32], group: SocketAddr) -> (GroupCarrier, Receiver<Event>) {
    let (sender, events) = crossbeam_channel::unbounded();
    let mut config = Config::new(HostId(host), key, rand::random());
    (config.patient, config.receive_buffer) = (true, 208 << 10);
    let group = Some(group).filter(|&group| group != default_address(LOOPBACK, &key));
    let scope = Scope { listen: (LOOPBACK, 0).into(), group, interfaces: Vec::new() };
    let carrier = GroupCarrier::start(scope, config, move |event| drop(sender.send(event)));
    (carrier.unwrap(), events)
}

fn wait_for<T>(events: &Receiver<Event>, pick: impl FnMut(Event) -> Option<T>) -> T {
    std::iter::repeat_with(|| events.recv_timeout(PATIENCE).unwrap()).find_map(pick).unwrap()
}

fn wait_for_reach(events: &Receiver<Event>, hosts: &[HostId]) {
    wait_for(events, |event| {
        matches!(event, Event::Reach(reach) if reach.keys().eq(hosts)).then_some(())
    });
}

#[test]
fn messages_of_every_size_reach_the_members_and_nobody_else() {
    let key = rand::random();
    let group = default_address(LOOPBACK, &key);
    let (_outsider, overheard) = start(9, rand::random(), group);
    let hosts = [0, 1, 2].map(|host| start(host, key, group));
    let to = vec![HostId(1), HostId(2)];
    wait_for_reach(&hosts[0].1, &to);

    let sizes = (0..MAX_MESSAGE_BYTES).step_by(1433).chain([MAX_MESSAGE_BYTES]);
    let messages: Vec<Bytes> =
        sizes.map(|size| (0..size).map(|i| (i % 251) as u8).collect()).collect();
    for message in &messages {
        hosts[0].0.command(Command::Send { to: to.clone(), message: message.clone() });
    }
    for (_, events) in &hosts[1..] {
        let delivered = |event| match event {
            Event::Delivered(message) => Some(message),
            _ => None,
        };
        let mut received: Vec<Bytes> =
            messages.iter().map(|_| wait_for(events, delivered)).collect();
        received.sort();
        assert!(received == messages);
    }
    assert!(overheard.is_empty());
    assert!(hosts[0].0.stats().receive_buffer > 0);
}

#[cfg(target_os = "linux")]
#[test]
fn where_buffers_are_capped_each_sender_has_one_of_several_sockets() {
    let group = default_address(LOOPBACK, &rand::random());
    let socket =
        socket::GroupSocket::open(Local::Address(LOOPBACK), group, i32::MAX as usize / 2).unwrap();
    (0..16).for_each(|alias| _ = socket.send(&[1, 0, alias, 0], 4).unwrap());
    let (mut aliases, start) = (vec![Vec::new(); 8], std::time::Instant::now());
    while aliases.concat().len() < 16 && start.elapsed() < PATIENCE {
        for (number, heard) in aliases.iter_mut().enumerate() {
            let (mut buffer, mut metas) = ([0; 4], [Default::default()]);
            let filled =
                socket.receive(number, &mut [std::io::IoSliceMut::new(&mut buffer)], &mut metas);
            heard.extend((filled > 0).then_some(buffer[2]));
        }
    }
    assert_eq!(aliases, Vec::from_iter((0..8).map(|number| vec![number, number + 8])));
}

#[test]
fn a_join_that_failed_at_the_start_is_retried() {
    let key = rand::random();
    let group = default_address(LOOPBACK, &key);
    let port_in_use = std::net::UdpSocket::bind(group).unwrap();
    let hosts = [0, 1].map(|host| start(host, key, group));
    assert!(hosts[0].0.stats().is_unjoined);
    drop(port_in_use);
    wait_for_reach(&hosts[0].1, &[HostId(1)]);
    assert!(!hosts[0].0.stats().is_unjoined);
}

#[test]
fn a_card_gets_its_senders_address_or_zone() {
    for (card, source, located) in [
        ("0.0.0.0:7400", "127.0.0.1:9", "127.0.0.1:7400"),
        ("127.0.0.9:7400", "127.0.0.1:9", "127.0.0.9:7400"),
        ("[::]:7400", "[fe80::2%3]:9", "[fe80::2%3]:7400"),
        ("[fe80::5]:7400", "[fe80::2%3]:9", "[fe80::5%3]:7400"),
        ("[fd00::5]:7400", "[fe80::2%3]:9", "[fd00::5]:7400"),
    ] {
        assert_eq!(
            port::locate(card.parse().unwrap(), source.parse().unwrap()).to_string(),
            located
        );
    }
}

#[test]
fn the_group_is_on_each_interface_in_the_ip_version_that_it_has() {
    let interface = |(name, index, address): (&str, u32, &str)| if_addrs::Interface {
        name: name.into(),
        index: Some(index),
        addr: match address.parse().unwrap() {
            IpAddr::V4(ip) => if_addrs::IfAddr::V4(if_addrs::Ifv4Addr {
                ip,
                netmask: ip,
                prefixlen: 24,
                broadcast: None,
            }),
            IpAddr::V6(ip) => if_addrs::IfAddr::V6(if_addrs::Ifv6Addr {
                ip,
                netmask: ip,
                prefixlen: 64,
                broadcast: None,
            }),
        },
        oper_status: if_addrs::IfOperStatus::Up,
        is_p2p: false,
    };
    let all = [
        ("lo", 1, "127.0.0.1"),
        ("eth0", 2, "192.0.2.1"),
        ("eth0", 2, "fe80::1"),
        ("wlan0", 3, "fe80::2"),
    ]
    .map(interface);
    let places = |listen: &str, names: &[&str]| {
        let interfaces = names.iter().map(|&name| name.into()).collect();
        let scope = Scope { listen: listen.parse().unwrap(), group: None, interfaces };
        assert_eq!(scope.only_place(&[0; 32]), None);
        let describe = |place: scope::Place| {
            let index = place.local.interface(place.group).unwrap().index;
            (
                index,
                if place.group.is_ipv4() {
                    "v4"
                } else if place.is_standby {
                    "standby"
                } else {
                    "v6"
                },
            )
        };
        Vec::from_iter(scope.places(&[0; 32], &all).into_iter().map(describe))
    };
    assert_eq!(places("[::]:7400", &[]), [(2, "v4"), (2, "standby"), (3, "v6")]);
    assert_eq!(places("[::]:7400", &["wlan0", "absent"]), [(3, "v6")]);
    assert_eq!(places("0.0.0.0:7400", &[]), [(2, "v4")]);
    assert_eq!(places("[fe80::1%2]:7400", &[]), [(2, "v6")]);
}

#[cfg(target_os = "linux")]
#[test]
fn the_kernel_lists_the_loopback_interface() {
    let devices = batman::devices().unwrap();
    assert!(devices.iter().any(|device| (device.index, &*device.name) == (1, "lo")));
}

#[test]
fn batman_is_found_by_its_driver_also_behind_a_bridge() {
    let device = |(index, name, kind, controller): (_, &str, &str, _)| Device {
        index,
        name: name.into(),
        kind: kind.into(),
        controller,
    };
    let devices =
        [(2, "br0", "bridge", None), (3, "mesh", "batadv", Some(2)), (4, "wlan0", "", Some(3))]
            .map(device);
    let mesh = Some(Batman { name: "mesh".into(), radios: vec!["wlan0".into()] });
    assert_eq!([2, 3, 4].map(|index| Batman::find(&[index], &devices)), [mesh.clone(), mesh, None]);
}

#[test]
fn the_thread_ends_with_the_last_handle() {
    let key = rand::random();
    let (carrier, events) = start(0, key, default_address(LOOPBACK, &key));
    let clone = carrier.clone();
    drop(carrier);
    clone.send_row(0, Vec::new(), "soup".into(), false);
    assert_eq!(events.recv_timeout(PATIENCE), Ok(Event::Drained { interface: 0, bytes: 4 }));
    drop(clone);
    assert_eq!(events.recv_timeout(PATIENCE), Err(RecvTimeoutError::Disconnected));
}

#[test]
fn the_default_address_suits_the_listening_address() {
    let address = |listen: &str, key| default_address(listen.parse().unwrap(), &[key; 32]);
    for listen in ["127.0.0.5", "::1", "::ffff:127.0.0.1"] {
        assert_eq!(address(listen, 0).ip(), Ipv4Addr::new(127, 255, 255, 255));
    }
    for (listen, is_ipv4) in [("0.0.0.0", true), ("192.0.2.1", true), ("::", false)] {
        let group = address(listen, 0);
        assert!(group.ip().is_multicast() && group.is_ipv4() == is_ipv4);
        assert_ne!(group, address(listen, 1));
    }
}

#[test]
fn addresses_that_cannot_work_are_refused_before_a_socket_is_made() {
    let refusal = |local: &str, group: &str| {
        address::Interface::find(local.parse().unwrap(), group.parse().unwrap()).unwrap_err()
    };
    assert!(matches!(refusal("127.0.0.1", "127.0.0.2:7500"), Error::NotAGroup { .. }));
    assert!(matches!(refusal("127.0.0.1", "127.255.255.255:0"), Error::NotAGroup { .. }));
    assert!(matches!(refusal("127.0.0.1", "239.255.7.1:7500"), Error::Mismatch { .. }));
    assert!(matches!(refusal("192.0.2.77", "239.255.7.1:7500"), Error::NoInterface { .. }));
}
