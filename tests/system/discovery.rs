//! Local discovery, on a bridge between network namespaces that each case makes.

use std::fs::{self, File};
use std::process::{Command, Stdio};

use hydra_client::discovery::SWITCH;
use serde_json::Value;
use tempfile::TempDir;

use crate::rig::*;

pub fn register(suite: &mut Suite) {
    suite.in_own_namespaces(&[], nodes_and_users_with_no_addresses_find_each_other);
    suite.in_own_namespaces(&[], another_federation_with_the_same_prefix_is_found_and_not_trusted);
    suite.in_own_namespaces(&[], nothing_multicasts_with_addresses_or_in_kubernetes);
}

/// Hosts that are numbered from 1, with no router, and one folder that all of them see.
struct Lan(TempDir);

impl Lan {
    fn new(hosts: usize) -> Self {
        Command::new("mount").args(["-t", "tmpfs", "run", "/run"]).succeeds();
        ip("link add lan up type bridge");
        (1..=hosts).for_each(|number| add_host(number, "lan"));
        Self(tempfile::tempdir().unwrap())
    }

    fn hydra(&self, host: usize, line: &str) -> Command {
        let mut command = on_host(host, env!("CARGO_BIN_EXE_hydra"));
        for name in [SWITCH, "KUBERNETES_SERVICE_HOST", "HYDRA_CONFIG", "NDN_CLIENT_TRANSPORT"] {
            command.env_remove(name);
        }
        command.args(line.split(' ')).current_dir(self.0.path());
        command
    }

    /// A command under the settings of the first admin of the federation in the folder `noc`.
    fn admin(&self, host: usize, noc: &str, line: &str) -> Command {
        self.hydra(host, &format!("{line} --config {noc}/admin/client.yaml"))
    }

    fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.0.path().join(name), bytes).unwrap();
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.0.path().join(name)).unwrap()
    }

    fn serve(&self, host: usize, server: &str, config: &str) -> Running {
        let log = File::create(self.0.path().join(format!("{server}{host}.log"))).unwrap();
        let mut command = self.hydra(host, &format!("{server} --config {config}"));
        Running(command.stdout(Stdio::null()).stderr(log).spawn().unwrap())
    }

    /// Founds a federation in the folder `noc`, runs its NOC, and invites a site of the same name.
    fn start_noc(&self, host: usize, noc: &str, copies: usize) -> Running {
        self.hydra(host, &format!("noc init --lan --dir {noc} --admin root@example.edu")).succeeds();
        let policy = format!("{noc}/policy.yaml");
        self.write(&policy, format!("copies: {copies}\nheartbeat: 1s\n{}", self.read(&policy)));
        let running = self.serve(host, "noc", &format!("{noc}/noc.yaml"));
        wait_for("the NOC", || self.read(&format!("noc{host}.log")).contains("the NOC is running"));
        let invited = self.admin(host, noc, &format!("admin invite-site {noc} --json")).json();
        assert_eq!(invited["faces"], serde_json::json!([]));
        self.write(&format!("{noc}.invitation"), invited["invitation"].as_str().unwrap());
        running
    }

    fn node(&self, host: usize, site: &str) -> [Running; 2] {
        let socket = self.0.path().join(format!("{host}.sock"));
        self.write(&format!("forwarder{host}.yaml"), format!("unix: {host}.sock\ntcp: ['0.0.0.0:6363']"));
        self.write(
            &format!("node{host}.yaml"),
            format!(
                "name: n{host}.{site}\ndir: n{host}\nprefix: /hydra\njoin: {site}.invitation\n\
                 forwarder: unix://{}\nlisten: {{direct: '0.0.0.0:6364'}}",
                socket.display()
            ),
        );
        ["forwarder", "node"].map(|server| self.serve(host, server, &format!("{server}{host}.yaml")))
    }

    /// Waits until the node on `host` knows exactly these nodes, all alive.
    fn wait_for_nodes(&self, host: usize, noc: &str, names: &[&str]) {
        wait_for("the nodes to meet", || {
            let mut query = self.admin(host, noc, &format!("query nodes --json --face tcp://192.0.2.{host}"));
            let nodes: Vec<Value> = serde_json::from_slice(&query.finish().stdout).unwrap_or_default();
            nodes.iter().map(|node| &node["name"]).eq(names) && nodes.iter().all(|node| node["alive"] == true)
        });
    }

    fn udp_datagrams_sent(&self, host: usize) -> u64 {
        let counters = String::from_utf8(on_host(host, "cat").arg("/proc/net/snmp").succeeds()).unwrap();
        let mut udp = counters.lines().filter(|line| line.starts_with("Udp:")).map(str::split_whitespace);
        let mut named = udp.next().unwrap().zip(udp.next().unwrap());
        named.find(|(name, _)| *name == "OutDatagrams").unwrap().1.parse().unwrap()
    }
}

