//! Who can reach whom, by unicast and by group datagrams.

use std::collections::BTreeSet;

use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};

use super::Random;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    Segment,
    /// Routed, with group datagrams that stay within each of this many islands.
    Islands(usize),
    /// The rest are meshes: there is no routing, so hosts reach only their neighbours.
    Line,
    Ring,
    Grid,
    Scattered,
}

impl Shape {
    pub fn is_mesh(self) -> bool {
        !matches!(self, Self::Segment | Self::Islands(_))
    }
}

pub struct Network {
    pub shape: Shape,
    /// The hosts in their order along the shape, which has nothing to do with their ranks.
    pub places: Vec<usize>,
    /// Only hosts on the same side reach each other.
    pub sides: Vec<usize>,
    /// Pairs that are cut off from each other, the lower host first.
    pub cuts: BTreeSet<(usize, usize)>,
    /// Senders and receivers between which group datagrams are lost, that way only.
    pub deaf: BTreeSet<(usize, usize)>,
    pub has_group: bool,
    /// Such a host has one radio for the hosts that are placed before it, and one for the others.
    pub has_two_radios: Vec<bool>,
    /// Neighbours in a mesh, and hosts of one island otherwise.
    near: Vec<Vec<bool>>,
}

impl Network {
    pub fn new(shape: Shape, hosts: usize, random: &mut Random) -> Self {
        let mut places: Vec<usize> = (0..hosts).collect();
        places.shuffle(random);
        let mut near = vec![vec![false; hosts]; hosts];
        let width = hosts.isqrt().max(2);
        for (a, b) in (0..hosts).flat_map(|b| (0..b).map(move |a| (a, b))) {
            let is_near = match shape {
                Shape::Segment => true,
                Shape::Islands(count) => a * count / hosts == b * count / hosts,
                Shape::Line => b == a + 1,
                Shape::Ring => b == a + 1 || b - a == hosts - 1,
                Shape::Grid => (b == a + 1 && b % width != 0) || b == a + width,
                Shape::Scattered => random.random_bool((2.5 / hosts as f64).min(1.0)),
            };
            (near[places[a]][places[b]], near[places[b]][places[a]]) = (is_near, is_near);
        }
        let (cuts, deaf) = Default::default();
        let mut network = Self {
            shape,
            places,
            sides: vec![0; hosts],
            cuts,
            deaf,
            has_group: true,
            has_two_radios: vec![false; hosts],
            near,
        };
        network.heal(random);
        network
    }

    pub fn routes(&self, a: usize, b: usize) -> bool {
        let is_open = self.sides[a] == self.sides[b] && !self.cuts.contains(&(a.min(b), a.max(b)));
        a == b || (is_open && (self.near[a][b] || !self.shape.is_mesh()))
    }

    pub fn carries(&self, from: usize, to: usize) -> bool {
        let is_open = self.has_group && self.near[from][to] && !self.deaf.contains(&(from, to));
        is_open && self.routes(from, to)
    }

    /// The number of the interface by which `from` would reach `to`.
    pub fn radio(&self, from: usize, to: usize) -> u32 {
        let place = |host| self.places.iter().position(|&placed| placed == host);
        u32::from(self.has_two_radios[from] && place(to) > place(from))
    }

    /// Makes neighbours of exactly the hosts for which `are_near` holds.
    pub fn connect(&mut self, are_near: impl Fn(usize, usize) -> bool) {
        for (a, row) in self.near.iter_mut().enumerate() {
            row.iter_mut().enumerate().for_each(|(b, is_near)| *is_near = a != b && are_near(a, b));
        }
    }

    /// Takes a host from its neighbours, and puts it beside another.
    pub fn move_host(&mut self, host: usize, beside: usize, random: &mut Random) {
        let keep = if self.shape.is_mesh() { 0.5 } else { 1.0 };
        for other in (0..self.near.len()).filter(|&other| other != host) {
            let is_near = other == beside || (self.near[beside][other] && random.random_bool(keep));
            (self.near[host][other], self.near[other][host]) = (is_near, is_near);
        }
    }

    /// Ends partitions and cuts, and joins a mesh that is in pieces. One-way links stay.
    pub fn heal(&mut self, random: &mut Random) {
        self.sides.fill(0);
        self.cuts.clear();
        for pair in self.components(&self.places).windows(2) {
            let [a, b] = [0, 1].map(|side| *pair[side].choose(random).unwrap());
            (self.near[a][b], self.near[b][a]) = (true, true);
        }
    }

    /// Splits `hosts` into the sets that can pass messages on to each other.
    pub fn components(&self, hosts: &[usize]) -> Vec<Vec<usize>> {
        let mut components: Vec<Vec<usize>> = Vec::new();
        for &host in hosts {
            let touches = |set: &mut Vec<usize>| set.iter().any(|&other| self.routes(host, other));
            let joined = components.extract_if(.., touches).flatten().chain([host]).collect();
            components.push(joined);
        }
        components
    }
}
