//! The flags that every networked command shares.

use std::io::Read;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};
use potluck_protocol::limits::MAX_NAME_BYTES;
use potluck_protocol::membership::Secret;
use potluck_protocol::wire::Transport;
use potluck_store::decode_text;
use zeroize::Zeroizing;

use crate::config::SECRET_VARIABLE;
use crate::engine::Settings;
use crate::failure::Failure;
use crate::net::address::{Literal, wildcard};
use crate::units;

const DEFAULT_PORT: u16 = 7400;
const PEER_FORM: &str =
    "write a peer as HOST:PORT, such as db2:7400, [fd00::2]:7400 or [fe80::2%wlan0]:7400";
const MAX_INTERFACE_BYTES: usize = 15;
const MAX_SECRET_FILE_BYTES: u64 = 4096;

#[derive(Clone, Copy, Default, clap::ValueEnum)]
pub enum Carrier {
    /// Group datagrams where they get through, and QUIC elsewhere
    #[default]
    Auto,
    /// The coded schedule on group datagrams
    Group,
    /// The coded schedule on QUIC streams
    Quic,
}

impl Carrier {
    pub fn name(self) -> &'static str {
        ["auto", "group", "quic"][self as usize]
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Network")]
pub struct NetworkArgs {
    /// File that holds the cluster secret [default: the variable POTLUCK_SECRET]
    #[arg(long, value_name = "FILE")]
    secret_file: Option<PathBuf>,
    /// UDP address to listen on; the next port is taken too [default: port 7400 of every address]
    #[arg(long, value_name = "ADDRESS:PORT", value_parser = parse_listen)]
    listen: Option<Literal>,
    /// Use the group and look for hosts only on this interface; repeat for more [default: all]
    #[arg(long, value_name = "NAME", value_parser = parse_interface)]
    interface: Vec<String>,
    /// A host to dial; repeat for more [default: find hosts by multicast]
    #[arg(long, value_name = "HOST:PORT", value_parser = parse_peer)]
    peer: Vec<String>,
    /// How other hosts show this one [default: the host name]
    #[arg(long, value_parser = parse_name)]
    name: Option<String>,
    /// How coded packets travel
    #[arg(long, value_enum, default_value_t)]
    pub transport: Carrier,
    /// Multicast or broadcast address of the group [default: derived from the secret]
    #[arg(long, value_name = "ADDRESS:PORT")]
    group: Option<SocketAddr>,
    /// The most that this host sends, such as 100mbit or 12MB/s
    #[arg(long, value_name = "RATE", value_parser = units::parse_rate)]
    max_rate: Option<u64>,
    /// What a byte from this host costs, relative to others; raise it on a metered link
    #[arg(long, value_name = "N", default_value_t = 1.0, value_parser = parse_cost)]
    cost: f64,
    /// TOML file whose keys are these flags, such as max-rate = "100mbit"
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

impl NetworkArgs {
    pub fn settings(&self) -> Result<Settings, Failure> {
        let host_name = || rustix::system::uname().nodename().to_string_lossy().into_owned();
        if !self.interface.is_empty()
            && self.peer.is_empty()
            && matches!(self.transport, Carrier::Quic)
        {
            return Err(Failure::usage(anyhow!(
                "with --interface, only the group finds hosts. Give --peer, or leave out --transport quic"
            )));
        }
        let listen = self.listen.as_ref().map_or(Ok(wildcard(DEFAULT_PORT)), Literal::resolve);
        let listen = listen.map_err(|error| {
            Failure::usage(anyhow!("cannot listen: {error}. Choose another address with --listen"))
        })?;
        Ok(Settings {
            secret: load_secret(self.secret_file.as_deref()).map_err(Failure::usage)?,
            listen,
            interfaces: self.interface.clone(),
            peers: self.peer.clone(),
            name: self.name.clone().unwrap_or_else(host_name),
            transport: match self.transport {
                Carrier::Auto => Transport::Auto,
                Carrier::Group => Transport::Group,
                Carrier::Quic => Transport::Quic,
            },
            group: self.group,
            max_rate: self.max_rate,
            cost: self.cost,
        })
    }
}

fn load_secret(file: Option<&Path>) -> anyhow::Result<Secret> {
    let Some(path) = file else {
        let text =
            std::env::var_os(SECRET_VARIABLE).filter(|text| !text.is_empty()).ok_or_else(|| {
                anyhow!(
                    "no cluster secret. Make one with `potluck secret`, and give it to every host \
                 with --secret-file or POTLUCK_SECRET"
                )
            })?;
        return text.to_string_lossy().parse().context("POTLUCK_SECRET is not a secret");
    };
    let mut bytes = Zeroizing::new(Vec::with_capacity(MAX_SECRET_FILE_BYTES as usize));
    let metadata = std::fs::File::open(path)
        .and_then(|file| {
            (&file).take(MAX_SECRET_FILE_BYTES).read_to_end(&mut bytes).and(file.metadata())
        })
        .with_context(|| format!("cannot read the secret file {}", path.display()))?;
    super::secret::warn_if_shared(&metadata, Some(path));
    let parse = || Ok(Zeroizing::new(decode_text(&bytes)?).parse()?);
    anyhow::Result::<Secret>::context(parse(), format!("{} holds no secret", path.display()))
}

/// Adds the default port where there is none.
fn parse_peer(text: &str) -> Result<String, String> {
    let text = text.trim();
    let bare = text.trim_matches(['[', ']']);
    if let Ok(ip) = bare.parse::<std::net::IpAddr>() {
        return parse_peer(&SocketAddr::new(ip, DEFAULT_PORT).to_string());
    }
    match Literal::parse(text) {
        Some(literal) => literal.check_zone()?,
        None if bare.split_once('%').is_some_and(|(_, zone)| parse_interface(zone).is_ok()) => {
            let whole = format!("[{bare}]:{DEFAULT_PORT}");
            return Literal::parse(&whole).map(|_| whole).ok_or(PEER_FORM.into());
        }
        None if text.contains('%') => return Err(PEER_FORM.into()),
        None => {}
    }
    let is_host = |host: &str| !host.is_empty() && !host.contains([' ', '/', ',']);
    match text.rsplit_once(':') {
        None if is_host(text) => Ok(format!("{text}:{DEFAULT_PORT}")),
        Some((host, port)) if is_host(host) && port.parse().is_ok_and(|port: u16| port > 0) => {
            Ok(text.to_owned())
        }
        _ => Err(PEER_FORM.into()),
    }
}

fn parse_listen(text: &str) -> Result<Literal, String> {
    let literal = Literal::parse(text.trim());
    let literal = literal
        .ok_or("write an IP address and a port, such as 10.0.0.1:7400 or [fe80::1%wlan0]:7400")?;
    literal.check_zone().map(|()| literal)
}

fn parse_interface(text: &str) -> Result<String, String> {
    let name = text.trim();
    let is_name = (1..=MAX_INTERFACE_BYTES).contains(&name.len())
        && !name.contains(|c: char| c.is_whitespace() || c.is_control() || "/:,[]".contains(c));
    is_name.then(|| name.into()).ok_or("write one name that `ip link` lists, such as wlan0".into())
}

fn parse_name(text: &str) -> Result<String, String> {
    match text.len() {
        1..=MAX_NAME_BYTES => Ok(text.to_owned()),
        _ => Err(format!("a name has 1 to {MAX_NAME_BYTES} bytes")),
    }
}

fn parse_cost(text: &str) -> Result<f64, String> {
    (text.trim().parse().ok().filter(|cost| (0.0..=1e9).contains(cost)))
        .ok_or_else(|| "a cost is a number from 0 to 1000000000".into())
}
