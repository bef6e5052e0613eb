//! Counts and ids in text for people.

/// A count with its noun, such as `1 round` or `2 rounds`.
pub(crate) fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// An id without the characters that would upset a terminal or an XML reader.
pub(crate) fn printable(id: &str) -> String {
    id.replace(|c: char| c.is_control() || matches!(c, '\u{FFFE}' | '\u{FFFF}'), "\u{FFFD}")
}
