//! An uplink that takes routes only from keys under a root of its own, as those of the NDN testbed do.

use std::fs;
use std::os::unix::fs::symlink;

use rustix::process::Signal;

use super::*;
use crate::clients::far_away::Router;

pub fn register(suite: &mut Suite) {
    let needs = ["nfd", "ndnsec", "openssl"].map(Need::Program);
    suite.once(&needs, nfd_refuses_the_nodes_own_key_and_takes_the_uplink_identity);
    suite.once(&[], uplink_that_takes_no_commands_and_a_wrong_folder_are_reported);
}

/// A root, a campus with an RSA key under it, and a user under that. The router knows only the root.
const MAKE_CHAIN: &str = "
    ndnsec key-gen /ndn > root.cert
    ndnsec key-gen -t r /ndn/edu/example > request
    ndnsec cert-gen -s /ndn request > campus.cert
    ndnsec cert-install campus.cert
    ndnsec key-gen /ndn/edu/example/alice > request
    ndnsec cert-gen -s /ndn/edu/example request > alice.cert
    ndnsec cert-install alice.cert";
const TRUST_THE_ROOT: &str = "localhop_security\n{\nrule\n{\nid commands\nfor interest\nchecker\n{\n\
    type customized\nsig-type ecdsa-sha256\nkey-locator\n{\ntype name\nregex ^<>*<KEY><>{1,3}$\n}\n}\n}\n\
    rule\n{\nid certificates\nfor data\nchecker\n{\ntype hierarchical\nsig-type ecdsa-sha256\n}\n\
    checker\n{\ntype hierarchical\nsig-type rsa-sha256\n}\n}\n\
    trust-anchor\n{\ntype file\nfile-name root.cert\n}\n}";

/// The commands with which the manual takes a key out of `ndnsec`.
fn documented_conversion() -> &'static str {
    let (_, section) =
        include_str!("../../../docs/tasks/uplinks.md").split_once("### A key for the uplinks").unwrap();
    section.split_once("```sh\n").unwrap().1.split_once("```").unwrap().0
}

fn restart_with_uplinks(federation: &Federation, uplinks: &[SocketAddr]) -> (Node, Running) {
    let node = federation.node("node1.local");
    federation.end_node(&node.name, Signal::TERM);
    node.edit_config(|config| config.uplinks = uplinks.iter().map(|uplink| (*uplink).into()).collect());
    let folder = federation.path("mounted");
    let running = federation.run_node_with(&node, &[("HYDRA_UPLINK_IDENTITY", folder.to_str().unwrap())]);
    (node, running)
}

#[track_caller]
fn wait_for_problem(node: &Node, words: &str) {
    wait_for(words, || node.status()["uplinkProblems"].to_string().contains(words));
    node.wait_for_log(words);
}

fn nfd_refuses_the_nodes_own_key_and_takes_the_uplink_identity() {
    let federation = Federation::start(Setup::DEFAULT, 1);
    federation.insert_command("/lab/a", b"a").args(["--copies", "1"]).succeeds();
    let script = format!("{MAKE_CHAIN}\n{}\ncp campus.cert uplink/", documented_conversion());
    let mut shell = federation.tool("bash");
    shell.env("HOME", federation.path("")).env_remove("NDN_CLIENT_PIB").env_remove("NDN_CLIENT_TPM");
    shell.args(["-euo", "pipefail", "-c", &script]).succeeds();
    let router = Router::start_with(&federation, "router", true, |config| {
        config.replace("localhop_security\n{\ntrust-anchor\n{\ntype any\n}\n}", TRUST_THE_ROOT)
    });
    let (node, _running) = restart_with_uplinks(&federation, &[router.address]);
    let uplink = FaceUri::from(router.address).to_string();
    let registered = || node.series(&format!("hydra_uplink_registered{{uplink=\"{uplink}\"}}"));
    let fetch = || federation.hydra(&["fetch", "/lab/a", "-", "--face", &uplink]).finish();

    wait_for_problem(&node, &format!("the uplink {uplink} took no route: it answered 403"));
    assert_eq!(registered(), Some(0));

    // The folder appears while the node is running, as it does when Kubernetes renews a Secret.
    symlink("uplink", federation.path("mounted")).unwrap();
    wait_for("the routes", || registered() == Some(1));
    assert!(node.status()["uplinkProblems"].is_null());
    assert!(node.series("hydra_uplink_certificate_expiry_timestamp_seconds").is_some());
    wait_for("a fetch through the router", || fetch().stdout == b"a");
}

fn uplink_that_takes_no_commands_and_a_wrong_folder_are_reported() {
    let federation = Federation::start(Setup::DEFAULT, 1);
    let (router, nobody) = (Router::start(&federation, "router", false), free_address());
    fs::create_dir(federation.path("mounted")).unwrap();
    fs::write(federation.path("mounted/safebag"), "").unwrap();
    let (node, _running) = restart_with_uplinks(&federation, &[router.address, nobody]);
    wait_for_problem(&node, "holds a SafeBag");
    wait_for_problem(&node, &format!("{} took no route: it takes no commands", router.address));

    federation.anchor().save(&federation.path("mounted")).unwrap();
    fs::write(federation.path("mounted/campus.cert"), "a page that says 404").unwrap();
    wait_for_problem(&node, "campus.cert: it is not a certificate");
    wait_for_problem(&node, &format!("{nobody} took no route: the node's forwarder cannot connect"));
    assert!(node.is_ready());
}
