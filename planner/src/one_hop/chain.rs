//! Lower bounds that need only arithmetic.
//!
//! With M transmissions in all, a group C of nodes must hear what it lacks from outside, so it
//! sends at most M - lacks(C). Summing over the groups of a partition bounds M itself. Doing so
//! for each set of cheapest nodes bounds the cost, by a line in M.

use crate::holdings::Holdings;

/// Groups of nodes that together lack `lacking` packets, each group counted alone.
#[derive(Clone, Debug)]
pub(crate) struct Partition {
    pub groups: Vec<Vec<usize>>,
    pub lacking: u64,
}

impl Partition {
    /// Every node in a group of its own.
    pub fn singletons(holdings: &Holdings) -> Self {
        let groups = (0..holdings.nodes()).map(|node| vec![node]).collect();
        Self { groups, lacking: holdings.missing().iter().sum() }
    }

    /// The bound on the transmissions when each packet is cut into `scale` pieces.
    pub fn least_total(&self, scale: i64) -> i64 {
        let lacking = u128::from(self.lacking) * scale as u128;
        lacking.div_ceil(self.divisor() as u128) as i64
    }

    /// The bound when packets divide without limit.
    pub fn fractional_total(&self) -> f64 {
        self.lacking as f64 / self.divisor() as f64
    }

    pub fn divisor(&self) -> usize {
        self.groups.len().max(2) - 1
    }
}

/// One node joins, and forms a group with some earlier groups.
#[derive(Clone, Debug)]
pub(crate) struct Step {
    pub node: usize,
    /// Each group is named by the last node that joined it.
    pub absorbs: Vec<usize>,
    /// The packets that the absorbed groups lack, less those that the new group lacks.
    pub gain: i64,
}

/// The nodes from cheapest to dearest, ending in a single group.
#[derive(Clone, Debug)]
pub(crate) struct Chain {
    pub steps: Vec<Step>,
}

/// A place in a chain where the cost goes up.
struct Rise {
    from: f64,
    to: f64,
    /// How many groups the cheaper nodes form.
    groups: f64,
    /// The packets that those groups lack, each group counted alone.
    lacking: f64,
}

impl Chain {
    /// A bound on the cost of any schedule of `total` transmissions.
    ///
    /// All of them cost the cheapest price, and each rise adds to those that the cheaper nodes
    /// cannot send. Summed by node, the terms of dear nodes would cancel and swamp the others.
    pub fn cost_at(&self, total: f64, costs: &[f64]) -> f64 {
        let extra =
            |rise: Rise| (rise.to - rise.from) * (rise.lacking - (rise.groups - 1.0) * total);
        self.cheapest(costs) * total + self.rises(costs).map(extra).sum::<f64>()
    }

    /// How that bound grows with `total`. Rounding noise counts as level.
    pub fn slope(&self, costs: &[f64]) -> f64 {
        let (mut slope, mut magnitude) = (self.cheapest(costs), 0.0);
        for Rise { from, to, groups, .. } in self.rises(costs) {
            slope -= (to - from) * (groups - 1.0);
            magnitude += to * (groups - 1.0);
        }
        if slope.abs() <= 1e-13 * magnitude { 0.0 } else { slope }
    }

    fn cheapest(&self, costs: &[f64]) -> f64 {
        self.steps.first().map_or(0.0, |step| costs[step.node])
    }

    fn rises(&self, costs: &[f64]) -> impl Iterator<Item = Rise> {
        let (mut groups, mut lacking) = (0, 0);
        self.steps.array_windows().filter_map(move |[step, next]| {
            groups += 1 - step.absorbs.len() as i64;
            lacking -= step.gain;
            let (from, to) = (costs[step.node], costs[next.node]);
            (from < to).then_some(Rise { from, to, groups: groups as f64, lacking: lacking as f64 })
        })
    }

    /// The total at which this falling bound meets a `rising` one.
    pub fn crossing(&self, rising: &Self, costs: &[f64]) -> f64 {
        let gap = self.cost_at(0.0, costs) - rising.cost_at(0.0, costs);
        gap / (rising.slope(costs) - self.slope(costs))
    }

    /// The groups after the first `steps` steps.
    pub fn groups(&self, steps: usize) -> Vec<Vec<usize>> {
        let mut groups = vec![Vec::new(); self.steps.len()];
        for step in &self.steps[..steps] {
            let absorbed = step.absorbs.iter().flat_map(|&name| std::mem::take(&mut groups[name]));
            groups[step.node] = absorbed.chain([step.node]).collect();
        }
        groups.retain(|group| !group.is_empty());
        groups
    }
}
