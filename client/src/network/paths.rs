//! The two paths to a node, and which of them to take: its direct face, or the way through forwarders.

use std::future::pending;
use std::sync::Arc;

use hydra_ndn::face::{Dialer, ExpressError};
use hydra_ndn::packet::NackReason;
use hydra_ndn::{Face, Name};
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::diagnosis::Diagnosis;
use super::direct::Direct;

#[derive(Debug)]
pub(super) struct Paths {
    /// The node's prefix.
    pub node: Name,
    pub forwarder: Arc<Dialer>,
    pub direct: Option<Arc<Direct>>,
    /// The latest diagnosis, and when it was reached. The lock is held while the probes are out.
    diagnosed: Mutex<Option<(Instant, Diagnosis)>>,
}

/// The face that one exchange takes.
pub(super) struct Path {
    pub face: Face,
    pub is_direct: bool,
}

impl Paths {
    pub fn new(node: Name, forwarder: Arc<Dialer>, direct: Option<Arc<Direct>>) -> Self {
        Self { node, forwarder, direct, diagnosed: Mutex::default() }
    }

    /// The direct face if it connects within its head start, and otherwise the forwarder.
    pub async fn best(&self) -> Result<Path, ExpressError> {
        if let Some(direct) = &self.direct
            && let Some(face) = direct.face().await
        {
            return Ok(Path { face, is_direct: true });
        }
        let face = self.forwarder.face().await.map_err(|_| ExpressError::Closed)?;
        Ok(Path { face, is_direct: false })
    }

    /// Waits until the direct face is known to work, which may be never.
    pub async fn until_direct(&self) {
        match &self.direct {
            Some(direct) => direct.until_found().await,
            None => pending().await,
        }
    }

    /// Takes note that a request on `path` failed, and keeps the caller waiting for no diagnosis.
    pub fn handle_failure(self: &Arc<Self>, path: Path, cause: ExpressError) {
        if path.is_direct && cause == ExpressError::Timeout {
            let paths = self.clone();
            tokio::spawn(async move { paths.diagnose(&path).await });
        } else {
            self.leave_if_lost(&path, cause);
        }
    }

    /// Stops using a direct face if `cause` shows that it no longer leads to the node, and says whether it did.
    pub fn leave_if_lost(&self, path: &Path, cause: ExpressError) -> bool {
        // NoRoute from a direct face means that another node has the connection, and does not relay.
        let is_lost =
            path.is_direct && matches!(cause, ExpressError::Closed | ExpressError::Nack(NackReason::NoRoute));
        if is_lost {
            self.direct.iter().for_each(|direct| direct.abandon(&path.face));
        }
        is_lost
    }

    /// Finds out why a request on `path` timed out, and stops using a direct face that is broken. Requests that
    /// time out together share one diagnosis.
    pub async fn diagnose(&self, path: &Path) -> Diagnosis {
        let asked_at = Instant::now();
        let mut diagnosed = self.diagnosed.lock().await;
        if let Some((_, diagnosis)) = diagnosed.filter(|(reached_at, _)| *reached_at >= asked_at) {
            return diagnosis;
        }
        let diagnosis = match path.is_direct {
            true => Diagnosis::of_direct_face(&path.face, &self.forwarder, &self.node).await,
            false => Diagnosis::of_forwarder(&path.face, &self.node).await,
        };
        if diagnosis == Diagnosis::BrokenDirectFace {
            self.direct.iter().for_each(|direct| direct.abandon(&path.face));
            // The other requests on it then move at once, and do not wait for their own timeouts.
            path.face.close();
        }
        *diagnosed = Some((Instant::now(), diagnosis));
        diagnosis
    }
}
