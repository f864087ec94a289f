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

pub(super) async fn ready(State(site): State<Arc<Site>>) -> Result<&'static str, (StatusCode, String)> {
    let (unavailable, starting) = STARTING;
    let node = site.slot.get().ok_or((unavailable, starting.into()))?;
    node.check_ready().map(|()| "ready\n").map_err(|refusal| (unavailable, refusal.reason + "\n"))
}

pub(super) async fn status(State(site): State<Arc<Site>>) -> Result<Json<NodeStatus>, Unavailable> {
    Ok(Json(NodeStatus::of(site.slot.get().ok_or(STARTING)?)))
}
