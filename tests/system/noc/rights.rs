//! Who may publish and delete what, and the orders that change that.

use std::fs;
use std::time::Duration;

use hydra_ndn::Interest;
use hydra_ndn::time::UnixTime;
use hydra_protocol::command::Deletion;
use hydra_protocol::identity::{Identity, save_certificate};
use hydra_protocol::names::Verb;
use hydra_protocol::signed;

use super::assert_refused;
use crate::rig::*;

const DAY: Duration = Duration::from_secs(86_400);

pub fn register(suite: &mut Suite) {
    suite.once(&[], user_publishes_only_where_granted_and_deletes_only_their_own);
    suite.once(&[], unsigned_stale_replayed_and_revoked_commands_change_nothing);
    suite.once(&[], removed_user_loses_every_key_and_their_files_stay);
    suite.once(&[], foreign_anchor_vouches_only_within_its_namespaces);
    suite.once(&[], removed_node_is_shut_out_until_it_is_readmitted);
    suite.once(&[], drain_waits_until_the_node_has_left_and_can_be_cancelled);
    suite.once(&[], edit_of_the_policy_file_reaches_the_nodes);
}

/// A delete of the file's current version, for `node`, signed at `time`.
fn delete_command(
    federation: &Federation,
    file: &str,
    signer: &Identity,
    time: UnixTime,
) -> impl Fn(&Node) -> Interest + use<> {
    let (client, name, signer) = (federation.client(), file.parse().unwrap(), signer.clone());
    let versions = vec![block_on(client.file(&name, None)).unwrap().versions[0].id];
    let names = client.trust().names().clone();
    let deletion =
        Deletion { name, versions, created: UnixTime::now(), as_admin: false }.sign(&names, &signer);
    move |node| {
        signed::command(
            names.service_at(&node.name.parse().unwrap(), &Verb::Delete.into()),
            &deletion,
            &signer,
            time,
        )
    }
}

fn user_publishes_only_where_granted_and_deletes_only_their_own() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    federation.enrol("alice", "/lab");
    federation.enrol("bob", "/lab");
    federation.insert_by("alice", "/lab/a").succeeds();
    federation
        .insert_command("/laboratory/a", &random_bytes(1, MIB))
        .env("HYDRA_CONFIG", "alice/client.yaml")
        .fails_with("may publish only under /lab; ask an admin for a grant (UNAUTHORIZED)");
    federation
        .by("bob", &["delete", "/lab/a"])
        .fails_with("only they or an admin may delete it (UNAUTHORIZED)");
    federation
        .by("bob", &["admin", "grant", "bob@example.edu", "--admin"])
        .fails_with("is not an admin (UNAUTHORIZED)");
    assert_eq!(federation.listed(&["files"]), ["/lab/a"]);
    assert!(federation.nodes().iter().all(|node| node.stored_bytes() < 16 << 10));

    federation.admin(&["grant", "alice@example.edu", "/laboratory"]);
    federation.hydra(&["admin", "withdraw", "alice@example.edu", "/lba"]).fails_with("NOT_FOUND");
    federation.admin(&["withdraw", "alice@example.edu", "/lab"]);
    federation.insert_by("alice", "/laboratory/a").succeeds();
    federation.insert_by("alice", "/lab/b").fails_with("UNAUTHORIZED");
    federation.assert_holds("/lab/a", b"/lab/a");
    federation.hydra(&["delete", "/lab/a"]).succeeds();
}

fn unsigned_stale_replayed_and_revoked_commands_change_nothing() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    federation.enrol("alice", "/lab");
    federation.insert_by("alice", "/lab/a").succeeds();
    let (alice, nodes, now) = (federation.identity_of("alice"), federation.nodes(), UnixTime::now());
    let delete = delete_command(&federation, "/lab/a", &alice, now);
    let first = delete(&nodes[0]);
    let unsigned =
        Interest::new(first.name_without_digest()).fresh().with_parameters(&first.parameters().unwrap());
    assert_refused(federation.verdict(&nodes[0], unsigned), "is not signed (UNAUTHENTICATED)");
    let stale = delete_command(&federation, "/lab/a", &alice, now - DAY)(&nodes[0]);
    assert_refused(federation.verdict(&nodes[0], stale), "the command has expired");
    federation.assert_holds("/lab/a", b"/lab/a");

    let _may_still_be_under_way = federation.verdict(&nodes[0], first.clone());
    for node in &nodes {
        wait_for("the delete", || federation.listed(&["files", "--face", &node.face]).is_empty());
    }
    federation.insert_by("alice", "/lab/a").succeeds();
    assert_refused(federation.verdict(&nodes[0], first), "is a replay (UNAUTHENTICATED)");
    // A node that has not seen this command accepts the delete again, but that does not delete the later version.
    wait_for("the repeat", || federation.verdict(&nodes[1], delete(&nodes[1])).is_ok());

    federation.admin(&["revoke", &alice.certificate().name().to_string()]);
    let delete = delete_command(&federation, "/lab/a", &alice, UnixTime::now());
    for node in &nodes {
        assert_refused(federation.verdict(node, delete(node)), "is revoked (UNAUTHENTICATED)");
    }
    federation.assert_holds("/lab/a", b"/lab/a");
}

