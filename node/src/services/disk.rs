//! Using the [`Store`] from async code, with its failures turned into refusals.

use std::io;
use std::sync::Arc;

use hydra_protocol::manifest::{Manifest, VersionId};
use hydra_protocol::signed::Signed;
use hydra_protocol::{Refusal, Status};

use crate::store::Store;

#[derive(Clone)]
pub(crate) struct Disk(Arc<Store>);

impl Disk {
    pub fn new(store: Arc<Store>) -> Self {
        Self(store)
    }

    /// The store, for the calls that do not block and for code that is on a blocking thread already.
    pub fn store(&self) -> &Arc<Store> {
        &self.0
    }

    /// Runs `work` on a thread that may block. A failure is logged here.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Store) -> io::Result<T> + Send + 'static,
    ) -> Result<T, Refusal> {
        let store = self.0.clone();
        let done = tokio::task::spawn_blocking(move || work(&store)).await;
        done.map_err(io::Error::from).flatten().map_err(|cause| self.report_failure(&cause))
    }

    /// Logs a failure of the disk, and returns what the asker is told.
    pub fn report_failure(&self, cause: &io::Error) -> Refusal {
        tracing::error!(%cause, "the disk failed");
        let status = match cause.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Status::ResourceLimit,
            _ => Status::UnknownError,
        };
        status.because(format_args!("the disk of {} failed: {cause}", self.0.holder().node))
    }

    /// A version's manifest. Its signature is **not yet checked**.
    pub async fn manifest(&self, id: VersionId) -> Result<Signed<Manifest>, Refusal> {
        let signed = self.run(move |store| store.manifest(id)).await?;
        signed.ok_or_else(|| Status::UnknownError.because("this node's copy of the manifest is damaged"))
    }
}
