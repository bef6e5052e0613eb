//! `potluck secret`.

use potluck_protocol::membership::Secret;

use crate::failure::Failure;
use crate::terminal::print;

pub fn run() -> Result<(), Failure> {
    print(&Secret::new(rand::random()).to_text())?;
    print("\n")
}
