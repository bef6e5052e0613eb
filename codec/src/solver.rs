//! Decoding and recoding of coded payloads.

use crate::kernel::combine_in;
use crate::{Buffers, Span, combine};

/// Collects equations over unknown packets.
///
/// Elimination runs on the coefficients alone, which also record how each basis row is made of
/// the payloads. The payloads are multiplied once, when an answer is asked for.
#[derive(Clone, Debug)]
pub struct Solver {
    unknowns: usize,
    /// Each row is its coefficients, then its weights over `payloads`.
    equations: Span,
    payloads: Vec<Vec<u8>>,
}

impl Solver {
    /// A solver with no equations. Besides the payloads, it will use about `2 * unknowns²` bytes,
    /// and as many again once it is solved.
    pub fn new(unknowns: usize) -> Self {
        let equations = Span::new(2 * unknowns);
        Self { unknowns, equations, payloads: Vec::new() }
    }

    /// How many more independent equations [`solve`](Self::solve) needs.
    pub fn lacking(&self) -> usize {
        self.unknowns - self.payloads.len()
    }

    /// Unknowns whose values would determine all the others. They ascend, and are as late as can be.
    pub fn free_unknowns(&self) -> Vec<usize> {
        let mut is_free = vec![true; self.unknowns];
        self.equations.pivots().iter().for_each(|&pivot| is_free[pivot] = false);
        (0..self.unknowns).filter(|&unknown| is_free[unknown]).collect()
    }

    /// Adds the equation `coefficients · unknowns = payload`, and tells whether it raised the rank.
    ///
    /// Short payloads and short coefficient lists count as padded with zeros.
    pub fn insert(&mut self, coefficients: &[u8], payload: Vec<u8>) -> bool {
        if self.lacking() == 0 {
            return false;
        }
        let len = coefficients.len().min(self.unknowns);
        let own_column = self.unknowns + self.payloads.len();
        let is_innovative = self.equations.insert_with(self.unknowns, |row| {
            row[..len].copy_from_slice(&coefficients[..len]);
            row[own_column] = 1;
        });
        if is_innovative {
            self.payloads.push(payload);
        }
        is_innovative
    }

    /// The first `len` bytes of `coefficients · unknowns`, if the equations so far fix them.
    pub fn recode(&self, coefficients: &[u8], len: usize) -> Option<Vec<u8>> {
        let rest = self.equations.remainder(&coefficients[..coefficients.len().min(self.unknowns)]);
        let (unexplained, weights) = rest.split_at(self.unknowns);
        if unexplained.iter().any(|&c| c != 0) {
            return None;
        }
        combine(&[weights], &self.sources(), len).pop()
    }

    /// Every unknown packet, each as long as the longest payload, once none is lacking.
    pub fn solve(&self, buffers: &mut Buffers) -> Option<Vec<Vec<u8>>> {
        if self.lacking() > 0 {
            return None;
        }
        let mut weights: Vec<&[u8]> = vec![&[]; self.unknowns];
        for (row, &pivot) in self.equations.rows().iter().zip(self.equations.pivots()) {
            weights[pivot] = &row[self.unknowns..];
        }
        let len = self.payloads.iter().map(Vec::len).max().unwrap_or(0);
        Some(combine_in(&weights, &self.sources(), len, buffers))
    }

    /// Ends the solver, and keeps its payloads' memory for others.
    pub fn recycle(self, buffers: &mut Buffers) {
        buffers.recycle(self.payloads);
    }

    fn sources(&self) -> Vec<&[u8]> {
        self.payloads.iter().map(Vec::as_slice).collect()
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn sparse_random_equations_recode_early_and_solve_at_full_rank() {
        for seed in 0..40 {
            let mut rng = StdRng::seed_from_u64(seed);
            let count = rng.random_range(1..20);
            let packets: Vec<Vec<u8>> =
                (0..count).map(|_| (0..70).map(|_| rng.random()).collect()).collect();
            let sources: Vec<&[u8]> = packets.iter().map(Vec::as_slice).collect();
            let encode = |row: &[u8]| combine(&[row], &sources, 70).remove(0);
            let (mut solver, mut span) = (Solver::new(count), Span::new(count));
            while solver.lacking() > 0 {
                assert_eq!(solver.solve(&mut Buffers::default()), None);
                let row: Vec<u8> = (0..count)
                    .map(|_| rng.random::<u8>() * u8::from(rng.random_bool(0.3)))
                    .collect();
                assert_eq!(solver.recode(&row, 70).is_some(), span.contains(&row));
                assert_eq!(solver.insert(&row, encode(&row)), span.insert(&row));
                assert_eq!(solver.recode(&row, 70), Some(encode(&row)));
            }
            assert_eq!(solver.solve(&mut Buffers::default()), Some(packets));
        }
    }
}
