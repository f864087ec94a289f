//! Asking the NOC for its policy once a heartbeat, and whenever the forwarder's faces change.

use std::sync::Arc;

use hydra_protocol::names::Service;
use tokio::sync::watch;

use super::worker::{Worker, WorkerStatus};
use crate::link::Wiring;
use crate::services::credentials::Credentials;
use crate::services::policy::PolicyUpdates;

pub(super) struct FollowPolicy {
    pub credentials: Arc<Credentials>,
    pub policy: Arc<PolicyUpdates>,
    pub wiring: watch::Receiver<Wiring>,
}

impl Worker for FollowPolicy {
    const NAME: &'static str = "policy";

    fn status(&self) -> impl Fn() -> WorkerStatus + Send + Sync + 'static {
        let credentials = self.credentials.clone();
        move || WorkerStatus::idle(format!("version {} is in force", credentials.trust().policy().version))
    }

    async fn work(&mut self) {
        self.policy.fetch(&Service::Policy.name_under(&self.credentials.names().noc()), None).await;
    }

    async fn wait_for_work(&mut self) {
        let _ = tokio::time::timeout(self.credentials.heartbeat(), self.wiring.changed()).await;
    }
}
