//! Accepting HTTP connections: only so many, and none that is idle or stalled for long.

use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio_io_timeout::TimeoutWriter;

const MAX_CONNECTIONS: usize = 1024;
/// How long a connection may take to bring its next request.
const IDLE_LIMIT: Duration = Duration::from_secs(10);
/// How long a client may take nothing of a response.
const STALL_LIMIT: Duration = Duration::from_secs(120);

pub(super) async fn accept(listener: TcpListener, routes: Router) {
    let mut connections = JoinSet::new();
    loop {
        let accepted = listener.accept().await;
        while connections.try_join_next().is_some() {}
        match accepted {
            Ok((stream, _)) if connections.len() < MAX_CONNECTIONS => {
                drop(connections.spawn(serve(stream, routes.clone())))
            }
            Ok(_) => tracing::debug!("turned an HTTP connection away: there are too many"),
            // Out of file descriptors, most likely.
            Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
        }
    }
}

async fn serve(stream: TcpStream, routes: Router) {
    // Failure means that the client has already gone, which the first read reports.
    let _ = stream.set_nodelay(true);
    let mut stream = TimeoutWriter::new(stream);
    stream.set_timeout(Some(STALL_LIMIT));
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(IDLE_LIMIT);
    if let Err(cause) =
        http.serve_connection(TokioIo::new(Box::pin(stream)), TowerToHyperService::new(routes)).await
    {
        tracing::debug!(%cause, "an HTTP connection broke off");
    }
}
