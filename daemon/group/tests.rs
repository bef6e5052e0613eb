//! Real sockets, on loopback.

use std::net::Ipv4Addr;
use std::time::Duration;

use bytes::Bytes;
use crossbeam_channel::{Receiver, RecvTimeoutError};
use potluck_protocol::HostId;
use potluck_protocol::group::MAX_MESSAGE_BYTES;

use super::*;

const LOOPBACK: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);
const PATIENCE: Duration = Duration::from_secs(60);

fn start(host: u64, key: [u8; 32], group: SocketAddr) -> (GroupCarrier, Receiver<Event>) {
    let (sender, events) = crossbeam_channel::unbounded();
    let mut config = Config::new(HostId(host), key, rand::random());
    (config.patient, config.receive_buffer) = (true, 208 << 10);
    let carrier =
        GroupCarrier::start(LOOPBACK, group, config, move |event| drop(sender.send(event)));
    (carrier.unwrap(), events)
}

fn wait_for<T>(events: &Receiver<Event>, pick: impl FnMut(Event) -> Option<T>) -> T {
    std::iter::repeat_with(|| events.recv_timeout(PATIENCE).unwrap()).find_map(pick).unwrap()
}

#[test]
fn messages_of_every_size_reach_the_members_and_nobody_else() {
    let key = rand::random();
    let group = default_address(LOOPBACK, &key);
    let (_outsider, overheard) = start(9, rand::random(), group);
    let hosts = [0, 1, 2].map(|host| start(host, key, group));
    let to = vec![HostId(1), HostId(2)];
    wait_for(&hosts[0].1, |event| (event == Event::Reach(to.clone())).then_some(()));

    let sizes = (0..MAX_MESSAGE_BYTES).step_by(1433).chain([MAX_MESSAGE_BYTES]);
    let messages: Vec<Bytes> =
        sizes.map(|size| (0..size).map(|i| (i % 251) as u8).collect()).collect();
    for message in &messages {
        hosts[0].0.command(Command::Send { to: to.clone(), message: message.clone() });
    }
    for (_, events) in &hosts[1..] {
        let delivered = |event| match event {
            Event::Delivered { from: HostId(0), message } => Some(message),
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
    let socket = socket::GroupSocket::open(LOOPBACK, group, i32::MAX as usize / 2).unwrap();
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
    wait_for(&hosts[0].1, |event| (event == Event::Reach(vec![HostId(1)])).then_some(()));
    assert!(!hosts[0].0.stats().is_unjoined);
}

#[test]
fn a_card_without_an_address_gets_its_senders() {
    let heard = |address: &str| Event::Heard {
        host: HostId(1),
        card: potluck_protocol::encode_address(address.parse().unwrap()),
    };
    assert_eq!(driver::locate(heard("0.0.0.0:7400"), LOOPBACK), heard("127.0.0.1:7400"));
    assert_eq!(driver::locate(heard("127.0.0.9:7400"), LOOPBACK), heard("127.0.0.9:7400"));
}

#[test]
fn the_thread_ends_with_the_last_handle() {
    let key = rand::random();
    let (carrier, events) = start(0, key, default_address(LOOPBACK, &key));
    let clone = carrier.clone();
    drop(carrier);
    clone.command(Command::Send { to: Vec::new(), message: "soup".into() });
    assert_eq!(events.recv_timeout(PATIENCE), Ok(Event::Drained { bytes: 4 }));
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
