//! `potluck secret`.

use crate::failure::Failure;

pub fn run() -> Result<(), Failure> {
    println!("{}", blake3::Hash::from_bytes(rand::random()).to_hex());
    Ok(())
}
