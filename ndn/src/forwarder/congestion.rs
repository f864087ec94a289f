//! When to mark packets because a send queue stays long: CoDel, by bytes, as in NFD.

use std::time::{Duration, Instant};

#[derive(Debug)]
pub(super) struct CongestionMarker {
    pub interval: Duration,
    pub threshold_bytes: u64,
    /// While the queue is long: when the next mark is due, and how many there have been.
    episode: Option<(Instant, u32)>,
}

impl Default for CongestionMarker {
    fn default() -> Self {
        Self { interval: Duration::from_millis(100), threshold_bytes: 64 << 10, episode: None }
    }
}

impl CongestionMarker {
    /// Whether to mark a packet that joins a queue of `backlog_bytes`.
    pub fn should_mark(&mut self, now: Instant, backlog_bytes: usize) -> bool {
        if backlog_bytes as u64 <= self.threshold_bytes {
            self.episode = None;
            return false;
        }
        let (due, marks) = self.episode.get_or_insert((now + self.interval, 0));
        if now < *due {
            return false;
        }
        *marks = marks.saturating_add(1);
        *due += self.interval.div_f64((f64::from(*marks) + 1.0).sqrt());
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_start_after_an_interval_quicken_and_stop_with_the_queue() {
        let (mut marker, start) = (CongestionMarker::default(), Instant::now());
        let at = |ms| start + Duration::from_millis(ms);
        let marked: Vec<_> = (0..300).filter(|ms| marker.should_mark(at(*ms), 1 << 20)).collect();
        assert_eq!(marked, [100, 171, 229, 279]);
        assert!(!marker.should_mark(at(400), 0));
        assert!(!marker.should_mark(at(401), 1 << 20));
    }
}
