//! Choosing between the two paths to a node: its direct face, and the path through forwarders.

use std::future::pending;
use std::sync::Arc;

use hydra_ndn::face::{Dialer, ExpressError};
use hydra_ndn::{Face, Name};
use tokio::sync::Mutex;
use tokio::time::Instant;

use crate::diagnosis::{Diagnosis, shows_lost_face};
use crate::direct::Direct;

#[derive(Debug)]
pub(crate) struct Paths {
    /// The node's prefix.
    pub node: Name,
    pub forwarder: Arc<Dialer>,
    pub direct: Option<Arc<Direct>>,
    /// The latest diagnosis and its time, first for the forwarder and then for the direct face. Each lock is
    /// held while its probes are outstanding.
    diagnosed: [Mutex<Option<(Instant, Diagnosis)>>; 2],
}

/// The face that one request uses.
pub(crate) struct Path {
    pub face: Face,
    pub is_direct: bool,
}

impl Paths {
    pub fn new(node: Name, forwarder: Arc<Dialer>, direct: Option<Arc<Direct>>) -> Self {
        Self { node, forwarder, direct, diagnosed: Default::default() }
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

    /// Handles a failed request on `path`. Returns true if the direct face was lost, in which case the
    /// request should be sent again at once. A timeout is diagnosed in the background.
    pub fn handle_failure(self: &Arc<Self>, path: Path, cause: ExpressError) -> bool {
        let Some(direct) = self.direct.as_ref().filter(|_| path.is_direct) else { return false };
        let is_lost = shows_lost_face(cause);
        if is_lost {
            direct.abandon(&path.face);
        } else if cause == ExpressError::Timeout {
            let paths = self.clone();
            tokio::spawn(async move { paths.diagnose(&path).await });
        }
        is_lost
    }

    /// Finds out why a request on `path` timed out, and stops using a direct face that is broken. Requests that
    /// time out together on one path share one diagnosis.
    pub async fn diagnose(&self, path: &Path) -> Diagnosis {
        let asked_at = Instant::now();
        let mut diagnosed = self.diagnosed[usize::from(path.is_direct)].lock().await;
        if let Some((_, diagnosis)) = diagnosed.filter(|(reached_at, _)| *reached_at >= asked_at) {
            return diagnosis;
        }
        let diagnosis = match path.is_direct {
            true => Diagnosis::of_direct_face(&path.face, &self.forwarder, &self.node).await,
            false => Diagnosis::of_forwarder(&path.face, &self.node).await,
        };
        if diagnosis == Diagnosis::BrokenDirectFace {
            self.direct.iter().for_each(|direct| direct.abandon(&path.face));
            // Closing the face makes the other requests on it switch paths at once, without waiting for their
            // own timeouts.
            path.face.close();
        }
        *diagnosed = Some((Instant::now(), diagnosis));
        diagnosis
    }
}
