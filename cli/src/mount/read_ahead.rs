//! Decides how far to read ahead of a program: not at all after a seek, and further the longer it reads in sequence.

use std::num::NonZeroU64;
use std::ops::Range;

/// Reading ahead starts after this many bytes in sequence. The kernel's own read-ahead for a small read is less.
const MIN_RUN_BYTES: u64 = 384 << 10;
/// The furthest to read ahead in one file.
const MAX_WINDOW_BYTES: u64 = 16 << 20;
/// The most to read ahead in all open files together. The cache has room for this much.
const ALL_WINDOWS_BYTES: u64 = 24 << 20;
/// Under a rate limit, other reads wait behind what has been requested ahead, and must not time out there.
const MAX_SECONDS_AHEAD: u64 = 2;
/// Sequential reads from the kernel can arrive out of order by this much.
const SLACK_BYTES: u64 = 512 << 10;

#[derive(Debug, Default)]
pub(super) struct ReadAhead {
    /// The bytes that the program has read in sequence since its last seek.
    run: Range<u64>,
    /// The end of what has been requested ahead.
    requested_to: u64,
}

impl ReadAhead {
    /// Whether the program is reading the file in sequence.
    pub fn is_streaming(&self) -> bool {
        self.run.end - self.run.start >= MIN_RUN_BYTES
    }

    /// Records a read, and returns the range to fetch ahead now. `streams` is how many files are being read in
    /// sequence, and `rate` is the limit in bytes a second, if there is one.
    pub fn record_read(
        &mut self,
        read: Range<u64>,
        streams: usize,
        rate: Option<NonZeroU64>,
    ) -> Option<Range<u64>> {
        if read.start.abs_diff(self.run.end) > SLACK_BYTES || read.start < self.run.start {
            *self = Self { run: read.clone(), requested_to: 0 };
        }
        self.run.end = self.run.end.max(read.end);
        let all_windows = rate.map_or(u64::MAX, |rate| rate.get().saturating_mul(MAX_SECONDS_AHEAD));
        let share = MAX_WINDOW_BYTES.min(all_windows.min(ALL_WINDOWS_BYTES) / streams.max(1) as u64);
        let window = share.min((self.run.end - self.run.start) * 2);
        let wanted = self.requested_to.max(self.run.end)..self.run.end + window;
        (self.is_streaming() && wanted.start + window / 8 < wanted.end).then(|| {
            self.requested_to = wanted.end;
            wanted
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const READ: u64 = 128 << 10;

    #[test]
    fn scattered_reads_fetch_nothing_ahead() {
        let mut ahead = ReadAhead::default();
        for start in [500 << 20, 3 << 20, 900 << 20, 0] {
            assert_eq!(ahead.record_read(start..start + READ, 1, None), None);
        }
    }

    #[test]
    fn rate_limit_keeps_the_window_short() {
        let mut ahead = ReadAhead::default();
        let windows = (1..100)
            .map(|number| number * READ)
            .filter_map(|end| Some(ahead.record_read(end - READ..end, 1, NonZeroU64::new(READ))?.end - end));
        assert_eq!(windows.max(), Some(MAX_SECONDS_AHEAD * READ));
    }

    #[test]
    fn long_run_is_fetched_once_and_within_its_share() {
        let (mut ahead, mut requested_to) = (ReadAhead::default(), MIN_RUN_BYTES);
        for end in (1..1000).map(|number| number * READ) {
            if let Some(wanted) = ahead.record_read(end - READ..end, 4, None) {
                assert_eq!(wanted.start, requested_to);
                assert!(wanted.end - end <= 6 << 20);
                requested_to = wanted.end;
            }
        }
        assert!(requested_to > 999 * READ + (5 << 20));
    }
}
