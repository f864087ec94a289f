//! Fetches by a client that is 50 ms from the holders.

use std::fs;
use std::process::Stdio;

use super::{NAME, Plan, Source};
use crate::delay_line::{DelayLine, NEAR};
use crate::figures::*;
use crate::measure::{check_and_remove, cost, cost_with};
use crate::peers;
use crate::rig::{Federation, Node, Running, Setup, free_address, wait_for};

const LOSSES: [f64; 2] = [0.0, 0.001];

pub fn measure(plan: &Plan, figures: &mut Figures) {
    if !figures.can_run("the long link", &["curl", "nginx", "ip", "unshare", "nsenter"]) {
        return;
    }
    let line = match DelayLine::start() {
        Ok(line) => line,
        Err(cause) => return figures.skip("the long link", cause),
    };
    let source = Source::new(plan.size / 2);
    let address = (NEAR, free_address().port()).into();
    let _nginx = peers::nginx(&source.path, address);
    let sites = [1, 3].map(|holders| Site::start(&source, holders));
    let copy = source.path.with_extension("far");
    for _ in plan.each_run(source.size) {
        for (loss, [curl, fetches @ ..]) in LOSSES.into_iter().zip(LONG_LINK) {
            line.set_loss(loss);
            let mut shell = line.far_command("sh");
            shell.args(["-c", peers::CURL_AND_SYNC, &format!("http://{address}/source")]).arg(&copy);
            figures.time(curl, source.size, cost(&mut shell).seconds);
            check_and_remove(&source.path, &copy);
            for (site, name) in sites.iter().zip(fetches) {
                let mut fetch = line.far_command(env!("CARGO_BIN_EXE_hydra"));
                fetch
                    .args(["fetch", NAME])
                    .arg(&copy)
                    .arg("--config")
                    .arg(site.federation.dir().join("client.yaml"));
                fetch.env_remove("NDN_CLIENT_TRANSPORT").stdout(Stdio::null());
                figures.transfer(name, source.size, &cost_with(&mut fetch, &site.nodes));
                check_and_remove(&source.path, &copy);
            }
        }
    }
}

/// A federation that has been moved from loopback to the delay line's near end.
struct Site {
    _servers: Vec<Running>,
    nodes: Vec<Node>,
    federation: Federation,
}

impl Site {
    fn start(source: &Source, holders: usize) -> Self {
        let federation = source.held_by(Setup::DEFAULT, holders);
        let (mut nodes, mut servers, near) = (federation.nodes(), Vec::new(), NEAR.to_string());
        federation.down();
        let readdress = |path: &std::path::Path| {
            fs::write(path, fs::read_to_string(path).unwrap().replace("127.0.0.1", &near)).unwrap();
        };
        readdress(&federation.dir().join("client.yaml"));
        for node in &mut nodes {
            let [forwarder_pid, pid] = ["forwarder", "node"].map(|server| {
                let config = node.file(&format!("{server}.yaml"));
                readdress(&config);
                let mut command = federation.hydra(&[server, "--config", config.to_str().unwrap()]);
                let log = fs::File::create(node.file(&format!("{server}.log"))).unwrap();
                servers.push(Running(command.stderr(log).spawn().unwrap()));
                servers.last().map(|server| server.0.id())
            });
            (node.forwarder_pid, node.pid, node.http) =
                (forwarder_pid, pid, node.http.replace("127.0.0.1", &near));
        }
        wait_for("the nodes to be ready", || nodes.iter().all(Node::is_ready));
        wait_for("every holder", || federation.holders(NAME).len() == holders);
        Self { _servers: servers, nodes, federation }
    }
}
