//! A forwarder for machines that have no NFD.
//!
//! It makes the same decisions as NFD, so that what works here also works on NFD. It has the same tables, the
//! best-route and multicast strategies, and the same management protocol. It differs in two ways: every table
//! and queue has a size limit, and only the Unix socket counts as local.
//!
//! `router` makes every decision and does no I/O. `links` runs one task for each connection. That task locks
//! the router once for each read, and writes straight into the other connections' queues.

mod cache;
mod congestion;
mod faces;
mod links;
mod listen;
mod management;
mod nonces;
mod pit;
mod rib;
mod router;
mod strategy;
mod suppression;

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use links::Links;
use listen::UnixSocket;

/// Where a forwarder listens, and how much it caches.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Config {
    /// The socket for applications on this machine. Whoever can open it may manage the forwarder.
    pub unix: Option<PathBuf>,
    /// Addresses for everyone else. Management is never accepted here, even from loopback.
    pub tcp: Vec<SocketAddr>,
    /// The most packets in the cache. A packet takes up to 9 KB.
    pub cache_packets: usize,
}

/// A forwarder that is listening.
#[derive(Debug)]
pub struct Forwarder {
    unix: Option<UnixSocket>,
    tcp: Vec<(TcpListener, SocketAddr)>,
    cache_packets: usize,
}

impl Forwarder {
    /// Opens the sockets. A Unix socket that nobody listens on any more is replaced.
    pub async fn bind(config: Config) -> io::Result<Self> {
        let mut tcp = Vec::new();
        for address in config.tcp {
            tcp.push(listen::tcp(address)?);
        }
        let unix = match config.unix {
            Some(path) => Some(UnixSocket::bind(path).await?),
            None => None,
        };
        Ok(Self { unix, tcp, cache_packets: config.cache_packets })
    }

    /// The TCP addresses, with the ports that the system chose in place of port 0.
    pub fn tcp_addresses(&self) -> Vec<SocketAddr> {
        self.tcp.iter().map(|(_, address)| *address).collect()
    }

    /// Forwards until `stop` is cancelled, then closes every face and removes the Unix socket.
    pub async fn run(self, stop: CancellationToken) {
        let stop = stop.child_token();
        // Dropping this future must end the tasks too.
        let _stop_on_drop = stop.clone().drop_guard();
        let links = Links::new(self.cache_packets, stop);
        if let Some(socket) = self.unix {
            links.spawn(links.clone().accept_unix(socket));
        }
        for (listener, _) in self.tcp {
            links.spawn(links.clone().accept_tcp(listener));
        }
        links.run().await;
    }
}
