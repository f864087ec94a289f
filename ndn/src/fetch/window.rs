//! How many segments may be in flight, and how long to wait for each.

use std::time::{Duration, Instant};

const INITIAL_WINDOW: f64 = 16.0;
const MIN_WINDOW: f64 = 2.0;
/// 32 MiB of full segments: 5 Gbit/s over a 50 ms round trip.
const MAX_WINDOW: f64 = 4096.0;
const CUBIC_BETA: f64 = 0.7;
const CUBIC_SCALE: f64 = 0.4;
/// The queueing delay beyond which the window stops growing. Stream faces never lose a packet, so only delay
/// shows that the window is larger than the path needs. On a short path, a longer queue only pushes the
/// waiting bytes out of the processor's cache.
const TOLERATED_QUEUEING: Duration = Duration::from_millis(1);
/// A window below this size keeps growing despite a longer queue. Otherwise a consumer that comes late to a
/// busy producer would stay far behind those that built the queue. A producer serves about this many segments
/// to one consumer before it moves to the next.
const FAIR_WINDOW: f64 = 128.0;
const TOLERATED_QUEUEING_WHEN_SMALL: Duration = Duration::from_millis(250);

const INITIAL_TIMEOUT: Duration = Duration::from_secs(1);
const MIN_TIMEOUT: Duration = Duration::from_millis(200);
/// On a path that loses no packets, an early retransmission only adds to the queue that delayed the answer.
const MIN_LOSSLESS_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_TIMEOUT: Duration = Duration::from_secs(2);

/// A CUBIC congestion window that also stops growing once a queue has built up.
#[derive(Debug)]
pub(super) struct Window {
    size: f64,
    /// When the window last shrank and how large it was; `None` during slow start.
    last_decrease: Option<(Instant, f64)>,
    rtt: Option<Rtt>,
    backoff: u32,
    pub is_lossless: bool,
}

#[derive(Clone, Copy, Debug)]
struct Rtt {
    smoothed: Duration,
    variation: Duration,
    least: Duration,
}

impl Window {
    pub fn new(is_lossless: bool) -> Self {
        Self { size: INITIAL_WINDOW, last_decrease: None, rtt: None, backoff: 1, is_lossless }
    }

    pub fn size(&self) -> usize {
        self.size as usize
    }

    /// Segments a second, or 0 before the first answer.
    pub fn rate(&self) -> f64 {
        self.rtt.map_or(0.0, |rtt| self.size / rtt.smoothed.as_secs_f64())
    }

    /// The retransmission timeout of RFC 6298.
    pub fn timeout(&self) -> Duration {
        let least = if self.is_lossless { MIN_LOSSLESS_TIMEOUT } else { MIN_TIMEOUT };
        let base = self.rtt.map_or(INITIAL_TIMEOUT, |rtt| rtt.smoothed + (rtt.variation * 4).max(least));
        (base * self.backoff).min(MAX_TIMEOUT)
    }

    pub fn sample(&mut self, sample: Duration) {
        self.backoff = 1;
        self.rtt = Some(match self.rtt {
            None => Rtt { smoothed: sample, variation: sample / 2, least: sample },
            Some(rtt) => Rtt {
                smoothed: (rtt.smoothed * 7 + sample) / 8,
                variation: (rtt.variation * 3 + rtt.smoothed.abs_diff(sample)) / 4,
                least: rtt.least.min(sample),
            },
        });
    }

    /// Grows the window for one Data packet that has no congestion mark. The packet is as large as `segments`
    /// segments, and `wanted` segments are still to come.
    pub fn grow(&mut self, now: Instant, segments: usize, wanted: usize) {
        let tolerated =
            if self.size < FAIR_WINDOW { TOLERATED_QUEUEING_WHEN_SMALL } else { TOLERATED_QUEUEING };
        let queueing = self.rtt.is_some_and(|rtt| rtt.smoothed > rtt.least * 2 + tolerated);
        // A window that is not being filled says nothing about the path's capacity, so it does not grow.
        if queueing || wanted * 2 < self.size() {
            return;
        }
        let step = match self.last_decrease {
            None => 1.0,
            Some((at, before)) => {
                let plateau_secs = (before * (1.0 - CUBIC_BETA) / CUBIC_SCALE).cbrt();
                let target = before + CUBIC_SCALE * ((now - at).as_secs_f64() - plateau_secs).powi(3);
                ((target - self.size).max(1.0) / self.size).min(0.5)
            }
        };
        self.size = (self.size + step * segments as f64).min(MAX_WINDOW);
    }

    /// Shrinks the window for a loss or a congestion mark on an Interest sent at `sent_at`. Interests sent
    /// before the last decrease belong to the same event, so the window shrinks at most once a round trip.
    pub fn shrink(&mut self, now: Instant, sent_at: Instant, timed_out: bool) {
        if self.last_decrease.is_some_and(|(at, _)| sent_at < at) {
            return;
        }
        self.last_decrease = Some((now, self.size));
        self.size = (self.size * CUBIC_BETA).max(MIN_WINDOW);
        if timed_out {
            self.backoff = (self.backoff * 2).min(8);
        }
    }
}
