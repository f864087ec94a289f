//! The commands that make, replace and remove the forwarder's face to one address.
//!
//! A forwarder has at most one face to an address, so an admin or another application may be using
//! the same one. Nothing here removes what they made.
//!
//! Faces are persistent, not permanent: a forwarder destroys a failed one with its routes, so that
//! Interests fail at once, and the node makes it again sooner than NFD's own back-off of minutes would.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;

use hydra_ndn::face::Stream;
use hydra_ndn::mgmt::{
    ControlParameters, Controller, FACE_LOCAL_FIELDS, FaceStatus, ManagementError, Persistency, ROUTE_CAPTURE,
};
use hydra_ndn::tlv::DecodeError;
use hydra_ndn::{FaceUri, Name};

use super::Routes;
use super::origin::Origins;

/// The bits of a face's flags that NFD defines.
const FACE_FLAGS: u64 = 0b111;
const ALREADY_EXISTS: u64 = 409;

/// Identifies one of a face's routes.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct RouteKey {
    pub prefix: Name,
    pub origin: u64,
}

/// A face, and what this node has on it.
#[derive(Debug)]
pub(super) struct HeldFace {
    pub id: u64,
    /// Whether this node made it.
    pub is_own: bool,
    /// This node's routes, each with its cost.
    pub routes: BTreeMap<RouteKey, u64>,
}

/// The settings and routes of a silent face, which are given to the face that replaces it.
struct Displaced {
    status: FaceStatus,
    is_own: bool,
    others_routes: Vec<ControlParameters>,
}

pub(super) struct FaceKeeper {
    controller: Arc<Controller>,
    origins: Origins,
    address: SocketAddr,
    face: Option<HeldFace>,
    /// The routes that an earlier process left. NFD may still list one that it has agreed to remove.
    leftovers: BTreeSet<RouteKey>,
    displaced: Option<Displaced>,
}

impl FaceKeeper {
    /// `face` is the one that an earlier process left, if there is one.
    pub fn new(
        controller: Arc<Controller>,
        origins: Origins,
        address: SocketAddr,
        face: Option<HeldFace>,
    ) -> Self {
        let leftovers = face.iter().flat_map(|face| face.routes.keys().cloned()).collect();
        Self { controller, origins, address, face, leftovers, displaced: None }
    }

    /// Makes the face unless it exists, makes `routes` this node's only ones on it, and returns its id.
    pub async fn ensure(&mut self, routes: &Routes) -> Result<u64, ManagementError> {
        let (id, is_new) = self.create().await?;
        let is_own = is_new && self.displaced.as_ref().is_none_or(|displaced| displaced.is_own);
        self.face.take_if(|face| face.id != id);
        let face = self.face.get_or_insert(HeldFace { id, is_own, routes: BTreeMap::new() });
        for route in self.displaced.iter().flat_map(|displaced| &displaced.others_routes) {
            let route = ControlParameters { face_id: Some(id), ..route.clone() };
            self.controller.command("rib", "register", &route).await?;
        }
        self.displaced = None;

        let origin = if face.is_own { self.origins.on_own_face } else { self.origins.on_borrowed_face };
        // New routes go in first, so that a prefix that only changes its origin is never without one.
        for (prefix, cost) in routes {
            let key = RouteKey { prefix: prefix.clone(), origin };
            if face.routes.get(&key) != Some(cost) {
                let route = ControlParameters { cost: Some(*cost), flags: Some(ROUTE_CAPTURE), ..key.on(id) };
                self.controller.command("rib", "register", &route).await?;
                face.routes.insert(key, *cost);
            }
        }
        let is_stale = |key: &&RouteKey| key.origin != origin || !routes.contains_key(&key.prefix);
        for key in face.routes.keys().filter(is_stale).cloned().collect::<Vec<_>>() {
            self.controller.command("rib", "unregister", &key.on(id)).await?;
            face.routes.remove(&key);
        }
        Ok(id)
    }

