//! Voting to delete the versions that nobody has read for as long as the policy allows.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use hydra_client::config::Span;
use hydra_ndn::time::UnixTime;
use hydra_protocol::group::Record;

use super::worker::{Worker, WorkerStatus};
use crate::services::credentials::Credentials;
use crate::services::decisions::Decisions;
use crate::services::journal::Journal;

const PERIOD: Duration = Duration::from_secs(1);

pub(super) struct Expire {
    pub credentials: Arc<Credentials>,
    pub decisions: Arc<Decisions>,
    pub journal: Journal,
}

impl Expire {
    fn next_votes(&self) -> Option<Vec<Record>> {
        self.decisions.lock().poll_expiry_votes(UnixTime::now())
    }
}

impl Worker for Expire {
    const NAME: &'static str = "expire";

    fn status(&self) -> impl Fn() -> WorkerStatus + Send + Sync + 'static {
        let credentials = self.credentials.clone();
        move || match credentials.trust().policy().expire_unused_after {
            Some(period) => WorkerStatus::idle(format!("deletes files that are unused for {}", Span(period))),
            None => WorkerStatus::idle("off in the policy"),
        }
    }

    async fn work(&mut self) {
        while let Some(votes) = self.next_votes() {
            join_all(votes.into_iter().map(|vote| self.journal.publish(vec![vote]))).await;
            tokio::task::yield_now().await;
        }
    }

    async fn wait_for_work(&mut self) {
        tokio::time::sleep(PERIOD).await;
    }
}
