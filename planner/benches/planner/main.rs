//! The planner's speed, and the paper's experiments, as one JSON object a line.
//!
//! `cargo bench -p potluck-planner -- NAME...` runs only the experiments named.

mod networks;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use networks::{Deal, Network, Shape};
use potluck_planner::generations::{self, Cluster, PacketClass};
use potluck_planner::{Instance, Options, Plan, Verdict, verify};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

type Experiment = fn() -> Vec<Value>;

fn main() {
    let experiments: [(&str, Experiment); 6] = [
        ("theorem-3", theorem_3),
        ("theorem-4", theorem_4),
        ("theorem-5", theorem_5),
        ("appendix", appendix),
        ("speed", speed),
        ("generations", generations),
    ];
    let names: Vec<String> = std::env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    for (name, run) in experiments {
        if names.is_empty() || names.iter().any(|wanted| wanted == name) {
            for mut row in run() {
                row["experiment"] = name.into();
                println!("{row}");
            }
        }
    }
}

fn plan(instance: &Instance, split: u32) -> Plan {
    let mut options = Options::default();
    options.split = split;
    potluck_planner::plan(instance, &options).unwrap()
}

fn verified_plan(network: &Network, split: u32) -> Plan {
    let instance = network.instance();
    let plan = plan(&instance, split);
    assert!(matches!(verify(&instance, &plan.to_json()), Ok(Verdict::Sound(_))));
    plan
}

/// How long this thread has waited for a core, where the system tells. Timings leave it out.
fn queued() -> Duration {
    let stats = std::fs::read_to_string("/proc/thread-self/schedstat").unwrap_or_default();
    Duration::from_nanos(stats.split(' ').nth(1).and_then(|ns| ns.parse().ok()).unwrap_or(0))
}

/// The result, and the milliseconds of the quickest run among as many as fit in `patience`.
fn timed<T>(patience: Duration, mut work: impl FnMut() -> T) -> (T, f64) {
    let (mut runs, mut quickest) = (0, Duration::MAX);
    loop {
        let (start, queued_before) = (Instant::now(), queued());
        let result = work();
        let waited = queued() - queued_before;
        quickest = quickest.min(start.elapsed().saturating_sub(waited));
        runs += 1;
        if quickest * runs > patience && (runs > 2 || quickest > Duration::from_secs(1)) {
            return (result, quickest.as_secs_f64() * 1e3);
        }
    }
}

/// How often the optimum on one hop is the sum of what the nodes lack, over one less than them.
fn theorem_3() -> Vec<Value> {
    const TRIALS: u64 = 100;
    let mut rows = Vec::new();
    for nodes in [3, 5, 8] {
        for packets in (2..=13).map(|power| 1 << power) {
            let matches = |&seed: &u64| {
                let network =
                    Network::new(Shape::OneHop, nodes, Deal::Scattered(0.5), packets, seed);
                plan(&network.instance(), 1).transmissions
                    == network.missing.div_ceil(nodes - 1) as u64
            };
            let percent = 100 * (0..TRIALS).filter(matches).count() as u64 / TRIALS;
            rows.push(json!({"network": format!("{nodes} nodes"), "packets": packets, "percent": percent}));
        }
    }
    rows
}

/// How far plans on regular networks are above the neighbourhood program, at worst.
fn theorem_4() -> Vec<Value> {
    let mut rows = Vec::new();
    for (name, shape, nodes) in [("ring of 12", Shape::Ring, 12), ("5x5 torus", Shape::Torus, 25)] {
        for packets in [16, 64, 256, 1024, 4096] {
            let excess = |seed| {
                let plan = verified_plan(
                    &Network::new(shape, nodes, Deal::Scattered(0.5), packets, seed),
                    1,
                );
                plan.cost - plan.bounds.neighbourhood.unwrap()
            };
            let worst = (0..5).map(excess).fold(0.0, f64::max);
            rows.push(
                json!({"network": name, "nodes": nodes, "packets": packets, "excess": worst}),
            );
        }
    }
    rows
}

/// How plans approach the cut-set bound as packets are split.
fn theorem_5() -> Vec<Value> {
    let networks = [
        ("line of 4, a packet at each end", Network::new(Shape::Line, 4, Deal::Ends, 2, 0)),
        ("ring of 8, one source", Network::new(Shape::Ring, 8, Deal::OneSource, 1, 0)),
        ("5x5 grid, one source", Network::new(Shape::Grid, 25, Deal::OneSource, 1, 0)),
    ];
    let mut rows = Vec::new();
    for (name, network) in networks {
        for split in (0..=8).map(|power| 1 << power) {
            let plan = verified_plan(&network, split);
            rows.push(json!({"network": name, "split": split, "gap": gap(plan.cost, plan.bounds.cut_set.unwrap())}));
        }
    }
    rows
}

