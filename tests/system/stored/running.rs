//! A NOC and a node that run on the release's folders, and clients that carry on from the release's.
//!
//! The archive has no signing key, so a new anchor signs the policy again. The policy lists that anchor after the
//! release's, as it would after a rollover. Everything else is used as the release left it.

use hydra_ndn::tlv::{Bytes, Reader, Value as _, Writer, types};
use hydra_protocol::identity::load_certificate;
use hydra_protocol::policy::Policy;
use hydra_protocol::signed::Signed;
use hydra_protocol::trust::Trust;
use serde_json::json;

use super::*;

/// The element of the registry that holds all but the policy.
const NOC_STATE: u32 = 129;

pub fn register(suite: &mut Suite) {
    suite.once(&[], noc_keeps_all_of_its_registry);
    suite.once(&[], node_serves_its_files_and_the_secret_and_the_capability_open_them);
    suite.once(&[], mirror_and_partial_fetches_carry_on);
}

fn elements(bytes: Bytes) -> Vec<(u32, Bytes)> {
    let mut reader = Reader::new(bytes);
    std::iter::from_fn(|| reader.next_element().unwrap()).collect()
}

fn registry(folder: &Path) -> Vec<(u32, Bytes)> {
    elements(fs::read(folder.join("noc/registry")).unwrap().into())
}

/// Starts a federation on the release's folders, which are unpacked into the folder that commands run in.
fn resume() -> Federation {
    let federation = Federation::start(Setup::DEFAULT, 1);
    let (node, home, names) =
        (federation.node("node1.local"), federation.path(""), federation.settings().prefix);
    federation.down();
    unpack(&home);

    let (old_anchor, anchor) =
        (load_certificate(&home.join("noc/anchor.cert")).unwrap(), federation.anchor());
    fs::rename(node.dir.join("identity"), home.join("node/identity")).unwrap();
    fs::remove_dir_all(&node.dir).unwrap();
    fs::rename(home.join("node"), &node.dir).unwrap();
    let mut rewritten = Writer::new();
    for (typ, mut value) in registry(&home) {
        if typ == types::DATA {
            let trust =
                Trust::new(names.clone(), &old_anchor, Signed::<Policy>::decode_value(value).unwrap());
            let mut policy = trust.unwrap().policy().clone();
            policy.anchors.push(anchor.certificate().clone());
            policy.version += 1;
            let signed = policy.sign(&names, &anchor);
            fs::write(node.dir.join("policy"), signed.data().wire()).unwrap();
            value = signed.to_value();
        }
        rewritten.bytes(typ, &value);
    }
    fs::write(federation.dir().join("noc/registry"), rewritten.finish()).unwrap();
    fs::copy(home.join("noc/policy.yaml"), federation.dir().join("noc/policy.yaml")).unwrap();
    federation.up();
    federation
}

fn noc_keeps_all_of_its_registry() {
    let federation = resume();
    // The NOC writes the file anew as it starts, from what it has understood of it.
    let state =
        |folder: &Path| elements(registry(folder).into_iter().find(|(typ, _)| *typ == NOC_STATE).unwrap().1);
    let (before, after) = (state(&federation.path("")), state(&federation.dir()));
    let mut kinds: Vec<_> = before.iter().map(|(typ, _)| *typ).collect();
    kinds.dedup();
    assert_eq!(
        kinds,
        [128, 129, 130, 131, 132, 133],
        "users, codes, sites, certificates, orders and the file"
    );
    before.iter().for_each(|record| assert!(after.contains(record), "{record:?} was lost"));

    let users = federation.hydra(&["admin", "users", "--json"]).json();
    let rights = |user: &Value| json!([user["email"], user["namespaces"], user["admin"]]);
    assert_eq!(
        users.as_array().unwrap().iter().map(rights).collect::<Vec<_>>(),
        [
            json!(["admin@localhost", [], true]),
            json!(["alice@example.edu", ["/lab"], false]),
            json!(["bob@example.edu", ["/other"], false]),
        ]
    );
    // Each of these is refused unless the NOC knows what it names.
    for [order, what] in [
        ["close-site", "campus"],
        ["unpin", "/lab/run"],
        ["drop-quota", "/lab"],
        ["drain", "node3.local"],
        ["remove-user", "carol@example.edu"],
    ] {
        federation.hydra(&["admin", order, what]).succeeds();
    }
}

fn node_serves_its_files_and_the_secret_and_the_capability_open_them() {
    let federation = resume();
    let names = ["/lab/letter.txt", "/lab/notes.txt", "/lab/patients", "/lab/reads.txt", "/lab/run"];
    assert_eq!(federation.listed(&["files"]), names);
    fs::create_dir(federation.path("out")).unwrap();
    for name in names {
        federation.hydra(&["fetch", name, "out/", "--secret-file", "secret"]).succeeds();
    }
    for old in &federation.reported_versions("/lab/notes.txt")[1..] {
        let (version, path) = (old.version.to_string(), format!("out/notes.txt.v{}", old.version));
        federation.hydra(&["fetch", "/lab/notes.txt", &path, "--version", &version]).succeeds();
    }
    assert_same_tree(&federation.path("published/lab"), &federation.path("out"));

    federation.hydra(&["fetch", "/lab/patients", "shared", "--capability", "capability"]).succeeds();
    assert_same_tree(&federation.path("published/lab/patients/cohort"), &federation.path("shared"));
}

fn mirror_and_partial_fetches_carry_on() {
    let federation = resume();
    // Only the state that the release's mirror saved shows that this copy may be removed, and that the others are
    // current.
    let events = federation.hydra(&["sync", "/lab", "mirror", "--delete", "--json"]).json();
    assert_eq!(events, json!({"event": "removed", "name": "/lab/deleted-late"}));
    for name in ["letter.txt", "notes.txt", "patients", "reads.txt", "run"] {
        assert_same_tree(&federation.path("published/lab").join(name), &federation.path("mirror").join(name));
    }

    // The link never lets a file's first line through, so that can come only from the partial fetch.
    let face = federation.node("node1.local").face;
    for (name, first_line) in [("reads.txt", b"reads 00001 ACGT"), ("run", b"lane 00001 ACGTT")] {
        let link = Link::to(&face, Faults { withheld: Some(*first_line), ..Faults::default() });
        let (published, path) = (format!("/lab/{name}"), format!("partial/{name}"));
        let mut fetch = federation.hydra(&["fetch", &published, &path, "--json"]);
        let fetched = fetch.args(["--face", &link.face, "--data-path", "forwarder"]).json();
        assert!(fetched["received_bytes"].as_u64() < fetched["size"].as_u64(), "{fetched}");
        assert_same_tree(&federation.path("published/lab").join(name), &federation.path(&path));
    }
    assert_eq!(fs::read_dir(federation.path("partial")).unwrap().count(), 2, "something hidden is left");
}
