//! Text as people save it.

/// The bytes are in none of the encodings that can be told apart safely.
#[derive(Debug, thiserror::Error)]
#[error("it is neither UTF-8 nor UTF-16 text; save it as UTF-8")]
pub struct NotText;

/// Decodes UTF-8 or UTF-16, dropping a byte-order mark.
pub fn decode_text(bytes: &[u8]) -> Result<String, NotText> {
    let utf16 = |unit: fn([u8; 2]) -> u16| match bytes.as_chunks() {
        (pairs, []) => char::decode_utf16(pairs.iter().copied().map(unit))
            .collect::<Result<String, _>>()
            .map_err(|_| NotText),
        _ => Err(NotText),
    };
    let text = match bytes {
        [0xFF, 0xFE, ..] | [_, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, _, ..] => utf16(u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|_| NotText)?,
    };
    Ok(text.trim_start_matches('\u{FEFF}').to_owned())
}
