//! Runs a test once for each seed, on all cores.

use std::ops::Range;
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

/// A machine that loops within one call never returns to virtual time, so real time must catch it.
const HANG: Duration = Duration::from_secs(300);
const MAX_FAILURES: usize = 20;

/// `POTLUCK_SEEDS`, which is one seed or START..END, takes the place of `usual`.
pub fn run(usual: Range<u64>, test: fn(u64)) {
    let seeds = std::env::var("POTLUCK_SEEDS").map_or(usual, |text| {
        parse(&text).unwrap_or_else(|| panic!("POTLUCK_SEEDS is {text:?}; give SEED or START..END"))
    });
    if std::env::var_os("POTLUCK_TRACE").is_some() {
        let logger = tracing_subscriber::fmt().without_time().with_writer(std::io::stderr);
        logger.with_max_level(tracing::Level::DEBUG).with_ansi(false).try_init().ok();
    }
    let name = thread::current().name().unwrap_or_default().to_owned();
    let replay = |seed| {
        format!("\n  POTLUCK_SEEDS={seed} POTLUCK_TRACE=1 cargo test --test simulation {name}")
    };
    let failed: String = failures(seeds, test).into_iter().map(replay).collect();
    assert!(failed.is_empty(), "some seeds failed or hung. Replay them with:{failed}");
}

fn parse(text: &str) -> Option<Range<u64>> {
    let seeds = match text.split_once("..") {
        Some((start, end)) => start.parse().ok()?..end.parse().ok()?,
        None => text.parse().ok().and_then(|seed: u64| Some(seed..seed.checked_add(1)?))?,
    };
    (!seeds.is_empty()).then_some(seeds)
}

fn failures(seeds: Range<u64>, test: fn(u64)) -> Vec<u64> {
    let cores = thread::available_parallelism().map_or(1, |cores| cores.get());
    let (done, results) = mpsc::channel();
    let (mut waiting, mut running, mut failed) = (seeds, Vec::new(), Vec::new());
    loop {
        let room = if failed.len() < MAX_FAILURES { cores - running.len() } else { 0 };
        for seed in waiting.by_ref().take(room) {
            let done = done.clone();
            // The thread's name puts the seed in the message of a panic.
            let thread = thread::Builder::new().name(format!("seed {seed}"));
            let run = move || done.send((seed, std::panic::catch_unwind(|| test(seed)).is_ok()));
            thread.spawn(run).expect("a thread can be started");
            running.push(seed);
        }
        let Some((seed, has_passed)) =
            running.first().and_then(|_| results.recv_timeout(HANG).ok())
        else {
            failed.extend(running);
            failed.sort_unstable();
            return failed;
        };
        running.retain(|&other| other != seed);
        failed.extend((!has_passed).then_some(seed));
    }
}

#[test]
fn every_failing_seed_is_named() {
    assert_eq!(failures(0..10, |seed| assert!(seed % 4 != 3, "this panic is expected")), [3, 7]);
    let parsed = ["7", "2..5", "5..5", "x"].map(parse);
    assert_eq!(parsed, [Some(7..8), Some(2..5), None, None]);
}
