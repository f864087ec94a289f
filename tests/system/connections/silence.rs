//! Recovery when established connections silently stop carrying packets, while new connections work.

use std::io::Write;
use std::process::Stdio;
use std::time::{Duration, Instant};

use hydra_client::{Client, FetchOptions, Settings};
use hydra_ndn::mgmt::Persistency;
use hydra_ndn::{Interest, Name};
use hydra_node::config::NodeConfig;
use hydra_protocol::admin::Order;
use hydra_protocol::names::Service;
use rustix::process::Signal;
use tokio::task::JoinSet;

use super::*;
use crate::clients::far_away::Router;
use crate::failures::{LONG, begin_fetch, begin_insert};

/// Recovery must take at most four heartbeats. With this interval, even a loaded machine has seconds to spare.
const HEARTBEAT: Duration = Duration::from_secs(3);

pub fn register(suite: &mut Suite) {
    let with_nfd = [&black_hole::TOOLS[..], &[Need::Program("nfd")]].concat();
    suite.in_own_namespaces(&black_hole::TOOLS, all_recover_within_four_heartbeats);
    suite.in_own_namespaces(&black_hole::TOOLS, all_recover_within_four_heartbeats_without_direct_faces);
    suite.in_own_namespaces(&with_nfd, all_recover_within_four_heartbeats_on_nfd);
    suite.in_own_namespaces(&with_nfd, all_recover_within_four_heartbeats_on_nfd_without_direct_faces);
    suite.in_own_namespaces(&with_nfd, uplink_routes_to_the_new_connection_within_four_heartbeats);
    suite.once(&[], client_dials_its_only_forwarder_again);
    suite.on_each_forwarder(&[], true, face_to_a_paused_nodes_forwarder_is_kept);
}

fn all_recover_within_four_heartbeats() {
    all_recover(Setup { nfd: false, direct: true });
}

fn all_recover_within_four_heartbeats_without_direct_faces() {
    all_recover(Setup { nfd: false, direct: false });
}

fn all_recover_within_four_heartbeats_on_nfd() {
    all_recover(Setup { nfd: true, direct: true });
}

fn all_recover_within_four_heartbeats_on_nfd_without_direct_faces() {
    all_recover(Setup { nfd: true, direct: false });
}

fn start(setup: Setup, nodes: usize, heartbeat: Duration) -> Federation {
    let federation = Federation::start(setup, nodes);
    federation.declare(&format!("{{heartbeat: {}ms, repairGrace: 1h}}", heartbeat.as_millis()));
    federation
}

/// A client that has no other forwarder to move on to.
fn client_of(federation: &Federation, face: &str) -> Client {
    block_on(Client::connect(&Settings { faces: vec![face.parse().unwrap()], ..federation.settings() }))
        .unwrap()
}

fn can_fetch(client: &Client, name: &str) -> bool {
    block_on(client.fetch_into(&name.parse().unwrap(), std::io::sink(), FetchOptions::default())).is_ok()
}

/// Asks ten times a second until the owner of `prefix` answers, or for half a minute. No cache can
/// answer, since the name is new each time. A lost Interest delays no other, and a slow answer counts.
fn reaches(face: &Face, prefix: &Name) -> bool {
    block_on(async {
        let mut asked = JoinSet::new();
        for _ in 0..300 {
            let interest = Interest::new(prefix.clone()).with_parameters(&fastrand::u64(..).to_be_bytes());
            let face = face.clone();
            asked.spawn(async move { face.express(interest).await.is_ok() });
            tokio::time::sleep(Duration::from_millis(100)).await;
            if std::iter::from_fn(|| asked.try_join_next()).any(Result::unwrap) {
                return true;
            }
        }
        false
    })
}

fn recovers(what: &str, silent_since: Instant, heartbeat: Duration, works: &dyn Fn() -> bool) {
    wait_for(what, works);
    let heartbeats = silent_since.elapsed().div_duration_f64(heartbeat);
    println!("{what}: {heartbeats:.2} heartbeats");
    assert!(heartbeats <= 4.0, "{what} took {heartbeats:.2} heartbeats");
}

