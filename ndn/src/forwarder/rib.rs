//! Routes as they were registered (the RIB), and the next hops that follow from them (the FIB).

use std::collections::BTreeMap;
use std::time::Instant;

use super::faces::FaceId;
use crate::mgmt::{
    FibEntry, FibList, NextHop, ROUTE_CAPTURE, ROUTE_CHILD_INHERIT, RibEntry, RibList, RouteStatus,
};
use crate::{Interest, Name};

/// NFD's limit on the components of a registered prefix.
pub(super) const MAX_PREFIX_COMPONENTS: usize = 32;
const MAX_ROUTES: usize = 1 << 16;

/// The value for the longest prefix of `name` that `table` has.
pub(super) fn longest_match<'a, T>(table: &'a BTreeMap<Name, T>, name: &Name) -> Option<&'a T> {
    name.prefix_bytes().take(MAX_PREFIX_COMPONENTS + 1).filter_map(|prefix| table.get(prefix)).last()
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Route {
    pub face: FaceId,
    pub origin: u64,
    pub cost: u64,
    pub flags: u64,
    pub expires: Option<Instant>,
}

#[derive(Debug, Default)]
struct Prefix {
    routes: Vec<Route>,
    /// The prefix's own routes and those that it inherits, cheapest first.
    next_hops: Vec<NextHop>,
}

#[derive(Debug, Default)]
pub(super) struct Rib {
    prefixes: BTreeMap<Name, Prefix>,
    routes: usize,
}

impl Rib {
    /// The next hops for `interest`. If it has forwarding hints, only the hints are looked up, and the first
    /// match wins.
    pub fn next_hops(&self, interest: &Interest) -> &[NextHop] {
        let names = match &interest.forwarding_hint[..] {
            [] => std::slice::from_ref(&interest.name),
            hints => hints,
        };
        names
            .iter()
            .find_map(|name| longest_match(&self.prefixes, name))
            .map_or(&[], |found| &found.next_hops)
    }

    /// Adds a route, or replaces the one of the same face and origin. Returns false if there is no room.
    pub fn register(&mut self, name: &Name, route: Route) -> bool {
        let is_same = |known: &Route| (known.face, known.origin) == (route.face, route.origin);
        match self.prefixes.get_mut(name).and_then(|prefix| prefix.routes.iter_mut().find(|r| is_same(r))) {
            Some(known) => *known = route,
            None if self.routes == MAX_ROUTES => return false,
            None => {
                self.prefixes.entry(name.detach()).or_default().routes.push(route);
                self.routes += 1;
            }
        }
        self.recompute(name);
        true
    }

    pub fn unregister(&mut self, name: &Name, which: impl Fn(&Route) -> bool) {
        let Some(prefix) = self.prefixes.get_mut(name) else { return };
        self.routes -= prefix.routes.extract_if(.., |route| which(route)).count();
        if prefix.routes.is_empty() {
            self.prefixes.remove(name);
        }
        self.recompute(name);
    }

    pub fn unregister_all(&mut self, which: impl Fn(&Route) -> bool) {
        let affected = self.prefixes.iter().filter(|(_, prefix)| prefix.routes.iter().any(&which));
        for name in affected.map(|(name, _)| name.clone()).collect::<Vec<_>>() {
            self.unregister(&name, &which);
        }
    }

    pub fn fib_list(&self) -> FibList {
        let entry = |(name, prefix): (&Name, &Prefix)| FibEntry {
            name: name.clone(),
            next_hops: prefix.next_hops.clone(),
        };
        FibList { entries: self.prefixes.iter().map(entry).collect() }
    }

    pub fn rib_list(&self, now: Instant) -> RibList {
        let status = |&Route { face, origin, cost, flags, expires }| RouteStatus {
            face_id: face,
            origin,
            cost,
            flags,
            expiration: expires.map(|at| at - now),
        };
        let entries = self.prefixes.iter().map(|(name, prefix)| RibEntry {
            name: name.clone(),
            routes: prefix.routes.iter().map(status).collect(),
        });
        RibList { entries: entries.collect() }
    }

    /// Brings the next hops of `changed`, and of every prefix under it, up to date.
    fn recompute(&mut self, changed: &Name) {
        let under =
            self.prefixes.range::<Name, _>(changed..).take_while(|(name, _)| name.starts_with(changed));
        let updates: Vec<_> = under.map(|(name, _)| (name.clone(), self.derive(name))).collect();
        for (name, next_hops) in updates {
            self.prefixes.entry(name).or_default().next_hops = next_hops;
        }
    }

    /// Computes the next hops of `name`. Each face gets its cost from the longest prefix that has a route to
    /// it. Inheritance stops at the first prefix that has the capture flag.
    fn derive(&self, name: &Name) -> Vec<NextHop> {
        let ancestors: Vec<_> = name.prefix_bytes().filter_map(|prefix| self.prefixes.get(prefix)).collect();
        let mut hops: Vec<NextHop> = Vec::new();
        for (distance, prefix) in ancestors.iter().rev().enumerate() {
            let mut routes = prefix.routes.clone();
            routes.retain(|route| distance == 0 || route.flags & ROUTE_CHILD_INHERIT != 0);
            routes.sort_by_key(|route| route.cost);
            for route in routes {
                if hops.iter().all(|hop| hop.face_id != route.face) {
                    hops.push(NextHop { face_id: route.face, cost: route.cost });
                }
            }
            if prefix.routes.iter().any(|route| route.flags & ROUTE_CAPTURE != 0) {
                break;
            }
        }
        hops.sort_by_key(|hop| hop.cost);
        hops
    }
}
