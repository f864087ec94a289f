//! Work that outlasts an Interest. Asking again joins the same job, so every command can be repeated.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use hydra_protocol::{Refusal, Status};
use parking_lot::Mutex;
use tokio::sync::watch;

/// How long an Interest is kept waiting before it is told to ask again. It is well within any Interest's lifetime.
pub(crate) const MAX_WAIT: Duration = Duration::from_millis(700);
/// How long a result is kept for an asker that has not collected it.
const KEEP_RESULT: Duration = Duration::from_secs(10);
const SWEEP_PERIOD: Duration = Duration::from_secs(1);
const MAX_JOBS: usize = 4096;

type Outcome = Result<Bytes, Refusal>;
type Finished = watch::Receiver<Option<(Instant, Outcome)>>;

/// One service's jobs, each known by a key.
pub(crate) struct Jobs<K>(Arc<Mutex<Table<K>>>);

struct Table<K> {
    jobs: HashMap<K, Finished>,
    swept_at: Instant,
}

pub(crate) struct Job<K> {
    table: Arc<Mutex<Table<K>>>,
    key: K,
    finished: Finished,
}

impl<K> Default for Jobs<K> {
    fn default() -> Self {
        Self(Arc::new(Mutex::new(Table { jobs: HashMap::new(), swept_at: Instant::now() })))
    }
}

impl<K: Copy + Eq + Hash> Jobs<K> {
    /// Joins the job `key`, or starts `work` as that job.
    pub fn start<F>(&self, key: K, work: impl FnOnce() -> F) -> Result<Job<K>, Refusal>
    where
        F: Future<Output = Outcome> + Send + 'static,
    {
        let mut table = self.0.lock();
        table.forget_uncollected(Instant::now());
        if table.jobs.len() >= MAX_JOBS && !table.jobs.contains_key(&key) {
            return Err(Status::TrafficOverload.because("the node has too much to do; try again shortly"));
        }
        let finished = table.jobs.entry(key).or_insert_with(|| {
            let ((finish, finished), work) = (watch::channel(None), work());
            tokio::spawn(async move {
                let outcome = work.await;
                finish.send_replace(Some((Instant::now(), outcome)));
            });
            finished
        });
        Ok(Job { table: self.0.clone(), key, finished: finished.clone() })
    }
}

impl<K> Table<K> {
    fn forget_uncollected(&mut self, now: Instant) {
        if now < self.swept_at + SWEEP_PERIOD {
            return;
        }
        self.swept_at = now;
        self.jobs.retain(|_, finished| match &*finished.borrow() {
            Some((at, _)) => now < *at + KEEP_RESULT,
            None => finished.has_changed().is_ok(),
        });
    }
}

impl<K: Eq + Hash> Job<K> {
    /// Waits for the result.
    pub async fn finish(mut self) -> Outcome {
        let outcome = self.finished.wait_for(Option::is_some).await.ok().and_then(|done| done.clone());
        let jobs = &mut self.table.lock().jobs;
        if jobs.get(&self.key).is_some_and(|current| current.same_channel(&self.finished)) {
            jobs.remove(&self.key);
        }
        outcome.map_or_else(
            || Err(Status::UnknownError.because("the job ended without a result")),
            |(_, outcome)| outcome,
        )
    }

    /// The result if it comes within [`MAX_WAIT`], and FETCHING otherwise.
    pub async fn status(self) -> Outcome {
        tokio::time::timeout(MAX_WAIT, self.finish())
            .await
            .unwrap_or_else(|_| Err(Status::Fetching.because("under way")))
    }
}
