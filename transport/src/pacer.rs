//! Holding a process's transfers to a rate.

use std::num::NonZeroU64;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

/// Transfers may catch up by this much, which makes up for timers that fire late.
const MAX_CREDIT: Duration = Duration::from_millis(50);
/// A waiting transfer looks this often whether bytes have been given back.
const RECHECK_PERIOD: Duration = Duration::from_millis(20);

/// A rate that any number of transfers share. They are served in the order in which they asked.
#[derive(Debug, Default)]
pub struct Pacer {
    limit: Mutex<Option<Limit>>,
    queue: tokio::sync::Mutex<()>,
}

#[derive(Debug)]
struct Limit {
    bytes_per_second: NonZeroU64,
    /// When the bytes that have been admitted so far are within the rate.
    paid_at: Instant,
}

impl Limit {
    fn time_for(&self, bytes: u64) -> Duration {
        Duration::from_secs_f64(bytes as f64 / self.bytes_per_second.get() as f64)
    }
}

impl Pacer {
    /// Sets the limit, or removes it.
    pub fn set_rate(&self, bytes_per_second: Option<NonZeroU64>) {
        *self.limit.lock() =
            bytes_per_second.map(|bytes_per_second| Limit { bytes_per_second, paid_at: Instant::now() });
    }

    /// The limit in bytes a second, if there is one.
    pub fn rate(&self) -> Option<NonZeroU64> {
        self.limit.lock().as_ref().map(|limit| limit.bytes_per_second)
    }

    /// Waits until the earlier bytes are within the rate, and then counts `bytes` more. A caller that is dropped while
    /// it waits has cost nothing.
    pub async fn admit(&self, bytes: u64) {
        if self.rate().is_none() {
            return;
        }
        let _turn = self.queue.lock().await;
        while let Some(paid_at) = self.try_admit(bytes) {
            sleep_until(paid_at.min(Instant::now() + RECHECK_PERIOD)).await;
        }
    }

    /// Takes back bytes that were admitted and then did not have to be sent.
    pub fn give_back(&self, bytes: u64) {
        if let Some(limit) = self.limit.lock().as_mut() {
            limit.paid_at = limit.paid_at.checked_sub(limit.time_for(bytes)).unwrap_or(limit.paid_at);
        }
    }

    /// Returns `None` if the bytes are admitted, and otherwise when to try again.
    fn try_admit(&self, bytes: u64) -> Option<Instant> {
        let (mut limit, now) = (self.limit.lock(), Instant::now());
        let limit = limit.as_mut()?;
        if now < limit.paid_at {
            return Some(limit.paid_at);
        }
        limit.paid_at = now - (now - limit.paid_at).min(MAX_CREDIT) + limit.time_for(bytes);
        None
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;

    use super::*;

    fn pacer(bytes_per_second: u64) -> Pacer {
        let pacer = Pacer::default();
        pacer.set_rate(NonZeroU64::new(bytes_per_second));
        pacer
    }

    #[tokio::test(start_paused = true)]
    async fn transfers_share_the_rate_and_a_pause_earns_no_burst() {
        let pacer = pacer(1000);
        tokio::time::sleep(Duration::from_secs(60)).await;
        let started = Instant::now();
        join_all((0..101).map(|_| pacer.admit(100))).await;
        assert_eq!(started.elapsed().as_millis().div_ceil(100), 100);
    }

    #[tokio::test(start_paused = true)]
    async fn bytes_that_are_given_back_cost_no_time() {
        let (pacer, started) = (pacer(1000), Instant::now());
        for _ in 0..10 {
            pacer.admit(5000).await;
            pacer.give_back(5000);
        }
        assert_eq!(started.elapsed(), Duration::ZERO);
    }
}
