use std::time::{Duration, Instant};

use potluck_planner::{Error, Instance, Options, plan};

use crate::oracle::*;

fn line(holds: &[Set], packets: usize) -> Network {
    let links = (1..holds.len()).map(|node| (node - 1, node)).collect();
    Network { packets, holds: holds.to_vec(), costs: vec![1.0; holds.len()], links }
}

/// Whether single transmissions, appended in any order, can recover for less than `budget`.
fn is_cheaper_possible(network: &Network, rounds: &mut Rounds, budget: f64) -> bool {
    let mut is_full = true;
    for node in (0..network.nodes()).filter(|&node| network.costs[node] < budget - 1e-9) {
        is_full = false;
        rounds.push((0..network.nodes()).map(|sender| u64::from(sender == node)).collect());
        let is_found = is_cheaper_possible(network, rounds, budget - network.costs[node]);
        rounds.pop();
        if is_found {
            return true;
        }
    }
    is_full && budget > 0.0 && network.recovers(rounds)
}

#[test]
fn small_plans_match_brute_force_over_every_order() {
    let mut above_the_cut_set_bound = 0;
    for seed in 0..80 {
        let rng = &mut Rng::seed_from_u64(seed);
        let costs: &[f64] = if seed % 2 == 0 { &[1.0] } else { &[1.0, 1.5] };
        let network = Network::random(rng, 4 + seed as usize % 2, 2, 0.1, costs);
        let (plan, _) = network.plan(|_| {});
        assert!(plan.optimal, "{network:?}");
        assert!(!is_cheaper_possible(&network, &mut Vec::new(), plan.cost), "{network:?}");
        network.assert_bounds(&plan);
        above_the_cut_set_bound += u32::from(plan.cost >= plan.bounds.cut_set.unwrap() + 1.0);
    }
    assert!(above_the_cut_set_bound > 0, "no case needed more than the linear program");
}

#[test]
fn capped_plans_match_brute_force_and_spare_rounds_are_not_used() {
    for seed in 0..40 {
        let rng = &mut Rng::seed_from_u64(seed);
        let network = Network::random(rng, 4, 2, 0.3, &[1.0, 2.0, 3.0]);
        let mut costs: Vec<(f64, Rounds)> = all_counts(8, 2)
            .map(|x| {
                (
                    network.cost(&x[..4]) + network.cost(&x[4..]),
                    vec![x[..4].to_vec(), x[4..].to_vec()],
                )
            })
            .collect();
        costs.sort_by(|a, b| a.0.total_cmp(&b.0));
        let mut options = Options::default();
        options.rounds = Some(2);
        let Some(&(least, _)) = costs.iter().find(|(_, rounds)| network.recovers(rounds)) else {
            assert!(matches!(
                plan(&network.instance(), &options),
                Err(Error::TooFewRounds { needed: 3, .. })
            ));
            continue;
        };
        let (capped, _) = network.plan(|options| options.rounds = Some(2));
        assert!(capped.cost == least && capped.optimal && capped.rounds.len() <= 2, "{network:?}");
        let (free, _) = network.plan(|_| {});
        assert!(free.cost < least || free.rounds.len() <= 2, "{network:?}");
    }
}

#[test]
fn larger_plans_verify_with_free_and_fractional_costs() {
    for seed in 0..12 {
        let rng = &mut Rng::seed_from_u64(seed);
        let network = Network::random(rng, 8, 6, 0.15, &[0.0, 0.3, 1.0, 7.0]);
        let (plan, _) = network.plan(|_| {});
        network.assert_bounds(&plan);
        assert!(plan.lower_bound >= plan.bounds.cut_set.unwrap() - 1e-6);
        assert_eq!(plan, network.plan(|_| {}).0);
    }
}

#[test]
fn costs_too_far_apart_for_the_solver_still_give_the_optimum() {
    for seed in 0..20 {
        let mut network = Network::random(&mut Rng::seed_from_u64(seed), 6, 3, 0.2, &[1.0, 1e3]);
        let (near, _) = network.plan(|_| {});
        network.costs.iter_mut().filter(|cost| **cost > 1.0).for_each(|cost| *cost = 1e10);
        let (far, _) = network.plan(|_| {});
        assert_eq!(far.cost, (near.cost / 1e3).floor() * 1e10 + near.cost % 1e3, "{network:?}");
    }
}

#[test]
fn splitting_takes_the_line_of_four_towards_its_cut_set_bound() {
    let network = line(&[0b01, 0, 0, 0b10], 2);
    for split in [1, 2, 16] {
        let (plan, _) = network.plan(|options| options.split = split);
        assert_eq!(plan.bounds.cut_set, Some(f64::from(4 * split)));
        assert_eq!(plan.transmissions, u64::from(4 * split + 1));
    }
}

#[test]
fn a_spent_time_limit_still_gives_a_working_plan_and_a_true_bound() {
    for seed in 0..20 {
        let network = Network::random(&mut Rng::seed_from_u64(seed), 6, 3, 0.2, &[1.0, 2.0]);
        let (hasty, _) = network.plan(|options| options.deadline = Some(Instant::now()));
        let (best, _) = network.plan(|_| {});
        assert!(hasty.lower_bound <= best.cost && best.cost <= hasty.cost, "{network:?}");
    }
}

#[test]
fn too_few_rounds_name_the_node_and_the_packet() {
    let mut options = Options::default();
    options.rounds = Some(2);
    let error = plan(&line(&[0b11, 0b01, 0, 0], 2).instance(), &options).unwrap_err();
    assert_eq!(error, Error::TooFewRounds { allowed: 2, needed: 3, node: "3".into(), packet: 1 });
}

#[test]
fn the_time_limit_holds_when_cheap_senders_have_many_packets() {
    let instance = Instance::from_json(
        r#"{"packets": 1e9, "nodes": [{"id": 0, "holds": ["0-499999"], "cost": 1e-9},
            {"id": 1, "cost": 1e15}, {"id": 2, "holds": ["500000-999999999"], "cost": 0.3}],
            "links": [{"source": 0, "target": 1}, {"source": 1, "target": 2}]}"#,
    )
    .unwrap();
    let (start, mut options) = (Instant::now(), Options::default());
    options.deadline = Some(start + Duration::from_millis(200));
    plan(&instance, &options).unwrap();
    assert!(start.elapsed() < Duration::from_secs(10));
}
