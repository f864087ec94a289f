//! Sharing one amount of memory between the windows of all downloads. No I/O happens here.

/// What the downloads of one process may hold together. It allows 10 Gbit/s over a round trip of 50 ms.
pub(crate) const BUDGET_BYTES: usize = 64 << 20;
/// A download may always hold this much, so that it goes on while stalled downloads hold the whole budget.
const GUARANTEED_BYTES: usize = 512 << 10;

/// One download's part of the [`Budget`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Share {
    /// The size that its window would have if it were alone.
    pub wanted_bytes: usize,
    /// What it has requested and not yet passed on.
    pub held_bytes: usize,
}

/// The sum of all [`Share`]s, and its limit.
///
/// If the downloads want more than the limit, each gets the same fraction of what it wants. A download that holds
/// more than its fraction gives the rest back only as it goes on, so the others must also wait until the sum is under
/// the limit.
#[derive(Debug)]
pub(crate) struct Budget {
    limit_bytes: usize,
    sum: Share,
}

impl Budget {
    pub fn new(limit_bytes: usize) -> Self {
        Self { limit_bytes, sum: Share::default() }
    }

    /// Changes `share` to `new`. A download starts and ends with the default share.
    pub fn update(&mut self, share: &mut Share, new: Share) {
        self.sum.wanted_bytes = self.sum.wanted_bytes - share.wanted_bytes + new.wanted_bytes;
        self.sum.held_bytes = self.sum.held_bytes - share.held_bytes + new.held_bytes;
        *share = new;
    }

    /// Whether the download with this share may request one more chunk.
    pub fn has_room(&self, share: Share) -> bool {
        let fraction = (self.limit_bytes as f64 / self.sum.wanted_bytes.max(1) as f64).min(1.0);
        let is_within_share = (share.held_bytes as f64) < share.wanted_bytes as f64 * fraction;
        let is_guaranteed = share.held_bytes < GUARANTEED_BYTES.min(share.wanted_bytes);
        is_guaranteed || (is_within_share && self.sum.held_bytes < self.limit_bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;
    const CHUNK: usize = 64 << 10;

    fn open(budget: &mut Budget, wanted_bytes: usize) -> Share {
        let mut share = Share::default();
        budget.update(&mut share, Share { wanted_bytes, held_bytes: 0 });
        share
    }

    /// Requests chunks while there is room, and returns what the download then holds.
    fn fill(budget: &mut Budget, share: &mut Share) -> usize {
        while budget.has_room(*share) {
            budget.update(share, Share { held_bytes: share.held_bytes + CHUNK, ..*share });
        }
        share.held_bytes
    }

    #[test]
    fn downloads_that_fit_get_what_they_want() {
        let mut budget = Budget::new(96 * MIB);
        let wanted = [64 * MIB, 16 * MIB, CHUNK];
        let shares = wanted.map(|bytes| open(&mut budget, bytes));
        assert_eq!(shares.map(|mut share| fill(&mut budget, &mut share)), wanted);
    }

    #[test]
    fn downloads_that_want_too_much_get_the_same_fraction() {
        let mut budget = Budget::new(48 * MIB);
        let shares = [64, 16, 16].map(|mib| open(&mut budget, mib * MIB));
        assert_eq!(shares.map(|mut share| fill(&mut budget, &mut share) / MIB), [32, 8, 8]);
    }

    #[test]
    fn stalled_downloads_neither_stop_the_later_ones_nor_add_up() {
        let mut budget = Budget::new(64 * MIB);
        let held = [64 * MIB; 4].map(|wanted| {
            let mut share = open(&mut budget, wanted);
            fill(&mut budget, &mut share)
        });
        assert_eq!(held, [64 * MIB, GUARANTEED_BYTES, GUARANTEED_BYTES, GUARANTEED_BYTES]);
    }

    #[test]
    fn late_download_gets_its_half_as_the_first_goes_on_and_all_when_that_ends() {
        let mut budget = Budget::new(64 * MIB);
        let mut first = open(&mut budget, 64 * MIB);
        fill(&mut budget, &mut first);
        let mut late = open(&mut budget, 64 * MIB);
        for _ in 0..1000 {
            let passed_on = Share { held_bytes: first.held_bytes - CHUNK, ..first };
            budget.update(&mut first, passed_on);
            fill(&mut budget, &mut first);
            fill(&mut budget, &mut late);
        }
        assert_eq!([first.held_bytes, late.held_bytes], [32 * MIB; 2]);
        budget.update(&mut first, Share::default());
        assert_eq!(fill(&mut budget, &mut late), 64 * MIB);
    }
}
