//! Certificates that run out, and an anchor that is replaced.

use std::fs;
use std::time::Duration;

use hydra_client::InsertOptions;
use hydra_ndn::time::UnixTime;
use hydra_protocol::Status;
use hydra_protocol::identity::Identity;
use rustix::process::Signal;

use crate::rig::*;

/// Short enough to run out within a test, and long enough for a loaded machine to renew in time.
const SHORT_SECS: u64 = 21;

pub fn register(suite: &mut Suite) {
    suite.once(&[], short_certificates_are_renewed_under_load_and_no_read_fails);
    suite.once(&[], file_outlives_its_signers_certificate);
    suite.once(&[], files_and_invitations_outlive_the_anchor);
}

fn has_expired(identity: &Identity) -> bool {
    !identity.certificate().validity().contains(UnixTime::now())
}

fn short_certificates_are_renewed_under_load_and_no_read_fails() {
    let federation = Federation::start(Setup::DEFAULT, 4);
    federation.configure_noc("certificates", &format!("{{node: {SHORT_SECS}s, user: {SHORT_SECS}s}}"));
    federation.down();
    federation.nodes().iter().for_each(|node| fs::remove_dir_all(node.dir.join("identity")).unwrap());
    federation.up();
    let bytes = random_bytes(1, MIB);
    federation.insert("/lab/a", &bytes);
    federation.end_node("node4.local", Signal::TERM);
    federation.enrol("alice", "/lab");

    let nodes = federation.nodes();
    let first: Vec<_> = nodes.iter().map(Node::identity).chain([federation.identity_of("alice")]).collect();
    let mut round = 0;
    wait_for("every first certificate to run out", || {
        let done = first.iter().all(has_expired);
        round += 1;
        federation.assert_holds("/lab/a", &bytes);
        federation
            .insert_command(&format!("/lab/{round}"), b"load")
            .env("HYDRA_CONFIG", "alice/client.yaml")
            .succeeds();
        done
    });
    for (now, then) in federation.nodes().iter().zip(&nodes).take(3) {
        assert_eq!(now.pid, then.pid);
        assert!(!has_expired(&now.identity()));
    }

    // This node was down until its certificate had expired, so it cannot renew and must enrol again.
    assert!(has_expired(&nodes[3].identity()));
    federation.up();
    assert!(!has_expired(&nodes[3].identity()));
}

fn file_outlives_its_signers_certificate() {
    let federation = Federation::start(Setup::DEFAULT, 4);
    federation.admin(&["invite", "alice@example.edu", "/lab"]);
    let name = federation.settings().prefix.user(&"alice@example.edu".parse().unwrap());
    let alice = federation.anchor().issue(&name, UnixTime::now(), Duration::from_secs(SHORT_SECS));
    let client = federation.client_as(&alice);
    let insert = |name: &str| {
        block_on(client.insert_from(&b"kept"[..], &name.parse().unwrap(), InsertOptions::default()))
    };
    insert("/lab/a").unwrap();
    wait_for("the certificate to run out", || has_expired(&alice));

    let refused = insert("/lab/b").unwrap_err();
    assert!(
        refused.status() == Some(Status::Unauthenticated) && refused.to_string().contains("expired"),
        "{refused}"
    );
    let renewal = block_on(async { client.noc().await.unwrap().renew(&alice).await });
    assert!(format!("{renewal:?}").contains("expired"), "{renewal:?}");

    // The node that repairs has a new disk, so it checks the manifest for the first time.
    wait_for("every copy", || federation.holders("/lab/a").len() == 3);
    let holders = federation.holders("/lab/a");
    let spare = federation.nodes().into_iter().find(|node| !holders.contains(&node.name)).unwrap();
    federation.end_node(&spare.name, Signal::KILL);
    fs::remove_dir_all(&spare.dir).unwrap();
    federation.up();
    federation.kill(&holders[0]);
    wait_for("the repair", || federation.holders("/lab/a").contains(&spare.name));
    holders[1..].iter().for_each(|holder| federation.kill(holder));
    federation.assert_holds("/lab/a", b"kept");
}

fn files_and_invitations_outlive_the_anchor() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    let old = federation.anchor().certificate().clone();
    federation.enrol("alice", "/lab");
    federation.enrol("idle", "/lab");
    federation.insert_by("alice", "/lab/old").succeeds();
    fs::write(federation.path("early"), federation.admin(&["invite", "bob@example.edu", "/lab"])).unwrap();
    federation.hydra(&["admin", "revoke", &old.name().to_string()]).fails_with("roll it over first");

    federation.admin(&["roll-anchor"]);
    let has_moved = |identity: Identity| !old.verifies(identity.certificate().signature());
    wait_for("everyone to renew", || {
        federation.by("alice", &["whoami"]).succeeds();
        federation.hydra(&["whoami"]).succeeds();
        let users =
            [federation.identity_of("alice"), Identity::load(&federation.dir().join("user")).unwrap()];
        federation.nodes().iter().map(Node::identity).chain(users).all(has_moved)
    });
    federation.admin(&["revoke", &old.name().to_string()]);
    federation.insert_by("idle", "/lab/idle").fails_with("is revoked");

    // The NOC starts from the new key, and a new disk checks the old file under the old anchor.
    federation.down();
    fs::remove_dir_all(&federation.nodes()[0].dir).unwrap();
    federation.up();
    federation.by("bob", &["enroll", "early"]).succeeds();
    federation.insert_by("bob", "/lab/new").succeeds();
    wait_for("the repair", || federation.holders("/lab/old").len() == 3);
    assert_eq!(federation.by("bob", &["fetch", "/lab/old", "-"]).succeeds(), b"/lab/old");
}
