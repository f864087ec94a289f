//! How far ahead a download should request chunks to keep its paths full. No I/O happens here.

use std::time::Duration;

use tokio::time::Instant;

use crate::rate::Rate;

/// The window holds what arrives in this many round trips. One fills the path. The others let the rate grow, and
/// keep chunks flowing while an earlier one waits in a queue or is sent again.
const ROUND_TRIPS: f64 = 4.0;

/// The rate and the round trip at which one version's chunks arrive, from all of its holders together.
#[derive(Debug, Default)]
pub(crate) struct WindowSize {
    rate: Rate,
    /// The average over recent chunks, so a holder counts as much as it delivers.
    round_trip: Option<Duration>,
}

impl WindowSize {
    /// Records a chunk from a holder whose `round_trip` does not include any time in queues.
    pub fn record(&mut self, now: Instant, bytes: usize, round_trip: Duration) {
        let average = self.round_trip.map_or(round_trip, |average| (average * 63 + round_trip) / 64);
        self.round_trip = Some(average);
        self.rate.add(now, bytes, average);
    }

    /// The size that the paths need. It is 0 until they have been measured.
    pub fn bytes(&self, now: Instant) -> usize {
        let in_flight = self.rate.bytes_per_second(now) * self.round_trip.unwrap_or_default().as_secs_f64();
        (in_flight * ROUND_TRIPS) as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Holders that deliver 1,000 chunks a second in rotation. Returns the window in millions of bytes.
    fn after(
        size: &mut WindowSize,
        now: &mut Instant,
        seconds: usize,
        chunk: usize,
        round_trips_ms: &[u64],
    ) -> usize {
        for round_trip_ms in round_trips_ms.iter().cycle().take(seconds * 1000) {
            *now += Duration::from_millis(1);
            size.record(*now, chunk, Duration::from_millis(*round_trip_ms));
        }
        (size.bytes(*now) as f64 / 1e6).round() as usize
    }

    fn steady(chunk: usize, round_trips_ms: &[u64]) -> usize {
        after(&mut WindowSize::default(), &mut Instant::now(), 1, chunk, round_trips_ms)
    }

    #[test]
    fn window_follows_the_rate_and_the_round_trip() {
        assert_eq!([steady(50_000, &[10]), steady(50_000, &[50]), steady(25_000, &[50])], [2, 10, 5]);
    }

    #[test]
    fn holders_at_different_distances_count_as_much_as_they_deliver() {
        assert_eq!(steady(50_000, &[0, 0, 0, 80]), 4);
    }

    #[test]
    fn window_that_limits_the_rate_grows_to_fill_a_fast_path_within_a_second() {
        const CHUNK: usize = 64 << 10;
        let (round_trip, path_bytes) = (Duration::from_millis(50), 60 << 20);
        let (mut size, mut now) = (WindowSize::default(), Instant::now());
        for _ in 0..20 {
            let window_bytes = size.bytes(now).max(1 << 20);
            now += round_trip;
            (0..window_bytes.min(path_bytes) / CHUNK).for_each(|_| size.record(now, CHUNK, round_trip));
        }
        assert!((path_bytes..=4 * path_bytes).contains(&size.bytes(now)), "{}", size.bytes(now));
    }

    #[test]
    fn window_shrinks_when_the_rate_falls() {
        let (mut size, mut now) = (WindowSize::default(), Instant::now());
        assert_eq!(after(&mut size, &mut now, 1, 50_000, &[50]), 10);
        assert_eq!(after(&mut size, &mut now, 10, 5_000, &[50]), 1);
    }
}
