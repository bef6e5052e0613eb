//! Sets of small numbers, in their wire form.

use bytes::Bytes;

/// The bitmap of `items`, with no trailing zero bytes.
pub(crate) fn of(items: impl IntoIterator<Item = usize>) -> Bytes {
    let mut bytes = Vec::new();
    for item in items {
        if bytes.len() <= item / 8 {
            bytes.resize(item / 8 + 1, 0);
        }
        bytes[item / 8] |= 1 << (item % 8);
    }
    bytes.into()
}

pub(crate) fn contains(bitmap: &[u8], item: usize) -> bool {
    bitmap.get(item / 8).is_some_and(|byte| byte >> (item % 8) & 1 == 1)
}

pub(crate) fn items(bitmap: &[u8]) -> impl Iterator<Item = usize> {
    (0..bitmap.len() * 8).filter(|&item| contains(bitmap, item))
}
