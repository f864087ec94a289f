//! Announcing the node on the local network, and keeping track of who else is there.

use std::collections::{BTreeSet, HashMap};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::Arc;

use hydra_client::discovery::{Announcement, DiscoveryError, Place, Role, Search, Sighting};
use hydra_client::noc::Root;
use hydra_ndn::FaceUri;
use hydra_protocol::heartbeat::Addresses;

use crate::config::NodeConfig;
use crate::node::Node;

const FORWARDER_PORT: u16 = 6363;

/// The faces on the local network that have shown this federation's policy.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Nearby {
    /// Other nodes' forwarders.
    pub peers: Vec<FaceUri>,
    pub nocs: Vec<FaceUri>,
    /// This machine's address, as they see it.
    own_ip: Option<IpAddr>,
}

impl Nearby {
    fn new(trusted: &BTreeSet<Place>, own_port: u16) -> Self {
        let is_here = |place: &Place| source_towards(place.address) == Some(place.address.ip());
        let faces = |role| {
            let others = trusted.iter().filter(|place| !(place.address.port() == own_port && is_here(place)));
            others.filter(|place| place.role == role).map(|place| place.address.into()).collect()
        };
        // Of this machine's addresses, the one that counts is the one that faces another machine.
        let witness = trusted.iter().min_by_key(|place| is_here(place));
        let own_ip = witness.and_then(|place| source_towards(place.address));
        Self { peers: faces(Role::Node), nocs: faces(Role::Noc), own_ip }
    }

    /// The configured addresses, or else those on the local network.
    pub fn advertised(&self, config: &NodeConfig) -> Addresses {
        let Addresses { forwarder, direct } = config.advertise.clone();
        let Some(ip) = self.own_ip else { return Addresses { forwarder, direct } };
        let listening = config.listen.direct.filter(|bound| bound.ip().is_unspecified() || bound.ip() == ip);
        Addresses {
            forwarder: forwarder.or(Some(SocketAddr::new(ip, FORWARDER_PORT).into())),
            direct: direct.or(listening.map(|bound| SocketAddr::new(ip, bound.port()).into())),
        }
    }
}

/// The address that packets to `other` would come from. None is sent.
fn source_towards(other: SocketAddr) -> Option<IpAddr> {
    let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)).ok()?;
    socket.connect(other).ok()?;
    Some(socket.local_addr().ok()?.ip())
}

pub(super) async fn discover(node: Arc<Node>) {
    if node.config.discovers()
        && let Err(cause) = announce_and_search(&node).await
    {
        tracing::warn!(%cause, "other nodes must be named in peers");
    }
    std::future::pending().await
}

async fn announce_and_search(node: &Node) -> Result<(), DiscoveryError> {
    let port = match node.config.advertise.forwarder {
        Some(FaceUri::Tcp { port, .. }) => port,
        _ => FORWARDER_PORT,
    };
    let mut search = Search::start(node.names(), Root::Anchor(node.trust().anchor().clone()))?;
    let _never_closed = node.link.wiring().wait_for(|wiring| !wiring.own.is_empty()).await.map(drop);
    let _announcement = Announcement::start(node.names(), Role::Node, port)?;
    let (mut trusted, mut complaints) = (BTreeSet::new(), HashMap::new());
    loop {
        match search.next().await? {
            Sighting::Trusted(place) => {
                complaints.remove(&place);
                if trusted.insert(place) {
                    tracing::info!(face = %place.address, role = ?place.role, "found on the local network");
                }
            }
            Sighting::Untrusted(place, cause) => {
                trusted.remove(&place);
                if complaints.insert(place, cause.clone()).as_ref() != Some(&cause) {
                    tracing::warn!(face = %place.address, cause, "found on the local network, and not trusted");
                }
            }
            Sighting::Gone(place) => _ = (trusted.remove(&place), complaints.remove(&place)),
        }
        *node.nearby.lock() = Nearby::new(&trusted, port);
        // At once, so that the first greeting already says where to answer.
        let internal = node.served(node.advertised());
        node.update(|core, now| {
            let mut own = core.local_info().clone();
            own.reach.internal = internal;
            core.handle_local_info(now, own);
        });
    }
}
