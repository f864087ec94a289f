//! A forwarder under test, and bare connections to it.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use hydra_ndn::face::{Requests, Stream};
use hydra_ndn::forwarder::{Config, Forwarder};
use hydra_ndn::mgmt::*;
use hydra_ndn::packet::{Frame, LinkFields, LinkPacket, NackReason, Packet};
use hydra_ndn::security::DigestSigner;
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::{Reader, Value};
use hydra_ndn::{Data, Face, FaceUri, Interest, Name};
use tokio::net::TcpListener;
use tokio::process::{Child, Command};
use tokio_util::sync::CancellationToken;

pub const TIMEOUT: Duration = Duration::from_secs(20);
/// How long to wait before concluding that no packet is coming.
const QUIET: Duration = Duration::from_millis(150);
pub const CACHE_PACKETS: usize = 300;

/// NFD listens on no TCP port here. It dials the tests on loopback, and treats those faces as remote.
const NFD_CONFIG: &str = "
log {\n default_level NONE\n }
tables {\n cs_max_packets 300\n }
face_system {
  general {\n enable_congestion_marking yes\n }
  unix {\n path SOCKET\n }
  tcp {\n listen no\n enable_v6 no\n local {\n blacklist {\n *\n }\n }\n }
}
authorizations {\n authorize {\n certfile any\n privileges {\n faces\n fib\n cs\n strategy-choice\n }\n }\n }
rib {\n localhost_security {\n SECURITY\n }\n }
";

pub fn name(uri: &str) -> Name {
    uri.parse().unwrap()
}

/// An Interest with a nonce of its own.
pub fn interest(uri: &str) -> Interest {
    static NONCE: AtomicU32 = AtomicU32::new(1);
    let mut interest = Interest::new(name(uri)).lasting(TIMEOUT);
    interest.nonce = Some(NONCE.fetch_add(1, Ordering::Relaxed));
    interest
}

pub fn data(uri: &str) -> Data {
    Data::builder(name(uri)).sign(&DigestSigner)
}

pub async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let poll = async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::time::timeout(TIMEOUT, poll).await.unwrap_or_else(|_| panic!("waited in vain until {what}"));
}

/// A route for [`Rig::routes`]. Unlike the library's `Route`, it can have any flags.
pub struct TestRoute {
    prefix: &'static str,
    face: u64,
    cost: u64,
    flags: u64,
}

/// A route with cost 0 and no flags.
pub fn route(prefix: &'static str, face: u64) -> TestRoute {
    TestRoute { prefix, face, cost: 0, flags: 0 }
}

impl TestRoute {
    pub fn cost(self, cost: u64) -> Self {
        Self { cost, ..self }
    }

    pub fn flags(self, flags: u64) -> Self {
        Self { flags, ..self }
    }
}

pub struct Rig {
    pub folder: tempfile::TempDir,
    pub controller: Controller,
    /// Where the built-in forwarder listens.
    pub tcp: Option<SocketAddr>,
    _nfd: Option<Child>,
}

