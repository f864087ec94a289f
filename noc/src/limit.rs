//! Rate limits.

use std::time::{Duration, Instant};

/// Lets `burst` events through at once, and then one each `interval`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RateLimit {
    interval: Duration,
    burst: u32,
    /// When the whole burst will be available again, if no more events come.
    refilled_at: Option<Instant>,
}

impl RateLimit {
    pub const fn new(burst: u32, interval: Duration) -> Self {
        Self { interval, burst, refilled_at: None }
    }

    pub fn admits(&mut self, now: Instant) -> bool {
        let refilled_at = self.refilled_at.map_or(now, |until| until.max(now)) + self.interval;
        let admitted = refilled_at <= now + self.interval * self.burst;
        if admitted {
            self.refilled_at = Some(refilled_at);
        }
        admitted
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn burst_is_followed_by_the_steady_rate_and_rest_saves_up_only_one_burst() {
        let (mut limit, start) = (RateLimit::new(3, Duration::from_secs(10)), Instant::now());
        let mut admitted = |secs| (0..9).filter(|_| limit.admits(start + Duration::from_secs(secs))).count();
        assert_eq!([0, 9, 10, 30, 1000].map(&mut admitted), [3, 0, 1, 2, 3]);
    }
}
