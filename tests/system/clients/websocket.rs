//! The WebSocket face: a real browser fetches through it, and nobody manages the forwarder through it.

use std::fs;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use hydra_ndn::mgmt::{self, ControlParameters, Controller};
use hydra_ndn::packet::{Frame, LinkPacket, MAX_FRAME_LEN, Packet};
use hydra_ndn::security::DigestSigner;
use hydra_ndn::time::UnixTime;
use hydra_ndn::{Face, FaceUri, Interest};
use rustix::process::Signal;
use tungstenite::protocol::Role;
use tungstenite::{Message, WebSocket};

use super::far_away::Router;
use crate::rig::*;

const GENOME: &str = "/usr/share/doc/kleborate/examples/data/MGH78578.fna.xz";
const DRIVER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/browser/fetch.py");
const NDNTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../target/browser/node_modules/@ndn");

pub fn register(suite: &mut Suite) {
    let browser = [
        Need::Program("chromium"),
        Need::Python("playwright"),
        Need::File(NDNTS, "tests/browser/install"),
        Need::Program("xz"),
        Need::File(GENOME, "kleborate-examples"),
    ];
    suite.on_each_forwarder(&browser, true, page_fetches_a_genome_with_ndnts);
    suite.on_each_forwarder(&[], true, management_is_refused_from_loopback);
    suite.once(&[], connections_and_messages_are_bounded);
    suite.once(&[], wrong_variables_keep_the_node_from_starting);
}

/// Starts the first node again, with a WebSocket face.
fn restart_with_websocket(federation: &Federation) -> (Node, SocketAddr, Running) {
    let (node, address) = (federation.node("node1.local"), free_address());
    federation.end_node(&node.name, Signal::TERM);
    let running = federation.run_node_with(&node, &[("HYDRA_WEBSOCKET", &address.to_string())]);
    wait_for("the node", || node.is_ready());
    (node, address, running)
}

/// Opens a connection with the example key of RFC 6455. Returns `None` if it is closed at once.
fn connect(address: SocketAddr) -> Option<WebSocket<TcpStream>> {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(90))).unwrap();
    let request = "GET /ws/ HTTP/1.1\r\nHost: a\r\nConnection: keep-alive, Upgrade\r\nUpgrade: WebSocket\r\n\
                   Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\n\r\n";
    stream.write_all(request.as_bytes()).ok()?;
    let (mut head, mut byte) = (String::new(), [0]);
    while !head.ends_with("\r\n\r\n") {
        stream.read_exact(&mut byte).ok()?;
        head.push(byte[0].into());
    }
    assert!(head.starts_with("HTTP/1.1 101") && head.contains("s3pPLMBiTxaQ9kYGzzhZRbK+xOo="), "{head}");
    Some(WebSocket::from_raw_socket(stream, Role::Client, None))
}

fn send(client: &mut WebSocket<TcpStream>, mut interest: Interest) {
    interest.nonce = Some(fastrand::u32(..));
    client.send(Message::Binary(Frame::from(&interest).to_bytes())).unwrap();
}

fn receive(client: &mut WebSocket<TcpStream>) -> Packet {
    let message = std::iter::repeat_with(|| client.read().unwrap()).find(|message| !message.is_ping());
    LinkPacket::decode(message.unwrap().into_data()).unwrap().packet.unwrap()
}

/// Checks that the node closes the connection. Only three messages are read, because answering pings would keep an
/// open connection alive for ever.
fn assert_closed(client: &mut WebSocket<TcpStream>) {
    let is_open = |read: tungstenite::Result<Message>| read.is_ok_and(|message| !message.is_close());
    assert!(!(0..3).all(|_| is_open(client.read())));
}

fn page_fetches_a_genome_with_ndnts(setup: Setup) {
    let federation = Federation::start(setup, 1);
    let genome = federation.tool("xz").args(["-dc", GENOME]).succeeds();
    fs::write(federation.path("genome"), &genome).unwrap();
    federation.insert_command("/kleb/MGH78578.fna", &genome).args(["--copies", "1"]).succeeds();
    let (node, address, _running) = restart_with_websocket(&federation);

    let url = format!("ws://{address}");
    let printed = federation.tool("python3").args([DRIVER, &url, "/hydra/kleb/MGH78578.fna"]).succeeds();
    assert_eq!(String::from_utf8(printed).unwrap().trim(), sha256sum(&federation.path("genome")));
    assert!(node.series("hydra_websocket_sent_bytes_total") > Some(genome.len() as u64));
    wait_for("the connection to end", || node.series("hydra_websocket_open_connections") == Some(0));
}

