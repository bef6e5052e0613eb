//! Seeded networks, as the JSON that a user would give.

use std::f64::consts::PI;

use potluck_planner::Instance;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use serde_json::json;

type Links = Vec<(usize, usize)>;

#[derive(Clone, Copy)]
pub enum Shape {
    OneHop,
    Line,
    Ring,
    Grid,
    Torus,
    /// Random points in a square, linked within a range that gives about ten neighbours.
    Radio,
}

#[derive(Clone, Copy)]
pub enum Deal {
    /// Each node has each packet with this probability, given that some node has it.
    Scattered(f64),
    /// The first node has everything.
    OneSource,
    /// The first and last nodes have alternate packets.
    Ends,
}

pub struct Network {
    pub text: String,
    /// The packets that each node lacks, summed.
    pub missing: usize,
}

impl Network {
    pub fn new(shape: Shape, nodes: usize, deal: Deal, packets: usize, seed: u64) -> Self {
        let rng = &mut Xoshiro256PlusPlus::seed_from_u64(seed);
        let links = links(shape, nodes, rng);
        let mut holds = vec![Vec::new(); nodes];
        for packet in 0..packets {
            let mut holders = Vec::new();
            while holders.is_empty() {
                match deal {
                    Deal::Scattered(share) => {
                        holders.extend((0..nodes).filter(|_| rng.random_bool(share)))
                    }
                    Deal::OneSource => holders.push(0),
                    Deal::Ends => holders.push(packet % 2 * (nodes - 1)),
                }
            }
            holders.into_iter().for_each(|holder| holds[holder].push(packet));
        }
        let missing = holds.iter().map(|held| packets - held.len()).sum();
        Self { text: document(packets, &holds, links.as_ref()), missing }
    }

    pub fn instance(&self) -> Instance {
        Instance::from_json(&self.text).unwrap()
    }
}

fn document(packets: usize, holds: &[Vec<usize>], links: Option<&Links>) -> String {
    let node = |(id, held)| format!(r#"{{"id": {id}, "holds": {held:?}}}"#);
    let nodes = holds.iter().enumerate().map(node).collect::<Vec<_>>().join(",");
    let link = |(source, target): &(usize, usize)| json!({"source": source, "target": target});
    let links = json!(links.map(|links| links.iter().map(link).collect::<Vec<_>>()));
    format!(r#"{{"packets": {packets}, "nodes": [{nodes}], "links": {links}}}"#)
}

pub fn links(shape: Shape, nodes: usize, rng: &mut Xoshiro256PlusPlus) -> Option<Links> {
    let side = nodes.isqrt();
    let around =
        |node| [(node, node - node % side + (node + 1) % side), (node, (node + side) % nodes)];
    Some(match shape {
        Shape::OneHop => return None,
        Shape::Line => (1..nodes).map(|node| (node - 1, node)).collect(),
        Shape::Ring => (0..nodes).map(|node| (node, (node + 1) % nodes)).collect(),
        Shape::Grid => (0..nodes).flat_map(around).filter(|(a, b)| a < b).collect(),
        Shape::Torus => (0..nodes).flat_map(around).collect(),
        Shape::Radio => loop {
            let points: Vec<[f64; 2]> = (0..nodes).map(|_| rng.random()).collect();
            let distance = |a: usize, b: usize| {
                (points[a][0] - points[b][0]).hypot(points[a][1] - points[b][1])
            };
            let range = (10.0 / PI / nodes as f64).sqrt();
            let pairs = (0..nodes).flat_map(|a| (0..a).map(move |b| (a, b)));
            let links = pairs.filter(|&(a, b)| distance(a, b) < range).collect();
            // The reader refuses a network that is not connected.
            if Instance::from_json(&document(0, &vec![Vec::new(); nodes], Some(&links))).is_ok() {
                break links;
            }
        },
    })
}
