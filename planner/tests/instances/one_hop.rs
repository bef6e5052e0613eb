use potluck_planner::{Instance, Options, Verdict, plan, verify};

use crate::oracle::*;

/// The least cost, and the fewest transmissions at that cost.
fn brute_force(network: &Network) -> (f64, u64) {
    let feasible = all_counts(network.nodes(), network.packets as u64)
        .filter(|x| network.recovers(std::slice::from_ref(x)));
    let (cost, total) =
        feasible.map(|x| ((network.cost(&x) * 1e6).round() as u64, x.iter().sum())).min().unwrap();
    (cost as f64 / 1e6, total)
}

const COSTS: [&[f64]; 3] = [&[1.0], &[0.0, 1.0, 2.0, 5.0, 20.0], &[0.1, 0.2, 0.3, 0.7]];

#[test]
fn plans_match_brute_force_in_cost_and_then_in_count() {
    for seed in 0..150 {
        let rng = &mut Rng::seed_from_u64(seed);
        let (nodes, packets) = (rng.random_range(1..=4), rng.random_range(0..=6));
        let network = Network::random(rng, nodes, packets, 1.0, COSTS[seed as usize % 3]);
        let (plan, _) = network.plan(|_| {});
        let (cost, total) = brute_force(&network);
        assert!(
            close(plan.cost, cost) && plan.transmissions == total && plan.optimal,
            "{network:?}"
        );
    }
}

#[test]
fn certificates_prove_the_cost_and_bounds_match_the_listed_programs() {
    for seed in 0..300 {
        let rng = &mut Rng::seed_from_u64(seed);
        let (nodes, packets) = (rng.random_range(2..=7), rng.random_range(1..=30));
        let network = Network::random(rng, nodes, packets, 1.0, COSTS[seed as usize % 3]);
        let (plan, findings) = network.plan(|_| {});
        assert!(close(findings.proven_bound.unwrap(), plan.cost), "{network:?}");
        network.assert_bounds(&plan);
    }
}

#[test]
fn keys_follow_theorems_6_and_7_whatever_the_costs() {
    for seed in 0..25 {
        let rng = &mut Rng::seed_from_u64(seed);
        let network = Network::random(rng, 4, 5, 1.0, COSTS[1]);
        let (open, _) = network.plan(|_| {});
        let fewest = brute_force(&Network { costs: vec![1.0; 4], ..network.clone() }).1;
        assert_eq!(open.key_packets, Some(5 - fewest));

        // Handing the exposed packets to everyone takes them out of the exchange.
        let exposed = network.holds[3];
        let holds = network.holds[..3].iter().map(|held| held | exposed).collect();
        let rest =
            Network { packets: 5, holds, costs: vec![1.0; 3], links: vec![(0, 1), (0, 2), (1, 2)] };
        let (mut private, _) = network.plan(|options| options.compromised = vec!["3".into()]);
        assert_eq!(
            private.key_packets,
            Some(5 - u64::from(exposed.count_ones()) - brute_force(&rest).1)
        );
        private.key_packets = open.key_packets;
        assert_eq!(private, open);
    }
}

#[test]
fn halves_take_the_triangle_to_its_cut_set_bound() {
    let links = vec![(0, 1), (0, 2), (1, 2)];
    let triangle =
        Network { packets: 3, holds: vec![0b110, 0b101, 0b011], costs: vec![1.0; 3], links };
    let (whole, _) = triangle.plan(|_| {});
    assert_eq!((whole.transmissions, whole.bounds.cut_set), (2, Some(1.5)));
    assert_eq!(triangle.plan(|options| options.split = 2).0.transmissions, 3);
}

#[test]
fn a_code_serves_more_nodes_than_the_field_has_elements() {
    let rng = &mut Rng::seed_from_u64(1);
    let node = |id| serde_json::json!({"id": id, "holds": (0..24).filter(|_| rng.random()).collect::<Vec<u32>>()});
    let text = serde_json::json!({"packets": 24, "nodes": (0..600).map(node).collect::<Vec<_>>()});
    let instance = Instance::from_json(&text.to_string()).unwrap();
    let mut options = Options::default();
    options.code = true;
    let plan = plan(&instance, &options).unwrap();
    assert!(matches!(verify(&instance, &plan.to_json()).unwrap(), Verdict::Sound(_)));
}

#[test]
fn the_search_over_totals_ends_where_rounding_hides_the_crossing() {
    let instance = Instance::from_json(
        r#"{"packets": 50960051, "nodes": [
            {"id": 0, "holds": [0, "20950001-50960000"], "cost": 3},
            {"id": 1, "holds": ["5050001-5350000", "50960001-50960050"]},
            {"id": 2, "holds": ["0-5050000", "20550001-20950000"], "cost": 10},
            {"id": 3, "holds": [0, "5050001-5350000", "50960001-50960050"], "cost": 1e12},
            {"id": 4, "holds": ["5000001-5050000", "5350001-10350000", "10550001-20550000",
                                "20950001-20960000"]},
            {"id": 5, "holds": ["20950001-20960000"]},
            {"id": 6, "holds": ["5050001-5350000", "20550001-20950000"]},
            {"id": 7, "holds": ["10350001-20950000", "20960001-50960050"], "cost": 1e12}]}"#,
    )
    .unwrap();
    let plan = plan(&instance, &Options::default()).unwrap();
    assert!(matches!(verify(&instance, &plan.to_json()).unwrap(), Verdict::Sound(_)));
}
