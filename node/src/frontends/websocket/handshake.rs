//! The HTTP request that opens a WebSocket connection (RFC 6455, section 4).

use std::convert::Infallible;
use std::future::ready;

use axum::response::{IntoResponse, Response};
use headers::{Connection, HeaderMapExt, SecWebsocketAccept, SecWebsocketKey, SecWebsocketVersion, Upgrade};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::upgrade::Upgraded;
use hyper::{Method, Request, StatusCode, header};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::net::TcpStream;

const MAX_REQUEST_BYTES: usize = 32 << 10;

/// Answers requests until one opens a WebSocket connection, and returns the stream that then carries it.
pub(super) async fn accept(stream: TcpStream) -> Option<TokioIo<Upgraded>> {
    let upgrade = Mutex::new(None);
    let answer = service_fn(|request: Request<Incoming>| {
        let response = respond(key_of(&request));
        *upgrade.lock() = Some(hyper::upgrade::on(request));
        ready(Ok::<_, Infallible>(response))
    });
    let mut http = http1::Builder::new();
    http.max_buf_size(MAX_REQUEST_BYTES);
    http.serve_connection(TokioIo::new(stream), answer).with_upgrades().await.ok()?;
    upgrade.into_inner()?.await.ok().map(TokioIo::new)
}

/// The client's key, if the request is a proper one. Its origin does not matter, since the face
/// offers nothing that the forwarder does not offer to anyone.
fn key_of(request: &Request<Incoming>) -> Option<SecWebsocketKey> {
    let headers = request.headers();
    let is_proper = request.method() == Method::GET
        && headers.typed_get::<Connection>()?.contains(header::UPGRADE)
        && headers.get(header::UPGRADE)?.as_bytes().eq_ignore_ascii_case(b"websocket")
        && headers.typed_get::<SecWebsocketVersion>()? == SecWebsocketVersion::V13;
    headers.typed_get().filter(|_| is_proper)
}

fn respond(key: Option<SecWebsocketKey>) -> Response {
    let mut response = match key {
        Some(key) => {
            let mut response = StatusCode::SWITCHING_PROTOCOLS.into_response();
            response.headers_mut().typed_insert(Connection::upgrade());
            response.headers_mut().typed_insert(SecWebsocketAccept::from(key));
            response
        }
        None => {
            let headers = [(header::CONNECTION, "close, upgrade"), (header::SEC_WEBSOCKET_VERSION, "13")];
            (StatusCode::UPGRADE_REQUIRED, headers, "this is an NDN face; open it as a WebSocket\n")
                .into_response()
        }
    };
    response.headers_mut().typed_insert(Upgrade::websocket());
    response
}
