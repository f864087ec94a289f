//! Renewing the node's certificate when that is due, and enrolling again if it has run out or been revoked.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use hydra_client::noc::{Root, renewal_is_due};
use hydra_ndn::security::SigningKey;
use hydra_ndn::time::UnixTime;
use hydra_protocol::identity::Identity;
use hydra_protocol::trust::{Trust, When};

use super::worker::{Worker, WorkerStatus};
use crate::enrolment::{Retries, enrol, reach};
use crate::services::credentials::Credentials;
use crate::services::decisions::Decisions;
use crate::services::policy::PolicyUpdates;
use crate::services::settings::Settings;

const CHECK_INTERVAL: Duration = Duration::from_millis(500);

pub(super) struct RenewCertificate {
    pub settings: Arc<Settings>,
    pub credentials: Arc<Credentials>,
    pub decisions: Arc<Decisions>,
    pub policy: Arc<PolicyUpdates>,
}

impl Worker for RenewCertificate {
    const NAME: &'static str = "certificate";

    fn status(&self) -> impl Fn() -> WorkerStatus + Send + Sync + 'static {
        let credentials = self.credentials.clone();
        move || match credentials.are_valid() {
            true => WorkerStatus::idle(format!(
                "valid until {}",
                credentials.identity().certificate().validity().not_after
            )),
            false => WorkerStatus::busy("expired or revoked; enrolling again"),
        }
    }

    async fn work(&mut self) {
        let mut retries = Retries::default();
        let (identity, trust) = loop {
            match self.next_certificate().await {
                Ok(None) => return,
                Ok(Some(issued)) => break issued,
                Err(cause) => retries.pause("cannot renew the certificate", cause).await,
            }
        };
        // The certificate may come from an anchor that only the NOC's policy lists.
        self.policy.adopt(trust.signed_policy().data().wire().clone(), &trust.names().noc()).await;
        tracing::info!(until = %identity.certificate().validity().not_after, "got a new certificate");
        let credentials = self.credentials.clone();
        let _ = tokio::task::spawn_blocking(move || credentials.replace_identity(identity)).await;
    }

    async fn wait_for_work(&mut self) {
        tokio::time::sleep(CHECK_INTERVAL).await;
    }
}

impl RenewCertificate {
    /// Gets a new certificate and the NOC's policy, or returns `None` if no new one is due.
    async fn next_certificate(&self) -> anyhow::Result<Option<(Identity, Trust)>> {
        let (current, trust, now) = (self.credentials.identity(), self.credentials.trust(), UnixTime::now());
        let root = Root::Anchor(trust.anchor().clone());
        if let Err(unusable) = trust.principal(current.certificate(), When::Now(now)) {
            // The others have gone on without it, so it must not answer until it has caught up with one of them.
            if trust.departed().contains(&self.settings.config.name) {
                self.decisions.update(|core, _| core.begin_joining());
            }
            let key = if trust.is_revoked(current.certificate()) {
                SigningKey::generate()
            } else {
                current.key().clone()
            };
            return enrol(&self.settings.config, &root, key).await.map(Some).context(unusable.reason);
        }
        if !renewal_is_due(&trust, current.certificate(), now) {
            return Ok(None);
        }
        let noc = reach(&self.settings.config, &root).await?;
        Ok(Some((noc.renew(&current).await?, noc.trust().clone())))
    }
}
