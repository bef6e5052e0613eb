//! `potluck key`: turn the hosts' pads into one perfectly secret key.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::anyhow;
use potluck_protocol::exchange::ChunkSource;
use potluck_protocol::key::{Agreement, Error, PadConfig, PadKey};
use potluck_protocol::limits::{MAX_HOSTS, MAX_NAME_BYTES};
use potluck_protocol::wire::ChunkKey;
use serde::Serialize;

use super::network::NetworkArgs;
use super::sync::parse_nodes;
use crate::engine::{Engine, Mode, Sockets};
use crate::failure::Failure;
use crate::host::interruption;
use crate::key::{self, PadFolder, TimeLimit};
use crate::status::narrate_network;
use crate::terminal::{print, print_json};
use crate::units;

#[derive(clap::Args)]
pub struct Args {
    /// This host's folder of pads. Those that are used are erased
    pads: PathBuf,
    /// How many hosts take part, this one and the compromised included
    #[arg(long, value_name = "N", value_parser = parse_nodes)]
    nodes: u32,
    /// Where to write the key. It must not exist yet
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// Keep the key from the host with this --name, and never use its pads; repeat for more
    #[arg(long, value_name = "NAME")]
    compromised: Vec<String>,
    /// Give up after this long [default: after 5 minutes without progress]
    #[arg(long, value_name = "SECONDS", value_parser = units::parse_duration)]
    timeout: Option<Duration>,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    network: NetworkArgs,
}

#[derive(Default, Serialize)]
struct Report {
    /// What this host wrote: 0 if it is compromised, or after a failure.
    key_bytes: u64,
    key_packets: usize,
    transmissions: usize,
    pad_bytes: u64,
    erased_pads: usize,
    transport: &'static str,
    /// Measured at this host's sockets, with all headers. It includes `group_bytes`.
    sent_bytes: u64,
    group_bytes: u64,
    seconds: f64,
}

/// The chunk source of an engine that has no folder, and is run only to find the hosts.
struct NoChunks;

impl ChunkSource for NoChunks {
    fn read(&mut self, _: &ChunkKey, _: u32, _: &mut [u8]) -> Result<(), String> {
        Err("this host is making a key, and syncs no folder".into())
    }
}

pub async fn run(args: Args) -> Result<(), Failure> {
    key::forbid_core_dumps();
    let time_limit = TimeLimit { start: Instant::now(), timeout: args.timeout };
    let interrupted = interruption()?;
    let pads = PadFolder::open(&args.pads, &args.out).map_err(Failure::usage)?;
    let settings = args.network.settings()?;
    if args.compromised.len() > MAX_HOSTS
        || args.compromised.iter().any(|n| n.len() > MAX_NAME_BYTES)
    {
        return Err(Failure::usage(anyhow!(
            "--compromised takes at most {MAX_HOSTS} names of up to {MAX_NAME_BYTES} bytes"
        )));
    }
    let sockets = Sockets::bind(&settings).map_err(Failure::usage)?;
    let mode = Mode::default();
    let mut engine = Engine::start(&settings, mode, sockets, drop, [NoChunks, NoChunks])
        .map_err(Failure::usage)?;
    tokio::spawn(narrate_network(engine.observer()));

    let me = engine.state().me;
    let config = PadConfig {
        me: me.host(),
        name: me.name.clone(),
        hosts: args.nodes as usize,
        compromised: args.compromised.clone(),
        pads: pads.pads(),
        pad_bytes: pads.pad_bytes,
        seed: rand::random(),
    };
    let agreement = Agreement::new(config, pads);
    let (agreement, outcome) =
        key::drive(&mut engine, agreement, settings.max_rate, time_limit, interrupted).await;
    engine.close().await;
    let mut pads = agreement.into_vault();
    let erased = pads.erase_spent();

    let state = engine.state();
    let mut report = Report {
        erased_pads: erased.as_ref().copied().unwrap_or(0),
        transport: args.network.transport.name(),
        sent_bytes: state.sent_bytes(),
        group_bytes: state.group_bytes(),
        seconds: time_limit.start.elapsed().as_secs_f64(),
        ..Report::default()
    };
    if let Ok(key) = &outcome {
        (report.transmissions, report.pad_bytes) = (key.transmissions, key.pad_bytes);
        if key.is_written {
            (report.key_bytes, report.key_packets) = (key.key_bytes, key.key_pads);
        }
    }
    if args.json {
        print_json(&report)?;
    } else if let Ok(key) = &outcome {
        print(&summary(key, &args, report.erased_pads))?;
    }
    let erased = erased.map_err(|error| tracing::error!("{error:#}"));
    let key = outcome.map_err(|error| failure(&error, pads.has_spent))?;
    if !key.is_written && !args.compromised.contains(&me.name) {
        return Err(Failure::failed(anyhow!(
            "the other hosts name this one as compromised, so it gets no key"
        )));
    }
    erased.map(drop).map_err(|()| {
        Failure::failed(anyhow!("the key is written, but spent pads still hold it. Destroy them"))
    })
}

fn summary(key: &PadKey, args: &Args, erased: usize) -> String {
    if !key.is_written {
        return "The other hosts have their key. This one is compromised, and gets none.\n".into();
    }
    format!(
        "Wrote a key of {} bytes to {}, after {} transmissions. Erased {erased} spent pads.\n",
        key.key_bytes,
        args.out.display(),
        key.transmissions
    )
}

fn failure(error: &Error, has_spent: bool) -> Failure {
    let pads = match has_spent {
        true => "The pads are spent; deal new ones",
        false => "This run spent none of this host's pads",
    };
    let sentence = anyhow!("{}. {pads}", key::explain(error));
    if error.is_refusal() && !has_spent {
        Failure::usage(sentence)
    } else {
        Failure::failed(sentence)
    }
}
