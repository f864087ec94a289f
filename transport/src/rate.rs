//! Measuring how fast bytes arrive.

use std::time::Duration;

use tokio::time::Instant;

/// Bytes arrive in bursts, so a measurement lasts two round trips, and at least this long.
const MIN_PERIOD: Duration = Duration::from_millis(20);
/// A measurement counts half as much after this long.
const HALF_LIFE: Duration = Duration::from_secs(2);

/// The highest recent rate. It rises at once and falls slowly, so that a short stall does not shrink what is sized
/// from it.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Rate {
    /// When the current measurement began, and the bytes that have arrived since.
    since: Option<Instant>,
    bytes: usize,
    /// In bytes a second, as it was at `since`.
    highest: f64,
}

impl Rate {
    /// Records that `bytes` have arrived over a path with this round trip.
    pub fn add(&mut self, now: Instant, bytes: usize, round_trip: Duration) {
        let Some(since) = self.since else { return self.since = Some(now) };
        self.bytes += bytes;
        let period = now - since;
        if period >= MIN_PERIOD.max(round_trip * 2) {
            let highest = self.bytes_per_second(now).max(self.bytes as f64 / period.as_secs_f64());
            *self = Self { since: Some(now), bytes: 0, highest };
        }
    }

    /// This is 0 until the first measurement has ended.
    pub fn bytes_per_second(&self, now: Instant) -> f64 {
        self.since.map_or(0.0, |since| self.highest * (-(now - since).div_duration_f64(HALF_LIFE)).exp2())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ROUND_TRIP: Duration = Duration::from_millis(50);

    /// The rate after ten bursts of 50,000 bytes, one in each round trip, and the time of the last.
    fn after_bursts() -> (Rate, Instant) {
        let (mut rate, mut now) = (Rate::default(), Instant::now());
        rate.add(now, 1000, ROUND_TRIP);
        for _ in 0..10 {
            now += ROUND_TRIP;
            (0..50).for_each(|_| rate.add(now, 1000, ROUND_TRIP));
        }
        (rate, now)
    }

    #[test]
    fn bursts_are_measured_at_their_average_rate() {
        let (rate, now) = after_bursts();
        assert_eq!(rate.bytes_per_second(now), 1e6);
    }

    #[test]
    fn stall_lowers_the_rate_slowly() {
        let (mut rate, now) = after_bursts();
        rate.add(now + HALF_LIFE, 1, ROUND_TRIP);
        assert_eq!(rate.bytes_per_second(now + HALF_LIFE), 500_000.0);
        assert_eq!(rate.bytes_per_second(now + HALF_LIFE * 2), 250_000.0);
    }
}
