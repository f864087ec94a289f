//! A client outside a cluster, which reaches four nodes and their NFDs through one address only.
//!
//! The kernel rewrites each connection's destination, as it does for kube-proxy. The nodes listen on the cluster's
//! loopback, which the client cannot reach.

use std::fs;
use std::net::SocketAddr;
use std::process::{Command, Stdio};

use super::{NAME, Plan, Source, fetch_and_check, timed};
use crate::far_host::FarHost;
use crate::figures::*;
use crate::measure::{Cost, check_and_remove, cost_with};
use crate::rig::{Federation, Node, Run, Setup, ip};

const NETWORK: &str = "198.51.100";
const SETUP: Setup = Setup { nfd: true, direct: true };

pub fn measure(plan: &Plan, figures: &mut Figures) {
    if !figures.can_run("one address", &["nfd", "nft", "ip", "unshare", "nsenter"]) {
        return;
    }
    let outside = match FarHost::start() {
        Ok(host) => host,
        Err(cause) => return figures.skip("one address", cause),
    };
    ip("link add service type veth peer name laptop");
    outside.connect(["service", "laptop"], NETWORK, "mtu 1500");
    fs::write("/proc/sys/net/ipv4/conf/service/route_localnet", "1").unwrap();

    let (source, size) = (Source::new(plan.size), plan.size);
    let insert = ["insert", source.text(), NAME, "--wait", "all", "--whole"];
    for _ in plan.each_run(size) {
        // Each run has a new federation, so that no chunk is stored already.
        let federation = Federation::start(SETUP, 4);
        figures.transfer(OWN_ADDRESSES.insert, size, &timed(&federation, &insert));
        figures.transfer(OWN_ADDRESSES.fetch, size, &fetch_and_check(&federation, &source.path));
        drop(federation);

        for (names, is_worst_case) in [(ONE_ADDRESS, false), (ONE_ADDRESS_RELAYED, true)] {
            let federation = Federation::start(SETUP, 4);
            federation.advertise_direct_face(&format!("tcp4://{NETWORK}.1:6364"));
            let nodes = federation.nodes();
            match is_worst_case {
                true => balance(&nodes[..1], &nodes[1..2]),
                false => balance(&nodes, &nodes),
            }
            figures.transfer(names.insert, size, &timed_from(&outside, &federation, &insert));
            if is_worst_case {
                let holders = federation.holders(NAME);
                let others: Vec<_> = nodes.into_iter().filter(|node| !holders.contains(&node.name)).collect();
                balance(&others, &others);
            }
            let copy = federation.path("file");
            let fetch = ["fetch", NAME, copy.to_str().unwrap()];
            figures.transfer(names.fetch, size, &timed_from(&outside, &federation, &fetch));
            check_and_remove(&source.path, &copy);
        }
    }
}

/// Sends each new connection to the forwarder of one of `forwarders`, or the direct face of one of `direct`, at random.
fn balance(forwarders: &[Node], direct: &[Node]) {
    let rule = |port: u16, nodes: &[Node], address: fn(&Node) -> SocketAddr| {
        let ports: Vec<_> = nodes
            .iter()
            .enumerate()
            .map(|(place, node)| format!("{place} : {}", address(node).port()))
            .collect();
        format!(
            "add rule ip service entry iifname service tcp dport {port} \
             dnat to 127.0.0.1 : numgen random mod {} map {{ {} }}",
            ports.len(),
            ports.join(", ")
        )
    };
    let rules = [
        "add table ip service".into(),
        "add chain ip service entry { type nat hook prerouting priority dstnat; }".into(),
        "flush chain ip service entry".into(),
        rule(6363, forwarders, Node::forwarder_address),
        rule(6364, direct, Node::direct_address),
    ];
    Command::new("nft").arg(rules.join("; ")).succeeds();
}

fn timed_from(outside: &FarHost, federation: &Federation, arguments: &[&str]) -> Cost {
    let mut hydra = outside.command(env!("CARGO_BIN_EXE_hydra"));
    hydra.args(arguments).args(["--face", &format!("tcp://{NETWORK}.1:6363"), "--config"]);
    cost_with(hydra.arg(federation.dir().join("client.yaml")).stdout(Stdio::null()), &federation.nodes())
}
