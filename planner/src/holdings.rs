//! Who holds what, with packets grouped into classes by their set of holders.

use fixedbitset::FixedBitSet;

/// Every algorithm here costs by the number of classes, not by the number of packets.
#[derive(Clone, Debug)]
pub(crate) struct Holdings {
    /// Packets in each class.
    sizes: Vec<u64>,
    /// For each class, the nodes without it.
    lackers: Vec<FixedBitSet>,
    /// For each node, the classes it has.
    held: Vec<FixedBitSet>,
    missing: Vec<u64>,
    packets: u64,
}

impl Holdings {
    /// Takes each class as the nodes that lack it and its size, which must not be zero.
    pub fn new(nodes: usize, classes: impl IntoIterator<Item = (FixedBitSet, u64)>) -> Self {
        let (lackers, sizes): (Vec<FixedBitSet>, Vec<u64>) = classes.into_iter().unzip();
        let mut held = vec![full_set(sizes.len()); nodes];
        let mut missing = vec![0; nodes];
        for (class, (lackers, size)) in lackers.iter().zip(&sizes).enumerate() {
            for node in lackers.ones() {
                held[node].remove(class);
                missing[node] += size;
            }
        }
        Self { packets: sizes.iter().sum(), sizes, lackers, held, missing }
    }

    /// The same nodes with only the given number of packets from each given class.
    pub fn portion(&self, shares: &[(usize, u64)]) -> Self {
        let classes = shares.iter().map(|&(class, size)| (self.lackers[class].clone(), size));
        Self::new(self.nodes(), classes)
    }

    /// Every class with its size.
    pub fn shares(&self) -> Vec<(usize, u64)> {
        self.sizes.iter().copied().enumerate().collect()
    }

    /// The same holdings with each packet cut into `pieces`.
    pub fn scaled(&self, pieces: u64) -> Self {
        let mut scaled = self.clone();
        let counts = scaled.sizes.iter_mut().chain(&mut scaled.missing);
        counts.chain([&mut scaled.packets]).for_each(|count| *count *= pieces);
        scaled
    }

    /// What is left once the nodes of `gone`, and all that they hold, are taken away.
    pub fn without(&self, gone: &[usize]) -> Self {
        let kept: Vec<usize> = (0..self.nodes()).filter(|node| !gone.contains(node)).collect();
        let exposed = self.held_by(gone.iter().copied());
        let classes = exposed.zeroes().map(|class| {
            let mut lackers = FixedBitSet::with_capacity(kept.len());
            lackers.extend((0..kept.len()).filter(|&at| self.lackers[class][kept[at]]));
            (lackers, self.sizes[class])
        });
        Self::new(kept.len(), classes)
    }

    pub fn nodes(&self) -> usize {
        self.held.len()
    }

    pub fn packets(&self) -> u64 {
        self.packets
    }

    pub fn sizes(&self) -> &[u64] {
        &self.sizes
    }

    pub fn lackers(&self, class: usize) -> &FixedBitSet {
        &self.lackers[class]
    }

    pub fn held(&self, node: usize) -> &FixedBitSet {
        &self.held[node]
    }

    /// How many packets each node lacks.
    pub fn missing(&self) -> &[u64] {
        &self.missing
    }

    /// The most packets that one node lacks.
    pub fn most_missing(&self) -> u64 {
        self.missing.iter().copied().max().unwrap_or(0)
    }

    /// The classes that some node of `group` has.
    pub fn held_by(&self, group: impl IntoIterator<Item = usize>) -> FixedBitSet {
        let mut classes = FixedBitSet::with_capacity(self.sizes.len());
        group.into_iter().for_each(|node| classes.union_with(&self.held[node]));
        classes
    }

    /// How many packets are in none of the classes `held`.
    pub fn packets_outside(&self, held: &FixedBitSet) -> u64 {
        held.zeroes().map(|class| self.sizes[class]).sum()
    }

    /// How many packets no node of `group` has.
    pub fn lacked_by(&self, group: impl IntoIterator<Item = usize>) -> u64 {
        self.packets_outside(&self.held_by(group))
    }

    /// The class of each packet, with packets numbered consecutively through the classes.
    pub fn class_of_each_packet(&self) -> Vec<usize> {
        let repeat = |(class, &size)| std::iter::repeat_n(class, size as usize);
        self.sizes.iter().enumerate().flat_map(repeat).collect()
    }
}

/// The set `0..len`.
pub(crate) fn full_set(len: usize) -> FixedBitSet {
    let mut set = FixedBitSet::with_capacity(len);
    set.insert_range(..);
    set
}
