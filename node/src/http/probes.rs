//! Probes and status. The policy cannot turn them off, since the node's owner runs it by them.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;

use super::Site;
use crate::status::NodeStatus;

type Unavailable = (StatusCode, &'static str);

const STARTING: Unavailable = (StatusCode::SERVICE_UNAVAILABLE, "starting\n");

/// Fails only where a restart helps.
pub(super) async fn health(State(site): State<Arc<Site>>) -> Result<&'static str, Unavailable> {
    match site.slot.get().and_then(|node| node.store.failure()) {
        Some(_) => Err((StatusCode::INTERNAL_SERVER_ERROR, "the disk failed a sync\n")),
        None => Ok("ok\n"),
    }
}

pub(super) async fn ready(State(site): State<Arc<Site>>) -> Result<&'static str, Unavailable> {
    match site.slot.get().ok_or(STARTING)? {
        node if !node.credentials.are_good() => {
            Err((STARTING.0, "its certificate has expired or is revoked\n"))
        }
        node if !node.link.is_ready() => Err((STARTING.0, "not registered with the forwarder\n")),
        node if !node.is_warm() => Err((STARTING.0, "catching up with the other nodes\n")),
        _ => Ok("ready\n"),
    }
}

pub(super) async fn status(State(site): State<Arc<Site>>) -> Result<Json<NodeStatus>, Unavailable> {
    Ok(Json(NodeStatus::of(site.slot.get().ok_or(STARTING)?)))
}
