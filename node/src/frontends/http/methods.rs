//! Requests that no route takes: other methods than `GET` and `HEAD`, and unknown paths.

use axum::http::{Method, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use hydra_protocol::Status;

use super::Problem;

pub(super) const ALLOWED: &str = "GET, HEAD, OPTIONS";

pub(super) async fn other_method(method: Method) -> Response {
    let allow = [(header::ALLOW, ALLOWED)];
    if method == Method::OPTIONS {
        return (StatusCode::NO_CONTENT, allow).into_response();
    }
    let refusal = Status::BadRequest.because("HTTP is read-only; use \"hydra insert\" or \"hydra delete\"");
    (StatusCode::METHOD_NOT_ALLOWED, allow, Problem::from(refusal)).into_response()
}

pub(super) async fn other_path(method: Method, uri: Uri) -> Response {
    // `OPTIONS *` asks about the server as a whole.
    if method == Method::OPTIONS && uri == "*" {
        return other_method(method).await;
    }
    Problem::from(Status::NotFound.because("there is no such page; files are under /files/")).into_response()
}