fn removed_user_loses_every_key_and_their_files_stay() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    federation.enrol("alice", "/lab");
    federation.insert_by("alice", "/lab/a").succeeds();
    federation.admin(&["remove-user", "ALICE@example.edu"]);
    assert_eq!(federation.hydra(&["admin", "users", "--json"]).json().as_array().unwrap().len(), 1);
    federation.insert_by("alice", "/lab/b").fails_with("is revoked (UNAUTHENTICATED)");
    assert!(
        federation.by("alice", &["whoami", "--json"]).json()["problem"].as_str().unwrap().contains("revoked")
    );
    federation.assert_holds("/lab/a", b"/lab/a");

    federation.admin(&["invite", "alice@example.edu", "/lab"]);
    federation.insert_by("alice", "/lab/b").fails_with("is revoked");
    federation.enrol("alice", "/lab");
    federation.by("alice", &["delete", "/lab/a"]).succeeds();
}

fn foreign_anchor_vouches_only_within_its_namespaces() {
    let (federation, now) = (Federation::start(Setup::DEFAULT, 3), UnixTime::now());
    let theirs = Identity::new_anchor(&"/edu/other".parse().unwrap(), now);
    save_certificate(&federation.path("other.cert"), theirs.certificate()).unwrap();
    for (user, identity) in [("guest", "/edu/other/guest"), ("poser", "/hydra/32=users/admin%40localhost")] {
        theirs
            .issue(&identity.parse().unwrap(), now, DAY)
            .save(&federation.path(user).join("identity"))
            .unwrap();
        let settings = hydra_client::Settings { identity: Some("identity".into()), ..federation.settings() };
        fs::write(federation.path(user).join("client.yaml"), serde_yaml::to_string(&settings).unwrap())
            .unwrap();
    }
    federation.insert_by("guest", "/shared/a").fails_with("is not certified by this federation's anchor");
    federation.admin(&["accept-anchor", "other.cert", "/shared"]);
    federation.insert_by("guest", "/shared/a").succeeds();
    federation.insert_by("guest", "/lab/a").fails_with("UNAUTHORIZED");
    federation.insert_by("poser", "/shared/b").fails_with("UNAUTHENTICATED");
    federation.admin(&["drop-anchor", "/edu/other"]);
    federation.insert_by("guest", "/shared/b").fails_with("UNAUTHORIZED");
    federation.assert_holds("/shared/a", b"/shared/a");
}

fn removed_node_is_shut_out_until_it_is_readmitted() {
    let federation = Federation::start(Setup::DEFAULT, 4);
    let removed = federation.node(&federation.insert("/lab/a", b"kept")[0]);
    let before = removed.identity();
    federation.admin(&["remove-node", &removed.name]);
    wait_for(
        "the repair",
        || matches!(federation.holders("/lab/a"), now if now.len() == 3 && !now.contains(&removed.name)),
    );
    removed.wait_for_log("has been removed from the federation");
    assert!(!removed.is_ready());
    let listed = federation.hydra(&["query", "nodes", "--json"]).json();
    assert!(listed.as_array().unwrap().iter().all(|node| node["name"] != removed.name.as_str()), "{listed}");
    federation.up();

    federation.admin(&["readmit-node", &removed.name]);
    let other = federation.node(&federation.holders("/lab/a")[0]);
    wait_for("it to return", || removed.is_ready() && other.sees_alive(&removed.name));
    assert_ne!(removed.identity().certificate().public_key(), before.certificate().public_key());
    assert_eq!(federation.node(&removed.name).pid, removed.pid);
}

fn drain_waits_until_the_node_has_left_and_can_be_cancelled() {
    let federation = Federation::start(Setup::DEFAULT, 4);
    let holders = federation.insert("/lab/a", b"kept");
    federation.hydra(&["admin", "drain", "nobody.local"]).fails_with("is not on the roster (NOT_FOUND)");
    federation.admin(&["drain", &holders[0], "--wait"]);
    let seen_by_leaver = ["query", "file", "/lab/a", "--json", "--face", &federation.node(&holders[0]).face];
    let now = federation.hydra(&seen_by_leaver).json()["holders"].take();
    assert_eq!(now.as_array().unwrap().iter().filter(|holder| **holder != holders[0]).count(), 3);
    let findings = federation.hydra(&["doctor", "--json"]).json().to_string();
    assert!(findings.contains("3 of 3 are alive"), "{findings}");
    federation.admin(&["undrain", &holders[0]]);
    wait_for("it to stay", || {
        federation
            .hydra(&["query", "nodes", "--json"])
            .json()
            .as_array()
            .unwrap()
            .iter()
            .all(|n| n["state"] == "Active")
    });
}

fn edit_of_the_policy_file_reaches_the_nodes() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    federation.declare("{queriesOff: [files], copies: 2}");
    federation.hydra(&["query", "files"]).fails_with("turns this query off");
    assert_eq!(federation.insert("/lab/a", b"two").len(), 2);
}
