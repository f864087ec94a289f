//! Holding background work to a rate.

use std::time::{Duration, Instant};

use hydra_client::config::ByteSize;
use parking_lot::Mutex;

/// After a pause, the work may run ahead of the rate by this much.
const MAX_CREDIT: Duration = Duration::from_millis(100);

/// A rate that any number of threads share.
#[derive(Debug, Default)]
pub(crate) struct RateLimit(Mutex<Option<Instant>>);

impl RateLimit {
    /// Blocks until `bytes` more are within `per_second`.
    pub fn spend(&self, bytes: u64, per_second: Option<ByteSize>) {
        let Some(ByteSize(rate @ 1..)) = per_second else { return };
        let now = Instant::now();
        let until = {
            let mut paid_until = self.0.lock();
            let from = paid_until.filter(|until| *until + MAX_CREDIT > now).unwrap_or(now);
            *paid_until.insert(from + Duration::from_secs_f64(bytes as f64 / rate as f64))
        };
        std::thread::sleep(until.saturating_duration_since(now));
    }
}
