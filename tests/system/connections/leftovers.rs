//! The faces and routes that a node's earlier process made.

use std::fs;
use std::process::Stdio;

use hydra_ndn::forwarder::{Config, Forwarder};
use hydra_ndn::mgmt::{Persistency, Route};
use hydra_node::config::NodeConfig;
use rustix::process::Signal;
use tokio_util::task::AbortOnDropHandle;

use super::*;

pub fn register(suite: &mut Suite) {
    suite.on_each_forwarder(&[], true, former_process_loses_its_routes_and_nobody_else_does);
}

/// A forwarder with no node, under several addresses.
fn router<const N: usize>() -> ([SocketAddr; N], AbortOnDropHandle<()>) {
    block_on(async {
        let config = Config { tcp: vec![([127, 0, 0, 1], 0).into(); N], ..Config::default() };
        let forwarder = Forwarder::bind(config).await.unwrap();
        let addresses = forwarder.tcp_addresses().try_into().unwrap();
        (addresses, AbortOnDropHandle::new(tokio::spawn(forwarder.run(Default::default()))))
    })
}

fn former_process_loses_its_routes_and_nobody_else_does(setup: Setup) {
    let federation = Federation::start(setup, 2);
    let nodes = federation.nodes();
    let (tables, peer) = (ForwarderTables::of(&nodes[0]), address_of(&nodes[1].face));
    let ([uplink, admins_uplink, released, shared], _router) = router();
    let face_to = |address| block_on(tables.0.create_face(address, Persistency::Persistent)).unwrap();
    federation.end_node(&nodes[0].name, Signal::KILL);

    // The earlier process has two uplinks. The face to one of them was made by the admin.
    let (admins_face, path) = (face_to(admins_uplink), nodes[0].file("former.yaml"));
    let config = NodeConfig::load(&nodes[0].file("node.yaml")).unwrap();
    let config = NodeConfig { uplinks: vec![uplink.into(), admins_uplink.into()], ..config };
    fs::write(&path, serde_yaml::to_string(&config).unwrap()).unwrap();
    let mut command = federation.hydra(&["node", "--config", path.to_str().unwrap()]);
    let former = Running(command.stderr(Stdio::null()).spawn().unwrap());
    wait_for("the uplinks", || [uplink, admins_uplink].iter().all(|to| tables.routes_to(*to).len() == 5));
    drop(former);

    // Release 0.1.0 makes routes like these, except the last one, which belongs to another application.
    for (address, prefix, cost) in [
        (released, "/hydra/32=nodes/gone.local", 1),
        (released, "/hydra/32=nodes/node2.local", 1),
        (released, "/hydra/group", 1),
        (released, "/hydra/query", 10),
        (peer, "/hydra/32=nodes/moved.local", 1),
        (peer, "/hydra/32=nodes/node2.local", 1),
        (shared, "/hydra/NOC", 10),
        (shared, "/hydra/mirror", 1),
    ] {
        let route = Route { prefix: prefix.parse().unwrap(), face_id: Some(face_to(address)), cost };
        block_on(tables.0.register(&route)).unwrap();
    }
    tables.add_static_route("/hydra/32=nodes/far.away", face_to(shared));

    federation.up();
    wait_for("the faces to go", || [uplink, released].iter().all(|to| tables.face_to(*to).is_none()));
    wait_for("the routes to go", || {
        let to_nodes = tables.routes_to(peer).into_iter().filter(|prefix| prefix.contains("32=nodes"));
        to_nodes.eq(["/hydra/32=nodes/node2.local"])
            && tables.routes_to(admins_uplink).is_empty()
            && tables.routes_to(shared) == ["/hydra/32=nodes/far.away", "/hydra/mirror"]
    });
    assert_eq!(tables.face_to(admins_uplink).map(|face| face.face_id), Some(admins_face));
    federation.insert_command("/lab/a", b"a").args(["--copies", "2"]).succeeds();
}
