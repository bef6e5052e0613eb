//! The span of a set of coefficient vectors.

use crate::{inv, mul_add, scale};

/// A subspace of GF(2^8)^width, kept in reduced row echelon form.
///
/// Vectors shorter than the width count as padded with zeros.
#[derive(Clone, Debug)]
pub struct Span {
    width: usize,
    rows: Vec<Vec<u8>>,
    pivots: Vec<usize>,
}

impl Span {
    /// The span of nothing.
    pub fn new(width: usize) -> Self {
        let (rows, pivots) = (Vec::new(), Vec::new());
        Self { width, rows, pivots }
    }

    /// The length of its vectors.
    pub fn width(&self) -> usize {
        self.width
    }

    /// Its dimension.
    pub fn rank(&self) -> usize {
        self.rows.len()
    }

    /// A basis. Row `i` is 1 in column `pivots()[i]`, where every other row is 0.
    pub fn rows(&self) -> &[Vec<u8>] {
        &self.rows
    }

    /// The pivot column of each basis row.
    pub fn pivots(&self) -> &[usize] {
        &self.pivots
    }

    /// Whether `vector` is a combination of the inserted ones.
    pub fn contains(&self, vector: &[u8]) -> bool {
        self.remainder(vector).iter().all(|&c| c == 0)
    }

    /// Adds `vector`, and tells whether that raised the rank.
    pub fn insert(&mut self, vector: &[u8]) -> bool {
        let remainder = self.remainder(vector);
        self.insert_reduced(remainder, self.width)
    }

    /// What is left of `vector` once every pivot column is cleared.
    pub fn remainder(&self, vector: &[u8]) -> Vec<u8> {
        let mut rest = vector.to_vec();
        rest.resize(self.width, 0);
        for (row, &pivot) in self.rows.iter().zip(&self.pivots) {
            let weight = rest[pivot];
            mul_add(&mut rest, weight, row);
        }
        rest
    }

    /// Adds a remainder if it has a pivot among its first `columns`.
    pub(crate) fn insert_reduced(&mut self, mut rest: Vec<u8>, columns: usize) -> bool {
        let Some(pivot) = rest[..columns].iter().position(|&c| c != 0) else {
            return false;
        };
        let factor = inv(rest[pivot]);
        scale(&mut rest[pivot..], factor);
        for row in &mut self.rows {
            let weight = row[pivot];
            mul_add(row, weight, &rest);
        }
        self.rows.push(rest);
        self.pivots.push(pivot);
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dependent_vectors_do_not_raise_the_rank() {
        let mut span = Span::new(3);
        assert!(span.insert(&[0, 2, 4]));
        assert!(span.insert(&[1, 1]));
        assert!(!span.insert(&[1, 0, 2]));
        assert!(!span.insert(&[]));
        assert!(!span.contains(&[0, 0, 1]));
        assert_eq!((span.rank(), span.pivots()), (2, &[1, 0][..]));
        assert_eq!(span.rows(), [[0, 1, 2], [1, 0, 2]]);
    }
}
