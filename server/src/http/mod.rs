//! Accepts HTTP connections up to a limit, and closes those whose client is too slow to ask or to read.

mod phase;

use std::time::Duration;

use axum::Router;
use futures_util::TryFutureExt;
use hydra_ndn::face::close_if_idle_peer_vanishes;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{AbortHandle, JoinSet};
use tokio_io_timeout::TimeoutWriter;

use self::phase::Tracker;

const MAX_CONNECTIONS: usize = 1024;
/// How long a request's header may take. For the first request this counts from the start of the connection, and for
/// later ones from their first byte.
const HEADER_LIMIT: Duration = Duration::from_secs(10);
/// How long a connection is kept between requests. A load balancer must close an idle connection before the server
/// does, or a request sent just as it closes fails. Google's balancers wait 600 seconds, and most others 60.
const IDLE_LIMIT: Duration = Duration::from_secs(650);
/// How long a client may go without reading any of a response.
const STALL_LIMIT: Duration = Duration::from_secs(120);

/// Serves `routes` on every connection to `listener`. It never returns; dropping it closes the connections.
pub async fn accept(listener: TcpListener, routes: Router) {
    accept_within(listener, routes, MAX_CONNECTIONS, HEADER_LIMIT).await;
}

async fn accept_within(
    listener: TcpListener,
    routes: Router,
    max_connections: usize,
    header_limit: Duration,
) {
    let (mut tasks, mut open) = (JoinSet::new(), Vec::<(AbortHandle, Tracker)>::new());
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            // The process has most likely run out of file descriptors.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        while tasks.try_join_next().is_some() {}
        if open.len() == max_connections {
            open.retain(|(task, _)| !task.is_finished());
        }
        if open.len() == max_connections && !close_longest_idle(&mut open) {
            tracing::debug!("turned an HTTP connection away: there are too many");
            continue;
        }
        let tracker = Tracker::new();
        open.push((tasks.spawn(serve(stream, routes.clone(), tracker.clone(), header_limit)), tracker));
    }
}

/// Closes the connection that has been idle longest. Returns false if none is idle.
fn close_longest_idle(open: &mut Vec<(AbortHandle, Tracker)>) -> bool {
    let idle =
        open.iter().enumerate().filter_map(|(index, (_, tracker))| Some((tracker.idle_since()?, index)));
    let Some((_, index)) = idle.min() else { return false };
    open.swap_remove(index).0.abort();
    true
}

async fn serve(stream: TcpStream, routes: Router, tracker: Tracker, header_limit: Duration) {
    // Failure means that the client has already gone, which the first read reports.
    let _ = stream.set_nodelay(true);
    close_if_idle_peer_vanishes(&stream);
    let mut stream = TimeoutWriter::new(stream);
    stream.set_timeout(Some(STALL_LIMIT));
    let routes = TowerToHyperService::new(routes);
    let answer = service_fn(|request| {
        tracker.begin_answer();
        routes.call(request).map_ok(|response| response.map(|body| tracker.body(body)))
    });
    let mut http = http1::Builder::new();
    // This timer starts when the last response has ended, and not at the header's first byte.
    http.timer(TokioTimer::new()).header_read_timeout(IDLE_LIMIT);
    tokio::select! {
        biased;
        served = http.serve_connection(TokioIo::new(tracker.stream(Box::pin(stream))), answer) => {
            served.unwrap_or_else(|cause| tracing::debug!(%cause, "an HTTP connection broke off"));
        }
        () = tracker.header_overdue(header_limit) => tracing::debug!("an HTTP request came too slowly"),
    }
}

#[cfg(test)]
mod tests {
    use std::net::SocketAddr;

    use axum::routing::get;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::time::timeout;

    use super::*;

    /// More than the system's buffers take, so that a client that reads nothing keeps its response open.
    const LARGE_BYTES: usize = 32 << 20;

    async fn start(max_connections: usize, header_limit: Duration) -> SocketAddr {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let routes = Router::new().route("/", get("!")).route("/large", get(async || vec![0; LARGE_BYTES]));
        tokio::spawn(accept_within(listener, routes, max_connections, header_limit));
        address
    }

    /// Sends a request, and says whether the response came as far as the byte `until`.
    async fn ask(stream: &mut TcpStream, path: &str, until: u8) -> bool {
        let _or_closed = stream.write_all(format!("GET {path} HTTP/1.1\r\nHost: a\r\n\r\n").as_bytes()).await;
        while let Ok(byte) = stream.read_u8().await {
            if byte == until {
                return true;
            }
        }
        false
    }

    async fn after_one_request(address: SocketAddr) -> TcpStream {
        let mut stream = TcpStream::connect(address).await.unwrap();
        assert!(ask(&mut stream, "/", b'!').await);
        stream
    }

    async fn assert_closed(stream: &mut TcpStream) {
        assert!(timeout(Duration::from_secs(60), stream.read_u8()).await.unwrap().is_err());
    }

    #[tokio::test]
    async fn idle_connection_outlasts_silent_and_slow_ones() {
        let address = start(8, Duration::from_millis(500)).await;
        let (mut idle, mut slow) = (after_one_request(address).await, after_one_request(address).await);
        slow.write_all(b"GET / HT").await.unwrap();
        assert_closed(&mut TcpStream::connect(address).await.unwrap()).await;
        assert_closed(&mut slow).await;
        assert!(ask(&mut idle, "/", b'!').await);
    }

    #[tokio::test]
    async fn longest_idle_connection_makes_room_and_a_busy_one_never_does() {
        let address = start(3, HEADER_LIMIT).await;
        let mut busy = after_one_request(address).await;
        assert!(ask(&mut busy, "/large", 0).await);
        let (mut older, mut newer) = (after_one_request(address).await, after_one_request(address).await);
        let mut newest = after_one_request(address).await;
        assert_closed(&mut older).await;

        assert!(ask(&mut newer, "/large", 0).await && ask(&mut newest, "/large", 0).await);
        assert!(!ask(&mut TcpStream::connect(address).await.unwrap(), "/", b'!').await);
        busy.read_exact(&mut vec![0; LARGE_BYTES - 1]).await.unwrap();
    }
}
