//! A federation on a host with both kinds of address, and then with IPv6 alone.

use std::fs;
use std::net::Ipv6Addr;
use std::process::{Command, Stdio};

use hydra_ndn::mgmt::Persistency;

use super::*;
use crate::clients::far_away::Router;

pub fn register(suite: &mut Suite) {
    suite.in_own_namespaces(&[], builtin_forwarders_work_on_dual_stack_and_on_ipv6_alone);
    suite.in_own_namespaces(&[Need::Program("nfd")], nfd_works_on_dual_stack_and_on_ipv6_alone);
}

fn builtin_forwarders_work_on_dual_stack_and_on_ipv6_alone() {
    works_on_dual_stack_and_on_ipv6_alone(false);
}

fn nfd_works_on_dual_stack_and_on_ipv6_alone() {
    works_on_dual_stack_and_on_ipv6_alone(true);
}

fn at(host: &str, address: SocketAddr) -> FaceUri {
    format!("tcp://{host}:{}", address.port()).parse().unwrap()
}

/// Everything listens on `[::]`. The first node advertises an IPv6 address, the second a name with both
/// kinds of record, and each is given the other by that name.
fn works_on_dual_stack_and_on_ipv6_alone(nfd: bool) {
    let federation = Federation::start(Setup::DEFAULT, 2);
    let mut nodes = federation.nodes();
    federation.down();
    fs::write("/proc/sys/net/ipv6/bindv6only", "1").unwrap();
    fs::write(federation.path("hosts"), "127.0.0.1 both.test\n::1 both.test\n").unwrap();
    Command::new("mount").arg("--bind").arg(federation.path("hosts")).arg("/etc/hosts").succeeds();
    let on_any = |text: String| text.replace("enable_v6 no", "enable_v6 yes").replace("127.0.0.1", "[::]");
    let forwarders = ["first", "second"].map(|name| Router::start_with(&federation, name, nfd, on_any));

    let noc_file = federation.dir().join("noc/noc.yaml");
    let mut noc = hydra_noc::Config::load(&noc_file).unwrap();
    noc.listen.face.set_ip(Ipv6Addr::UNSPECIFIED.into());
    noc.faces = vec![at("both.test", forwarders[0].address)];
    fs::write(&noc_file, serde_yaml::to_string(&noc).unwrap()).unwrap();
    let _noc =
        Running(federation.hydra(&["noc", "--config"]).arg(noc_file).stderr(Stdio::null()).spawn().unwrap());
    for (number, host) in ["[::1]", "both.test"].into_iter().enumerate() {
        let (node, own) = (&mut nodes[number], &forwarders[number]);
        node.edit_config(|config| {
            for address in [&mut config.listen.direct, &mut config.listen.http].into_iter().flatten() {
                address.set_ip(Ipv6Addr::UNSPECIFIED.into());
            }
            config.forwarder = FaceUri::Unix(own.socket.clone().into());
            config.advertise.forwarder = Some(at(host, own.address));
            config.advertise.direct = config.listen.direct.map(|direct| at(host, direct));
            config.peers = vec![at("both.test", forwarders[1 - number].address)];
            config.noc = Some(at("both.test", noc.listen.face));
        });
        node.socket = own.socket.clone();
    }
    let dialled = |node: &Node| {
        let faces = block_on(ForwarderTables::of(node).0.dataset::<FaceList>("faces", "list")).unwrap().faces;
        let faces = faces.into_iter().filter(|face| face.persistency == Persistency::Persistent);
        let mut uris: Vec<_> = faces.map(|face| face.uri).filter(|uri| uri.starts_with("tcp")).collect();
        uris.sort();
        uris
    };
    let works = |nodes: &[Node], by_name: &str, client_hosts: &[&str]| {
        let _running: Vec<_> = nodes.iter().map(|node| federation.run_node(node)).collect();
        wait_for("the nodes to meet", || {
            (0..2).all(|n| nodes[n].is_ready() && nodes[n].sees_alive(&nodes[1 - n].name))
        });
        for (node, other) in
            [(&nodes[0], at(by_name, forwarders[1].address)), (&nodes[1], at("[::1]", forwarders[0].address))]
        {
            let mut wanted = [other.to_string(), at(by_name, noc.listen.face).to_string()];
            wanted.sort();
            wait_for("one face to the other node, and one to the NOC", || dialled(node) == wanted);
        }
        assert_eq!(
            nodes[1].status()["nodes"][0]["face"],
            format!("tcp6://[::1]:{}", forwarders[0].address.port())
        );
        for host in client_hosts {
            let (face, name) =
                (at(host, forwarders[0].address).to_string(), format!("/lab/{}", fastrand::u32(..)));
            let (face, bytes) = (["--face", &face], random_bytes(fastrand::u64(..), MIB));
            federation.insert_command(&name, &bytes).args(face).args(["--copies", "2"]).succeeds();
            assert!(federation.hydra(&["fetch", &name, "-"]).args(face).succeeds() == bytes);
            let findings = federation.hydra(&["doctor", "--json"]).args(face).json();
            assert!(
                findings.to_string().contains("data goes straight to node1.local, node2.local"),
                "{findings}"
            );
        }
        federation.hydra(&["doctor", "--node"]).arg(nodes[1].file("node.yaml")).succeeds();
        if nfd {
            let face = format!("udp://both.test:{}", forwarders[0].address.port());
            federation.hydra(&["query", "nodes", "--face", &face]).succeeds();
        }
    };

    works(&nodes, "127.0.0.1", &["127.0.0.1", "[::ffff:127.0.0.1]"]);
    ip("address delete 127.0.0.1/8 dev lo");
    nodes.iter_mut().for_each(|node| node.http = node.http.replace("127.0.0.1", "[::1]"));
    works(&nodes, "[::1]", &["[::1]", "both.test"]);
}
