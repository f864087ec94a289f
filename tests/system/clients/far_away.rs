//! A client on an ordinary NDN network, several forwarders away from any node. Also settings files in the encodings
//! that editors use.

use std::fs;
use std::net::SocketAddr;
use std::process::Stdio;

use hydra_client::Settings;
use hydra_ndn::mgmt::{Controller, Persistency, Route};
use hydra_ndn::{Face, FaceUri, Interest};
use hydra_node::config::NodeConfig;

use crate::rig::*;

pub fn register(suite: &mut Suite) {
    suite.on_each_forwarder(&[], false, client_three_forwarders_away_does_everything);
    suite.once(&[Need::Program("nfd")], client_on_a_udp_face_does_everything);
    suite.on_each_forwarder(&[], false, nodes_that_meet_only_through_a_router_serve_its_clients);
    suite.once(&[], settings_mean_the_same_however_they_are_saved);
}

/// A forwarder with no node.
pub struct Router {
    pub socket: String,
    pub address: SocketAddr,
    _process: Running,
}

impl Router {
    /// NFD is set up as on the NDN testbed: UDP with a small MTU, and routes for neighbours that ask.
    pub fn start(federation: &Federation, name: &str, nfd: bool) -> Self {
        Self::start_with(federation, name, nfd, |config| config)
    }

    /// `edit` changes the text of its configuration.
    pub fn start_with(
        federation: &Federation,
        name: &str,
        nfd: bool,
        edit: impl Fn(String) -> String,
    ) -> Self {
        let address = free_address();
        let (socket, config, port) =
            (federation.path(&format!("{name}.sock")), federation.path(name), address.port());
        let socket = socket.to_str().unwrap().to_owned();
        let (mut command, text) = if nfd {
            let udp = format!("udp\n{{\nport {port}\nenable_v6 no\nmcast no\nunicast_mtu 1420\n}}\nunix");
            let text = include_str!("../../../cli/src/local/nfd.conf").replacen("  unix", &udp, 1);
            let text = text.replace(
                "  localhost_security",
                "localhop_security\n{\ntrust-anchor\n{\ntype any\n}\n}\nlocalhost_security",
            );
            (
                federation.tool("nfd"),
                text.replace("$CACHE", "4096")
                    .replace("$SOCKET", &socket)
                    .replace("$PORT", &port.to_string()),
            )
        } else {
            (federation.hydra(&["forwarder"]), format!("unix: {socket}\ntcp: ['{address}']"))
        };
        fs::write(&config, edit(text)).unwrap();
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

/// Adds a route for `prefix` from the forwarder at `socket` to the one at `next`, once both are up.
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
    // A small file travels inside its command, so only a larger one needs a route back to the client.
    let face = ["--face", &faces[0].to_string()];
    federation.insert_command("/lab/small", b"a").args(face).succeeds();
    federation.hydra(&["delete", "/lab/small"]).args(face).succeeds();
    federation
        .insert_command("/lab/a", &random_bytes(2, 10_000))
        .args(face)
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

fn nodes_that_meet_only_through_a_router_serve_its_clients(setup: Setup) {
    let federation = Federation::start(setup, 2);
    federation.declare("announce: [/lab]");
    let (router, nodes, mut servers) =
        (Router::start(&federation, "router", setup.nfd), federation.nodes(), Vec::new());
    nodes.iter().for_each(|node| federation.kill(&node.name));
    for (node, reaches_noc) in nodes.iter().zip([true, false]) {
        let own = Router::start(&federation, &node.name, setup.nfd);
        let config = NodeConfig::load(&node.file("node.yaml")).unwrap();
        let config = NodeConfig {
            forwarder: FaceUri::Unix(own.socket.clone().into()),
            peers: Vec::new(),
            advertise: Default::default(),
            uplinks: vec![router.address.into()],
            noc: config.noc.clone().filter(|_| reaches_noc),
            ..config
        };
        fs::write(node.file("node.yaml"), serde_yaml::to_string(&config).unwrap()).unwrap();
        // The built-in forwarder takes no routes from its neighbours.
        if !setup.nfd {
            let fixed = [format!("/hydra/32=nodes/{}", node.name), "/hydra/32=heartbeat".into()];
            let first_only = ["/hydra", "/lab"].map(String::from).into_iter().filter(|_| reaches_noc);
            fixed
                .into_iter()
                .chain(first_only)
                .for_each(|prefix| route(&router.socket, &prefix, own.address));
        }
        let mut command = federation.hydra(&["node", "--config"]);
        servers
            .push((Running(command.arg(node.file("node.yaml")).stderr(Stdio::null()).spawn().unwrap()), own));
    }
    wait_for("the nodes to meet", || {
        (0..2).all(|n| nodes[n].is_ready() && nodes[n].sees_alive(&nodes[1 - n].name))
    });

    let (bytes, face_of) =
        (random_bytes(1, MIB), |router: &Router| FaceUri::from(router.address).to_string());
    let second = ["--face", &face_of(&servers[1].1)];
    federation.insert_command("/lab/a", &bytes).args(second).succeeds();
    wait_for("the route to the NOC", || {
        federation.hydra(&["admin", "users"]).args(second).finish().status.success()
    });
    assert!(federation.hydra(&["fetch", "/lab/a", "-", "--face", &face_of(&router)]).succeeds() == bytes);
    let (face, _) = block_on(Face::connect(&router.address.into())).unwrap();
    let first_segment = || block_on(face.express(Interest::new("/lab/a".parse().unwrap()).prefix()));
    wait_for("the announced prefix", || {
        first_segment().is_ok_and(|data| data.content()[..] == bytes[..8000])
    });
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
