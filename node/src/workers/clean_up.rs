//! Forgetting the uploads and the open files that clients have left behind.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::worker::{Worker, WorkerStatus};
use crate::services::read::Reader;
use crate::services::space::Space;
use crate::services::upload::Coordinator;

const PERIOD: Duration = Duration::from_secs(1);

pub(super) struct CleanUp {
    pub coordinator: Arc<Coordinator>,
    pub space: Arc<Space>,
    pub reader: Arc<Reader>,
}

impl Worker for CleanUp {
    const NAME: &'static str = "clean-up";

    fn status(&self) -> impl Fn() -> WorkerStatus + Send + Sync + 'static {
        let space = self.space.clone();
        move || {
            WorkerStatus::idle(format!(
                "{} failed transfers are kept so that they can resume",
                space.abandoned_count()
            ))
        }
    }

    async fn work(&mut self) {
        let now = Instant::now();
        self.space.expire(now);
        self.coordinator.expire(now);
        self.reader.expire(now);
    }

    async fn wait_for_work(&mut self) {
        tokio::time::sleep(PERIOD).await;
    }
}
