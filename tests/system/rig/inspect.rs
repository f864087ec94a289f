//! Looking into a federation's nodes and its policy, and running servers beside it.

use std::fs;

use hydra_node::config::NodeConfig;
use hydra_protocol::atomic_file::{self, Readers};
use hydra_protocol::identity::Identity;
use serde_json::Value;

use super::{Federation, Node, Run, wait_for};

/// A server that a case started by hand. It is killed when this is dropped.
pub struct Running(pub std::process::Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

impl Federation {
    pub fn anchor(&self) -> Identity {
        Identity::load(&self.dir().join("anchor")).unwrap()
    }

    /// Starts one node that is down, and nothing else.
    pub fn run_node(&self, node: &Node) -> Running {
        self.run_node_with(node, &[])
    }

    /// Like [`Self::run_node`], with these environment variables.
    pub fn run_node_with(&self, node: &Node, variables: &[(&str, &str)]) -> Running {
        let mut command = self.hydra(&["node", "--config"]);
        command.arg(node.file("node.yaml")).envs(variables.iter().copied());
        Running(command.stderr(node.append_to_log("node")).spawn().unwrap())
    }

    /// The size of all nodes' packs together.
    pub fn stored_bytes(&self) -> usize {
        self.nodes().iter().map(Node::stored_bytes).sum()
    }

    pub fn policy(&self) -> Value {
        // The forwarder may serve the previous policy from its cache for this long.
        std::thread::sleep(std::time::Duration::from_millis(10));
        self.hydra(&["admin", "policy", "--json"]).json()
    }

    pub fn wait_for_policy(&self) {
        let version = self.policy()["version"].as_u64();
        for node in self.nodes().iter().filter(|node| node.pid.is_some()) {
            wait_for("the policy to spread", || node.status()["policyVersion"].as_u64() >= version);
        }
    }

    /// Changes some fields of the NOC's policy file, and waits until every running node has the change.
    pub fn declare(&self, yaml: &str) {
        let (path, before) = (self.dir().join("noc/policy.yaml"), self.policy()["version"].as_u64());
        let mut declared: serde_yaml::Mapping = serde_yaml::from_slice(&fs::read(&path).unwrap()).unwrap();
        declared.extend(serde_yaml::from_str::<serde_yaml::Mapping>(yaml).unwrap());
        atomic_file::write(&path, serde_yaml::to_string(&declared).unwrap(), Readers::All).unwrap();
        wait_for("the NOC to follow its file", || self.policy()["version"].as_u64() > before);
        self.wait_for_policy();
    }
}

impl Node {
    /// Its `/status`, or null while it starts.
    pub fn status(&self) -> Value {
        self.get("/status").and_then(|(_, body)| serde_json::from_str(&body).ok()).unwrap_or_default()
    }

    /// Opens the log of its `node` or its `forwarder`, for a process that a case starts by hand.
    pub fn append_to_log(&self, role: &str) -> fs::File {
        fs::File::options().append(true).open(self.file(&format!("{role}.log"))).unwrap()
    }

    /// Changes its `node.yaml`, for the next start.
    pub fn edit_config(&self, edit: impl FnOnce(&mut NodeConfig)) {
        let mut config = NodeConfig::load(&self.file("node.yaml")).unwrap();
        edit(&mut config);
        fs::write(self.file("node.yaml"), serde_yaml::to_string(&config).unwrap()).unwrap();
    }

    /// The value of one series, such as `hydra_nodes{state="dead"}`.
    pub fn series(&self, series: &str) -> Option<u64> {
        let (_, text) = self.get("/metrics")?;
        text.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
    }

    pub fn sees_alive(&self, other: &str) -> bool {
        self.status()["nodes"]
            .as_array()
            .is_some_and(|nodes| nodes.iter().any(|n| n["name"] == other && n["alive"] == true))
    }

    pub fn identity(&self) -> Identity {
        let mut loaded = None;
        // The key and the certificate are two files, which do not match for a moment while the node replaces them.
        wait_for("a whole identity", || {
            loaded = Identity::load(&self.dir.join("identity")).ok();
            loaded.is_some()
        });
        loaded.unwrap()
    }

    #[track_caller]
    pub fn wait_for_log(&self, words: &str) {
        wait_for(words, || fs::read_to_string(self.file("node.log")).unwrap().contains(words));
    }
}
