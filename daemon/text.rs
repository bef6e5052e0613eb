//! Text that is safe and pleasant to show.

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
