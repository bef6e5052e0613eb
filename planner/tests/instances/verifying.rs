use potluck_planner::{Instance, Options, Verdict, plan, verify};
use serde_json::{Map, Value, json};

use crate::oracle::*;

#[test]
fn verdicts_match_the_listed_inequalities_and_name_a_violated_one() {
    let mut verdicts = [0, 0];
    for seed in 0..1500 {
        let rng = &mut Rng::seed_from_u64(seed);
        let (nodes, packets, density) =
            (rng.random_range(2..=5), rng.random_range(1..=4), rng.random());
        let network = Network::random(rng, nodes, packets, density, &[1.0]);
        let rounds: Rounds = (0..rng.random_range(0..=4))
            .map(|_| (0..nodes).map(|_| rng.random_range(0..5u64).saturating_sub(2)).collect())
            .collect();
        let named =
            |counts: &Vec<u64>| (0..nodes).map(|n| (n.to_string(), json!(counts[n]))).collect();
        let text =
            json!({"rounds": rounds.iter().map(named).collect::<Vec<Map<_, _>>>()}).to_string();
        let verdict = verify(&network.instance(), &text).unwrap();
        assert_eq!(
            matches!(verdict, Verdict::Sound(_)),
            network.recovers(&rounds),
            "{network:?} {text}"
        );
        verdicts[usize::from(network.recovers(&rounds))] += 1;

        let Verdict::Starved(starved) = verdict else { continue };
        let set_of =
            |ids: &[String]| ids.iter().map(|id| 1 << id.parse::<u32>().unwrap()).sum::<Set>();
        assert_eq!(
            (starved.additions.len(), &starved.additions[0]),
            (rounds.len() + 1, &vec![starved.node])
        );
        let (mut set, mut heard) = (set_of(&starved.additions[0]), 0);
        for (added, counts) in starved.additions[1..].iter().zip(rounds.iter().rev()) {
            assert_eq!(set_of(added) & !network.boundary(set), 0);
            heard += network.entering(set, set | set_of(added), counts);
            set |= set_of(added);
        }
        assert_eq!((starved.heard, starved.lacking), (heard, network.lacking(set)));
        assert!(heard < starved.lacking, "{network:?} {text}");
    }
    assert!(verdicts.iter().all(|&count| count > 200), "{verdicts:?}");
}

/// What `verify` objects to once `change` has been made to a good plan.
fn objection(instance: &str, change: impl FnOnce(&mut Value)) -> String {
    let instance = Instance::from_json(instance).unwrap();
    let mut options = Options::default();
    options.code = true;
    let mut value: Value =
        serde_json::from_str(&plan(&instance, &options).unwrap().to_json()).unwrap();
    change(&mut value);
    match verify(&instance, &value.to_string()) {
        Ok(Verdict::Sound(_)) => panic!("accepted {value}"),
        Ok(fault) => fault.to_string(),
        Err(error) => error.to_string(),
    }
}

const LINE: &str = r#"{"packets": 2,
    "nodes": [{"id": "a", "holds": [0]}, {"id": "b"}, {"id": "c", "holds": [1]}],
    "links": [{"source": "a", "target": "b"}, {"source": "b", "target": "c"}]}"#;
const WEIGHTED: &str = r#"{"packets": 3, "nodes": [{"id": "a", "holds": [1, 2]},
    {"id": "b", "holds": [0, 2], "cost": 2}, {"id": "c", "holds": [0, 1], "cost": 3}]}"#;

