//! Versions that are spread over the nodes.
//!
//! Extents follow the nodes' capacity, so on the small nodes of these cases they are about 2 MiB long.

mod full_size;
mod reading;
mod releases;
mod room;
mod sharing;
mod upkeep;

use std::fs;
use std::io::Write;

use serde_json::Value;

use crate::datasets::number;
use crate::rig::*;

pub fn register(suite: &mut Suite) {
    reading::register(suite);
    sharing::register(suite);
    room::register(suite);
    upkeep::register(suite);
    releases::register(suite);
    full_size::register(suite);
}

impl Federation {
    /// Starts a node for each of these capacities in MiB.
    pub fn of_small_nodes(setup: Setup, mebibytes: &[usize]) -> Self {
        let federation = Self::start(setup, mebibytes.len());
        federation.set_capacities(mebibytes);
        federation
    }

    /// Gives each node its capacity in MiB, and waits until all have heard of that.
    fn set_capacities(&self, mebibytes: &[usize]) {
        let nodes = self.nodes();
        for (node, capacity) in nodes.iter().zip(mebibytes) {
            fs::write(node.file("live.yaml"), format!("capacity: {capacity}Mi")).unwrap();
        }
        let knows_all = |node: &Node| {
            let listed = node.status()["nodes"].as_array().cloned().unwrap_or_default();
            let fits = |(other, capacity): (&Value, &usize)| number(other, "free") <= capacity * MIB;
            listed.len() == nodes.len() && listed.iter().zip(mebibytes).all(fits)
        };
        wait_for("the capacities to be known", || nodes.iter().all(knows_all));
    }

    /// The `spread` of a file's report, which is null if it is stored whole.
    fn spread(&self, name: &str) -> Value {
        self.hydra(&["query", "file", name, "--json"]).json()["spread"].take()
    }

    /// Waits until every node that runs has noticed that `count` others do not.
    #[track_caller]
    fn wait_until_missed(&self, count: u64) {
        for node in self.nodes().iter().filter(|node| node.pid.is_some()) {
            wait_for("the nodes to be missed", || node.series("hydra_nodes{state=\"dead\"}") == Some(count));
        }
    }

    /// Waits until every extent of a file has three copies, and no more.
    #[track_caller]
    fn wait_for_three_copies(&self, name: &str) {
        wait_for("three copies of every extent", || {
            let spread = self.spread(name);
            let live = spread["nodes"].as_array().unwrap().iter().filter(|node| node["alive"] == true);
            let copies: usize = live.map(|node| number(node, "extents")).sum();
            spread["weakest_copies"] == 3 && copies == 3 * number(&spread, "extents")
        });
    }

    /// Inserts `bytes` from standard input, and returns the running command with its input closed.
    pub fn pipe_in(&self, name: &str, bytes: &[u8]) -> std::process::Child {
        let mut insert = self.spawn(&["insert", "-", name, "--wait", "all", "--json"]);
        let _may_be_cut_short = insert.stdin.take().unwrap().write_all(bytes);
        insert
    }
}
