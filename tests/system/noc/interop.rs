//! Other NDN software against the NOC and our certificates.

use std::fs;
use std::io::Write;
use std::process::{Command, Stdio};

use hydra_ndn::security::Certificate;
use hydra_ndn::{Data, Face, Interest, fetch};
use hydra_protocol::identity::Identity;
use hydra_protocol::trust::{Principal, When};

use crate::rig::*;

pub fn register(suite: &mut Suite) {
    suite.on_each_forwarder(&[Need::Program("ndnd")], true, ndnd_obtains_a_certificate_from_the_noc);
    suite.once(&[Need::Python("ndn")], python_ndn_verifies_a_manifest_up_to_the_anchor);
    suite.once(&[], nodes_serve_the_anchor_and_certificates_without_the_noc);
}

fn ndnd_obtains_a_certificate_from_the_noc(setup: Setup) {
    let federation = Federation::start(setup, 1);
    let invited = federation.hydra(&["admin", "invite", "alice@example.edu", "/lab", "--json"]).json();
    fs::write(federation.path("anchor"), federation.anchor().certificate().data().wire()).unwrap();
    let mut ndnd = Command::new("ndnd");
    ndnd.args([
        "certcli",
        "anchor",
        "--challenge",
        "pin",
        "--email",
        "Alice@Example.edu",
        "--output",
        "alice",
    ]);
    ndnd.env("NDN_CLIENT_TRANSPORT", &federation.nodes()[0].face).current_dir(federation.path(""));
    let mut ndnd = ndnd.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    writeln!(ndnd.stdin.take().unwrap(), "{}", invited["token"].as_str().unwrap()).unwrap();
    ndnd.succeeds();

    let pem = fs::read_to_string(federation.path("alice.cert")).unwrap();
    let issued =
        Certificate::from_text(pem.split_once("\n\n").unwrap().1.split_once("-----END").unwrap().0).unwrap();
    let who = federation.client().trust().principal(&issued, When::Now(hydra_ndn::time::UnixTime::now()));
    assert_eq!(who, Ok(Principal::User("alice@example.edu".parse().unwrap())));
}

fn python_ndn_verifies_a_manifest_up_to_the_anchor() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    federation.enrol("alice", "/lab");
    federation.insert_by("alice", "/lab/a").succeeds();
    federation.kill_noc();
    let (anchor, manifest) = (federation.anchor(), federation.report("/lab/a").manifest);
    let verify = |anchor: &Identity, manifest: &[u8]| {
        fs::write(federation.path("anchor"), anchor.certificate().data().wire()).unwrap();
        fs::write(federation.path("manifest"), manifest).unwrap();
        let mut python = Command::new("python3");
        python.args(["-c", include_str!("verify_chain.py"), &federation.nodes()[0].socket]);
        String::from_utf8(python.current_dir(federation.path("")).succeeds()).unwrap()
    };
    let mut wire = manifest.data().wire().to_vec();
    assert_eq!(verify(&anchor, &wire), "True\n");
    let at = wire.windows(32).position(|window| window == manifest.body().sha256.0).unwrap();
    wire[at] ^= 1;
    assert_eq!(verify(&anchor, &wire), "False\n");
}

fn nodes_serve_the_anchor_and_certificates_without_the_noc() {
    let federation = Federation::start(Setup::DEFAULT, 2);
    federation.insert_command("/lab/a", b"a").succeeds();
    federation.kill_noc();
    let (node, bootstrap) =
        (federation.node("node1.local"), federation.settings().prefix.prefix().child("bootstrap"));
    let (face, _) = block_on(Face::connect(&node.face.parse().unwrap())).unwrap();
    let anchor = block_on(fetch::latest(&face, &bootstrap.child("anchor"), None)).unwrap();
    assert_eq!(anchor, federation.anchor().certificate().data().wire());

    for identity in [federation.anchor(), federation.client().identity().unwrap(), node.identity()] {
        let certificate = identity.certificate();
        let ask = |name| block_on(face.express(Interest::new(name).fresh()));
        assert_eq!(ask(certificate.name().clone()).as_ref(), Ok(certificate.data()));
        let wrapped = ask(bootstrap.child("cert").join(&certificate.key_name())).unwrap();
        assert_eq!(Data::decode(wrapped.content().clone()).as_ref(), Ok(certificate.data()));
    }
}
