//! The node's HTTP server: probes and metrics for its owner, and files, queries and the dashboard for anyone.

mod api;
mod cors;
mod dashboard;
mod download;
mod files;
mod folder;
mod methods;
mod metrics;
mod place;
mod probes;
mod survey;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use axum::extract::{FromRequestParts, Query};
use axum::http::request::Parts;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use hydra_protocol::{FileName, Refusal, Status};
use serde::de::DeserializeOwned;
use tokio::net::TcpListener;

use super::websocket;
use crate::services::Services;
use crate::services::activity::Activity;
use crate::services::credentials::Credentials;
use crate::services::jobs::MAX_WAIT;
use crate::services::queries::Queries;
use crate::services::read::Reader;
use crate::services::read_leases::HeldLeases;
use crate::services::readiness::Readiness;
use crate::status::Reporter;
use crate::store::Store;

/// Most HTTP clients do not ask again after a 503, so a request waits longer than an Interest does.
const WRITES_TIMEOUT: Duration = Duration::from_secs(10);

/// Holds the site once the node has started. The HTTP port answers probes before that.
pub(crate) type SiteSlot = Arc<OnceLock<Arc<Site>>>;

/// What the handlers share.
pub(crate) struct Site {
    credentials: Arc<Credentials>,
    store: Arc<Store>,
    readiness: Arc<Readiness>,
    leases: Arc<HeldLeases>,
    queries: Arc<Queries>,
    reader: Arc<Reader>,
    names: folder::Names,
    activity: Activity,
    reporter: Arc<Reporter>,
    downloads: download::Downloads,
    pages: files::Pages,
    surveys: survey::Surveys,
    searches: api::Searches,
    metrics: metrics::Metrics,
}

impl Site {
    pub fn new(services: &Services, reporter: Arc<Reporter>, websocket: websocket::Metrics) -> Self {
        Self {
            credentials: services.credentials.clone(),
            store: services.disk.store().clone(),
            readiness: services.readiness.clone(),
            leases: services.held_leases.clone(),
            queries: services.queries.clone(),
            reader: services.reader.clone(),
            names: folder::Names::new(
                services.decisions.clone(),
                services.queries.clone(),
                services.disk.clone(),
            ),
            activity: services.activity.clone(),
            downloads: download::Downloads::new(services.activity.clone()),
            pages: files::Pages::default(),
            surveys: survey::Surveys::new(services.decisions.clone(), reporter.clone()),
            searches: api::Searches::default(),
            metrics: metrics::Metrics::new(services, websocket),
            reporter,
        }
    }
}

pub(crate) async fn serve(listener: TcpListener, slot: SiteSlot) {
    let routes = Router::new()
        .route("/healthz", get(probes::health))
        .route("/readyz", get(probes::ready))
        .route("/status", get(probes::status))
        .route("/metrics", get(metrics::metrics))
        .route("/files", get(files::current))
        .route("/files/", get(files::current))
        .route("/files/{*name}", get(files::current))
        .route("/api/v1/versions/{version}/{*name}", get(files::in_version))
        .route("/api/v1/folders", get(api::folder))
        .route("/api/v1/folders/", get(api::folder))
        .route("/api/v1/folders/{*name}", get(api::folder))
        .route("/api/v1/files", get(api::files))
        .route("/api/v1/files/{*name}", get(api::file))
        .route("/api/v1/nodes", get(api::nodes))
        .route("/api/v1/summary", get(api::summary))
        .merge(dashboard::routes())
        .method_not_allowed_fallback(methods::other_method)
        .fallback(methods::other_path)
        .layer(axum::middleware::from_fn_with_state(slot.clone(), cors::apply))
        .layer(axum::middleware::map_response(forbid_sniffing))
        .with_state(slot);
    hydra_server::http::accept(listener, routes).await;
}

async fn forbid_sniffing(mut response: Response) -> Response {
    let headers = response.headers_mut();
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"));
    response
}

/// The site, if the node may answer the public: the policy allows that, and its view would not mislead.
struct Serving(Arc<Site>);

impl FromRequestParts<SiteSlot> for Serving {
    type Rejection = Problem;

    async fn from_request_parts(_: &mut Parts, slot: &SiteSlot) -> Result<Self, Problem> {
        let site = slot.get().ok_or_else(|| Status::StandBy.because("the node is starting"))?;
        if site.credentials.trust().policy().http_off {
            return Err(Status::Unauthorized.because("the federation's policy turns HTTP off").into());
        }
        site.readiness.wait(MAX_WAIT).await?;
        site.leases.wait_for_writes(WRITES_TIMEOUT).await?;
        site.readiness.check()?;
        Ok(Self(site.clone()))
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
