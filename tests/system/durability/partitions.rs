//! Nodes in network namespaces of their own, with the bridge between them cut in two.

use std::process::{Command, Stdio};

use super::*;

pub fn register(suite: &mut Suite) {
    suite.in_own_namespaces(&[], both_sides_of_a_partition_work_and_then_agree);
}

/// The `hydra` command in the namespace of node `number`.
fn hydra_at(federation: &Federation, number: usize, arguments: &[&str]) -> Command {
    let mut command = on_host(number, env!("CARGO_BIN_EXE_hydra"));
    command.args(arguments).current_dir(federation.path("")).env_remove("NDN_CLIENT_TRANSPORT");
    command
}

/// Moves each node of a stopped federation to a host of its own, and starts it there.
fn spread_out(federation: &Federation) -> Vec<Running> {
    Command::new("mount").args(["-t", "tmpfs", "run", "/run"]).succeeds();
    ["west", "east"].iter().for_each(|bridge| ip(&format!("link add {bridge} up type bridge")));
    let (nodes, mut processes) = (federation.nodes(), Vec::new());
    for (node, number) in nodes.iter().zip(1..) {
        add_host(number, "west");
        for (server, file) in [("forwarder", "forwarder.yaml"), ("node", "node.yaml")] {
            let mut config = fs::read_to_string(node.file(file)).unwrap();
            for (other, host) in nodes.iter().zip(1..) {
                let port = other.face.rsplit(':').next().unwrap();
                config = config.replace(&format!("127.0.0.1:{port}"), &format!("192.0.2.{host}:{port}"));
            }
            fs::write(node.file(file), config.replace("127.0.0.1", &format!("192.0.2.{number}"))).unwrap();
            let log = fs::File::create(node.file(&format!("{server}.log"))).unwrap();
            let mut command =
                hydra_at(federation, number, &[server, "--config", node.file(file).to_str().unwrap()]);
            processes.push(Running(command.stdout(Stdio::null()).stderr(log).spawn().unwrap()));
        }
    }
    processes
}

fn both_sides_of_a_partition_work_and_then_agree() {
    let federation = Federation::start(Setup::DEFAULT, 4);
    ["/lab/kept", "/lab/deleted"].iter().for_each(|name| drop(federation.insert(name, name.as_bytes())));
    federation.down();
    let (nodes, _processes) = (federation.nodes(), spread_out(&federation));
    let settings = federation.dir().join("client.yaml");
    let at = |number: usize, arguments: &[&str]| {
        let face = format!("unix://{}", nodes[number - 1].socket);
        let mut command = hydra_at(&federation, number, arguments);
        command.args(["--json", "--config", settings.to_str().unwrap(), "--face", &face]);
        command
    };
    let ask = |number, arguments: &[&str]| {
        serde_json::from_slice::<Value>(&at(number, arguments).finish().stdout).unwrap_or_default()
    };
    let each_sees = |count: usize| {
        let alive = |number| ask(number, &["query", "nodes"]).to_string().matches("\"alive\":true").count();
        wait_for("liveness to follow the network", || (1..=4).all(|number| alive(number) == count));
    };
    each_sees(4);

    [3, 4].iter().for_each(|number| ip(&format!("link set port{number} master east")));
    each_sees(2);
    for (number, side) in [(1, "west"), (3, "east")] {
        fs::write(federation.path(side), side).unwrap();
        at(number, &["insert", side, &format!("/lab/{side}")]).succeeds();
        at(number, &["insert", side, "/lab/contested"]).succeeds();
    }
    at(1, &["delete", "/lab/deleted"]).succeeds();
    assert_eq!(at(3, &["fetch", "/lab/deleted", "-"]).succeeds(), b"/lab/deleted");

    [3, 4].iter().for_each(|number| ip(&format!("link set port{number} master west")));
    each_sees(4);
    wait_for("one view, with three copies of everything", || {
        let views: Vec<_> = (1..=4).map(|number| ask(number, &["query", "files"])).collect();
        let is_whole = |files: &Vec<Value>| {
            files.len() == 4 && files.iter().all(|f| f["holders"].as_array().unwrap().len() == 3)
        };
        views.iter().all(|view| *view == views[0] && view.as_array().is_some_and(is_whole))
    });
    at(4, &["fetch", "/lab/deleted", "-"]).fails_with("no file has that name");
    assert_eq!(at(1, &["fetch", "/lab/east", "-"]).succeeds(), b"east");
    let versions = at(2, &["query", "file", "/lab/contested"]).json()["versions"].take();
    assert_eq!([&versions[0]["conflict"], &versions[1]["conflict"]], [false, true]);
    let fetch = |place: usize| {
        at(4, &["fetch", "/lab/contested", "-", "--version", &versions[place]["version"].to_string()])
            .succeeds()
    };
    assert_eq!(
        std::collections::BTreeSet::from([fetch(0), fetch(1)]),
        [b"east".into(), b"west".into()].into()
    );
}
