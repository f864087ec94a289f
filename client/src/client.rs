//! A connection to a federation.

use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::Duration;

use hydra_ndn::face::ExpressError;
use hydra_ndn::fetch::FetchError;
use hydra_ndn::security::{Certificate, random};
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::Value;
use hydra_ndn::{FaceUri, Interest, Name, fetch};
use hydra_protocol::identity::Identity;
use hydra_protocol::names::{AddedVerb, AnyVerb, Service};
use hydra_protocol::policy::Policy;
use hydra_protocol::query::{Contact, Query, QueryAdditions};
use hydra_protocol::signed::{self, Signed};
use hydra_protocol::trust::Trust;
use hydra_protocol::{Extended, Names, NodeName, Status};
use hydra_transport::{Answer, CallError, Network, Peer};
use parking_lot::RwLock;

use crate::offer_server::OfferServer;
use crate::root::Root;
use crate::{Error, Settings, discovery};

/// How long a query, or a command that starts an operation, waits for any answer.
pub(crate) const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a running transfer waits for the network to come back.
pub(crate) const TRANSFER_TIMEOUT: Duration = Duration::from_secs(30);

pub(crate) type FullQuery = Extended<Query, QueryAdditions>;

/// A connection to a federation. It is cheap to clone, and runs any number of operations at once.
#[derive(Clone)]
pub struct Client(Arc<Shared>);

struct Shared {
    network: Arc<Network>,
    trust: RwLock<Trust>,
    identity: RwLock<Option<Identity>>,
    routable_prefix: Option<Name>,
    answerer: RwLock<Option<NodeName>>,
    offer_server: Arc<OfferServer>,
    was_discovered: bool,
}

impl Client {
    /// Like [`Self::connect`], with an anchor and an identity that are already in memory.
    pub async fn connect_as(
        settings: &Settings,
        anchor: &Certificate,
        identity: Option<Identity>,
    ) -> Result<Self, Error> {
        let names = settings.prefix.clone();
        let routable_prefix = settings.routable_prefix.clone();
        let was_discovered = settings.needs_discovery();
        let faces = match was_discovered {
            true => discovery::find(&names, &Root::Anchor(anchor.clone())).await?,
            false => settings.forwarders(),
        };
        let offer_server =
            Arc::new(OfferServer::new(names.clone(), routable_prefix.clone().unwrap_or_default()));
        let network = Arc::new(Network::new(names.clone(), faces, settings.data_path, offer_server.server()));
        let trust = Trust::new(names, anchor, fetch_policy(&network).await?).map_err(Error::Untrusted)?;
        network.set_heartbeat(trust.policy().heartbeat);
        let (trust, identity) = (RwLock::new(trust), RwLock::new(identity));
        let answerer = RwLock::default();
        Ok(Self(Arc::new(Shared {
            network,
            trust,
            identity,
            routable_prefix,
            answerer,
            offer_server,
            was_discovered,
        })))
    }

    /// The trust rules under the newest policy that this client has seen.
    pub fn trust(&self) -> Trust {
        self.0.trust.read().clone()
    }

    /// Fetches the policy again, and uses it if it is newer.
    pub async fn refresh_policy(&self) -> Result<(), Error> {
        let policy = fetch_policy(&self.0.network).await?;
        let mut trust = self.0.trust.write();
        if let Some(newer) = trust.updated(policy).map_err(Error::Untrusted)? {
            self.0.network.set_heartbeat(newer.policy().heartbeat);
            *trust = newer;
        }
        Ok(())
    }

    /// The identity with which this client signs. Fails with [`Error::NoIdentity`] if it has none.
    pub fn identity(&self) -> Result<Identity, Error> {
        self.0.identity.read().clone().ok_or(Error::NoIdentity)
    }

    /// Signs as `identity` from now on, also in running transfers. Use it when a certificate has been
    /// renewed.
    pub fn set_identity(&self, identity: Identity) {
        *self.0.identity.write() = Some(identity);
    }

    /// Sends every later query to `node` instead of the nearest node.
    pub fn set_answerer(&self, node: NodeName) {
        *self.0.answerer.write() = Some(node);
    }

    /// Holds the file data of all this client's transfers, in both directions together, to a number of bytes a second.
    /// `None` removes the limit.
    pub fn limit_rate(&self, bytes_per_second: Option<NonZeroU64>) {
        self.0.network.pacer().set_rate(bytes_per_second);
    }

    /// The client's connections to the forwarder and to nodes.
    pub fn network(&self) -> &Arc<Network> {
        &self.0.network
    }

    /// A weak handle: a function that returns the client for as long as another clone of it exists.
    pub(crate) fn downgrade(&self) -> impl Fn() -> Option<Self> + Send + use<> {
        let weak = Arc::downgrade(&self.0);
        move || weak.upgrade().map(Self)
    }

    pub(crate) fn names(&self) -> &Names {
        self.0.network.names()
    }

    /// The forwarders from the settings. Forwarders found on the local network are left out, because their
    /// addresses may change.
    pub(crate) fn configured_faces(&self) -> &[FaceUri] {
        if self.0.was_discovered { &[] } else { self.0.network.forwarder().uris() }
    }

