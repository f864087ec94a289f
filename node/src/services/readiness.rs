//! Whether the node may answer questions about files. Every front end asks here, so all give the same answer.

use std::sync::Arc;
use std::time::Duration;

use hydra_protocol::{Refusal, Status};

use super::credentials::Credentials;
use super::decisions::Decisions;

pub(crate) struct Readiness {
    credentials: Arc<Credentials>,
    decisions: Arc<Decisions>,
}

impl Readiness {
    pub fn new(credentials: Arc<Credentials>, decisions: Arc<Decisions>) -> Self {
        Self { credentials, decisions }
    }

    /// Refuses while the node's view would mislead, or the federation no longer accepts the node's certificate.
    pub fn check(&self) -> Result<(), Refusal> {
        self.check_certificate()?;
        self.decisions.summary().view_problem.clone().map_or(Ok(()), |problem| Err(problem.into()))
    }

    /// The part of [`Self::check`] that the core knows nothing of.
    pub fn check_certificate(&self) -> Result<(), Refusal> {
        match self.credentials.are_valid() {
            true => Ok(()),
            false => Err(Status::NodeDisconnect.because("this node's certificate has expired or is revoked")),
        }
    }

    /// Like [`Self::check`], but waits up to `limit` for a problem that the node is putting right by itself.
    pub async fn wait(&self, limit: Duration) -> Result<(), Refusal> {
        let is_settled =
            || self.decisions.summary().view_problem.as_ref().is_none_or(|problem| !problem.is_passing);
        self.decisions.wait_for(limit, is_settled).await;
        self.check()
    }
}
