//! Choosing the chunks of a copy that its holders must supply.

use std::ops::Range;

use hydra_ndn::security::{random, sha256};

/// One random byte from each of a number of equal strips. A chunk is in the sample if it has one of those bytes.
///
/// The bytes follow from a seed that never leaves this process, so no holder can foresee them, and a sample of any size
/// takes no memory.
pub(super) struct RandomSample {
    seed: [u8; 32],
    len: u64,
    strip_len: u64,
}

impl RandomSample {
    /// About `count` bytes out of `len`, and at least one. If `count` is `len` or more, it is every byte.
    pub fn new(len: u64, count: u64) -> Self {
        Self { seed: random(), len, strip_len: len.div_ceil(count.max(1)).max(1) }
    }

    /// Whether a chosen byte lies in `range`. An empty range counts, because it is all that an empty file has.
    pub fn touches(&self, range: &Range<u64>) -> bool {
        if range.is_empty() || self.strip_len == 1 {
            return true;
        }
        let mut strips = range.start / self.strip_len..=(range.end - 1) / self.strip_len;
        strips.any(|strip| range.contains(&self.chosen_in(strip)))
    }

    fn chosen_in(&self, strip: u64) -> u64 {
        let (start, hash) =
            (strip * self.strip_len, sha256(&[&self.seed[..], &strip.to_be_bytes()].concat()));
        let luck = u64::from_be_bytes(*hash.first_chunk().expect("a hash has 32 bytes"));
        start + luck % self.strip_len.min(self.len - start)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The numbers of the chosen chunks, out of 1,000 of 100 bytes each.
    fn chosen(count: u64) -> Vec<u64> {
        let sample = RandomSample::new(100_000, count);
        (0..1000).filter(|chunk| sample.touches(&(chunk * 100..chunk * 100 + 100))).collect()
    }

    #[test]
    fn sample_has_one_chunk_of_each_strip_and_differs_each_time() {
        let (first, second) = (chosen(20), chosen(20));
        assert!(first.iter().map(|chunk| chunk / 50).eq(0..20), "{first:?}");
        assert_ne!(first, second);
    }

    #[test]
    fn smallest_sample_has_one_chunk_and_largest_has_all() {
        assert_eq!([0, 1, 5000, u64::MAX].map(|count| chosen(count).len()), [1, 1, 1000, 1000]);
        assert!(RandomSample::new(0, 1).touches(&(0..0)));
    }
}