#[test]
fn false_figures_codes_and_certificates_are_caught() {
    let merge = |node: &str, absorbs: &[&str]| json!({"node": node, "absorbs": absorbs});
    let cases = [
        (LINE, "/cost", json!(2), "the rounds cost 3"),
        (LINE, "/transmissions", json!(4), "the rounds make 3"),
        (LINE, "/lower_bound", json!(4), "above the plan's own cost"),
        (LINE, "/rounds/1", json!({"z": 1}), "rounds[1]: unknown id \"z\""),
        (LINE, "/rounds/1/b", json!(-1), "rounds[1].b: -1 is not a whole number"),
        (LINE, "/rounds/1/b", json!(1e30), "too many transmissions"),
        (LINE, "/split", json!(0), "0 pieces"),
        (LINE, "/split", json!(2), "is starved"),
        (LINE, "/code/0/terms", json!([[1, 1]]), "\"a\" cannot form code[0]"),
        (LINE, "/code/2/terms", json!([[0, 1]]), "\"a\" cannot decode"),
        (LINE, "/code/2/terms", json!([[0, 1], [1, 7], [1, 7]]), "\"a\" cannot decode"),
        (LINE, "/code/2/terms", json!([[2, 1]]), "packet 2, which is out of range"),
        (LINE, "/code/2/terms", json!([["0", 1.0]]), "\"a\" cannot decode"),
        (LINE, "/code/2/terms", json!([[0, 256]]), "code[2].terms[0][1]: 256 is too large"),
        (LINE, "/code/2/round", json!(0), "in round 0 \"b\" is to send 0"),
        (WEIGHTED, "/certificate/chains", json!([]), "proves only 2"),
        (WEIGHTED, "/certificate/partition", json!([["a"], ["b"], ["b"]]), "exactly one"),
        (WEIGHTED, "/certificate/partition", json!([["a", "b", "c"], []]), "nonempty"),
        (WEIGHTED, "/certificate/chains/0/0", merge("c", &[]), "cheapest to dearest"),
        (WEIGHTED, "/certificate/chains/0/0", merge("a", &["b"]), "not there"),
        (WEIGHTED, "/certificate/chains/0/2", merge("c", &[]), "all nodes in one group"),
    ];
    for (instance, place, value, expected) in cases {
        let found = objection(instance, |plan| *plan.pointer_mut(place).unwrap() = value);
        assert!(found.contains(expected), "{place}: {found}");
    }
}

#[test]
fn no_certificate_proves_more_than_the_optimum() {
    for seed in 0..300 {
        let rng = &mut Rng::seed_from_u64(seed);
        let mut network = Network::random(rng, 4, 8, 1.0, &[0.0, 1.0, 3.0, 10.0]);
        network.costs.sort_by(f64::total_cmp);
        let (best, _) = network.plan(|_| {});
        let mut chain = || {
            let mut groups: Vec<String> = Vec::new();
            let mut step = |node: usize| {
                let absorbs: Vec<String> =
                    groups.extract_if(.., |_| node == 3 || rng.random()).collect();
                groups.push(node.to_string());
                json!({"node": node.to_string(), "absorbs": absorbs})
            };
            [0, 1, 2, 3].map(&mut step)
        };
        let mut value: Value = serde_json::from_str(&best.to_json()).unwrap();
        value["certificate"]["chains"] = json!([chain(), chain()]);
        (value["optimal"], value["lower_bound"]) = (json!(false), json!(0));
        let Ok(Verdict::Sound(findings)) = verify(&network.instance(), &value.to_string()) else {
            panic!("refused {value}");
        };
        assert!(findings.proven_bound.unwrap() <= best.cost + 1e-9, "{network:?} {value}");
    }
}

#[test]
fn dear_nodes_do_not_make_a_falling_chain_pass_for_level() {
    let instance = r#"{"packets": 6, "nodes": [{"id": "a", "holds": ["2-5"]},
        {"id": "b", "holds": [0, 1, 4, 5]}, {"id": "c", "holds": ["0-3"], "cost": 3},
        {"id": "d", "holds": ["0-5"], "cost": 1e15}, {"id": "e", "holds": ["0-5"], "cost": 1e15}]}"#;
    // Two transmissions each from "a" and "b" cost only 4.
    let claim = r#"{"rounds": [{"a": 1, "b": 1, "c": 1}], "optimal": true, "certificate": {
        "partition": [["a"], ["b"], ["c", "d", "e"]],
        "chains": [[{"node": "a"}, {"node": "b"}, {"node": "c", "absorbs": ["a", "b"]},
                    {"node": "d"}, {"node": "e", "absorbs": ["c", "d"]}]]}}"#;
    let verdict = verify(&Instance::from_json(instance).unwrap(), claim).unwrap();
    assert!(verdict.to_string().contains("proves only 2"), "{verdict}");
}

#[test]
fn a_certificate_may_give_ids_as_numbers() {
    let instance =
        r#"{"packets": 2, "nodes": [{"id": 1, "holds": [0]}, {"id": 2, "holds": [1], "cost": 2}]}"#;
    let claim = r#"{"rounds": [{"1": 1, "2": 1}], "optimal": true, "certificate": {
        "partition": [[1], [2]], "chains": [[{"node": 1}, {"node": 2, "absorbs": [1]}]]}}"#;
    let verdict = verify(&Instance::from_json(instance).unwrap(), claim).unwrap();
    assert!(matches!(verdict, Verdict::Sound(_)), "{verdict}");
}
