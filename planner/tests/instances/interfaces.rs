//! Nodes with several interfaces.

use potluck_planner::{Instance, Options, Plan, Verification, plan, verify};
use rand::rngs::Xoshiro256PlusPlus as Rng;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

fn read(instance: &Value) -> Instance {
    Instance::from_json(&instance.to_string()).unwrap()
}

fn coded_plan(instance: &Instance) -> Plan {
    let mut options = Options::default();
    options.code = true;
    let plan = plan(instance, &options).unwrap();
    assert!(matches!(verify(instance, &plan.to_json()), Ok(Verification::Sound(_))));
    plan
}

fn line(left: &str, right: &str) -> Value {
    json!({"packets": 2,
           "nodes": [{"id": "a", "holds": [0]}, {"id": "b"}, {"id": "c", "holds": [1]}],
           "links": [{"source": "a", "target": "b", "target_interface": left},
                     {"source": "b", "target": "c", "source_interface": right}]})
}

#[test]
fn a_relay_with_two_radios_sends_on_each() {
    assert_eq!(coded_plan(&read(&line("wlan0", "wlan0"))).rounds[1], [("b".into(), 1)]);
    let instance = read(&line("wlan0", "wlan1"));
    let plan = coded_plan(&instance);
    assert_eq!(plan.rounds[1], [("b%wlan0".into(), 1), ("b%wlan1".into(), 1)]);
    assert_eq!((plan.optimal, plan.bounds.cut_set), (true, Some(4.0)));
    assert!(plan.summary(&instance).contains("b%wlan1 x1"));

    let one_radio = r#"{"rounds": [{"a": 1, "c": 1}, {"b%wlan0": 2}]}"#;
    let Ok(Verification::Starved(starved)) = verify(&instance, one_radio) else { panic!() };
    assert_eq!((&*starved.node, starved.heard, starved.lacking), ("c", 0, 1));
    let unnamed = verify(&instance, r#"{"rounds": [{"b": 1}]}"#).unwrap_err().to_string();
    assert!(unnamed.contains("b%wlan0"), "{unnamed}");
}

#[test]
fn a_name_that_two_senders_would_share_is_refused() {
    let clash = line("wlan0", "wlan1").to_string().replace("\"c\"", "\"b%wlan0\"");
    assert!(Instance::from_json(&clash).unwrap_err().to_string().contains("two senders"));
}

/// Whether some order of `left` more transmissions, one in each round, lets all recover.
fn is_possible(
    instance: &Instance,
    senders: &[String],
    rounds: &mut Vec<Value>,
    left: u64,
) -> bool {
    if left == 0 {
        let plan = json!({"rounds": rounds}).to_string();
        return matches!(verify(instance, &plan).unwrap(), Verification::Sound(_));
    }
    senders.iter().any(|sender| {
        rounds.push(json!({sender: 1}));
        let is_found = is_possible(instance, senders, rounds, left - 1);
        rounds.pop();
        is_found
    })
}

/// Returns the instance, and the names that its senders may have.
fn random_network(rng: &mut Rng, nodes: usize, packets: usize) -> (Instance, Vec<String>) {
    let mut holds = vec![Vec::new(); nodes];
    for packet in (0..packets).chain(0..packets) {
        holds[rng.random_range(0..nodes)].push(packet);
    }
    let mut links = Vec::new();
    for node in (1..nodes).chain(2..nodes) {
        let (other, near, far) =
            (rng.random_range(0..node), rng.random_range(0..2), rng.random_range(0..2));
        links.push(json!({"source": node, "target": other, "source_interface": near, "target_interface": far}));
    }
    let listed: Vec<_> = (0..nodes).map(|node| json!({"id": node, "holds": holds[node]})).collect();
    let instance = read(&json!({"packets": packets, "nodes": listed, "links": links}));
    let names = (0..nodes).flat_map(|node| ["", "%0", "%1"].map(|end| format!("{node}{end}")));
    let is_sender =
        |name: &String| verify(&instance, &json!({"rounds": [{name: 1}]}).to_string()).is_ok();
    let senders = names.filter(is_sender).collect();
    (instance, senders)
}

#[test]
fn small_plans_match_brute_force_and_larger_ones_decode() {
    for seed in 0..24 {
        let rng = &mut Rng::seed_from_u64(seed);
        let (instance, senders) = random_network(rng, 4, 2);
        let plan = coded_plan(&instance);
        assert!(plan.optimal, "seed {seed}");
        assert!(
            !is_possible(&instance, &senders, &mut Vec::new(), plan.transmissions - 1),
            "seed {seed}"
        );
        if seed < 4 {
            let plan = coded_plan(&random_network(rng, 10, 30).0);
            assert!(plan.bounds.cut_set.unwrap() <= plan.cost + 1e-6, "seed {seed}");
        }
    }
}
