//! Linear coding over GF(2^8), with polynomial 0x11D, on SIMD kernels chosen at run time.
//!
//! [`mul_add`] and [`combine`] encode, [`Span`] tracks rank, and [`Solver`] decodes.
//!
//! ```
//! use potluck_codec::{Buffers, Solver, mul_add};
//!
//! let packets = [b"salt".to_vec(), b"lime".to_vec()];
//! let mut solver = Solver::new(2);
//! for coefficients in [[1, 1], [1, 2]] {
//!     let mut coded = vec![0; 4];
//!     mul_add(&mut coded, coefficients[0], &packets[0]);
//!     mul_add(&mut coded, coefficients[1], &packets[1]);
//!     solver.insert(&coefficients, coded);
//! }
//! assert_eq!(solver.solve(&mut Buffers::default()).unwrap(), packets);
//! ```

mod buffers;
mod kernel;
mod solver;
mod span;

pub use buffers::Buffers;
pub use kernel::{combine, inv, kernel_name, mul, mul_add, scale};
pub use solver::Solver;
pub use span::Span;
