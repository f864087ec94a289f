//! Lets pages of other origins read files and the API, if the policy lists them in `corsOrigins`.
//!
//! No request needs a credential, so none is allowed. The probes and the metrics are never shared.

use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use hydra_protocol::Status;

use super::{Problem, SiteSlot, methods};

/// The response headers that a script may read, besides those that it always may.
const EXPOSED: &str = "Accept-Ranges, Content-Disposition, Content-Length, Content-Range, ETag, Hydra-Version, Repr-Digest, Retry-After";
const PREFLIGHT_MAX_AGE_SECS: &str = "600";

pub(super) async fn apply(State(slot): State<SiteSlot>, request: Request, next: Next) -> Response {
    let is_shared = matches!(request.uri().path().split('/').nth(1), Some("files" | "api"));
    let Some(site) = slot.get().filter(|_| is_shared) else { return next.run(request).await };
    let (allowed, depends_on_origin) = {
        let trust = site.credentials.trust();
        let origins = trust.cors_origins();
        (allowed_origin(origins, request.headers()), !origins.is_empty() && !allows_any(origins))
    };
    let mut response = match (is_preflight(&request), &allowed) {
        (false, _) => next.run(request).await,
        (true, Some(_)) => grant_preflight(request.headers()),
        (true, None) => {
            let reason = "the federation's policy does not list this origin in corsOrigins";
            Problem::from(Status::Unauthorized.because(reason)).into_response()
        }
    };
    let headers = response.headers_mut();
    if depends_on_origin {
        headers.append(header::VARY, HeaderValue::from_static("Origin"));
    }
    if let Some(origin) = allowed {
        headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
        headers.insert(header::ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static(EXPOSED));
    }
    response
}

fn allows_any(origins: &[String]) -> bool {
    origins.iter().any(|origin| origin == "*")
}

/// The value of `Access-Control-Allow-Origin`, if the response may have one.
fn allowed_origin(origins: &[String], request: &HeaderMap) -> Option<HeaderValue> {
    if allows_any(origins) {
        return Some(HeaderValue::from_static("*"));
    }
    let asking = request.get(header::ORIGIN)?;
    origins
        .iter()
        .any(|origin| origin.as_bytes().eq_ignore_ascii_case(asking.as_bytes()))
        .then(|| asking.clone())
}

fn is_preflight(request: &Request) -> bool {
    request.method() == Method::OPTIONS
        && request.headers().contains_key(header::ORIGIN)
        && request.headers().contains_key(header::ACCESS_CONTROL_REQUEST_METHOD)
}

/// No request header can change anything on the node, so a page may send whichever it asks for.
fn grant_preflight(request: &HeaderMap) -> Response {
    let asked = request.get(header::ACCESS_CONTROL_REQUEST_HEADERS);
    let granted = [
        (header::ALLOW, methods::ALLOWED),
        (header::ACCESS_CONTROL_ALLOW_METHODS, methods::ALLOWED),
        (header::ACCESS_CONTROL_MAX_AGE, PREFLIGHT_MAX_AGE_SECS),
        (header::VARY, "Access-Control-Request-Headers"),
    ];
    let headers = asked.map(|names| [(header::ACCESS_CONTROL_ALLOW_HEADERS, names.clone())]);
    (StatusCode::NO_CONTENT, headers, granted).into_response()
}
