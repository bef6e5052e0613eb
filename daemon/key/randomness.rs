//! Notices pads that are plainly not random. No test can show that they are.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};

const BLOCK_BYTES: usize = 16;
/// Random bytes score about 255, and exceed this less than once in a million at any length.
const MAX_CHI_SQUARED: f64 = 700.0;

#[derive(Default)]
pub struct Inspector {
    /// Only hashes are kept, since this memory is not wiped.
    blocks: HashSet<u64>,
    hasher: RandomState,
}

impl Inspector {
    /// What is wrong with a sample of a pad, given the samples before it.
    pub fn flaw(&mut self, sample: &[u8]) -> Option<&'static str> {
        let blocks = sample.as_chunks::<BLOCK_BYTES>().0;
        let repeats =
            blocks.iter().filter(|b| !self.blocks.insert(self.hasher.hash_one(b))).count();
        let mut counts = [0u32; 256];
        sample.iter().for_each(|&byte| counts[usize::from(byte)] += 1);
        let expected = sample.len() as f64 / 256.0;
        let score: f64 = counts.iter().map(|&n| (f64::from(n) - expected).powi(2) / expected).sum();
        if !blocks.is_empty() && score > MAX_CHI_SQUARED {
            Some("some byte values are far too common")
        } else {
            (repeats > 0).then_some("it repeats itself or another pad")
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn text_patterns_and_copies_are_noticed_and_noise_is_not() {
        let (mut inspector, mut rng) = (Inspector::default(), StdRng::seed_from_u64(1));
        let mut noise = Vec::new();
        for len in (1..300).chain([4096]) {
            noise.resize(len, 0);
            rng.fill_bytes(&mut noise);
            assert_eq!(inspector.flaw(&noise), None, "{len}");
        }
        let hex: String = noise[..128].iter().map(|byte| format!("{byte:02x}")).collect();
        let counting: Vec<u8> = (0..1024).map(|i| i as u8).collect();
        for flawed in [&noise[..], &[0; 32], hex.as_bytes(), &counting] {
            assert!(inspector.flaw(flawed).is_some());
        }
    }
}
