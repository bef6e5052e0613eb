//! Standard output, and text that is safe to show.

use std::io::{ErrorKind, Write};

use anyhow::Context;
use serde::Serialize;

use crate::failure::Failure;

/// A reader that has left, as `head` does, is no error.
pub fn print(text: &str) -> Result<(), Failure> {
    match std::io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write to standard output").map_err(Failure::failed),
    }
}

pub fn print_json(value: &impl Serialize) -> Result<(), Failure> {
    print(&(serde_json::to_string(value).map_err(Failure::failed)? + "\n"))
}

/// Names come from other hosts, and must not move the cursor or fake a line.
pub fn escaped(text: &str) -> String {
    let is_unsafe =
        |c: char| c.is_control() || matches!(c, '\u{202A}'..='\u{202E}' | '\u{2066}'..='\u{2069}');
    text.chars()
        .map(|c| if is_unsafe(c) { c.escape_default().to_string() } else { c.into() })
        .collect()
}

pub fn files(count: u64) -> String {
    format!("{count} file{}", if count == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    #[test]
    fn control_characters_become_text() {
        assert_eq!(super::escaped("é\n\x1b[2J\u{202E}"), r"é\n\u{1b}[2J\u{202e}");
    }
}
