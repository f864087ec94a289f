//! Clients that disappear without closing their connections.

use std::io::{Read, Write};
use std::net::TcpStream;

use hydra_ndn::Interest;
use hydra_node::config::NodeConfig;

use super::black_hole::{End, established};
use super::*;

const PLACES_ON_THE_DIRECT_FACE: usize = 512;

pub fn register(suite: &mut Suite) {
    suite.in_own_namespaces(&black_hole::TOOLS, vanished_clients_lose_their_places_and_idle_ones_do_not);
}

fn servers_end(client: &TcpStream) -> End {
    End { port: client.peer_addr().unwrap().port(), peer_port: client.local_addr().unwrap().port() }
}

fn vanished_clients_lose_their_places_and_idle_ones_do_not() {
    let federation = Federation::start(Setup::DEFAULT, 1);
    let node = &federation.nodes()[0];
    let config = NodeConfig::load(&node.file("node.yaml")).unwrap();
    let direct = config.listen.direct.unwrap();
    let faces = [direct, address_of(&node.face), address_of(&config.noc.unwrap().to_string())];
    let connect = |address: SocketAddr| TcpStream::connect(address).unwrap();
    let direct_face_answers = || {
        let (face, _) = block_on(Face::connect(&direct.into())).unwrap();
        block_on(face.express(Interest::new("/hydra/bootstrap/schema".parse().unwrap()).prefix())).is_ok()
    };

    let idle = faces.map(connect);
    let mut vanishing = Vec::from(faces.map(connect));
    vanishing.extend((2..PLACES_ON_THE_DIRECT_FACE).map(|_| connect(direct)));
    wait_for("the direct face to be full", || !direct_face_answers());
    let mut browser = connect(address_of(&node.http));
    browser.write_all(b"GET /healthz HTTP/1.1\r\nHost: node\r\n\r\n").unwrap();
    browser.read_exact(&mut [0]).unwrap();
    vanishing.push(browser);

    let vanished: Vec<_> = vanishing.iter().map(servers_end).collect();
    black_hole::drop_packets(&vanished);
    wait_for("the servers to close them", || established().iter().all(|end| !vanished.contains(end)));
    wait_for("a place on the direct face", direct_face_answers);
    assert!(idle.iter().all(|client| established().contains(&servers_end(client))));
}
