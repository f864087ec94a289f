//! Connections that are long, are slow or fall silent, those over IPv6, to uplinks and to a shared address, and
//! what a node leaves in its forwarder.

mod black_hole;
mod ipv6;
mod leftovers;
mod long_paths;
mod one_address;
mod sessions;
mod silence;
mod slow_paths;
mod uplinks;
mod vanished;
mod windows;

use std::net::SocketAddr;

use hydra_ndn::mgmt::{ControlParameters, Controller, FaceList, FaceStatus, RibList};
use hydra_ndn::{Face, FaceUri};

use crate::rig::*;

/// The origin of a route that `nfdc route add` makes.
const STATIC_ORIGIN: u64 = 255;

pub fn register(suite: &mut Suite) {
    sessions::register(suite);
    silence::register(suite);
    slow_paths::register(suite);
    long_paths::register(suite);
    windows::register(suite);
    vanished::register(suite);
    leftovers::register(suite);
    uplinks::register(suite);
    ipv6::register(suite);
    one_address::register(suite);
}

fn address_of(face: &str) -> SocketAddr {
    face.split_once("://").unwrap().1.parse().unwrap()
}

fn local_face(node: &Node) -> Face {
    block_on(Face::connect(&FaceUri::Unix(node.socket.clone().into()))).unwrap().0
}

/// The faces and routes of a node's forwarder, read and changed through its management commands.
struct ForwarderTables(Controller);

impl ForwarderTables {
    fn of(node: &Node) -> Self {
        Self(Controller::new(local_face(node)))
    }

    fn face_to(&self, address: SocketAddr) -> Option<FaceStatus> {
        let faces = block_on(self.0.dataset::<FaceList>("faces", "list")).unwrap().faces;
        faces.into_iter().find(|face| face.uri == FaceUri::from(address).to_string())
    }

    /// The prefix of each route to `address`, in order.
    fn routes_to(&self, address: SocketAddr) -> Vec<String> {
        let face_id = self.face_to(address).map(|face| face.face_id);
        let mut prefixes = Vec::new();
        for entry in block_on(self.0.dataset::<RibList>("rib", "list")).unwrap().entries {
            let routes = entry.routes.iter().filter(|route| Some(route.face_id) == face_id);
            prefixes.extend(routes.map(|_| entry.name.to_string()));
        }
        prefixes.sort();
        prefixes
    }

    fn add_static_route(&self, prefix: &str, face_id: u64) {
        let route = ControlParameters {
            name: Some(prefix.parse().unwrap()),
            face_id: Some(face_id),
            origin: Some(STATIC_ORIGIN),
            ..Default::default()
        };
        block_on(self.0.command("rib", "register", &route)).unwrap();
    }
}
