//! The two paths to a node: its direct face, raced against the way through forwarders.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hydra_ndn::face::{Dialer, ExpressError};
use hydra_ndn::fetch::{FetchError, Fetcher};
use hydra_ndn::{Face, FaceUri, Interest};
use hydra_protocol::NodeName;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::measure::Measure;

/// How long traffic waits for the direct face before it sets off through the forwarder.
const HEAD_START: Duration = Duration::from_millis(150);
/// How long a direct face that failed is left alone. It is longer than a connection attempt.
const REST: Duration = Duration::from_secs(5);

/// One node, as seen from here.
#[derive(Debug)]
pub struct Peer {
    name: NodeName,
    forwarder: Arc<Dialer>,
    direct: Option<Arc<Dialer>>,
    state: Mutex<State>,
    pub(super) measure: Mutex<Measure>,
}

#[derive(Debug, Default)]
struct State {
    dialled_at: Option<Instant>,
    failed_at: Option<Instant>,
    /// For the forwarder's face and for the direct one.
    fetchers: [Option<Fetcher>; 2],
}

/// The face that one exchange takes.
pub(super) struct Path {
    pub face: Face,
    pub is_direct: bool,
}

impl Peer {
    pub(super) fn new(name: NodeName, forwarder: Arc<Dialer>, direct: Option<Dialer>) -> Self {
        Self {
            name,
            forwarder,
            direct: direct.map(Arc::new),
            state: Mutex::default(),
            measure: Mutex::default(),
        }
    }

    /// The node's name.
    pub fn name(&self) -> &NodeName {
        &self.name
    }

    pub(super) fn direct_uri(&self) -> Option<&FaceUri> {
        self.direct.as_ref()?.uris().first()
    }

    /// Fetches an object of `len` bytes from the node. If the direct face fails it, it is tried
    /// once more through the forwarder.
    pub async fn object(&self, template: Interest, len: usize) -> Result<Bytes, FetchError> {
        loop {
            let path = self.path().await?;
            match self.fetcher(&path).object(template.clone(), len).await {
                Err(FetchError::Unanswered(cause)) if self.blame(&path, cause) => {}
                result => return result,
            }
        }
    }

    pub(super) async fn path(&self) -> Result<Path, ExpressError> {
        match self.direct_face().await {
            Some(face) => Ok(Path { face, is_direct: true }),
            None => Ok(Path {
                face: self.forwarder.face().await.map_err(|_| ExpressError::Closed)?,
                is_direct: false,
            }),
        }
    }

    /// Rests the direct face if it is to blame for `cause`, and says whether it was.
    pub(super) fn blame(&self, path: &Path, cause: ExpressError) -> bool {
        use hydra_ndn::packet::NackReason::NoRoute;
        // NoRoute from a direct face means that another node now has the address.
        let to_blame = path.is_direct
            && matches!(cause, ExpressError::Timeout | ExpressError::Closed | ExpressError::Nack(NoRoute));
        if to_blame {
            self.state.lock().failed_at = Some(Instant::now());
            self.direct.iter().for_each(|dialer| dialer.abandon(&path.face));
        }
        to_blame
    }

    async fn direct_face(&self) -> Option<Face> {
        let dialer = self.direct.as_ref()?;
        if let Some(face) = dialer.connected() {
            return Some(face);
        }
        let dialled_at = {
            let mut state = self.state.lock();
            if state.dialled_at.max(state.failed_at).is_none_or(|at| at.elapsed() > REST) {
                state.dialled_at = Some(Instant::now());
                // It runs on after the head start, so that a far node's direct face is used once it connects.
                let dialer = dialer.clone();
                tokio::spawn(async move { dialer.face().await });
            }
            state
                .dialled_at
                .filter(|at| state.failed_at.is_none_or(|failed| failed < *at) && at.elapsed() < HEAD_START)?
        };
        tokio::time::timeout_at(dialled_at + HEAD_START, dialer.face()).await.ok()?.ok()
    }

    fn fetcher(&self, path: &Path) -> Fetcher {
        let slot = &mut self.state.lock().fetchers[usize::from(path.is_direct)];
        slot.take_if(|fetcher| !fetcher.uses(&path.face, None));
        slot.get_or_insert_with(|| Fetcher::new(path.face.clone(), None)).clone()
    }
}
