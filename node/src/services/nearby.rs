//! The other nodes and the NOCs that have been found on the local network.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};

use hydra_client::discovery::{Endpoint, Role};
use hydra_ndn::FaceUri;
use hydra_protocol::heartbeat::Addresses;

use crate::config::NodeConfig;

pub(crate) const FORWARDER_PORT: u16 = 6363;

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
    pub fn new(trusted: &BTreeSet<Endpoint>, own_port: u16) -> Self {
        let is_here = |place: &Endpoint| source_towards(place.address) == Some(place.address.ip());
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
