//! A host's figures, for Prometheus.

use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::metrics::info::Info;
use prometheus_client::registry::Registry;

use super::exchange::{Response, content};
use crate::group::Stats;
use crate::status::{HostState, Kind, Role, Snapshot};
use crate::text::escaped;

const MEDIA_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

type Labels = Vec<(&'static str, String)>;

pub fn render(snapshot: &Snapshot) -> Option<Response> {
    let mut registry = Registry::with_prefix("potluck");
    register_host(&mut registry, snapshot);
    register_traffic(&mut registry, snapshot);
    register_cluster(&mut registry, snapshot);
    if let Some(stats) = &snapshot.network.group {
        register_group(registry.sub_registry_with_prefix("group"), stats);
    }
    let mut text = String::new();
    encode(&mut text, &registry).ok()?;
    Some(content(MEDIA_TYPE, text))
}

fn register_host(registry: &mut Registry, Snapshot { status, network }: &Snapshot) {
    let version = env!("CARGO_PKG_VERSION").to_owned();
    let identity = Info::new(vec![("name", escaped(&status.name)), ("version", version)]);
    registry.register("host", "This host's name and release", identity);
    let leads = network.view.leader.as_ref().is_some_and(|leader| leader.id == network.me.id);
    for (name, help, value) in [
        ("healthy", "1 if /healthz answers 200", status.check(0).is_ok().into()),
        ("in_sync", "1 if this host and its peers hold the same folder", status.in_sync.into()),
        ("scanning", "1 during the first scan", status.scanning.into()),
        ("leader", "1 if this host leads", leads.into()),
        ("term", "The leader's term", network.view.term),
        ("peers", "Other hosts in the cluster", status.peers.len() as u64),
        ("files", "Files and symlinks in the folder", status.files),
        ("folder_bytes", "The size of the folder", status.bytes),
        ("missing_bytes", "What this host has yet to fetch", status.missing_bytes),
        ("pending_files", "Paths that are not yet as the cluster has them", status.pending_files),
        ("held_deletes", "Deletes that await confirmation", status.held_deletes),
        ("conflicts", "Conflict copies that the status lists", status.conflicts.len() as u64),
        ("errors", "Errors that the status lists", status.errors.len() as u64),
    ] {
        registry.register(name, help, ConstGauge::new(value));
    }
    let diagnoses = Family::<Labels, Gauge>::default();
    for kind in Kind::ALL {
        let name = serde_json::json!(kind).as_str().unwrap_or_default().to_owned();
        let is_present = status.diagnoses.iter().any(|diagnosis| diagnosis.kind == kind);
        diagnoses.get_or_create(&vec![("kind", name)]).set(is_present.into());
    }
    registry.register("diagnosis", "1 while the status gives this diagnosis", diagnoses);
}

fn register_traffic(registry: &mut Registry, Snapshot { status, network }: &Snapshot) {
    let sent = Family::<Labels, Counter>::default();
    for (carrier, bytes) in [
        ("group", network.group_bytes()),
        ("quic", network.quic_bytes),
        ("control", network.control_bytes),
    ] {
        sent.get_or_create(&vec![("carrier", carrier.into())]).inc_by(bytes);
    }
    registry.register("sent_bytes", "What this host sent, headers included", sent);
    let saved = Family::<Labels, Counter>::default();
    for (cause, bytes) in [
        ("reuse", status.saved.reuse_saved_bytes),
        ("compression", status.saved.compression_saved_bytes),
        ("coding", status.saved.coding_saved_bytes),
    ] {
        saved.get_or_create(&vec![("by", cause.into())]).inc_by(bytes);
    }
    registry.register("cluster_saved_bytes", "What the plans send less than unicast", saved);
    for (name, help, value) in [
        ("received_bytes", "Chunks that arrived and were verified", status.received_bytes),
        ("hashed_bytes", "What scans have read", status.hashed_bytes),
        ("cluster_rounds", "Rounds that the cluster has run", network.view.totals.rounds),
        ("cluster_planned_bytes", "What the cluster's plans send", status.planned_bytes),
        ("cluster_unicast_bytes", "What unicast would send", status.unicast_bytes),
        ("cluster_multicast_bytes", "What plain multicast would send", status.multicast_bytes),
    ] {
        registry.register(name, help, ConstCounter::new(value));
    }
}

fn register_cluster(registry: &mut Registry, Snapshot { network, .. }: &Snapshot) {
    let [missing, on_group, described] = [(); 3].map(|()| Family::<Labels, Gauge>::default());
    for host in HostState::all(network) {
        let address = host.address.map(|address| address.to_string()).unwrap_or_default();
        let labels = vec![("name", escaped(&host.name)), ("address", address)];
        missing.get_or_create(&labels).set(host.missing_bytes.try_into().unwrap_or(i64::MAX));
        on_group.get_or_create(&labels).set((!host.hears.is_empty()).into());
        let role = ("role", host.role.map_or("", Role::name).to_owned());
        let release = ("release", escaped(&host.release.unwrap_or_default()));
        described.get_or_create(&[labels, vec![role, release]].concat()).set(1);
    }
    registry.register("member", "1 for each host, with its role and current release", described);
    registry.register("member_missing_bytes", "What each host has yet to fetch", missing);
    registry.register("member_on_group", "1 if the group joins the host to another", on_group);
}

fn register_group(registry: &mut Registry, socket: &Stats) {
    let group = &socket.group;
    for (name, help, value) in [
        ("received_bytes", "Datagrams accepted from other hosts", group.received_bytes),
        ("repair_bytes", "Parity sent to make up for loss", group.repair_bytes),
        ("feedback_bytes", "Reports and probes sent", group.feedback_bytes),
        ("kernel_drops", "Times that the socket buffer was full", socket.kernel_drops),
        ("send_errors", "Batches that the kernel refused to send", socket.send_errors),
        ("given_up", "Times that a receiver was too slow for the group", group.given_up),
        ("rejected", "Datagrams that were malformed, replayed or foreign", group.rejected),
        ("other_version", "Datagrams of another protocol version", group.other_version),
    ] {
        registry.register(name, help, ConstCounter::new(value));
    }
    for (name, help, value) in [
        ("loss_ratio", "The recent share of datagrams that a receiver missed", group.loss),
        ("rate_bytes_per_second", "What the group carried when last busy", group.rate as f64),
        ("congested", "1 if the network set that rate", group.congested.into()),
        ("queue_delay_seconds", "Recent waiting in the network", group.queue_delay.as_secs_f64()),
        ("socket_buffer_bytes", "As the kernel counts it", socket.receive_buffer as f64),
    ] {
        registry.register(name, help, ConstGauge::new(value));
    }
}
