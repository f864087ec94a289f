//! A TCP load balancer in front of several nodes, and the nodes' counts of the traffic that they serve.

use std::fs;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use hydra_ndn::FaceUri;
use tokio::net::{TcpListener, TcpStream};
use tokio_util::task::AbortOnDropHandle;

use super::{Federation, Node, block_on, wait_for};

/// Sends each TCP connection to the next of its targets, and closes it if that target is down.
pub struct Balancer {
    pub face: String,
    targets: Arc<Mutex<Vec<SocketAddr>>>,
    _accepting: AbortOnDropHandle<()>,
}

impl Balancer {
    /// Listens on loopback. Port 0 is any free one.
    pub fn start(port: u16, targets: &[SocketAddr]) -> Self {
        let targets = Arc::new(Mutex::new(targets.to_vec()));
        block_on(async {
            let listener = TcpListener::bind(("127.0.0.1", port)).await.unwrap();
            let face = FaceUri::from(listener.local_addr().unwrap()).to_string();
            Self {
                face,
                _accepting: AbortOnDropHandle::new(tokio::spawn(accept(listener, targets.clone()))),
                targets,
            }
        })
    }

    /// Changes where new connections go.
    pub fn send_to(&self, targets: &[SocketAddr]) {
        *self.targets.lock().unwrap() = targets.to_vec();
    }
}

async fn accept(listener: TcpListener, targets: Arc<Mutex<Vec<SocketAddr>>>) {
    while let Ok((mut near, _)) = listener.accept().await {
        let mut targets = targets.lock().unwrap();
        let target = targets[0];
        targets.rotate_left(1);
        tokio::spawn(async move {
            let mut far = TcpStream::connect(target).await?;
            near.set_nodelay(true).and(far.set_nodelay(true))?;
            tokio::io::copy_bidirectional(&mut near, &mut far).await
        });
    }
}

impl Federation {
    /// Has every node advertise `direct` to clients and to other sites, and waits until they all know.
    pub fn advertise_direct_face(&self, direct: &str) {
        let nodes = self.nodes();
        for node in &nodes {
            fs::write(node.file("live.yaml"), format!("external: {{direct: '{direct}'}}")).unwrap();
        }
        let count = |node: &Node| {
            let seen = node.status()["nodes"].as_array().cloned().unwrap_or_default();
            seen.iter().filter(|other| other["direct"] == direct && other["alive"] == true).count()
        };
        wait_for("the address to spread", || nodes.iter().all(|node| count(node) == nodes.len()));
    }
}

impl Node {
    /// Where its forwarder listens.
    pub fn forwarder_address(&self) -> SocketAddr {
        self.face.split_once("://").unwrap().1.parse().unwrap()
    }

    /// Where its direct face listens.
    pub fn direct_address(&self) -> SocketAddr {
        let config: serde_yaml::Value =
            serde_yaml::from_slice(&fs::read(self.file("node.yaml")).unwrap()).unwrap();
        config["listen"]["direct"].as_str().unwrap().parse().unwrap()
    }

    /// The value of one series of its metrics.
    #[track_caller]
    pub fn metric(&self, series: &str) -> usize {
        let (_, text) = self.get("/metrics").unwrap();
        text.lines().find_map(|line| line.strip_prefix(series)?.trim().parse().ok()).expect(series)
    }

    /// The bytes that its direct face has `served`, `uploaded` or `relayed`.
    pub fn direct_bytes(&self, kind: &str) -> usize {
        self.metric(&format!("hydra_direct_bytes_total{{kind=\"{kind}\"}}"))
    }
}
