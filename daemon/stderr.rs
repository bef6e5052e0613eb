//! Standard error, shared by log lines and progress bars. Writing to it never fails, so a reader
//! that has left cannot stop a sync.

use std::io::{self, Write};
use std::sync::LazyLock;

use indicatif::MultiProgress;

/// Holds whatever bar is on the terminal, so that a line can lift it.
pub static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

pub struct Stderr;

impl Write for Stderr {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        BARS.suspend(|| io::stderr().write_all(line)).ok();
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub fn line(text: &str) {
    Stderr.write_all(format!("{text}\n").as_bytes()).ok();
}