/// The appendix's experiment: 50 packets, ten instances of each size.
fn appendix() -> Vec<Value> {
    let row = |nodes| {
        let time = |seed| {
            let instance =
                Network::new(Shape::OneHop, nodes, Deal::Scattered(0.5), 50, seed).instance();
            timed(Duration::from_millis(10), || plan(&instance, 1)).1
        };
        json!({"network": "one hop", "nodes": nodes, "ms": (0..10).map(time).sum::<f64>() / 10.0})
    };
    (10..=190).step_by(10).map(row).collect()
}

fn speed() -> Vec<Value> {
    let cases = [
        ("one hop", Shape::OneHop, 190, Deal::Scattered(0.5), 50),
        ("one hop", Shape::OneHop, 1_000, Deal::Scattered(0.5), 1_000),
        ("one hop", Shape::OneHop, 16, Deal::Scattered(0.5), 1_000_000),
        ("radio mesh, each holds 60%", Shape::Radio, 250, Deal::Scattered(0.6), 256),
        ("radio mesh, each holds 5%", Shape::Radio, 250, Deal::Scattered(0.05), 256),
        ("radio mesh, one source", Shape::Radio, 250, Deal::OneSource, 256),
        ("grid, each holds 60%", Shape::Grid, 4_096, Deal::Scattered(0.6), 64),
    ];
    let row = |(name, shape, nodes, deal, packets)| {
        let network = Network::new(shape, nodes, deal, packets, 0);
        let (instance, read_ms) = timed(Duration::from_millis(500), || network.instance());
        let (plan, plan_ms) = timed(Duration::from_millis(500), || plan(&instance, 1));
        let gap = gap(plan.cost, plan.lower_bound);
        json!({"network": name, "nodes": nodes, "packets": packets, "read_ms": read_ms, "plan_ms": plan_ms, "gap": gap})
    };
    cases.map(row).into()
}

/// Generations for folders of chunks, each of 1 to 15 packets, that hosts hold at random.
fn generations() -> Vec<Value> {
    let one_hop = [(3, 0.5), (8, 0.9), (8, 0.5), (32, 0.9), (64, 0.95), (64, 0.5), (250, 0.9)];
    let meshes = [
        ("line", Shape::Line, 6),
        ("ring", Shape::Ring, 8),
        ("grid", Shape::Grid, 9),
        ("grid", Shape::Grid, 225),
    ];
    let one_hop = one_hop.map(|(hosts, share)| ("one hop", Shape::OneHop, hosts, share, 4_000));
    let meshes = meshes.map(|(name, shape, hosts)| (name, shape, hosts, 0.8, 500));
    let row = |(name, shape, hosts, share, chunks): (&str, Shape, usize, f64, usize)| {
        let rng = &mut Xoshiro256PlusPlus::seed_from_u64(0);
        let mut classes: BTreeMap<Vec<usize>, u32> = BTreeMap::new();
        for _ in 0..chunks {
            let holders = (0..hosts).filter(|_| rng.random_bool(share)).collect();
            *classes.entry(holders).or_default() += rng.random_range(1..16);
        }
        classes.remove(&Vec::new());
        let classes = classes
            .into_iter()
            .map(|(holders, packets)| PacketClass { holders, packets })
            .collect();
        let cluster =
            Cluster { costs: vec![1.0; hosts], links: networks::links(shape, hosts, rng), classes };
        let (plan, ms) =
            timed(Duration::from_millis(500), || generations::plan(&cluster, 0).unwrap());
        let rows = plan.iter().flat_map(|generation| &generation.rows);
        let (count, terms) =
            (rows.clone().count() as f64, rows.map(|row| row.terms.len()).sum::<usize>());
        json!({
            "network": name, "hosts": hosts, "share": share,
            "packets": cluster.classes.iter().map(|class| class.packets).sum::<u32>(),
            "rows": count / plan.len() as f64, "terms": terms as f64 / count, "ms": ms,
            "gap": gap(count, generations::least_cost(&cluster).unwrap()),
        })
    };
    one_hop.into_iter().chain(meshes).map(row).collect()
}

/// The percentage by which `cost` is above `bound`.
fn gap(cost: f64, bound: f64) -> f64 {
    100.0 * (cost / bound - 1.0)
}