    /// Destroys a face that has fallen silent, so that [`Self::ensure`] makes a new one. Returns
    /// false if it left the face in place.
    pub async fn destroy_silent(&mut self) -> Result<bool, ManagementError> {
        let Some(face) = &self.face else { return Ok(true) };
        let Some(status) = self.controller.face_status(face.id).await? else { return Ok(true) };
        let others_routes = self.others_routes(face).await?;
        // An on-demand face is a connection that the other side opened. Its routes end with it, and need no
        // restoring.
        let is_on_demand = status.persistency == Persistency::OnDemand;
        let is_shared = !is_on_demand && !is_only_ours(face, &status, &others_routes);
        // Only this process knows which routes others had on the face, so the new face must be made at once.
        if is_shared && Stream::connect(&self.address.into()).await.is_err() {
            return Ok(false);
        }
        tracing::warn!(address = %self.address, "a face has fallen silent; making it again");
        self.displaced = is_shared.then_some(Displaced { status, is_own: face.is_own, others_routes });
        self.controller.destroy_face(face.id).await?;
        Ok(true)
    }

    /// Removes this node's routes. It also removes the face, if this node made it and nobody else has a route on it.
    pub async fn release(mut self) -> Result<(), ManagementError> {
        if self.displaced.is_some() {
            self.ensure(&Routes::new()).await?;
        }
        let Some(face) = &self.face else { return Ok(()) };
        let Some(status) = self.controller.face_status(face.id).await? else { return Ok(()) };
        if is_only_ours(face, &status, &self.others_routes(face).await?) {
            return self.controller.destroy_face(face.id).await;
        }
        for key in face.routes.keys() {
            self.controller.command("rib", "unregister", &key.on(face.id)).await?;
        }
        Ok(())
    }

    /// Returns the face's id, and whether it is new.
    async fn create(&self) -> Result<(u64, bool), ManagementError> {
        let before = self.displaced.as_ref().map(|displaced| &displaced.status);
        let parameters = ControlParameters {
            uri: Some(FaceUri::from(self.address).to_string()),
            persistency: Some(before.map_or(Persistency::Persistent, |face| face.persistency)),
            flags: before.map(|face| face.flags),
            mask: before.map(|_| FACE_FLAGS & !FACE_LOCAL_FIELDS),
            congestion_interval_ns: before.and_then(|face| face.congestion_interval_ns),
            congestion_threshold: before.and_then(|face| face.congestion_threshold),
            ..Default::default()
        };
        let (results, is_new) = match self.controller.command("faces", "create", &parameters).await {
            Err(ManagementError::Refused(refusal)) if refusal.code == ALREADY_EXISTS => {
                (refusal.body.unwrap_or_default(), false)
            }
            created => (created?, true),
        };
        Ok((results.face_id.ok_or(DecodeError::Invalid("the answer names no face"))?, is_new))
    }

    /// The commands that would register everyone else's routes on a face again.
    async fn others_routes(&self, face: &HeldFace) -> Result<Vec<ControlParameters>, ManagementError> {
        let mut others = Vec::new();
        for entry in self.controller.current_rib().await? {
            for route in entry.routes.into_iter().filter(|route| route.face_id == face.id) {
                let key = RouteKey { prefix: entry.name.detach(), origin: route.origin };
                if !self.origins.contains(route.origin) && !self.leftovers.contains(&key) {
                    others.push(ControlParameters {
                        cost: Some(route.cost),
                        flags: Some(route.flags),
                        expiration: route.expiration,
                        ..key.on(face.id)
                    });
                }
            }
        }
        Ok(others)
    }
}

fn is_only_ours(face: &HeldFace, status: &FaceStatus, others_routes: &[ControlParameters]) -> bool {
    face.is_own && status.persistency == Persistency::Persistent && others_routes.is_empty()
}

impl RouteKey {
    fn on(&self, face_id: u64) -> ControlParameters {
        ControlParameters {
            name: Some(self.prefix.clone()),
            face_id: Some(face_id),
            origin: Some(self.origin),
            ..Default::default()
        }
    }
}
