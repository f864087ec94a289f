//! Keeping a name for one insert at a time, on behalf of any coordinator. This node need not be a holder.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hydra_ndn::time::UnixTime;
use hydra_protocol::copy::Source;
use hydra_protocol::manifest::Manifest;
use hydra_protocol::signed::Signed;
use hydra_protocol::trust::When;
use hydra_protocol::{Refusal, Status};

use crate::decide::name_locks::LockRefusal;
use crate::services::credentials::Credentials;
use crate::services::decisions::Decisions;
use crate::services::jobs::MAX_WAIT;
use crate::services::readiness::Readiness;

/// A coordinator asks again as soon as it hears that a name is locked, so that answer is delayed by this much.
const LOCKED_PAUSE: Duration = Duration::from_millis(50);

pub(crate) struct NameLocks {
    credentials: Arc<Credentials>,
    decisions: Arc<Decisions>,
    readiness: Arc<Readiness>,
}

impl NameLocks {
    pub fn new(credentials: Arc<Credentials>, decisions: Arc<Decisions>, readiness: Arc<Readiness>) -> Self {
        Self { credentials, decisions, readiness }
    }

    /// Locks the manifest's name for that version, or renews the lock. `source` is set if it is a copy.
    pub async fn lock(&self, manifest: Signed<Manifest>, source: Option<&Source>) -> Result<(), Refusal> {
        let manifest = self.credentials.trust().manifest(manifest, When::Now(UnixTime::now()))?;
        self.readiness.check_certificate()?;
        let decide =
            || self.decisions.lock().handle_upload_lock_request(Instant::now(), manifest.signed(), source);
        let mut answer = decide();
        if matches!(answer, Err(LockRefusal::NotReady(_))) {
            self.readiness.wait(MAX_WAIT).await?;
            answer = decide();
        }
        let locked = answer.map_err(Refusal::from);
        if locked.as_ref().is_err_and(|refusal| refusal.status == Status::StandBy) {
            tokio::time::sleep(LOCKED_PAUSE).await;
        }
        locked
    }
}
