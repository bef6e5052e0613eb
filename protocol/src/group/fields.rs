//! Reading and writing the integers of a datagram, which are little-endian.

pub fn put(out: &mut Vec<u8>, value: u64, bytes: usize) {
    out.extend_from_slice(&value.to_le_bytes()[..bytes]);
}

/// The number nearest to `near` whose lowest `bits` are those of `low`.
pub fn expand(low: u64, bits: u32, near: u64) -> u64 {
    let distance = (low.wrapping_sub(near) << (64 - bits)) as i64 >> (64 - bits);
    near.checked_add_signed(distance).unwrap_or(low)
}

/// The unread rest of a buffer.
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn take(&mut self, bytes: usize) -> Option<&'a [u8]> {
        self.0.split_off(..bytes)
    }

    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.take(N)?.try_into().ok()
    }

    pub fn uint(&mut self, bytes: usize) -> Option<u64> {
        Some(self.take(bytes)?.iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn short_numbers_expand_across_a_wrap_in_both_directions() {
        assert_eq!(expand(0x00_0002, 24, 0x1FF_FFF0), 0x200_0002);
        assert_eq!(expand(0xFF_FFF0, 24, 0x200_0002), 0x1FF_FFF0);
        assert_eq!(expand(0xFF_FFF0, 24, 3), 0xFF_FFF0);
    }
}
