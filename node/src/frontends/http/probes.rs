//! Probes and status. The policy cannot turn them off, because the node's owner needs them to run it.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;

use super::SiteSlot;
use crate::services::jobs::MAX_WAIT;
use crate::status::NodeStatus;

type Unavailable = (StatusCode, &'static str);

const STARTING: Unavailable = (StatusCode::SERVICE_UNAVAILABLE, "starting\n");

/// Fails only where a restart helps.
pub(super) async fn health(State(slot): State<SiteSlot>) -> Result<&'static str, Unavailable> {
    match slot.get().and_then(|site| site.store.failure()) {
        Some(_) => Err((StatusCode::INTERNAL_SERVER_ERROR, "the disk failed a sync\n")),
        None => Ok("ok\n"),
    }
}

pub(super) async fn ready(State(slot): State<SiteSlot>) -> Result<&'static str, (StatusCode, String)> {
    let (unavailable, starting) = STARTING;
    let site = slot.get().ok_or((unavailable, starting.into()))?;
    site.reporter.check_ready().map(|()| "ready\n").map_err(|refusal| (unavailable, refusal.reason + "\n"))
}

pub(super) async fn status(State(slot): State<SiteSlot>) -> Result<Json<NodeStatus>, Unavailable> {
    let site = slot.get().ok_or(STARTING)?;
    let _if_it_can = site.leases.wait_for_known_writes(MAX_WAIT).await;
    Ok(Json(site.reporter.status()))
}