fn all_recover(setup: Setup) {
    let heartbeat = std::env::var("HYDRA_HEARTBEAT_SECS")
        .map_or(HEARTBEAT, |secs| Duration::from_secs(secs.parse().unwrap()));
    let federation = start(setup, 3, heartbeat);
    let (nodes, names) = (federation.nodes(), federation.settings().prefix);

    // The admin uses one of the node's faces too.
    let (tables, shared) = (ForwarderTables::of(&nodes[0]), address_of(&nodes[1].face));
    let face_id = tables.face_to(shared).unwrap().face_id;
    let permanent = ControlParameters {
        face_id: Some(face_id),
        persistency: Some(Persistency::Permanent),
        ..Default::default()
    };
    block_on(tables.0.command("faces", "update", &permanent)).unwrap();
    tables.add_static_route("/campus", face_id);

    let (fetched, inserted) = (random_bytes(1, LONG), random_bytes(2, 12 * MIB));
    federation.insert("/lab/long", &fetched);
    federation.insert("/lab/short", b"short");
    let one_face = ["--face", &nodes[0].face];
    let fetch = begin_fetch(&federation, "/lab/long", &one_face);
    let mut insert = begin_insert(&federation, "/lab/new", &inserted[..9 * MIB], &one_face);
    let client = client_of(&federation, &nodes[2].face);
    let admin = block_on(client.admin()).unwrap();
    assert!(can_fetch(&client, "/lab/short"));
    let faces: Vec<_> = nodes.iter().map(local_face).collect();

    black_hole::drop_packets(&black_hole::established());
    let silent_since = Instant::now();
    let recovers = &|what: &str, works: &dyn Fn() -> bool| recovers(what, silent_since, heartbeat, works);
    let status_of = |node: &Node| names.service_at(&node.name.parse().unwrap(), &Service::Status);
    std::thread::scope(|scope| {
        for (node, face) in nodes.iter().zip(&faces) {
            let peers = nodes.iter().filter(|peer| peer.name != node.name);
            let peers = peers.map(|peer| (peer.name.as_str(), status_of(peer)));
            for (whom, prefix) in peers.chain([("the NOC", names.admin())]) {
                scope
                    .spawn(move || recovers(&format!("{} to {whom}", node.name), &|| reaches(face, &prefix)));
            }
        }
        scope.spawn(|| recovers("a client", &|| can_fetch(&client, "/lab/short")));
        scope.spawn(|| assert!(fetch.succeeds() == fetched[1..]));
        scope.spawn(|| block_on(admin.order(&Order::Rebalance(()))).unwrap());
        insert.stdin.take().unwrap().write_all(&inserted[9 * MIB..]).unwrap();
        insert.succeeds();
    });
    wait_for("every node to list the new file", || {
        nodes.iter().all(|node| federation.listed(&["files", "--face", &node.face]).len() == 3)
    });
    federation.assert_holds("/lab/new", &inserted);

    wait_for("the admin's route", || tables.routes_to(shared).contains(&"/campus".into()));
    let remade = tables.face_to(shared).unwrap();
    assert_ne!(remade.face_id, face_id);
    assert_eq!(remade.persistency, Persistency::Permanent);
}

fn uplink_routes_to_the_new_connection_within_four_heartbeats() {
    let federation = start(Setup { nfd: true, direct: false }, 1, HEARTBEAT);
    let (node, router) = (&federation.nodes()[0], Router::start(&federation, "router", true));
    federation.end_node(&node.name, Signal::TERM);
    let config = NodeConfig::load(&node.file("node.yaml")).unwrap();
    let config = NodeConfig { uplinks: vec![router.address.into()], ..config };
    std::fs::write(node.file("node.yaml"), serde_yaml::to_string(&config).unwrap()).unwrap();
    let mut command = federation.hydra(&["node", "--config", node.file("node.yaml").to_str().unwrap()]);
    let _node = Running(command.stderr(Stdio::null()).spawn().unwrap());
    wait_for("the router", || std::net::TcpStream::connect(router.address).is_ok());
    let (face, _) = block_on(Face::connect(&FaceUri::Unix(router.socket.clone().into()))).unwrap();
    let is_reached = || reaches(&face, &config.prefix.service_at(&config.name, &Service::Status));
    wait_for("the route to the node", is_reached);

    black_hole::drop_packets(&black_hole::established());
    recovers("the uplink", Instant::now(), HEARTBEAT, &is_reached);
}

fn client_dials_its_only_forwarder_again() {
    let federation = Federation::start(Setup::DEFAULT, 1);
    let link = Link::to(&federation.nodes()[0].face, Faults::default());
    let client = client_of(&federation, &link.face);
    link.silence_established();
    block_on(client.nodes()).unwrap();
}

/// The face must be kept because other nodes, the NOC or a whole network may be behind it.
fn face_to_a_paused_nodes_forwarder_is_kept(setup: Setup) {
    let federation = start(setup, 2, HEARTBEAT);
    let nodes = federation.nodes();
    let face_id = || ForwarderTables::of(&nodes[0]).face_to(address_of(&nodes[1].face)).unwrap().face_id;
    let before = face_id();
    signal(nodes[1].pid.unwrap(), Signal::STOP);
    wait_for("the node to be found dead", || !nodes[0].sees_alive(&nodes[1].name));
    assert_eq!(face_id(), before);
    signal(nodes[1].pid.unwrap(), Signal::CONT);
}