    pub(crate) fn offer_server(&self) -> &Arc<OfferServer> {
        &self.0.offer_server
    }

    pub(crate) fn routable_prefix(&self) -> Option<&Name> {
        self.0.routable_prefix.as_ref()
    }

    /// Sends a query to the nearest node that can answer it.
    pub(crate) async fn ask<T: Value>(&self, service: Service, query: Query) -> Result<T, Error> {
        self.ask_for(service, Extended { base: query, added: QueryAdditions::default() }).await
    }

    /// Like [`Self::ask`], with the fields that were added to a query.
    pub(crate) async fn ask_for<T: Value>(&self, service: Service, query: FullQuery) -> Result<T, Error> {
        let (answerer, forwarder) = (self.0.answerer.read().clone(), self.0.network.forwarder());
        let mut others = if answerer.is_none() { forwarder.uris().len().saturating_sub(1) } else { 0 };
        loop {
            match self.send_query(answerer.clone(), service.clone(), query.clone(), REQUEST_TIMEOUT).await {
                // That node may lack part of the view, while the node behind the next forwarder has all of
                // it.
                Err(unfit) if others > 0 && unfit.status() == Some(Status::NodeDisconnect) => {
                    forwarder.connected().inspect(|face| self.0.network.try_next_forwarder(face));
                }
                answer => return answer,
            }
            others -= 1;
        }
    }

    /// Sends a query to `node`, or to the nearest node if that is `None`.
    pub(crate) async fn ask_node<T: Value>(
        &self,
        node: Option<NodeName>,
        service: Service,
        query: Query,
        timeout: Duration,
    ) -> Result<T, Error> {
        self.send_query(node, service, Extended { base: query, added: QueryAdditions::default() }, timeout)
            .await
    }

    /// Like [`Self::ask_node`], with the fields that were added to a query.
    pub(crate) async fn send_query<T: Value>(
        &self,
        node: Option<NodeName>,
        service: Service,
        query: FullQuery,
        timeout: Duration,
    ) -> Result<T, Error> {
        let peer = node.map(|name| self.0.network.peer(&Contact { name, direct: None }));
        let name = match &peer {
            Some(peer) => self.names().service_at(peer.name(), &service),
            None => self.names().service(&service),
        };
        let request = || {
            let mut query = query.clone();
            query.base.nonce = Some(random());
            Interest::new(name.clone()).fresh().with_parameters(&query.to_value())
        };
        Ok(self.call(peer.as_deref(), timeout, request).await?.body)
    }

    /// Sends a signed command to `peer`, or to the nearest node.
    pub(crate) async fn command<T: Value>(
        &self,
        peer: Option<&Peer>,
        verb: impl Into<AnyVerb>,
        arguments: &(impl Value + Sync),
        timeout: Duration,
    ) -> Result<Answer<T>, Error> {
        let (first, verb) = (self.identity()?, verb.into());
        if verb == AddedVerb::Put.into() && self.0.network.pacer().rate().is_some() {
            self.0.network.pacer().admit(arguments.to_value().len() as u64).await;
        }
        let name = match peer {
            Some(peer) => verb.name_under(&self.names().node(peer.name())),
            None => verb.name_under(self.names().prefix()),
        };
        let identity = || self.identity().unwrap_or_else(|_| first.clone());
        self.call(peer, timeout, || signed::command(name.clone(), arguments, &identity(), UnixTime::now()))
            .await
    }

    async fn call<T: Value>(
        &self,
        peer: Option<&Peer>,
        timeout: Duration,
        request: impl Fn() -> Interest,
    ) -> Result<Answer<T>, Error> {
        match self.0.network.call(&self.trust(), peer, timeout, &request).await {
            // The node's certificate may come from an anchor that only a newer policy lists.
            Err(CallError::Untrusted(_)) => self.refresh_policy().await?,
            result => return Ok(result?),
        }
        Ok(self.0.network.call(&self.trust(), peer, timeout, &request).await?)
    }
}

/// Fetches the policy. It tries each forwarder and then twice more, because a single Interest may be lost.
async fn fetch_policy(network: &Network) -> Result<Signed<Policy>, Error> {
    let name = network.names().service(&Service::Policy);
    let mut tries_left = network.forwarder().uris().len() + 2;
    loop {
        let face = network.forwarder().face().await.map_err(Error::NoForwarder)?;
        match fetch::latest(&face, &name, None).await {
            Ok(wire) => {
                let malformed = |cause| {
                    Status::BadRequest.because(format_args!(
                        "the policy is malformed, or needs a later release of this client: {cause}"
                    ))
                };
                return Signed::decode(wire).map_err(|cause| Error::Untrusted(malformed(cause)));
            }
            Err(cause) if tries_left == 1 => {
                return Err(Error::NoNode {
                    prefix: network.names().prefix().clone(),
                    cause: cause.to_string(),
                });
            }
            // The connection itself may be dead, so it is opened again even if there is no other forwarder.
            Err(FetchError::Unanswered(ExpressError::Timeout)) => network.forwarder().abandon(&face),
            Err(_) => network.try_next_forwarder(&face),
        }
        tries_left -= 1;
    }
}