fn nodes_and_users_with_no_addresses_find_each_other() {
    let lan = Lan::new(5);
    let noc = lan.start_noc(1, "lab", 3);
    let [_second, _third, fourth] = [2, 3, 4].map(|host| lan.node(host, "lab"));
    let all = ["n2.lab", "n3.lab", "n4.lab"];
    [2, 3, 4].iter().for_each(|host| lan.wait_for_nodes(*host, "lab", &all));

    lan.write("alice.txt", lan.admin(1, "lab", "admin invite alice@example.edu /axolotl").succeeds());
    let alice = |line: &str| lan.hydra(5, &format!("{line} --config alice/client.yaml"));
    alice("enroll alice.txt").succeeds();
    assert!(lan.read("alice/client.yaml").contains("faces: []"));
    let bytes = random_bytes(1, MIB);
    lan.write("file", &bytes);
    wait_for("Alice's grant to spread", || {
        alice("insert file /axolotl/a --wait all").finish().status.success()
    });
    let report = String::from_utf8(alice("doctor").succeeds()).unwrap();
    assert!(report.contains("discovery") && !report.contains("warn"), "{report}");

    // With the NOC down, a node comes back under another address.
    drop((noc, fourth));
    ip("-n host4 address del 192.0.2.4/24 dev eth0");
    ip("-n host4 address add 192.0.2.44/24 dev eth0");
    let _fourth = lan.node(4, "lab");
    wait_for("the others to reach it there", || {
        alice("insert file /axolotl/b --wait all --json")
            .finish()
            .stdout
            .windows(6)
            .any(|word| word == b"n4.lab")
    });
    assert!(alice("fetch /axolotl/a -").succeeds() == bytes);
}

fn another_federation_with_the_same_prefix_is_found_and_not_trusted() {
    let lan = Lan::new(4);
    let _theirs = (lan.start_noc(1, "theirs", 1), lan.node(1, "theirs"));
    lan.wait_for_nodes(1, "theirs", &["n1.theirs"]);
    lan.write("file", "theirs");
    lan.admin(4, "theirs", "insert file /lab/a").succeeds();

    lan.hydra(4, "noc init --lan --dir idle --admin root@example.edu").succeeds();
    let refusal = "192.0.2.1:6363: the policy is not signed by this trust anchor";
    lan.admin(4, "idle", "fetch /lab/a -").fails_with(refusal);

    let _ours = (lan.start_noc(2, "ours", 2), lan.node(2, "ours"), lan.node(3, "ours"));
    wait_for("the stranger to be turned away", || {
        let is_refusal =
            |line: &str| ["not trusted", "192.0.2.1:6363", "anchor"].iter().all(|w| line.contains(w));
        lan.read("node3.log").lines().any(is_refusal)
    });
    [2, 3].iter().for_each(|host| lan.wait_for_nodes(*host, "ours", &["n2.ours", "n3.ours"]));
    lan.write("file", "ours");
    lan.admin(4, "ours", "insert file /lab/a").succeeds();
    for federation in ["ours", "theirs"] {
        assert_eq!(lan.admin(4, federation, "fetch /lab/a -").succeeds(), federation.as_bytes());
    }
    lan.wait_for_nodes(1, "theirs", &["n1.theirs"]);
}

fn nothing_multicasts_with_addresses_or_in_kubernetes() {
    let lan = Lan::new(1);
    lan.hydra(1, "noc init --lan --dir lab --admin root@example.edu").succeeds();
    lan.hydra(1, "noc init --lan --dir lo --admin root@example.edu --listen 127.0.0.1:6365")
        .fails_with("the local network cannot reach");
    let query = || lan.admin(1, "lab", "query files");
    query().env(SWITCH, "off").fails_with("local discovery is off because HYDRA_DISCOVERY");
    query().env("KUBERNETES_SERVICE_HOST", "192.0.2.1").fails_with("local discovery is off in Kubernetes");

    lan.hydra(1, "local up --detach --dir local --nodes 1").succeeds();
    let listed = lan.hydra(1, "query files --config local/client.yaml").finish();
    lan.hydra(1, "local down --dir local").succeeds();
    assert!(listed.status.success());
    assert_eq!(lan.udp_datagrams_sent(1), 0);

    query().fails_with("nothing on the local network announces /hydra");
    assert_ne!(lan.udp_datagrams_sent(1), 0);
}
