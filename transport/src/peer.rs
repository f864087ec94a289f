//! One node, and fetching objects from it over the best path.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hydra_ndn::face::ExpressError;
use hydra_ndn::fetch::{FetchError, Fetcher};
use hydra_ndn::{Face, FaceUri, Interest};
use hydra_protocol::NodeName;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::connections::{Assignment, Connections};
use crate::diagnosis::{Diagnosis, shows_lost_face};
use crate::direct::{Direct, DirectRoute, NoDirectRoute};
use crate::latency::Latency;
use crate::paths::{Path, Paths};
use crate::probe::Probe;

/// Another node, with the connections to it and its measured response time.
#[derive(Debug)]
pub struct Peer {
    name: NodeName,
    pub(crate) paths: Arc<Paths>,
    /// This is `None` if the node's direct face is turned off.
    connections: Option<Arc<Connections>>,
    state: Mutex<State>,
    pub(crate) latency: Mutex<Latency>,
}

#[derive(Debug, Default)]
struct State {
    forwarder_fetcher: Option<Fetcher>,
    /// The connection to a forwarder that was probed last.
    probed: Option<Face>,
    /// Whether the probe showed that this forwarder is the node's own.
    is_own_forwarder: bool,
}

/// How many forwarders lie between here and a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Forwarders {
    /// The node's direct face is in use.
    None,
    /// This process is connected to the node's own forwarder.
    One,
    /// More than one, as far as is known.
    Several,
}

impl Peer {
    pub(crate) fn new(name: NodeName, paths: Paths) -> Self {
        let connections = paths.direct.clone().map(Connections::new);
        Self { name, paths: Arc::new(paths), connections, state: Mutex::default(), latency: Mutex::default() }
    }

    /// The node's name, `<node>.<site>`.
    pub fn name(&self) -> &NodeName {
        &self.name
    }

    pub(crate) fn direct_uri(&self) -> Option<&FaceUri> {
        self.paths.direct.as_ref().map(|direct| &direct.advertised)
    }

    /// How bulk data reaches the node's direct face, or why it goes through forwarders instead. This connects
    /// if necessary, and waits a few seconds at most for the best route.
    pub async fn direct_route(&self) -> Result<DirectRoute, NoDirectRoute> {
        self.paths.direct.as_ref().ok_or(NoDirectRoute::Off)?.route().await
    }

    /// The round trip without any time in queues, or `None` before the first chunk. The first chunks of a transfer
    /// also wait for the connection, so a direct face's probes give the better figure.
    pub(crate) fn least_round_trip(&self) -> Option<Duration> {
        let probed = self.connections.as_ref().and_then(|connections| connections.round_trip());
        probed.into_iter().chain(self.latency.lock().round_trip).min()
    }

    /// How many forwarders a request sent now would cross. Each new connection to a forwarder is probed in
    /// the background to find this out.
    pub(crate) fn forwarders(self: &Arc<Self>) -> Forwarders {
        if self.paths.direct.as_ref().is_some_and(Direct::is_usable) {
            return Forwarders::None;
        }
        let Some(face) = self.paths.forwarder.connected() else { return Forwarders::Several };
        let mut state = self.state.lock();
        if state.probed.as_ref() != Some(&face) {
            (state.probed, state.is_own_forwarder) = (Some(face.clone()), false);
            let peer = self.clone();
            tokio::spawn(async move {
                let is_own = Probe::OwnForwarder.send(&face, &peer.paths.node).await.is_ok();
                let mut state = peer.state.lock();
                state.is_own_forwarder |= is_own && state.probed == Some(face);
            });
        }
        if state.is_own_forwarder { Forwarders::One } else { Forwarders::Several }
    }

    /// Fetches an object of `len` bytes from the node. If the direct face breaks, the fetch continues through
    /// the forwarder. If a direct face is found during a fetch through the forwarder, the fetch moves to it.
    /// Over a long path, objects that are fetched at once use several connections to the direct face.
    pub async fn object(&self, template: Interest, len: usize) -> Result<Bytes, FetchError> {
        self.slow_object(template, len, Duration::ZERO).await
    }

    /// Like [`Self::object`], for an object that the node may first have to get from elsewhere. An unanswered
    /// request is repeated until `timeout` has passed, provided that the node still answers probes.
    pub async fn slow_object(
        &self,
        template: Interest,
        len: usize,
        timeout: Duration,
    ) -> Result<Bytes, FetchError> {
        let (started, mut has_tried_direct) = (Instant::now(), false);
        loop {
            self.connections.iter().for_each(|connections| connections.replace_lost());
            let path = self.paths.best().await?;
            has_tried_direct |= path.is_direct;
            let connections = self.connections.as_ref().filter(|_| path.is_direct);
            let assignment = connections.map(|connections| connections.assign(&path.face, len));
            let fetch = async {
                match &assignment {
                    Some(assignment) => assignment.fetch(template.clone()).await,
                    None => self.forwarder_fetcher(&path.face).object(template.clone(), len).await,
                }
            };
            let fetched = tokio::select! {
                biased;
                fetched = fetch => fetched,
                // The fetch moves to the direct face only once. Otherwise a direct face that answers probes
                // but carries no chunks could stall it for ever.
                () = self.paths.until_direct(), if !has_tried_direct => continue,
            };
            let Err(FetchError::Unanswered(cause)) = fetched else { return fetched };
            if let Some(extra) = assignment.filter(|assignment| *assignment.face() != path.face) {
                match self.handle_extra_failure(extra, &path, cause).await {
                    true => continue,
                    false => return fetched,
                }
            }
            let has_time_left = started.elapsed() < timeout;
            let tries_again = match cause {
                ExpressError::Timeout if path.is_direct || has_time_left => {
                    match self.paths.diagnose(&path).await {
                        Diagnosis::BrokenDirectFace => true,
                        Diagnosis::Slow => has_time_left,
                        Diagnosis::Silent => false,
                    }
                }
                _ => self.paths.handle_failure(path, cause),
            };
            if !tries_again {
                return fetched;
            }
        }
    }

    /// Stops using an extra connection that is closed or silent. Returns whether to send the request again.
    async fn handle_extra_failure(&self, extra: Assignment<'_>, main: &Path, cause: ExpressError) -> bool {
        let is_lost = shows_lost_face(cause);
        if !is_lost && cause != ExpressError::Timeout {
            return false;
        }
        extra.abandon();
        // If the node itself is silent, a second timeout on the main connection would only delay the failure.
        is_lost || self.paths.diagnose(main).await != Diagnosis::Silent
    }

    fn forwarder_fetcher(&self, face: &Face) -> Fetcher {
        let slot = &mut self.state.lock().forwarder_fetcher;
        slot.take_if(|fetcher| !fetcher.uses(face, None));
        slot.get_or_insert_with(|| Fetcher::new(face.clone(), None)).clone()
    }
}
