//! Rank of sparse vectors.

use potluck_codec::{inv, mul, mul_add};

/// Whole blocks of this many bytes keep the kernels off their scalar tails.
const BLOCK: usize = 32;

/// A basis in row echelon form. Unlike a reduced basis it stays sparse, and it never revisits
/// earlier rows, which makes it several times faster where only the rank matters.
pub(crate) struct Echelon {
    /// The width, rounded up to whole blocks.
    stride: usize,
    rows: Vec<u8>,
    /// For each column: where the row that leads there starts, and the inverse of its lead.
    leads: Vec<Option<(usize, u8)>>,
}

impl Echelon {
    pub fn new(width: usize) -> Self {
        Self { stride: width.next_multiple_of(BLOCK), rows: Vec::new(), leads: vec![None; width] }
    }

    pub fn is_full(&self) -> bool {
        self.rows.len() == self.stride * self.leads.len()
    }

    /// Adds the vector that is the sum of these entries, and tells whether that raised the rank.
    pub fn insert(&mut self, entries: impl IntoIterator<Item = (usize, u8)>) -> bool {
        let start = self.rows.len();
        self.rows.resize(start + self.stride, 0);
        let (basis, vector) = self.rows.split_at_mut(start);
        entries.into_iter().for_each(|(column, value)| vector[column] ^= value);
        for column in 0..self.leads.len() {
            let value = vector[column];
            if value == 0 {
                continue;
            }
            let Some((row, inverse)) = self.leads[column] else {
                self.leads[column] = Some((start, inv(value)));
                return true;
            };
            let from = column - column % BLOCK;
            mul_add(&mut vector[from..], mul(value, inverse), &basis[row + from..]);
        }
        self.rows.truncate(start);
        false
    }
}
