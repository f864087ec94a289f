//! How far to read ahead of a program: not at all after a seek, and further the longer it reads on.

use std::ops::Range;

/// The kernel's own read-ahead of a few bytes stays below this.
const MIN_RUN_BYTES: u64 = 384 << 10;
/// For one file, and for all together. The cache has room for the latter.
const MAX_WINDOW_BYTES: u64 = 16 << 20;
const ALL_WINDOWS_BYTES: u64 = 24 << 20;
/// The kernel's reads of one run can arrive out of order by this much.
const SLACK_BYTES: u64 = 512 << 10;

#[derive(Debug, Default)]
pub(super) struct Ahead {
    run: Range<u64>,
    asked_to: u64,
}

impl Ahead {
    /// Whether the program is reading on.
    pub fn is_streaming(&self) -> bool {
        self.run.end - self.run.start >= MIN_RUN_BYTES
    }

    /// Takes note of a read, while `streams` files are being read on, and says what to fetch now.
    pub fn after(&mut self, read: Range<u64>, streams: usize) -> Option<Range<u64>> {
        if read.start.abs_diff(self.run.end) > SLACK_BYTES || read.start < self.run.start {
            *self = Self { run: read.clone(), asked_to: 0 };
        }
        self.run.end = self.run.end.max(read.end);
        let share = MAX_WINDOW_BYTES.min(ALL_WINDOWS_BYTES / streams.max(1) as u64);
        let window = share.min((self.run.end - self.run.start) * 2);
        let wanted = self.asked_to.max(self.run.end)..self.run.end + window;
        (self.is_streaming() && wanted.start + window / 8 < wanted.end).then(|| {
            self.asked_to = wanted.end;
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
        let mut ahead = Ahead::default();
        for start in [500 << 20, 3 << 20, 900 << 20, 0] {
            assert_eq!(ahead.after(start..start + READ, 1), None);
        }
    }

    #[test]
    fn long_run_is_fetched_once_and_within_its_share() {
        let (mut ahead, mut asked_to) = (Ahead::default(), MIN_RUN_BYTES);
        for end in (1..1000).map(|number| number * READ) {
            if let Some(wanted) = ahead.after(end - READ..end, 4) {
                assert_eq!(wanted.start, asked_to);
                assert!(wanted.end - end <= 6 << 20);
                asked_to = wanted.end;
            }
        }
        assert!(asked_to > 999 * READ + (5 << 20));
    }
}
