//! Deleting versions.

use std::pin::pin;
use std::time::Duration;

use hydra_protocol::Status;
use hydra_protocol::names::Verb;

use super::fixture::*;

/// Three nodes that all list a file.
async fn cluster_with_file() -> (Cluster<3>, File) {
    let (cluster, file) = (Cluster::start(["a.x", "b.x", "c.x"]).await, File::new("/lab/f"));
    cluster.nodes[0].hold(&file).await;
    cluster.spread_logs().await;
    assert!(cluster.nodes.iter().all(|node| node.lists(&file)));
    (cluster, file)
}

async fn delete(node: &Node, versions: &[&File]) -> Status {
    status(node.delete_as(&ALICE, &deletion(&ALICE, versions)).await)
}

#[tokio::test(start_paused = true)]
async fn user_hears_ok_only_after_every_live_node_has_synced_the_delete() {
    let (Cluster { nodes: [a, b, c], wire }, file) = &cluster_with_file().await;
    let versions = [file];
    wire.set(c, Verb::CatchUp, Fate::Hold);
    let mut deleting = pin!(delete(a, &versions));
    assert!(is_pending_after(Duration::from_secs(1), deleting.as_mut()).await);
    assert!(!c.has_synced(file));
    wire.set(c, Verb::CatchUp, Fate::Deliver);
    assert_eq!(deleting.await, Status::Ok);
    assert!([a, b, c].iter().all(|node| !node.lists(file) && node.has_synced(file)));
}

#[tokio::test(start_paused = true)]
async fn delete_needs_the_minimum_of_copies_to_record_it() {
    let (Cluster { nodes: [a, b, c], wire }, file) = &cluster_with_file().await;
    wire.set(b, Verb::CatchUp, Fate::Drop);
    wire.set(c, Verb::CatchUp, Fate::Drop);
    assert_eq!(delete(a, &[file]).await, Status::NodeDisconnect);

    // This node has the first record by now, and that must not pass for success.
    assert_eq!(delete(a, &[file]).await, Status::NodeDisconnect);
    wire.set(b, Verb::CatchUp, Fate::Deliver);
    assert_eq!(delete(a, &[file]).await, Status::Ok);
    assert!(!b.lists(file));
}

#[tokio::test(start_paused = true)]
async fn nothing_is_deleted_while_too_few_nodes_are_alive() {
    let (Cluster { nodes: [a, b, c], .. }, file) = &cluster_with_file().await;
    a.find_dead(b).await;
    a.find_dead(c).await;
    assert_eq!(delete(a, &[file]).await, Status::NodeDisconnect);
    assert!(a.lists(file));
}

#[tokio::test(start_paused = true)]
async fn lease_holder_that_missed_a_delete_does_not_show_the_file() {
    let (Cluster { nodes: [a, _, c], wire }, file) = &cluster_with_file().await;
    assert!(c.shows(file).await);
    wire.set(c, Verb::CatchUp, Fate::Refuse);
    assert_eq!(delete(a, &[file]).await, Status::Ok);
    assert!(c.lists(file));
    assert!(!c.shows(file).await);
}

#[tokio::test(start_paused = true)]
async fn only_the_publisher_or_an_admin_deletes_a_version() {
    let [a] = &Cluster::start(["a.x"]).await.nodes;
    let file = File::new("/lab/f");
    a.hold(&file).await;
    assert_eq!(status(a.delete_as(&BOB, &deletion(&BOB, &[&file])).await), Status::Unauthorized);
    assert_eq!(status(a.delete_as(&BOB, &deletion(&ALICE, &[&file])).await), Status::Unauthorized);
    assert!(a.lists(&file));
    assert_eq!(status(a.delete_as(&ADMIN, &deletion(&ADMIN, &[&file])).await), Status::Ok);
    assert!(!a.lists(&file));
}

#[tokio::test(start_paused = true)]
async fn delete_of_a_whole_name_must_not_leave_an_older_version_current() {
    let [a] = &Cluster::start(["a.x"]).await.nodes;
    let [first, second, third] = &[1, 2, 3].map(|generation| File::version("/lab/f", generation));
    for file in [first, second, third] {
        a.hold(file).await;
    }
    let listed = || [first, second, third].map(|file| a.lists(file));
    assert_eq!(delete(a, &[third, second]).await, Status::BadRequest);
    assert_eq!(listed(), [true, true, true]);
    assert_eq!(delete(a, &[third]).await, Status::Ok);
    assert_eq!(listed(), [true, true, false]);
    assert_eq!(delete(a, &[second, first]).await, Status::Ok);
    assert_eq!(listed(), [false, false, false]);
}

#[tokio::test(start_paused = true)]
async fn version_that_the_node_does_not_know_is_waited_for_and_otherwise_refused() {
    let [a] = &Cluster::start(["a.x"]).await.nodes;
    let file = File::new("/lab/f");
    let versions = [&file];
    assert_eq!(delete(a, &versions).await, Status::BadRequest);

    let mut deleting = pin!(delete(a, &versions));
    assert!(is_pending_after(Duration::from_millis(100), deleting.as_mut()).await);
    a.hold(&file).await;
    assert_eq!(deleting.await, Status::Ok);
}
