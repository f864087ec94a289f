//! The routes that an earlier process of this node left in the forwarder: which they are, and when they go.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use hydra_ndn::Name;
use hydra_ndn::mgmt::{Controller, ManagementError, ROUTE_CAPTURE, RibEntry, RouteStatus};
use hydra_protocol::Names;

use super::Routes;
use super::face::{HeldFace, RouteKey};
use super::origin::Origins;
use super::resolved::numeric_address;

/// Release 0.1.0 registers under the origin that every application has by default.
const RELEASE_ORIGIN: u64 = 0;

/// The leftover routes that are kept for now, because this process may not have met the nodes that they lead to.
pub(super) struct Inherited {
    routes: HashMap<SocketAddr, Routes>,
    started_at: Option<Instant>,
}

impl Inherited {
    pub fn new(leftovers: &HashMap<SocketAddr, HeldFace>) -> Self {
        let routes =
            |face: &HeldFace| face.routes.iter().map(|(key, cost)| (key.prefix.clone(), *cost)).collect();
        let routes = leftovers.iter().map(|(address, face)| (*address, routes(face))).collect();
        Self { routes, started_at: None }
    }

    /// Adds the leftover routes to `wanted`. A leftover is dropped as soon as a wanted route has the same prefix,
    /// since it could draw Interests away from that route. All are dropped once the node has run for `meeting_time`.
    pub fn add_to(
        &mut self,
        wanted: &mut HashMap<SocketAddr, Routes>,
        has_started: bool,
        meeting_time: Duration,
    ) {
        if has_started && self.started_at.get_or_insert_with(Instant::now).elapsed() > meeting_time {
            self.routes.clear();
        }
        let routed: HashSet<_> = wanted.values().flat_map(Routes::keys).cloned().collect();
        for (address, routes) in &mut self.routes {
            routes.retain(|prefix, _| !routed.contains(prefix));
            wanted.entry(*address).or_default().extend(routes.clone());
        }
        self.routes.retain(|_, routes| !routes.is_empty());
    }
}

/// The faces that have such routes, by their remote address. `identity` is this node's.
pub(super) async fn find(
    controller: &Controller,
    names: &Names,
    identity: &Name,
) -> Result<HashMap<SocketAddr, HeldFace>, ManagementError> {
    let rib = controller.current_rib().await?;
    let mut found = HashMap::new();
    for face in select(&rib, names, identity) {
        if let Some(status) = controller.face_status(face.id).await?
            && let Some(address) = status.uri.parse().ok().as_ref().and_then(numeric_address)
        {
            found.insert(address, face);
        }
    }
    Ok(found)
}

fn select(rib: &[RibEntry], names: &Names, identity: &Name) -> Vec<HeldFace> {
    let origins = Origins::of(identity);
    let routes = || rib.iter().flat_map(|entry| entry.routes.iter().map(|route| (&entry.name, route)));
    // A node's route to itself has cost 0. Such a route shows that a node of release 0.1.0 still uses this forwarder.
    let release_is_attached = routes().any(|(prefix, route)| {
        let is_other_node = names.node_of(prefix).is_some() && prefix != identity;
        is_other_node
            && has_release_form(route)
            && route.cost == 0
            && routes().all(|(_, route)| !Origins::of(prefix).contains(route.origin))
    });
    // Only the routes beside it on its face show which federation a default route was made for.
    let is_our_uplink = |face_id| {
        let groups = routes().filter(|(prefix, route)| {
            let is_group = prefix.last().is_some_and(|last| last.is("group"));
            is_group && route.face_id == face_id && has_release_form(route) && route.cost == 20
        });
        groups.map(|(prefix, _)| prefix).eq([&names.group()])
    };
    let mut faces = BTreeMap::new();
    for (prefix, route) in routes() {
        let is_releases = !release_is_attached
            && has_release_form(route)
            && release_costs(names, prefix).contains(&route.cost)
            && (!prefix.is_empty() || is_our_uplink(route.face_id));
        if is_releases || origins.contains(route.origin) {
            let new = || HeldFace { id: route.face_id, is_own: true, routes: BTreeMap::new() };
            let face = faces.entry(route.face_id).or_insert_with(new);
            face.is_own &= route.origin != origins.on_borrowed_face;
            face.routes.insert(RouteKey { prefix: prefix.detach(), origin: route.origin }, route.cost);
        }
    }
    faces.into_values().collect()
}

fn has_release_form(route: &RouteStatus) -> bool {
    route.origin == RELEASE_ORIGIN && route.flags == ROUTE_CAPTURE && route.expiration.is_none()
}

/// The costs at which release 0.1.0 routes `prefix` to other forwarders. They describe that release, so do not change
/// them when today's routes change.
fn release_costs(names: &Names, prefix: &Name) -> &'static [u64] {
    match prefix.strip_prefix(names.prefix()).map(|rest| rest.to_string()).as_deref() {
        _ if prefix.is_empty() => &[20],
        _ if names.node_of(prefix).is_some() => &[1],
        Some("/group") => &[1, 20],
        Some("/NOC" | "/CA") => &[1, 10, 20],
        Some("/32=nodes") => &[20],
        Some("/query" | "/32=lookup" | "/bootstrap" | "/KEY" | "/32=users" | "/delete") => &[10],
        _ => &[],
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ME: &str = "/hydra/32=nodes/a.site";
    const SIBLING: &str = "/hydra/32=nodes/b.site";

    fn route(face_id: u64, prefix: &str, cost: u64, origin: u64) -> RibEntry {
        let route = RouteStatus { face_id, origin, cost, flags: ROUTE_CAPTURE, expiration: None };
        RibEntry { name: prefix.parse().unwrap(), routes: vec![route] }
    }

    fn origin_of(identity: &str) -> u64 {
        Origins::of(&identity.parse().unwrap()).on_own_face
    }

    fn selected(rib: &[RibEntry]) -> Vec<String> {
        let faces = select(rib, &"/hydra".parse().unwrap(), &ME.parse().unwrap());
        let describe = |face: &HeldFace| -> Vec<_> {
            face.routes.keys().map(|key| format!("{} {}", face.id, key.prefix)).collect()
        };
        faces.iter().flat_map(describe).collect()
    }

    #[test]
    fn routes_of_another_node_on_the_same_forwarder_are_spared() {
        let mut rib = vec![
            route(300, SIBLING, 0, RELEASE_ORIGIN),
            route(301, "/hydra/group", 1, origin_of(ME)),
            route(302, "/hydra/group", 1, RELEASE_ORIGIN),
        ];
        assert_eq!(selected(&rib), ["301 /hydra/group"]);
        // Once that node has been upgraded, nobody uses the routes of release 0.1.0.
        rib.push(route(303, "/hydra/group", 1, origin_of(SIBLING)));
        assert_eq!(selected(&rib), ["301 /hydra/group", "302 /hydra/group"]);
    }

    #[test]
    fn default_route_of_the_release_is_spared_if_another_federation_has_the_uplink() {
        let uplink = |face, group| ["/", group].map(|prefix| route(face, prefix, 20, RELEASE_ORIGIN));
        let rib = [
            uplink(300, "/hydra/group"),
            uplink(301, "/other/group"),
            uplink(302, "/hydra/group"),
            uplink(302, "/other/group"),
        ];
        assert_eq!(selected(&rib.concat()), ["300 /", "300 /hydra/group", "302 /hydra/group"]);
    }
}
