//! `potluck wait`, and waiting for other hosts in general.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::anyhow;
use serde::Serialize;

use super::sync::parse_nodes;
use crate::control::{self, Follower, Mark};
use crate::failure::Failure;
use crate::progress::{Display, Progress};
use crate::terminal::{print, print_json};
use crate::text::escaped;
use crate::units::parse_duration;

const POLL: Duration = Duration::from_millis(50);
const SCAN_RETRY: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
pub struct Args {
    /// The folder
    dir: PathBuf,
    /// How many hosts, this one included [default: all that are connected]
    #[arg(long, value_name = "N", value_parser = parse_nodes)]
    nodes: Option<u32>,
    /// Give up after this long
    #[arg(long, value_name = "TIME", default_value = "5m", value_parser = parse_duration)]
    timeout: Duration,
    /// Print the outcome as JSON
    #[arg(long)]
    json: bool,
}

/// What other hosts are waited for to do.
pub struct Goal<'a> {
    /// Completes "3 of 5 hosts ...".
    pub words: String,
    pub nodes: Option<u32>,
    pub deadline: Instant,
    /// Whether the daemon first scans for changes that it has not seen.
    pub scans: bool,
    /// The wait is in vain once this host has turned from this release.
    pub release: Option<&'a OsStr>,
    /// It is given the serial that the daemon's catalogue had at the start.
    pub is_reached_by: &'a dyn Fn(&Follower, u64) -> bool,
}

#[derive(Default, Serialize)]
pub struct Outcome {
    pub is_reached: bool,
    /// The hosts that have got there, and those that were seen and have not.
    pub done: Vec<String>,
    pub waiting: Vec<String>,
    #[serde(skip)]
    failure: Option<String>,
}

impl Outcome {
    pub fn into_result(self) -> Result<(), Failure> {
        self.failure.map_or(Ok(()), |why| Err(Failure::failed(anyhow!(escaped(&why)))))
    }
}

pub fn run(args: Args) -> Result<(), Failure> {
    let goal = Goal {
        words: "hold every change made here".into(),
        nodes: args.nodes,
        deadline: Instant::now() + args.timeout,
        scans: true,
        release: None,
        is_reached_by: &|host, serial| host.applied >= Some(serial),
    };
    let outcome = goal.await_hosts(&args.dir)?;
    if args.nodes.is_none() && outcome.is_reached && outcome.done.len() == 1 {
        tracing::warn!("no other host is connected. Give --nodes to wait for some");
    }
    if args.json {
        print_json(&outcome)?;
    } else if outcome.is_reached {
        print(&goal.conclusion(&outcome))?;
    }
    outcome.into_result()
}

impl Goal<'_> {
    pub fn conclusion(&self, outcome: &Outcome) -> String {
        let hosts = outcome.done.len() + outcome.waiting.len();
        escaped(&format!("{} of {hosts} hosts {}", outcome.done.len(), self.words)) + "\n"
    }

    pub fn await_hosts(&self, dir: &Path) -> Result<Outcome, Failure> {
        let mark = match self.mark(dir)? {
            Ok(mark) => mark,
            Err(why) => {
                let failure =
                    Some(format!("timed out before all changes here were announced: {why}"));
                return Ok(Outcome { failure, ..Outcome::default() });
            }
        };
        // By name and address, so that a host counts once if it restarts.
        let mut seen = BTreeMap::<(String, Option<SocketAddr>), bool>::new();
        let mut display = Display::default();
        loop {
            let fleet = control::fleet(dir)?.filter(|fleet| fleet.daemon == mark.daemon);
            let fleet = fleet.ok_or_else(|| {
                Failure::failed(anyhow!("the daemon of {} has stopped", dir.display()))
            })?;
            let mut are_all_done = true;
            for host in &fleet.hosts {
                let address = host.address.filter(|_| !host.is_this_host);
                let is_done = seen.entry((host.name.clone(), address)).or_default();
                *is_done |= host.is_this_host || (self.is_reached_by)(host, mark.serial);
                are_all_done &= *is_done;
            }
            let done = seen.values().filter(|is_done| **is_done).count();
            let needed = self.nodes.map_or(fleet.hosts.len(), |nodes| nodes as usize);
            let is_reached = if self.nodes.is_some() { done >= needed } else { are_all_done };
            let activity = escaped(&format!("{done} of {needed} hosts {}", self.words));
            if is_reached || Instant::now() >= self.deadline {
                return Ok(outcome(&seen, needed, (!is_reached).then_some(activity)));
            }
            if let Some(newer) = self.overtaken_by(&fleet.hosts, mark.serial) {
                let failure =
                    Some(format!("{activity}, and {} has been published since", newer.display()));
                return Ok(Outcome { failure, is_reached: false, ..outcome(&seen, needed, None) });
            }
            display.show(Progress { activity, ..Progress::default() });
            std::thread::sleep(POLL);
        }
    }

    fn overtaken_by<'h>(&self, hosts: &'h [Follower], serial: u64) -> Option<&'h OsStr> {
        let own = hosts.iter().find(|host| host.is_this_host && host.merged > Some(serial))?;
        (!own.release.is_empty() && own.release != self.release?).then_some(&own.release)
    }

    fn mark(&self, dir: &Path) -> Result<Result<Mark, String>, Failure> {
        loop {
            let left = self.deadline.saturating_duration_since(Instant::now()).max(SCAN_RETRY);
            let mark = match control::mark(dir, self.scans, left) {
                Err(_) if Instant::now() >= self.deadline => {
                    Err("the folder is still being scanned".into())
                }
                answer => answer?.ok_or_else(|| control::no_daemon(dir))?,
            };
            if mark.is_ok() || Instant::now() + SCAN_RETRY >= self.deadline {
                return Ok(mark);
            }
            std::thread::sleep(SCAN_RETRY);
        }
    }
}

/// `shortfall` says how far the hosts have got, if that is not far enough.
fn outcome(
    seen: &BTreeMap<(String, Option<SocketAddr>), bool>,
    needed: usize,
    shortfall: Option<String>,
) -> Outcome {
    let hosts = |are_done: bool| seen.iter().filter(move |(_, is_done)| **is_done == are_done);
    let names = |are_done| hosts(are_done).map(|((name, _), _)| name.clone()).collect();
    let failure = shortfall.map(|shortfall| {
        let late: Vec<_> = hosts(false)
            .map(|((name, address), _)| {
                address.map_or(name.clone(), |at| format!("{name} at {at}"))
            })
            .collect();
        let mut why = format!("timed out: {shortfall}.");
        if !late.is_empty() {
            why +=
                &format!(" These have not: {}. `potluck status` there says why.", late.join(", "));
        }
        if seen.len() < needed {
            why += &format!(" Only {} were connected.", seen.len());
        }
        why + " Syncing goes on"
    });
    Outcome { is_reached: failure.is_none(), done: names(true), waiting: names(false), failure }
}
