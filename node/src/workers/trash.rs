//! Deleting for good the versions whose time in the trash is over.

use std::sync::Arc;
use std::time::Duration;

use hydra_client::config::{ByteSize, Span};

use super::worker::{Worker, WorkerStatus};
use crate::decide::view::View;
use crate::services::credentials::Credentials;
use crate::services::decisions::Decisions;
use crate::services::trash::Trash;

const PERIOD: Duration = Duration::from_secs(1);

pub(super) struct EmptyTrash {
    pub credentials: Arc<Credentials>,
    pub decisions: Arc<Decisions>,
    pub trash: Arc<Trash>,
}

impl Worker for EmptyTrash {
    const NAME: &'static str = "trash";

    fn status(&self) -> impl Fn() -> WorkerStatus + Send + Sync + 'static {
        let (credentials, decisions) = (self.credentials.clone(), self.decisions.clone());
        move || {
            let rule = match credentials.trust().trash_for() {
                Some(period) => format!("keeps deleted versions for {}", Span(period)),
                None => "off in the policy".into(),
            };
            match decisions.catalogue().summary().trash {
                sum if sum.versions == 0 => WorkerStatus::idle(rule),
                sum => {
                    WorkerStatus::idle(format!("{rule}; holds {} of {}", sum.versions, ByteSize(sum.bytes())))
                }
            }
        }
    }

    async fn work(&mut self) {
        self.trash.empty_what_is_due().await;
    }

    async fn wait_for_work(&mut self) {
        tokio::time::sleep(PERIOD).await;
    }
}
