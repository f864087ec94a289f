//! Probes and status over HTTP.

use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::get;
use axum::{Json, Router};
use tokio::net::TcpListener;

use crate::run::NodeSlot;
use crate::status::NodeStatus;

type Unavailable = (StatusCode, &'static str);

const STARTING: Unavailable = (StatusCode::SERVICE_UNAVAILABLE, "starting\n");

pub(crate) async fn serve(listener: TcpListener, slot: NodeSlot) {
    let routes = Router::new()
        .route("/healthz", get(health))
        .route("/readyz", get(ready))
        .route("/status", get(status));
    if let Err(cause) = axum::serve(listener, routes.with_state(slot)).await {
        tracing::error!(%cause, "the HTTP server stopped");
    }
}

/// Fails only where a restart helps.
async fn health(State(slot): State<NodeSlot>) -> Result<&'static str, Unavailable> {
    match slot.get().and_then(|node| node.store.failure()) {
        Some(_) => Err((StatusCode::INTERNAL_SERVER_ERROR, "the disk failed a sync\n")),
        None => Ok("ok\n"),
    }
}

async fn ready(State(slot): State<NodeSlot>) -> Result<&'static str, Unavailable> {
    match slot.get().ok_or(STARTING)? {
        node if !node.credentials.are_good() => {
            Err((STARTING.0, "its certificate has expired or is revoked\n"))
        }
        node if !node.link.is_ready() => Err((STARTING.0, "not registered with the forwarder\n")),
        node if !*node.warm.borrow() => Err((STARTING.0, "catching up with the other nodes\n")),
        _ => Ok("ready\n"),
    }
}

async fn status(State(slot): State<NodeSlot>) -> Result<Json<NodeStatus>, Unavailable> {
    Ok(Json(NodeStatus::of(slot.get().ok_or(STARTING)?)))
}
