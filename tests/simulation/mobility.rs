//! Hosts that move between random waypoints in a unit square, and hear those that are near.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use rand::RngExt;
use rand::seq::IndexedRandom;

use crate::world::{Random, Shape, World, millis};

const STEP: Duration = millis(250);

type Point = [f64; 2];

fn distance(a: Point, b: Point) -> f64 {
    (a[0] - b[0]).hypot(a[1] - b[1])
}

struct Walker {
    at: Point,
    waypoint: Point,
    /// The distance of one step.
    stride: f64,
}

impl Walker {
    fn step(&mut self, random: &mut Random) {
        let left = distance(self.at, self.waypoint);
        if left <= self.stride {
            (self.at, self.waypoint) = (self.waypoint, random.random());
        } else {
            self.at = [0, 1].map(|axis| {
                self.at[axis] + (self.waypoint[axis] - self.at[axis]) * self.stride / left
            });
        }
    }
}

/// The hosts stand still once this is dropped.
pub struct Motion(Rc<Cell<bool>>);

impl Drop for Motion {
    fn drop(&mut self) {
        self.0.set(false);
    }
}

/// Makes the network a mesh of moving hosts. The ranges are short enough to partition it often.
pub fn set_in_motion(world: &mut World) -> Motion {
    let (hosts, random) = (world.hosts.len(), &mut world.random);
    let (range, fastest) =
        (*[0.3, 0.45, 0.6].choose(random).unwrap(), *[0.01, 0.03, 0.1].choose(random).unwrap());
    let walker = |_| Walker {
        at: random.random(),
        waypoint: random.random(),
        stride: random.random_range(0.0..fastest),
    };
    let (walkers, is_on) = ((0..hosts).map(walker).collect(), Rc::new(Cell::new(true)));
    world.rewire(|network, _| network.shape = Shape::Scattered);
    walk(world, walkers, range, Vec::new(), is_on.clone());
    Motion(is_on)
}

fn walk(
    world: &mut World,
    mut walkers: Vec<Walker>,
    range: f64,
    before: Vec<Vec<bool>>,
    is_on: Rc<Cell<bool>>,
) {
    if !is_on.get() {
        return;
    }
    walkers.iter_mut().for_each(|walker| walker.step(&mut world.random));
    let near: Vec<Vec<bool>> = walkers
        .iter()
        .map(|a| walkers.iter().map(|b| distance(a.at, b.at) <= range).collect())
        .collect();
    if near != before {
        world.trace(0, format_args!("hosts have moved: {near:?}"));
        world.rewire(|network, _| network.connect(|a, b| near[a][b]));
    }
    world.later(STEP, move |world| walk(world, walkers, range, near, is_on));
}
