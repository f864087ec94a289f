//! The released client of the Python Hydra, unchanged, and its flags on `hydra`.

use std::fs;

use crate::rig::*;

const CLIENT: Need = Need::Program("ndn-hydra-client");
const READS: &str = "/usr/share/doc/bowtie2/examples/reads/reads_1.fq.gz";

pub fn register(suite: &mut Suite) {
    let needs = [CLIENT, Need::File(READS, "bowtie2-examples")];
    suite.on_each_forwarder(&needs, true, python_client_fetches_and_queries);
    suite.on_each_forwarder(&needs, true, python_client_inserts_and_deletes_only_where_the_policy_opens);
    suite.once(&[], hydra_takes_the_python_clients_flags);
}

/// Runs the Python client and returns what it prints. It exits with 0 whatever the federation answers, unless it
/// crashes.
fn python(federation: &Federation, node: &Node, line: &str) -> String {
    if !federation.path(".ndn").exists() {
        let mut keys = federation.tool("pyndnsec");
        keys.env("HOME", federation.path("")).arg("Init-Pib").succeeds();
        federation.tool("pyndnsec").env("HOME", federation.path("")).args(["New-Item", "/client"]).succeeds();
    }
    let mut client = federation.tool("ndn-hydra-client");
    client.env("HOME", federation.path("")).env("NDN_CLIENT_TRANSPORT", format!("unix://{}", node.socket));
    String::from_utf8(client.args(line.split(' ')).args(["-r", "/hydra"]).succeeds()).unwrap()
}

fn python_client_fetches_and_queries(setup: Setup) {
    let (federation, reads) = (Federation::start(setup, 4), fs::read(READS).unwrap());
    federation.insert("/other/b", b"b");
    let [holder, relay] = federation.insert_and_pick_nodes("/lab/reads", &reads);
    federation.wait_until_known(&relay, "/other/b");
    python(&federation, &relay, "fetch -f /lab/reads -p copy");
    assert!(fs::read(federation.path("copy")).unwrap() == reads);

    let query = |query: &str| python(&federation, &relay, &format!("query -q {query}"));
    let described =
        format!("file_name: /lab/reads\n\tsize: {} | packets: {}", reads.len(), reads.len().div_ceil(8000));
    let (files, under_lab) = (query("/files"), query("/prefix/lab"));
    assert!(files.contains(&described) && files.contains("/other/b"), "{files}");
    assert!(under_lab.contains(&described) && !under_lab.contains("/other/b"), "{under_lab}");
    assert!(
        query("/file/lab/reads").contains(&described) && !query("/file/lab/absent").contains("file_name")
    );
    let all = "['node1.local', 'node2.local', 'node3.local', 'node4.local']";
    assert!(query(&format!("/nodes -n {}", holder.name)).contains(all));
    federation.kill(&holder.name);
    wait_for("the node to be dead", || !relay.sees_alive(&holder.name));
    assert!(query("/exnodes").contains(all) && !query("/nodes").contains(&holder.name));
    assert!(query(&format!("/nodes -n {}", holder.name)).contains("no data packet"));

    for number in 0..8 {
        federation
            .insert_command(&format!("/long/{number}{}", "x".repeat(1000)), b"")
            .args(["--face", &relay.face])
            .succeeds();
    }
    assert!(query("/prefix/long").contains("File 8 meta-info\n\tfile_name: /LISTING-TRUNCATED"));
    federation.declare("queriesOff: [files]");
    assert!(query("/files").contains("no data packet"));
}

fn python_client_inserts_and_deletes_only_where_the_policy_opens(setup: Setup) {
    let (federation, reads) = (Federation::start(setup, 3), fs::read(READS).unwrap());
    let nodes = federation.nodes();
    let insert = |name: &str| python(&federation, &nodes[0], &format!("insert -f {name} -p {READS} -w 0"));
    insert("/open/a");
    federation.declare("openNamespaces: [/open]");
    insert("/closed/a");
    nodes[0].wait_for_log("/closed/a is in no open namespace");
    assert_eq!(federation.listed(&["files"]), [""; 0]);

    insert("/open/a");
    insert("/open/b");
    federation.insert("/open/signed", b"signed");
    federation.assert_holds("/open/a", &reads);
    ["/open/a", "/open/signed"].iter().for_each(|name| federation.wait_until_known(&nodes[1], name));
    python(&federation, &nodes[1], "delete -f /open/a");
    python(&federation, &nodes[1], "delete -f /open/signed");
    assert_eq!(federation.listed(&["files"]), ["/open/b", "/open/signed"]);

    federation.declare("openNamespaces: []");
    python(&federation, &nodes[0], "delete -f /open/b");
    federation.assert_holds("/open/b", &reads);
}

fn hydra_takes_the_python_clients_flags() {
    let federation = Federation::start(Setup::DEFAULT, 2);
    let run = |line: &str| federation.hydra(&line.split(' ').collect::<Vec<_>>());
    fs::write(federation.path("in"), "content").unwrap();
    fs::write(federation.path("fetchedHydraFile"), "old").unwrap();
    run("insert -r /hydra -f /lab/a%20b -p in -w 10").succeeds();
    run("fetch --repoprefix=/hydra --filename=/lab/a%20b").succeeds();
    assert_eq!(fs::read(federation.path("fetchedHydraFile")).unwrap(), b"content");
    for query in ["/files", "/prefix/lab", "/files -n node2.local"] {
        assert_eq!(run(&format!("query -r /hydra --json -q {query}")).json()[0]["name"], "/lab/a b");
    }
    assert_eq!(run("query -r /hydra --json -q /file/lab/a%20b").json()["size"], 7);
    assert_eq!(run("query -r /hydra --json -q /nodes").json()[1]["name"], "node2.local");
    run("query -r /hydra -q /colours").fails_with("a query is /files");
    run("query -r /hydra -q /files -n nobody.local").fails_with("nobody.local cannot be reached");
    run("delete -r /other -f /lab/a%20b")
        .fails_with("the settings are for the federation /hydra, not /other");
    run("delete -r /hydra -f /lab/a%20b").succeeds();
    assert_eq!(federation.listed(&["files"]), [""; 0]);
}
