//! Estimating a node's response time from the chunks that were fetched from it.

use std::time::Duration;

/// The time per chunk that is assumed for a node that has not been measured. It is low, so that every node
/// gets tried.
const FIRST_PACE: Duration = Duration::from_micros(500);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Measure {
    /// The response time when no other request is outstanding.
    pub distance: Option<Duration>,
    /// The time that each outstanding chunk adds to the response time.
    pace: Duration,
}

impl Default for Measure {
    fn default() -> Self {
        Self { distance: None, pace: FIRST_PACE }
    }
}

impl Measure {
    /// Records an answer that arrived after `took`, with `queued` other requests ahead of it.
    pub fn add(&mut self, took: Duration, queued: usize) {
        let blend = |old: Duration, new: Duration| (old * 7 + new) / 8;
        let before = self.distance.unwrap_or(took);
        let distance = took.min(if queued == 0 { blend(before, took) } else { before });
        self.distance = Some(distance);
        if queued > 0 {
            self.pace = blend(self.pace, (took - distance) / queued as u32);
        }
    }

    /// How long a chunk would take if it were requested now, with `queued` other requests ahead of it.
    pub fn expected(&self, queued: usize) -> Duration {
        self.distance.unwrap_or_default() + self.pace * queued as u32
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn measured(distance_ms: u64, pace_ms: u64) -> Measure {
        let mut measure = Measure::default();
        (0..100).for_each(|queued| {
            measure.add(Duration::from_millis(distance_ms + queued * pace_ms), queued as usize)
        });
        measure
    }

    #[test]
    fn near_node_is_preferred_until_its_queue_outweighs_the_distance() {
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
        let mut measure = measured(1, 1);
        (0..30).for_each(|_| measure.add(Duration::from_millis(80), 0));
        assert!(measure.distance > Some(Duration::from_millis(70)));
    }
}
