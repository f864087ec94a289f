//! The node's HTTP server: probes and metrics for its owner, and files, queries and the dashboard for anyone.

mod api;
mod dashboard;
mod directory;
mod download;
mod files;
mod metrics;
mod probes;
mod survey;

use std::sync::Arc;

use axum::extract::{FromRequestParts, Query};
use axum::http::request::Parts;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use hydra_protocol::{FileName, Refusal, Status};
use serde::de::DeserializeOwned;
use tokio::net::TcpListener;

use crate::jobs::HOLD;
use crate::node::{Node, NodeSlot};

/// What the handlers share.
struct Site {
    slot: NodeSlot,
    downloads: download::Downloads,
    surveys: survey::Surveys,
    searches: api::Searches,
}

pub(crate) async fn serve(listener: TcpListener, slot: NodeSlot) {
    let (downloads, surveys, searches) = Default::default();
    let routes = Router::new()
        .route("/healthz", get(probes::health))
        .route("/readyz", get(probes::ready))
        .route("/status", get(probes::status))
        .route("/metrics", get(metrics::metrics))
        .route("/files/{*name}", get(files::file))
        .route("/api/v1/files", get(api::files))
        .route("/api/v1/files/{*name}", get(api::file))
        .route("/api/v1/nodes", get(api::nodes))
        .route("/api/v1/summary", get(api::summary))
        .merge(dashboard::routes())
        .fallback(async || {
            Problem::from(Status::NotFound.because("there is no such page; files are under /files/"))
        })
        .layer(axum::middleware::map_response(forbid_sniffing))
        .with_state(Arc::new(Site { slot, downloads, surveys, searches }));
    hydra_server::http::accept(listener, routes).await;
}

async fn forbid_sniffing(mut response: Response) -> Response {
    let headers = response.headers_mut();
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"));
    response
}

/// The node, if it may answer the public: the policy allows that, and its view would not mislead.
struct Serving(Arc<Node>);

impl FromRequestParts<Arc<Site>> for Serving {
    type Rejection = Problem;

    async fn from_request_parts(_: &mut Parts, site: &Arc<Site>) -> Result<Self, Problem> {
        let node = site.slot.get().ok_or_else(|| Status::StandBy.because("the node is starting"))?;
        if node.trust().policy().http_off {
            return Err(Status::Unauthorized.because("the federation's policy turns HTTP off").into());
        }
        node.wait_until_fit(HOLD).await?;
        Ok(Self(node.clone()))
    }
}

/// The parameters after the `?`, with a [`Problem`] if they are wrong.
struct Parameters<T>(T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Parameters<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        let parsed =
            Query::try_from_uri(&parts.uri).map_err(|cause| Status::BadRequest.because(cause.body_text()));
        Ok(Self(parsed?.0))
    }
}

/// The file that the rest of the path names.
struct Named(FileName);

impl<S: Send + Sync> FromRequestParts<S> for Named {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
        let path = axum::extract::Path::<String>::from_request_parts(parts, state).await;
        let path = path.map_err(|_| Status::BadName.because("the name is not percent-encoded UTF-8"))?;
        Ok(Self(path.parse().map_err(Refusal::from)?))
    }
}

#[derive(serde::Deserialize)]
struct WhichVersion {
    version: Option<u64>,
}

/// A refusal as an HTTP response.
struct Problem(Refusal);

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        Self(refusal)
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let Refusal { status, reason } = self.0;
        let code = match status {
            Status::BadName | Status::BadRequest => StatusCode::BAD_REQUEST,
            Status::Unauthorized => StatusCode::FORBIDDEN,
            Status::NotFound => StatusCode::NOT_FOUND,
            Status::StandBy | Status::TrafficOverload | Status::NodeDisconnect => {
                StatusCode::SERVICE_UNAVAILABLE
            }
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        let retry = (code == StatusCode::SERVICE_UNAVAILABLE).then_some([(header::RETRY_AFTER, "5")]);
        (code, retry, Json(serde_json::json!({"status": status.to_string(), "error": reason})))
            .into_response()
    }
}