impl Rig {
    pub async fn built_in() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let (unix, tcp) = (Some(folder.path().join("nfd.sock")), vec![([127, 0, 0, 1], 0).into()]);
        let forwarder = Forwarder::bind(Config { unix, tcp, cache_packets: CACHE_PACKETS }).await.unwrap();
        let tcp = forwarder.tcp_addresses().pop();
        tokio::spawn(forwarder.run(CancellationToken::new()));
        Self::attach(folder, tcp, None).await
    }

    pub async fn nfd() -> Self {
        Self::nfd_trusting("trust-anchor {\n type any\n }").await
    }

    /// An NFD that checks `rib` commands by this validator configuration.
    pub async fn nfd_trusting(security: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let (socket, config) = (folder.path().join("nfd.sock"), folder.path().join("nfd.conf"));
        std::fs::write(
            &config,
            NFD_CONFIG.replace("SOCKET", socket.to_str().unwrap()).replace("SECURITY", security),
        )
        .unwrap();
        let mut nfd = Command::new("nfd");
        nfd.arg("--config")
            .arg(config)
            .env("HOME", folder.path())
            .stderr(std::process::Stdio::null())
            .kill_on_drop(true);
        let nfd = nfd.spawn().expect("nfd is on PATH");
        Self::attach(folder, None, Some(nfd)).await
    }

    async fn attach(folder: tempfile::TempDir, tcp: Option<SocketAddr>, nfd: Option<Child>) -> Self {
        let uri = FaceUri::Unix(folder.path().join("nfd.sock"));
        until("the forwarder listens", async || Stream::connect(&uri).await.is_ok()).await;
        let controller = Controller::new(Face::connect(&uri).await.unwrap().0);
        until("the RIB answers", async || controller.dataset::<RibList>("rib", "list").await.is_ok()).await;
        Self { folder, controller, tcp, _nfd: nfd }
    }

    pub fn socket(&self) -> PathBuf {
        self.folder.path().join("nfd.sock")
    }

    pub async fn face(&self) -> (Face, Requests) {
        Face::connect(&FaceUri::Unix(self.socket())).await.unwrap()
    }

    /// A new local face, with local fields on or off.
    pub async fn local(&self, local_fields: bool) -> Peer {
        let mut peer = Peer { stream: Stream::connect(&FaceUri::Unix(self.socket())).await.unwrap(), id: 0 };
        let flags =
            ControlParameters { flags: Some(local_fields.into()), mask: Some(1), ..Default::default() };
        let command = Interest::new(command_name(&localhost_prefix(), "faces", "update", &flags));
        peer.id =
            peer.command(command.sign(&DigestSigner, UnixTime::now())).await.body.unwrap().face_id.unwrap();
        peer
    }

    /// A new TCP face, which the forwarder dials.
    pub async fn remote(&self) -> Peer {
        self.remote_at(&TcpListener::bind("127.0.0.1:0").await.unwrap(), Persistency::Persistent).await
    }

    pub async fn remote_at(&self, listener: &TcpListener, persistency: Persistency) -> Peer {
        let id = self.controller.create_face(listener.local_addr().unwrap(), persistency).await.unwrap();
        Peer { stream: Stream::tcp(listener.accept().await.unwrap().0), id }
    }

    /// Registers routes, and waits until the FIB has them all.
    pub async fn routes(&self, routes: &[TestRoute]) {
        for &TestRoute { prefix, face, cost, flags } in routes {
            let (name, face_id, cost, flags) = (Some(name(prefix)), Some(face), Some(cost), Some(flags));
            let route = ControlParameters { name, face_id, cost, flags, ..Default::default() };
            self.controller.command("rib", "register", &route).await.unwrap();
        }
        for TestRoute { prefix, face, .. } in routes {
            until("the route is in the FIB", async || self.next_hops(prefix).await.contains(face)).await;
        }
    }

    pub async fn next_hops(&self, prefix: &str) -> Vec<u64> {
        let entries = self.controller.fib().await.unwrap().into_iter().filter(|e| e.name == name(prefix));
        entries.flat_map(|entry| entry.next_hops).map(|hop| hop.face_id).collect()
    }

    /// A local consumer, and a remote producer that `/a` is routed to.
    pub async fn pair(&self) -> (Peer, Peer) {
        let (consumer, producer) = (self.local(false).await, self.remote().await);
        self.routes(&[route("/a", producer.id)]).await;
        (consumer, producer)
    }
}

/// The far end of one of the forwarder's faces.
pub struct Peer {
    pub stream: Stream,
    pub id: u64,
}

impl Peer {
    pub fn send(&self, packet: impl Into<Frame>) {
        self.send_with(packet, LinkFields::default());
    }

    pub fn send_with(&self, packet: impl Into<Frame>, fields: LinkFields) {
        assert!(self.stream.outbox.send(packet.into().with_fields(&fields)));
    }

    pub fn send_nack(&self, interest: &Interest, reason: NackReason) {
        self.send_with(interest, LinkFields { nack: Some(reason), ..LinkFields::default() });
    }

    pub async fn next(&mut self) -> (Packet, LinkFields) {
        let frame = tokio::time::timeout(TIMEOUT, self.stream.inbox.next()).await.expect("a packet comes");
        let LinkPacket { packet, fields } = LinkPacket::decode(frame.expect("the face is open")).unwrap();
        (packet.unwrap(), fields)
    }

    pub async fn interest(&mut self) -> Interest {
        match self.next().await {
            (Packet::Interest(interest), LinkFields { nack: None, .. }) => interest,
            other => panic!("expected an Interest, got {other:?}"),
        }
    }

    pub async fn data(&mut self) -> Data {
        match self.next().await {
            (Packet::Data(data), _) => data,
            other => panic!("expected Data, got {other:?}"),
        }
    }

    pub async fn nack(&mut self) -> NackReason {
        self.next().await.1.nack.expect("a Nack")
    }

    pub async fn receives_nothing(&mut self) {
        if let Ok(packet) = tokio::time::timeout(QUIET, self.next()).await {
            panic!("expected silence, got {packet:?}");
        }
    }

    pub async fn command(&mut self, command: Interest) -> ControlResponse {
        self.send(&command);
        let content = self.data().await.content().clone();
        ControlResponse::decode_value(Reader::inside(CONTROL_RESPONSE, content).unwrap().rest()).unwrap()
    }

    /// Asks for `answer` by its name, and checks that `producer` gets the Interest and that the Data comes
    /// back.
    pub async fn fetch_from(&mut self, producer: &mut Peer, answer: &Data) {
        self.send(&interest(&answer.name().to_string()));
        assert_eq!(producer.interest().await.name, *answer.name());
        producer.send(answer);
        assert_eq!(self.data().await, *answer);
    }
}
