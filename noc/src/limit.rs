//! Rate limits.

use std::time::{Duration, Instant};

/// Lets `burst` events through at once, and then one each `interval`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RateLimit {
    interval: Duration,
    burst: u32,
    /// When all that was let through will have been paid for.
    paid_until: Option<Instant>,
}

impl RateLimit {
    pub const fn new(burst: u32, interval: Duration) -> Self {
        Self { interval, burst, paid_until: None }
    }

    pub fn admits(&mut self, now: Instant) -> bool {
        let paid_until = self.paid_until.map_or(now, |until| until.max(now)) + self.interval;
        let admitted = paid_until <= now + self.interval * self.burst;
        if admitted {
            self.paid_until = Some(paid_until);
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
