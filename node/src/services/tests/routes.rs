//! The routes that a node wants, and the state of its uplinks. None of these addresses is dialled.

use std::path::Path;

use hydra_ndn::{FaceUri, Interest};
use hydra_protocol::identity::save_certificate;
use hydra_protocol::names::Verb;

use super::fixture::*;
use crate::config::NodeConfig;
use crate::services::nearby::Nearby;
use crate::services::routes::{self, Destination};
use crate::services::uplinks::{UplinkIdentity, Uplinks};

fn face(port: u16) -> FaceUri {
    format!("tcp://127.0.0.1:{port}").parse().unwrap()
}

#[test]
fn only_a_live_node_is_a_fallback_for_queries_and_none_is_for_inserts() {
    let member = |name: &str, port, is_alive| Destination {
        node: name.parse().unwrap(),
        forwarder: Some(face(port)),
        is_alive,
    };
    let members = [member("live.x", 1, true), member("dead.x", 2, false)];
    let plan = routes::plan(&config("a.x", Path::new("unused")), &members, &[], &Nearby::default());
    let (query, insert) = (NAMES.prefix().child("query"), NAMES.service(&Verb::Insert.into()));
    assert!(plan.own.contains(&query) && plan.own.contains(&insert));
    for Destination { node, forwarder, is_alive } in members {
        let routes = &plan.remotes[&forwarder.unwrap()];
        assert!(routes.contains_key(&NAMES.node(&node)) && routes.contains_key(&NAMES.group()));
        assert_eq!(routes.contains_key(&query), is_alive);
        assert!(routes.keys().all(|prefix| !insert.starts_with(prefix)));
    }
}

#[test]
fn noc_is_reached_by_its_own_face_before_a_peers_and_by_an_uplink_last() {
    let config = NodeConfig {
        noc: Some(face(1)),
        peers: vec![face(1), face(2)],
        uplinks: vec![face(3)],
        ..config("a.x", Path::new("unused"))
    };
    let plan = routes::bootstrap_plan(&config, &Nearby::default());
    let costs = [1, 2, 3].map(|port| plan.remotes[&face(port)][&NAMES.noc()]);
    assert!(costs.is_sorted_by(|a, b| a < b), "{costs:?}");
}

#[tokio::test(start_paused = true)]
async fn node_on_the_same_forwarder_needs_no_face() {
    let advertise = |config: &mut NodeConfig| {
        config.advertise.forwarder = Some(face(if config.name.as_str() == "c.x" { 2 } else { 1 }));
    };
    let cluster = Cluster::start_with(["a.x", "b.x", "c.x"], |_| {}, advertise).await;
    let a = &cluster.nodes[0];
    let destinations = routes::destinations(&a.decisions.lock(), &a.name);
    assert_eq!(
        destinations.into_iter().map(|other| other.forwarder).collect::<Vec<_>>(),
        [None, Some(face(2))]
    );
}

#[test]
fn uplink_identity_serves_its_certificates_and_outlasts_a_folder_that_cannot_be_read() {
    let (folder, uplinks) = (tempfile::tempdir().unwrap(), Uplinks::default());
    ALICE.save(folder.path()).unwrap();
    save_certificate(&folder.path().join("issuer.cert"), ANCHOR.certificate()).unwrap();
    uplinks.set_identity(UplinkIdentity::load(folder.path()));
    assert!(uplinks.problems().is_empty());

    std::fs::write(folder.path().join("wrong.cert"), "not a certificate").unwrap();
    uplinks.set_identity(UplinkIdentity::load(folder.path()));
    assert!(uplinks.problems()[0].contains("wrong.cert"));
    let served = |name| uplinks.certificate_for(&Interest::new(name).prefix());
    for certificate in [ALICE.certificate(), ANCHOR.certificate()] {
        assert_eq!(served(certificate.name().clone()).as_ref(), Some(certificate.data()));
        // So short a name could be a file's.
        assert_eq!(served(certificate.identity()), None);
    }
}

#[test]
fn uplink_that_refuses_is_a_problem_until_it_takes_the_routes() {
    let uplinks = Uplinks::default();
    uplinks.set_outcome(&face(1), Ok(()));
    uplinks.set_outcome(&face(2), Err("no authority".into()));
    assert!(uplinks.is_registered(&face(1)) && !uplinks.is_registered(&face(2)));
    assert!(matches!(&uplinks.problems()[..], [problem] if problem.contains("no authority")));
    uplinks.set_outcome(&face(2), Ok(()));
    assert!(uplinks.is_registered(&face(2)) && uplinks.problems().is_empty());
}
