//! A client of an ordinary NDN network, several forwarders from any node; and its settings as editors save them.

use std::fs;
use std::net::SocketAddr;
use std::process::Stdio;

use hydra_client::Settings;
use hydra_ndn::mgmt::{Controller, Persistency, Route};
use hydra_ndn::{Face, FaceUri};

use crate::rig::*;

pub fn register(suite: &mut Suite) {
    suite.on_each_forwarder(&[], false, client_three_forwarders_away_does_everything);
    suite.once(&[Need::Program("nfd")], client_on_a_udp_face_does_everything);
    suite.once(&[], settings_mean_the_same_however_they_are_saved);
}

/// A forwarder with no node.
struct Router {
    socket: String,
    address: SocketAddr,
    _process: Running,
}

impl Router {
    /// NFD also listens on UDP, with the MTU of the NDN testbed.
    fn start(federation: &Federation, name: &str, nfd: bool) -> Self {
        let address = free_address();
        let (socket, config, port) =
            (federation.path(&format!("{name}.sock")), federation.path(name), address.port());
        let socket = socket.to_str().unwrap().to_owned();
        let (mut command, text) = if nfd {
            let udp = format!("udp\n{{\nport {port}\nenable_v6 no\nmcast no\nunicast_mtu 1420\n}}\nunix");
            let text = include_str!("../../../cli/src/local/nfd.conf").replacen("  unix", &udp, 1);
            (
                federation.tool("nfd"),
                text.replace("$CACHE", "4096")
                    .replace("$SOCKET", &socket)
                    .replace("$PORT", &port.to_string()),
            )
        } else {
            (federation.hydra(&["forwarder"]), format!("unix: {socket}\ntcp: ['{address}']"))
        };
        fs::write(&config, text).unwrap();
        command
            .env("HOME", federation.path(""))
            .env("NDN_CLIENT_PIB", "pib-memory:")
            .env("NDN_CLIENT_TPM", "tpm-memory:");
        Self {
            socket,
            address,
            _process: Running(command.arg("--config").arg(config).stderr(Stdio::null()).spawn().unwrap()),
        }
    }
}

/// Has the forwarder at `socket` send `prefix` on to the one at `next`, once both are up.
fn route(socket: &str, prefix: &str, next: SocketAddr) {
    let add = async || {
        let controller = Controller::new(Face::connect(&FaceUri::Unix(socket.into())).await.ok()?.0);
        let face_id = controller.create_face(next, Persistency::Persistent).await.ok()?;
        controller
            .register(&Route { prefix: prefix.parse().unwrap(), face_id: Some(face_id), cost: 0 })
            .await
            .ok()?;
        controller.fib().await.ok()?.iter().any(|entry| entry.name.to_string() == prefix).then_some(())
    };
    wait_for("the route", || block_on(add()).is_some());
}

fn address_of(node: &Node) -> SocketAddr {
    node.face.strip_prefix("tcp4://").unwrap().parse().unwrap()
}

fn does_everything(federation: &Federation, settings: &Settings) {
    fs::write(federation.path("far.yaml"), serde_yaml::to_string(settings).unwrap()).unwrap();
    let (bytes, far) = (random_bytes(1, 2 * MIB), ["--config", "far.yaml"]);
    federation.insert_command("/lab/a", &bytes).args(far).succeeds();
    assert!(federation.hydra(&["fetch", "/lab/a", "-"]).args(far).succeeds() == bytes);
    assert_eq!(federation.listed(&["files", far[0], far[1]]), ["/lab/a"]);
    federation.hydra(&["admin", "users"]).args(far).succeeds();
    federation.hydra(&["delete", "/lab/a"]).args(far).succeeds();
    assert_eq!(federation.listed(&["files"]), [""; 0]);
}

fn client_three_forwarders_away_does_everything(setup: Setup) {
    let federation = Federation::start(setup, 3);
    let (node, [near, middle]) = (
        federation.node("node1.local"),
        ["near", "middle"].map(|name| Router::start(&federation, name, setup.nfd)),
    );
    route(&near.socket, "/hydra", middle.address);
    route(&middle.socket, "/hydra", address_of(&node));
    route(&node.socket, "/campus", middle.address);
    route(&middle.socket, "/campus", near.address);
    let faces = vec![FaceUri::Unix(near.socket.clone().into())];
    federation
        .insert_command("/lab/a", b"a")
        .args(["--face", &faces[0].to_string()])
        .fails_with("needs routablePrefix");
    let routable_prefix = Some("/campus/alice".parse().unwrap());
    does_everything(&federation, &Settings { faces, routable_prefix, ..federation.settings() });
}

fn client_on_a_udp_face_does_everything() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    let router = Router::start(&federation, "router", true);
    route(&router.socket, "/hydra", address_of(&federation.nodes()[0]));
    let face = format!("udp://{}", router.address);
    does_everything(&federation, &Settings { faces: vec![face.parse().unwrap()], ..federation.settings() });

    let bytes = random_bytes(2, 2 * MIB);
    federation.insert("/lab/b", &bytes);
    assert!(
        federation.hydra(&["fetch", "/lab/b", "-", "--face", &face, "--data-path", "forwarder"]).succeeds()
            == bytes
    );
}

fn settings_mean_the_same_however_they_are_saved() {
    let federation = Federation::start(Setup::DEFAULT, 1);
    let (plain, path) =
        (fs::read_to_string(federation.dir().join("client.yaml")).unwrap(), federation.path("saved.yaml"));
    let windows =
        format!("\u{feff}# Für Alice\n{}", plain.replace('\n', " # a remark\n")).replace('\n', "\r\n");
    let utf16 = |bytes: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(bytes).collect();
    for saved in [windows.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
        fs::write(&path, saved).unwrap();
        assert_eq!(Settings::load(&path).unwrap(), federation.settings());
        federation.hydra(&["query", "nodes", "--config", "saved.yaml"]).succeeds();
    }
}
