//! An NDN face for web pages.
//!
//! NFD has one of its own, but counts every connection from loopback as local. Whoever came through a
//! port-forward or a proxy on the same host could then manage it. So the node accepts the connections,
//! and gives each one a connection of its own to the forwarder's TCP face.

mod filter;
mod handshake;
mod relay;

use std::time::Duration;

use hydra_ndn::FaceUri;
use hydra_ndn::face::{Stream, close_if_peer_vanishes};
use prometheus::core::Collector;
use prometheus::{IntCounter, IntCounterVec, IntGauge, Opts};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

const MAX_CONNECTIONS: usize = 256;
const HANDSHAKE_LIMIT: Duration = Duration::from_secs(10);
/// Pings also keep balancers from closing a connection that is idle.
const PING_PERIOD: Duration = Duration::from_secs(15);

/// The counters of the WebSocket face. Clones share them.
#[derive(Clone)]
pub(crate) struct Metrics {
    open: IntGauge,
    connections: IntCounterVec,
    packets: IntCounterVec,
    sent_bytes: IntCounter,
}

impl Default for Metrics {
    fn default() -> Self {
        let by_outcome = |name, help, outcomes: [&str; 3]| {
            let counters =
                IntCounterVec::new(Opts::new(name, help), &["outcome"]).expect("the name is valid");
            // A series that appears only at its first event hides that event from `increase`.
            outcomes.into_iter().for_each(|outcome| drop(counters.with_label_values(&[outcome])));
            counters
        };
        Self {
            open: IntGauge::new("hydra_websocket_open_connections", "WebSocket connections that are open.")
                .expect("the name is valid"),
            connections: by_outcome(
                "hydra_websocket_connections_total",
                "Connections to the WebSocket face.",
                ["accepted", "too_many", "no_forwarder"],
            ),
            packets: by_outcome(
                "hydra_websocket_received_packets_total",
                "Packets that WebSocket clients have sent.",
                ["passed", "management", "malformed"],
            ),
            sent_bytes: IntCounter::new(
                "hydra_websocket_sent_bytes_total",
                "Bytes sent to WebSocket clients.",
            )
            .expect("the name is valid"),
        }
    }
}

impl Metrics {
    pub fn collectors(&self) -> [Box<dyn Collector>; 4] {
        let Self { open, connections, packets, sent_bytes } = self.clone();
        [Box::new(open), Box::new(connections), Box::new(packets), Box::new(sent_bytes)]
    }

    fn count_connection(&self, outcome: &str) {
        self.connections.with_label_values(&[outcome]).inc();
    }

    fn count_packet(&self, outcome: &str) {
        self.packets.with_label_values(&[outcome]).inc();
    }
}

/// Accepts connections for ever, and joins each to `forwarder`.
pub(crate) async fn serve(listener: TcpListener, forwarder: FaceUri, metrics: Metrics) {
    let mut connections = JoinSet::new();
    loop {
        let accepted = listener.accept().await;
        while connections.try_join_next().is_some() {}
        match accepted {
            Ok((stream, _)) if connections.len() < MAX_CONNECTIONS => {
                connections.spawn(serve_client(stream, forwarder.clone(), metrics.clone()));
            }
            Ok(_) => metrics.count_connection("too_many"),
            // The process is most likely out of file descriptors.
            Err(_) => sleep(Duration::from_millis(100)).await,
        }
    }
}

async fn serve_client(stream: TcpStream, forwarder: FaceUri, metrics: Metrics) {
    close_if_peer_vanishes(&stream);
    // Failure means that the client has already gone, which the first read reports.
    let _ = stream.set_nodelay(true);
    let Ok(Some(client)) = timeout(HANDSHAKE_LIMIT, handshake::accept(stream)).await else { return };
    match Stream::connect(&forwarder).await {
        Ok(face) => {
            metrics.count_connection("accepted");
            metrics.open.inc();
            let cause = relay::run(client, face, PING_PERIOD, &metrics).await;
            metrics.open.dec();
            tracing::debug!(%cause, "a WebSocket connection ended");
        }
        Err(cause) => {
            metrics.count_connection("no_forwarder");
            tracing::warn!(%forwarder, %cause, "closed a WebSocket connection: cannot reach advertise.forwarder");
        }
    }
}