/// NFD has its most permissive settings here: it treats loopback as local, as its sample configuration does, and it
/// accepts routes from any neighbour.
fn management_is_refused_from_loopback(setup: Setup) {
    let federation = Federation::start(Setup::DEFAULT, 1);
    federation.insert_command("/lab/a", b"a").args(["--copies", "1"]).succeeds();
    let forwarder = Router::start_with(&federation, "own", setup.nfd, |config| {
        config.replace("blacklist", "whitelist").replace('*', "subnet 127.0.0.0/8")
    });
    let socket = FaceUri::Unix(forwarder.socket.clone().into());
    federation.node("node1.local").edit_config(|config| {
        (config.forwarder, config.advertise.forwarder) = (socket.clone(), Some(forwarder.address.into()));
    });
    let (node, address, _running) = restart_with_websocket(&federation);
    let register = |scope: &str, prefix: &str| {
        let route = ControlParameters { name: Some(prefix.parse().unwrap()), ..Default::default() };
        let name = mgmt::command_name(&scope.parse().unwrap(), "rib", "register", &route);
        Interest::new(name).fresh().sign(&DigestSigner, UnixTime::now())
    };
    let scopes = ["/localhost/nfd", "/localhop/nfd"];

    let mut client = connect(address).unwrap();
    scopes.iter().for_each(|scope| send(&mut client, register(scope, "/by-websocket")));
    send(&mut client, Interest::new("/localhost/nfd/faces/list".parse().unwrap()).prefix().fresh());
    client.send(Message::Binary("no packet".into())).unwrap();
    send(&mut client, Interest::new("/hydra/lab/a".parse().unwrap()).prefix());
    assert!(matches!(receive(&mut client), Packet::Data(data) if data.content() == "a"));
    for (outcome, count) in [("management", 3), ("malformed", 1), ("passed", 1)] {
        let series = format!("hydra_websocket_received_packets_total{{outcome=\"{outcome}\"}}");
        assert_eq!(node.series(&series), Some(count), "{outcome}");
    }

    // The same commands work on the TCP face, so it is the node that has stopped them.
    let (tcp, _) = block_on(Face::connect(&forwarder.address.into())).unwrap();
    for scope in scopes.iter().filter(|_| setup.nfd) {
        let answer = || block_on(tcp.express(register(scope, "/by-tcp")));
        wait_for("a command on TCP", || answer().is_ok_and(|data| mgmt::read_response(&data).is_ok()));
    }
    let rib =
        block_on(async { Controller::new(Face::connect(&socket).await.unwrap().0).current_rib().await });
    assert!(rib.unwrap().iter().all(|entry| entry.name.to_string() != "/by-websocket"));
}

fn connections_and_messages_are_bounded() {
    let federation = Federation::start(Setup::DEFAULT, 1);
    let (node, address, _running) = restart_with_websocket(&federation);
    let count = |outcome| node.series(&format!("hydra_websocket_connections_total{{outcome=\"{outcome}\"}}"));
    let mut clients: Vec<_> = std::iter::from_fn(|| connect(address)).take(300).collect();
    assert_eq!((clients.len(), count("too_many")), (256, Some(1)));

    clients[0].send(Message::Binary(vec![0; MAX_FRAME_LEN + 1].into())).unwrap();
    assert_closed(&mut clients[0]);
    wait_for("its place", || connect(address).is_some());
    clients.truncate(2);
    wait_for("the others to end", || node.series("hydra_websocket_open_connections") == Some(1));
    let plain = Node { http: format!("http://{address}"), ..node.clone() };
    assert_eq!(plain.get("/").unwrap().0, 426);

    federation.kill_forwarder(&node.name);
    assert_closed(&mut clients[1]);
    assert_closed(&mut connect(address).unwrap());
    assert_eq!(count("no_forwarder"), Some(1));
}

fn wrong_variables_keep_the_node_from_starting() {
    let federation = Federation::start(Setup::DEFAULT, 1);
    let node = federation.node("node1.local");
    federation.end_node(&node.name, Signal::TERM);
    let fails = |variable: &str, value: &str, words: &str| {
        let mut command = federation.hydra(&["node", "--config"]);
        command.arg(node.file("node.yaml")).env(variable, value).fails_with(&format!("{variable}: {words}"));
    };
    fails("HYDRA_WEBSOCKET", "9696", "\"9696\" is not an address");
    fails("HYDRA_WEBSOCKET", node.face.strip_prefix("tcp4://").unwrap(), "cannot listen on");
    fails("HYDRA_SHARED_DISK_RESERVE", "17%", "\"17%\" is not a whole number");
    fails("HYDRA_SHARED_DISK_RESERVE", "100", "100 is not a whole number from 0 to 99");
    node.edit_config(|config| config.advertise.forwarder = None);
    fails("HYDRA_WEBSOCKET", &free_address().to_string(), "set advertise.forwarder");
}
