//! A name with more versions than one report lists.

use hydra_client::{Client, InsertOptions};
use hydra_ndn::Interest;
use hydra_ndn::tlv::Value as _;
use hydra_protocol::Status;
use hydra_protocol::command::MAX_DELETED_VERSIONS;
use hydra_protocol::names::Service;
use hydra_protocol::query::{MAX_REPORTED_VERSIONS, Query};

use super::*;

const NAME: &str = "/lab/daily";
const VERSIONS: usize = MAX_REPORTED_VERSIONS + 70;

pub fn register(suite: &mut Suite) {
    suite.once(&[], log_prune_and_delete_reach_every_version);
    suite.once(&[], delete_is_whole_and_log_owns_up_at_a_node_that_lists_only_the_newest);
    suite.once(&[], prune_is_whole_at_a_node_that_lists_only_the_newest_and_spares_anothers_version);
    suite.once(&[], client_that_deletes_only_what_one_report_lists_is_refused_the_current_version);
}

fn with_long_history() -> Federation {
    let federation = Federation::single_node();
    federation.plant_versions((1..=VERSIONS as u32).map(|generation| (NAME.into(), generation)));
    federation.up();
    federation
}

fn count(report: &Value, field: &str) -> usize {
    report[field].as_array().unwrap().len()
}

fn log_prune_and_delete_reach_every_version() {
    let federation = with_long_history();
    let log = String::from_utf8(federation.hydra(&["log", NAME, "--limit", "1"]).succeeds()).unwrap();
    assert!(log.contains(&format!("and {} older", VERSIONS - 1)), "{log}");

    let (newest, keep) = (federation.reported_versions(NAME)[0].version, VERSIONS - 2);
    let mut insert = federation.insert_command(NAME, b"new");
    let inserted = insert.args(["--new-version", "--keep", &keep.to_string()]).json();
    let oldest = newest + 1 - VERSIONS as u64;
    assert_eq!(inserted["pruned"], serde_json::json!([oldest, oldest + 1, oldest + 2]));

    assert_eq!(count(&federation.hydra(&["delete", NAME, "--json"]).json(), "versions"), keep);
    assert_eq!(federation.listed(&["files"]), ["/seed"]);
}

/// Release 0.1.0 lists the newest versions, whichever one is asked for.
fn list_only_the_newest(asked: &Asked) -> Outcome {
    let (Service::File(_) | Service::Lookup(_)) = asked.service else { return Outcome::Real };
    let query = Query::decode_value(asked.interest.parameters().unwrap()).unwrap();
    let query = Query { version: None, ..query }.to_value();
    let newest = Interest::new(asked.interest.name.parent()).fresh().with_parameters(&query);
    asked.real_reply(newest).map_or(Outcome::Silence, Outcome::Reply)
}

fn delete_is_whole_and_log_owns_up_at_a_node_that_lists_only_the_newest() {
    let federation = with_long_history();
    let older_node = federation.stand_in(list_only_the_newest);
    let at_older_node = |arguments: &[&str]| {
        let mut command = federation.hydra(arguments);
        command.args(["--face", &older_node.face]);
        command
    };
    let log = String::from_utf8(at_older_node(&["log", NAME, "--limit", "1"]).succeeds()).unwrap();
    assert!(log.contains("and at least 4095 older"), "{log}");
    at_older_node(&["log", NAME, "--limit", "5000"]).fails_with("lists only the newest 4096");

    write(federation.path("new"), "new");
    let inserted =
        at_older_node(&["insert", "new", NAME, "--new-version", "--keep", "4100", "--json"]).json();
    assert!(inserted["not_pruned"].as_str().unwrap().contains("lists only the newest 4096"), "{inserted}");

    assert_eq!(count(&at_older_node(&["delete", NAME, "--json"]).json(), "versions"), VERSIONS + 1);
    assert_eq!(federation.listed(&["files"]), ["/seed"]);
}

fn prune_is_whole_at_a_node_that_lists_only_the_newest_and_spares_anothers_version() {
    let federation = with_long_history();
    let older_node = federation.stand_in(list_only_the_newest);
    let mut insert = federation.insert_command(NAME, b"the admin's");
    let inserted = insert.args(["--new-version", "--keep", "1", "--face", &older_node.face]).json();
    assert_eq!((count(&inserted, "pruned"), inserted.get("not_pruned")), (VERSIONS, None));

    federation.hydra(&["admin", "invite", "alice@example.edu", "/lab", "--code"]).succeeds();
    federation.wait_for_policy();
    let (settings, anchor) = (federation.settings(), federation.anchor());
    let alice = settings.prefix.user(&"alice@example.edu".parse().unwrap());
    let alice = anchor.issue(&alice, UnixTime::now(), Duration::from_secs(3600));
    let client = block_on(Client::connect_as(&settings, anchor.certificate(), Some(alice))).unwrap();
    let [first, second] = [0, 1].map(|keep| {
        let mut options = InsertOptions::default();
        (options.new_version, options.keep) = (true, Some(keep));
        block_on(client.insert_from(&b"alice's"[..], &NAME.parse().unwrap(), options)).unwrap()
    });
    assert_eq!(second.pruned, [first.file.version]);
    assert!(second.not_pruned.unwrap().contains("admin@localhost published it"));
    assert_eq!(federation.reported_versions(NAME).len(), 2);
}

fn client_that_deletes_only_what_one_report_lists_is_refused_the_current_version() {
    let federation = with_long_history();
    // This is the delete of release 0.1.0.
    let delete = || {
        let listed = federation.reported_versions(NAME);
        listed.rchunks(MAX_DELETED_VERSIONS).try_for_each(|batch| federation.deletion(NAME, batch)())
    };
    let current = federation.reported_versions(NAME).remove(0);
    let refusal = delete().expect_err("an old version has become current");
    assert!(refusal.status != Status::NotFound && refusal.reason.contains("again"), "{refusal}");
    assert_eq!(federation.reported_versions(NAME)[0], current);
    delete().unwrap();
    assert_eq!(federation.listed(&["files"]), ["/seed"]);
}
