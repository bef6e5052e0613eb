//! Starts the two carriers and the coder, and joins them up.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use potluck_protocol::exchange::{ChunkSource, Egress, Interfaces};
use potluck_protocol::folder::FolderRequest;
use potluck_protocol::group::{Command, Config};
use potluck_protocol::node::{Event, Input};
use potluck_protocol::wire::Transport;
use potluck_protocol::{HostId, encode_address};
use tokio::sync::mpsc;

use super::Settings;
use super::coder::{Coder, Outlets};
use crate::group::{self, GroupCarrier, Scope};
use crate::net::endpoint::Endpoint;
use crate::net::streams::Streams;

pub struct Carriers {
    pub coder: Coder,
    pub group: Option<GroupCarrier>,
    pub streams: Streams,
}

impl Carriers {
    pub fn start(
        settings: &Settings,
        (me, control): (HostId, SocketAddr),
        data: Endpoint,
        source: impl ChunkSource + Send + 'static,
        folder: Box<dyn Fn(FolderRequest) + Send>,
        events: mpsc::UnboundedSender<Event>,
        inputs: mpsc::UnboundedSender<Input>,
    ) -> anyhow::Result<Self> {
        let (coder, unstarted) = Coder::new();
        let inbox = coder.clone();
        let streams = Streams::start(data, events.clone(), move |row| inbox.clone().row(row));

        let key = settings.secret.group_key();
        let config = Config {
            card: encode_address(control),
            max_rate: settings.max_rate,
            patient: settings.transport == Transport::Group,
            ..Config::new(me, key, rand::random())
        };
        let scope = Scope {
            listen: control,
            group: settings.group,
            interfaces: settings.interfaces.clone(),
        };
        let on_event = route_group_events(
            coder.clone(),
            streams.clone(),
            (events, inputs.clone()),
            settings.discovers(),
        );
        let group = (settings.transport != Transport::Quic)
            .then(|| GroupCarrier::start(scope, config, on_event))
            .transpose()?;
        let max_rate = settings.max_rate;
        let outlets =
            Outlets { group: group.clone(), streams: streams.clone(), folder, inputs, max_rate };
        unstarted.start(source, outlets);
        Ok(Self { coder, group, streams })
    }

    /// `others` maps every other member to the address of its QUIC carrier.
    pub fn set_members(&self, others: &BTreeMap<HostId, SocketAddr>) {
        self.streams.set_addresses(others);
        if let Some(group) = &self.group {
            group.command(Command::Members(others.keys().copied().collect()));
        }
    }
}

fn route_group_events(
    coder: Coder,
    streams: Streams,
    (events, inputs): (mpsc::UnboundedSender<Event>, mpsc::UnboundedSender<Input>),
    discovers: bool,
) -> impl FnMut(group::Event) + Send + 'static {
    move |event| match event {
        group::Event::Delivered(message) => futures::executor::block_on(coder.clone().row(message)),
        group::Event::Drained { interface, bytes } => {
            coder.drained(Egress::group(interface), bytes)
        }
        group::Event::Undelivered { to, message } => {
            to.into_iter().for_each(|host| streams.send(host, message.clone(), None));
        }
        group::Event::Reach(neighbours) => {
            let interfaces: Interfaces =
                neighbours.iter().map(|(&host, neighbour)| (host, neighbour.interface)).collect();
            coder.set_interfaces(interfaces.clone());
            inputs.send(Input::Interfaces(interfaces)).ok();
            events.send(Event::Reach(neighbours.into_keys().collect())).ok();
        }
        group::Event::Heard { host, address } => {
            if discovers {
                events.send(Event::Discovered(address)).ok();
            }
            events.send(Event::Heard { host, address }).ok();
        }
    }
}
