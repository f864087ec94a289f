//! Estimating a node's response time from the chunks that were fetched from it.

use std::time::Duration;

/// The time per chunk that is assumed for a node that has not been measured. It is low, so that every node
/// gets tried.
const INITIAL_TIME_PER_CHUNK: Duration = Duration::from_micros(500);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Latency {
    /// The response time when no other request is outstanding.
    pub round_trip: Option<Duration>,
    /// The time that each outstanding chunk adds to the response time.
    time_per_chunk: Duration,
}

impl Default for Latency {
    fn default() -> Self {
        Self { round_trip: None, time_per_chunk: INITIAL_TIME_PER_CHUNK }
    }
}

impl Latency {
    /// Records an answer that arrived after `took`, with `queued` other requests ahead of it.
    pub fn add(&mut self, took: Duration, queued: usize) {
        let blend = |old: Duration, new: Duration| (old * 7 + new) / 8;
        let before = self.round_trip.unwrap_or(took);
        let round_trip = took.min(if queued == 0 { blend(before, took) } else { before });
        self.round_trip = Some(round_trip);
        if queued > 0 {
            self.time_per_chunk = blend(self.time_per_chunk, (took - round_trip) / queued as u32);
        }
    }

    /// How long a chunk would take if it were requested now, with `queued` other requests ahead of it.
    pub fn expected(&self, queued: usize) -> Duration {
        self.round_trip.unwrap_or_default() + self.time_per_chunk * queued as u32
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn measured(round_trip_ms: u64, per_chunk_ms: u64) -> Latency {
        let mut latency = Latency::default();
        (0..100).for_each(|queued| {
            latency.add(Duration::from_millis(round_trip_ms + queued * per_chunk_ms), queued as usize)
        });
        latency
    }

    #[test]
    fn near_node_is_preferred_until_its_queue_outweighs_the_round_trip() {
        let (near, far) = (measured(1, 1), measured(50, 1));
        assert!(near.expected(40) < far.expected(0));
        assert!(near.expected(60) > far.expected(0));
    }

    #[test]
    fn of_two_equally_near_the_faster_takes_the_longer_queue() {
        assert!(measured(5, 1).expected(30) < measured(5, 10).expected(4));
    }

    #[test]
    fn node_that_has_moved_away_is_found_to_be_far() {
        let mut latency = measured(1, 1);
        (0..30).for_each(|_| latency.add(Duration::from_millis(80), 0));
        assert!(latency.round_trip > Some(Duration::from_millis(70)));
    }
}
