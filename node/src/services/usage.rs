//! Logging that a version has been read, so that it does not expire as unused.

use std::sync::Arc;

use hydra_ndn::time::UnixTime;
use hydra_protocol::manifest::VersionKey;

use super::credentials::Credentials;
use super::decisions::Decisions;
use super::journal::Journal;

pub(crate) struct UsageLog {
    credentials: Arc<Credentials>,
    decisions: Arc<Decisions>,
    journal: Journal,
}

impl UsageLog {
    pub fn new(credentials: Arc<Credentials>, decisions: Arc<Decisions>, journal: Journal) -> Self {
        Self { credentials, decisions, journal }
    }

    /// Takes note of a read. The reader does not wait for the record to be written.
    pub fn count_read(&self, key: &VersionKey) {
        if self.credentials.trust().policy().expire_unused_after.is_none() {
            return;
        }
        if let Some(record) = self.decisions.lock().record_of_read(UnixTime::now(), key) {
            let journal = self.journal.clone();
            tokio::spawn(async move { journal.publish(vec![record]).await });
        }
    }
}
