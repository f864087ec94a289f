//! The two paths to a node: its direct face, raced against the way through forwarders.

use std::sync::Arc;

use bytes::Bytes;
use hydra_ndn::face::{Dialer, ExpressError};
use hydra_ndn::fetch::{FetchError, Fetcher};
use hydra_ndn::{Face, FaceUri, Interest, Name};
use hydra_protocol::NodeName;
use parking_lot::Mutex;

use super::direct::{Direct, DirectRoute, NoDirectRoute};
use super::measure::Measure;
use super::probe::Probe;

/// One node, as seen from here.
#[derive(Debug)]
pub struct Peer {
    name: NodeName,
    prefix: Name,
    forwarder: Arc<Dialer>,
    direct: Option<Arc<Direct>>,
    state: Mutex<State>,
    pub(super) measure: Mutex<Measure>,
}

#[derive(Debug, Default)]
struct State {
    /// For the forwarder's face and for the direct one.
    fetchers: [Option<Fetcher>; 2],
    /// The connection to a forwarder that was probed last.
    probed: Option<Face>,
    /// Whether that forwarder has turned out to be the node's own.
    is_own_forwarder: bool,
}

/// How many forwarders lie between here and a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Forwarders {
    /// Its direct face is in use.
    None,
    /// This process is connected to the node's own forwarder.
    One,
    /// More than one, as far as is known.
    Several,
}

/// The face that one exchange takes.
pub(super) struct Path {
    pub face: Face,
    pub is_direct: bool,
}

impl Peer {
    pub(super) fn new(
        name: NodeName,
        prefix: Name,
        forwarder: Arc<Dialer>,
        direct: Option<Arc<Direct>>,
    ) -> Self {
        Self { name, prefix, forwarder, direct, state: Mutex::default(), measure: Mutex::default() }
    }

    /// The node's name.
    pub fn name(&self) -> &NodeName {
        &self.name
    }

    pub(super) fn direct_uri(&self) -> Option<&FaceUri> {
        self.direct.as_ref().map(|direct| &direct.advertised)
    }

    /// How bulk data reaches the node's direct face, or why it goes through forwarders. It connects if need
    /// be, and waits a few seconds at most for the best route.
    pub async fn direct_route(&self) -> Result<DirectRoute, NoDirectRoute> {
        self.direct.as_ref().ok_or(NoDirectRoute::Off)?.route().await
    }

    /// What traffic that set off now would cross. Each new connection to a forwarder is probed in the background.
    pub(super) fn forwarders(self: &Arc<Self>) -> Forwarders {
        if self.direct.as_ref().is_some_and(Direct::is_usable) {
            return Forwarders::None;
        }
        let Some(face) = self.forwarder.connected() else { return Forwarders::Several };
        let mut state = self.state.lock();
        if state.probed.as_ref() != Some(&face) {
            (state.probed, state.is_own_forwarder) = (Some(face.clone()), false);
            let peer = self.clone();
            tokio::spawn(async move {
                let is_own = Probe::OwnForwarder.send(&face, &peer.prefix).await.is_ok();
                let mut state = peer.state.lock();
                state.is_own_forwarder |= is_own && state.probed == Some(face);
            });
        }
        if state.is_own_forwarder { Forwarders::One } else { Forwarders::Several }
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
        // NoRoute from a direct face means that another node has the connection, and does not relay.
        let to_blame = path.is_direct
            && matches!(cause, ExpressError::Timeout | ExpressError::Closed | ExpressError::Nack(NoRoute));
        if to_blame {
            self.direct.iter().for_each(|direct| direct.abandon(&path.face));
        }
        to_blame
    }

    async fn direct_face(&self) -> Option<Face> {
        self.direct.as_ref()?.face().await
    }

    fn fetcher(&self, path: &Path) -> Fetcher {
        let slot = &mut self.state.lock().fetchers[usize::from(path.is_direct)];
        slot.take_if(|fetcher| !fetcher.uses(&path.face, None));
        slot.get_or_insert_with(|| Fetcher::new(path.face.clone(), None)).clone()
    }
}
