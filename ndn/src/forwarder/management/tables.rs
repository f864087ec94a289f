//! The `rib`, `strategy-choice` and `cs` commands.

use std::cmp::Ordering;
use std::time::Instant;

use super::{Outcome, malformed, masked, refusal};
use crate::Name;
use crate::forwarder::faces::FaceId;
use crate::forwarder::rib::{MAX_PREFIX_COMPONENTS, Route};
use crate::forwarder::router::Router;
use crate::forwarder::strategy::{self, Strategy};
use crate::mgmt::{CACHE_ADMIT, CACHE_SERVE, ControlParameters, ControlResponse, ROUTE_CHILD_INHERIT};
use crate::name::WrappedName;
use crate::tlv::types;

/// NFD's limit for one `cs/erase`.
const MAX_ERASED: u64 = 256;

pub(super) fn register(
    router: &mut Router,
    now: Instant,
    caller: FaceId,
    mut parameters: ControlParameters,
) -> Outcome {
    let prefix = table_prefix(&parameters)?;
    let route = Route {
        face: face_or_caller(&mut parameters, caller),
        origin: *parameters.origin.get_or_insert(0),
        cost: *parameters.cost.get_or_insert(0),
        flags: *parameters.flags.get_or_insert(ROUTE_CHILD_INHERIT),
        expires: parameters.expiration.and_then(|period| now.checked_add(period)),
    };
    // NFD answers 200 for a face that does not exist, and adds nothing.
    if router.faces.get(route.face).is_some() && !router.add_route(now, &prefix, route) {
        return Err(refusal(507, "the routing table is full"));
    }
    Ok(parameters)
}

pub(super) fn unregister(router: &mut Router, caller: FaceId, mut parameters: ControlParameters) -> Outcome {
    let prefix = parameters.name.clone().ok_or_else(malformed)?;
    let key = (face_or_caller(&mut parameters, caller), *parameters.origin.get_or_insert(0));
    router.rib.unregister(&prefix, |route| (route.face, route.origin) == key);
    Ok(parameters)
}

pub(super) fn set_strategy(router: &mut Router, parameters: ControlParameters) -> Outcome {
    let prefix = table_prefix(&parameters)?;
    let wanted = &parameters.strategy.as_ref().ok_or_else(malformed)?.name;
    let unknown = || refusal(404, format!("Strategy {wanted} is not registered"));
    let found =
        Strategy::ALL.into_iter().find_map(|known| Some((known, wanted.strip_prefix(&known.name())?)));
    let (strategy, rest) = found.ok_or_else(unknown)?;
    let version = rest.get(0).map_or(Some(strategy::VERSION), |component| component.number(types::VERSION));
    match version.ok_or_else(unknown)?.cmp(&strategy::VERSION) {
        Ordering::Greater => return Err(unknown()),
        Ordering::Equal if rest.len() <= 1 => {}
        _ => return Err(refusal(409, "older strategy versions and strategy parameters are not supported")),
    }
    if !router.choices.set(&prefix, strategy) {
        return Err(refusal(507, "the strategy table is full"));
    }
    let strategy = Some(WrappedName { name: strategy.name().version(strategy::VERSION) });
    Ok(ControlParameters { strategy, ..parameters })
}

pub(super) fn unset_strategy(router: &mut Router, parameters: ControlParameters) -> Outcome {
    router.choices.unset(parameters.name.as_ref().filter(|name| !name.is_empty()).ok_or_else(malformed)?);
    Ok(parameters)
}

pub(super) fn configure_cache(router: &mut Router, parameters: &ControlParameters) -> Outcome {
    if let Some(capacity) = parameters.capacity {
        router.cache.set_capacity(capacity.try_into().unwrap_or(usize::MAX));
    }
    router.cache.flags = masked(router.cache.flags, parameters) & (CACHE_ADMIT | CACHE_SERVE);
    let status = router.cache.status();
    Ok(ControlParameters { capacity: Some(status.capacity), flags: Some(status.flags), ..Default::default() })
}

/// Erases cached packets. The results include Capacity if [`MAX_ERASED`] stopped it from erasing all that
/// were requested.
pub(super) fn erase_cache(router: &mut Router, parameters: ControlParameters) -> Outcome {
    let prefix = parameters.name.as_ref().ok_or_else(malformed)?;
    let wanted =
        Some(parameters.count.unwrap_or(u64::MAX)).filter(|count| *count > 0).ok_or_else(malformed)?;
    let (erased, more) = router.cache.erase(prefix, wanted.min(MAX_ERASED) as usize);
    let capacity = (more && wanted > MAX_ERASED).then_some(MAX_ERASED);
    Ok(ControlParameters { count: Some(erased as u64), capacity, ..parameters })
}

fn table_prefix(parameters: &ControlParameters) -> Result<Name, Box<ControlResponse>> {
    let prefix = parameters.name.clone().ok_or_else(malformed)?;
    if prefix.len() > MAX_PREFIX_COMPONENTS {
        return Err(refusal(414, format!("a prefix cannot exceed {MAX_PREFIX_COMPONENTS} components")));
    }
    Ok(prefix)
}

fn face_or_caller(parameters: &mut ControlParameters, caller: FaceId) -> FaceId {
    *parameters.face_id.insert(parameters.face_id.filter(|id| *id != 0).unwrap_or(caller))
}
