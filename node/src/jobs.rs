//! Work that outlasts an Interest. Asking again joins the same job, so every command can be repeated.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use hydra_protocol::command::UploadId;
use hydra_protocol::manifest::VersionId;
use hydra_protocol::{Refusal, Status};
use parking_lot::Mutex;
use tokio::sync::watch;

/// How long an Interest is kept waiting before it is told to ask again. It is well within any lifetime.
pub(crate) const HOLD: Duration = Duration::from_millis(700);
/// How long a result waits to be collected.
const LINGER: Duration = Duration::from_secs(10);
const MAX_JOBS: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum JobKey {
    Insert(UploadId),
    Offer(UploadId, u64),
    Commit(UploadId),
    Stage(UploadId, u64),
    Store(VersionId),
    Confirm(VersionId),
    /// By the digest of the signed deletion.
    Delete([u8; 32]),
}

type Outcome = Result<Bytes, Refusal>;
type Finished = watch::Receiver<Option<(Instant, Outcome)>>;

#[derive(Clone, Default)]
pub(crate) struct Jobs(Arc<Mutex<HashMap<JobKey, Finished>>>);

pub(crate) struct Job {
    jobs: Jobs,
    key: JobKey,
    finished: Finished,
}

impl Jobs {
    /// Joins the job `key`, or starts `work` as that job.
    pub fn start<F>(&self, key: JobKey, work: impl FnOnce() -> F) -> Result<Job, Refusal>
    where
        F: Future<Output = Outcome> + Send + 'static,
    {
        let mut jobs = self.0.lock();
        if jobs.len() >= MAX_JOBS && !jobs.contains_key(&key) {
            return Err(Status::TrafficOverload.because("the node has too much to do; try again shortly"));
        }
        let finished = jobs.entry(key).or_insert_with(|| {
            let ((finish, finished), work) = (watch::channel(None), work());
            tokio::spawn(async move {
                let outcome = work.await;
                finish.send_replace(Some((Instant::now(), outcome)));
            });
            finished
        });
        Ok(Job { jobs: self.clone(), key, finished: finished.clone() })
    }

    pub fn expire(&self, now: Instant) {
        self.0.lock().retain(|_, finished| match &*finished.borrow() {
            Some((at, _)) => now < *at + LINGER,
            None => finished.has_changed().is_ok(),
        });
    }
}

impl Job {
    /// Waits for the result.
    pub async fn finish(mut self) -> Outcome {
        let outcome = self.finished.wait_for(Option::is_some).await.ok().and_then(|done| done.clone());
        let mut jobs = self.jobs.0.lock();
        if jobs.get(&self.key).is_some_and(|current| current.same_channel(&self.finished)) {
            jobs.remove(&self.key);
        }
        outcome.map_or_else(
            || Err(Status::UnknownError.because("the job ended without a result")),
            |(_, outcome)| outcome,
        )
    }

    /// The result if it comes soon, and FETCHING otherwise.
    pub async fn status(self) -> Outcome {
        tokio::time::timeout(HOLD, self.finish())
            .await
            .unwrap_or_else(|_| Err(Status::Fetching.because("under way")))
    }
}
