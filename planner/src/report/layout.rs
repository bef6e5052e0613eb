//! Where to draw the nodes, in units of one link's length.

use std::f64::consts::TAU;

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use crate::topology::Links;

pub(super) type Point = [f64; 2];

/// Distances are kept from this many nodes, not from all, so that large networks stay quick.
const MAX_PIVOTS: usize = 96;
const SWEEPS: i32 = 40;

/// A ring around the origin.
pub(super) fn ring(nodes: usize) -> Vec<Point> {
    let radius = (nodes as f64 / TAU * 0.8).max(1.0);
    let angles = (0..nodes).map(|node| TAU * node as f64 / nodes as f64);
    angles.map(|angle| [radius * angle.sin(), -radius * angle.cos()]).collect()
}

/// Distances on paper that follow hop counts, by stochastic descent on the stress.
pub(super) fn by_hops(links: &Links) -> Vec<Point> {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(0);
    let nodes = links.nodes();
    let mut springs: Vec<(usize, usize, f64)> = links.pairs().map(|(a, b)| (a, b, 1.0)).collect();
    let mut nearest_pivot = vec![usize::MAX; nodes];
    for _ in 0..nodes.min(MAX_PIVOTS) {
        let pivot = (0..nodes).max_by_key(|&node| nearest_pivot[node]).unwrap_or(0);
        for (node, hops) in links.distances([pivot]).into_iter().enumerate() {
            nearest_pivot[node] = nearest_pivot[node].min(hops);
            springs.extend((hops > 1).then_some((pivot, node, hops as f64)));
        }
    }
    let longest = springs.iter().map(|spring| spring.2).fold(1.0, f64::max);
    let mut points: Vec<Point> = (0..nodes).map(|_| rng.random()).collect();
    for sweep in 0..SWEEPS {
        // From steps that satisfy any spring at once, down to a twentieth of a link's.
        let step = longest.powi(2)
            * (0.05 / longest.powi(2)).powf(f64::from(sweep) / f64::from(SWEEPS - 1));
        springs.shuffle(&mut rng);
        for &(a, b, length) in &springs {
            let offset = [0, 1].map(|axis| points[a][axis] - points[b][axis]);
            let distance = offset[0].hypot(offset[1]).max(1e-9);
            let pull = (step / length.powi(2)).min(1.0) * (distance - length) / distance / 2.0;
            for axis in [0, 1] {
                points[a][axis] -= pull * offset[axis];
                points[b][axis] += pull * offset[axis];
            }
        }
    }
    lay_flat(points)
}

/// Turns the points so that their longest extent runs across the page.
fn lay_flat(points: Vec<Point>) -> Vec<Point> {
    let mean = [0, 1].map(|axis| points.iter().map(|p| p[axis]).sum::<f64>() / points.len() as f64);
    let centred = points.iter().map(|[x, y]| [x - mean[0], y - mean[1]]);
    let moments =
        centred.clone().fold([0.0; 2], |[a, b], [x, y]| [a + 2.0 * x * y, b + x * x - y * y]);
    let (sin, cos) = (moments[0].atan2(moments[1]) / 2.0).sin_cos();
    centred.map(|[x, y]| [x * cos + y * sin, y * cos - x * sin]).collect()
}
