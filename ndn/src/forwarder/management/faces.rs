//! The `faces` commands.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use super::{Outcome, malformed, masked, refusal};
use crate::FaceUri;
use crate::forwarder::faces::{Endpoints, FaceEntry, FaceId};
use crate::forwarder::router::Router;
use crate::mgmt::{
    ControlParameters, ControlResponse, FACE_CONGESTION_MARKING, FACE_LOCAL_FIELDS, Persistency,
};

const MAX_MARKING_INTERVAL: Duration = Duration::from_secs(3600);

/// Checks a `faces/create` command, and returns where to connect.
pub(super) fn address_to_dial(
    router: &Router,
    parameters: &ControlParameters,
) -> Result<SocketAddr, Box<ControlResponse>> {
    let text = parameters.uri.as_ref().ok_or_else(malformed)?;
    let address = match text.parse() {
        Ok(FaceUri::Tcp { host, port }) => host.parse::<IpAddr>().ok().map(|ip| SocketAddr::new(ip, port)),
        Err(_) if !text.contains("://") || text.starts_with("tcp") => None,
        _ => return Err(refusal(406, "Unsupported protocol")),
    };
    let address = address
        .filter(|address| FaceUri::from(*address).to_string() == *text)
        .ok_or_else(|| refusal(400, "Non-canonical remote URI"))?;
    if parameters.local_uri.is_some() || parameters.mtu.is_some() {
        return Err(refusal(406, "TCP faces take neither a local URI nor an MTU"));
    }
    if parameters.persistency == Some(Persistency::OnDemand) {
        return Err(refusal(406, "Outgoing TCP faces cannot be on-demand"));
    }
    if masked(0, parameters) & FACE_LOCAL_FIELDS != 0 {
        return Err(refusal(406, "Local fields can only be enabled on faces with local scope"));
    }
    refuse_duplicate(router, address)?;
    Ok(address)
}

/// Completes a `faces/create` command whose connection is open.
pub(super) fn create(router: &mut Router, ends: Endpoints, parameters: &ControlParameters) -> Outcome {
    if let Endpoints::Tcp { remote, .. } = ends {
        refuse_duplicate(router, remote)?;
    }
    let id = router.faces.add(ends, Persistency::Persistent);
    let added = id.and_then(|id| Some((id, router.faces.get_mut(id)?)));
    let (id, face) = added.ok_or_else(|| refusal(503, "the face table is full"))?;
    apply(face, parameters);
    Ok(describe(id, face))
}

pub(super) fn update(router: &mut Router, caller: FaceId, parameters: &ControlParameters) -> Outcome {
    let id = parameters.face_id.filter(|id| *id != 0).unwrap_or(caller);
    let face = router.faces.get_mut(id).ok_or_else(|| refusal(404, "Specified face does not exist"))?;
    let is_impossible = match face.is_local() {
        true => parameters.persistency.is_some_and(|wanted| wanted != face.persistency),
        false => masked(0, parameters) & FACE_LOCAL_FIELDS != 0,
    };
    if is_impossible || parameters.mtu.is_some() {
        let body = Some(ControlParameters { face_id: None, ..parameters.clone() });
        return Err(Box::new(ControlResponse {
            code: 409,
            text: "Invalid properties specified".into(),
            body,
        }));
    }
    apply(face, parameters);
    Ok(ControlParameters { uri: None, local_uri: None, ..describe(id, face) })
}

pub(super) fn destroy(router: &mut Router, now: Instant, parameters: ControlParameters) -> Outcome {
    router.remove_face(now, parameters.face_id.filter(|id| *id != 0).ok_or_else(malformed)?);
    Ok(parameters)
}

/// Refuses a second face to the same address. The refusal describes the existing face, whose settings are not
/// changed.
fn refuse_duplicate(router: &Router, address: SocketAddr) -> Result<(), Box<ControlResponse>> {
    let Some((id, face)) = router.faces.iter().find(|(_, face)| face.remote() == Some(address)) else {
        return Ok(());
    };
    let text = "Face with remote URI already exists".into();
    Err(Box::new(ControlResponse { code: 409, text, body: Some(describe(id, face)) }))
}

fn apply(face: &mut FaceEntry, parameters: &ControlParameters) {
    face.persistency = parameters.persistency.unwrap_or(face.persistency);
    face.flags = masked(face.flags, parameters) & (FACE_LOCAL_FIELDS | FACE_CONGESTION_MARKING);
    face.marker.threshold_bytes = parameters.congestion_threshold.unwrap_or(face.marker.threshold_bytes);
    if let Some(nanos) = parameters.congestion_interval_ns {
        face.marker.interval = Duration::from_nanos(nanos).min(MAX_MARKING_INTERVAL);
    }
}

fn describe(id: FaceId, face: &FaceEntry) -> ControlParameters {
    let status = face.status(id);
    ControlParameters {
        face_id: Some(id),
        uri: Some(status.uri),
        local_uri: Some(status.local_uri),
        flags: Some(status.flags),
        persistency: Some(status.persistency),
        congestion_interval_ns: status.congestion_interval_ns,
        congestion_threshold: status.congestion_threshold,
        mtu: status.mtu,
        ..ControlParameters::default()
    }
}
