//! Compacting the logs, and the snapshots that take their place.

use hydra_ndn::tlv::Value;
use hydra_protocol::Status;
use hydra_protocol::catalogue::{Snapshot, SnapshotRequest};
use hydra_protocol::group::Record;
use hydra_protocol::names::Verb;
use hydra_protocol::peer::Position;

use super::fixture::*;
use crate::decide::view::View;

/// Runs both passes of a round, which are a heartbeat apart.
async fn try_to_compact(node: &Node) {
    node.decisions.update(|core, _| core.set_compact_after(1));
    until_idle().await;
    node.skip(node.credentials.heartbeat() * 2).await;
}

async fn is_compacted(node: &Node) -> bool {
    node.logs.serve(Position { sequence: 1, ..node.log_end() }).await.unwrap().compacted
}

fn checkpoint_series(node: &Node) -> u64 {
    node.decisions.lock().restart_point().series
}

#[tokio::test(start_paused = true)]
async fn progress_is_reported_only_after_it_is_synced() {
    let cluster = Cluster::start(["a.x", "b.x"]).await;
    let ([a, b], file) = (&cluster.nodes, File::new("/lab/f"));
    let position = a.hold(&file).await;
    cluster.spread_logs().await;
    assert!(!b.has_synced(&file));
    assert_eq!(b.compaction.progress().await.unwrap().base.applied, [position]);
    assert!(b.has_synced(&file));
}

#[tokio::test(start_paused = true)]
async fn logs_are_compacted_only_once_every_member_has_reported() {
    let cluster = Cluster::start(["a.x", "b.x"]).await;
    let ([a, b], file) = (&cluster.nodes, File::new("/lab/f"));
    a.hold(&file).await;
    cluster.spread_logs().await;
    cluster.wire.set(b, Verb::Progress, Fate::Hold);
    try_to_compact(a).await;
    assert!(!is_compacted(a).await);

    cluster.wire.set(b, Verb::Progress, Fate::Deliver);
    until_idle().await;
    assert!(is_compacted(a).await && a.lists(&file));
    assert!(a.disk.store().has_checkpoint(checkpoint_series(a)).unwrap());
}

#[tokio::test(start_paused = true)]
async fn recorded_put_does_not_bring_back_a_file_whose_delete_is_forgotten() {
    let [a] = &Cluster::start(["a.x"]).await.nodes;
    let file = File::new("/lab/f");
    a.put(&file).await.unwrap();
    a.journal.publish(vec![Record::Delete(deletion(&ALICE, &[&file]))]).await.unwrap();
    try_to_compact(a).await;
    assert!(a.decisions.catalogue().entry(&file.key).unwrap().is_none());
    assert_eq!(status(a.put(&file).await), Status::NoCommand);
    assert!(!a.lists(&file));
}

#[tokio::test(start_paused = true)]
async fn damaged_checkpoint_is_written_again() {
    let [a] = &Cluster::start(["a.x"]).await.nodes;
    a.hold(&File::new("/lab/a-long-name")).await;
    try_to_compact(a).await;
    let check = async || {
        a.compaction.check_checkpoint().await;
        until_idle().await;
        checkpoint_series(a)
    };
    assert_eq!(check().await, 1);
    a.damage(b"a-long-name");
    assert_eq!(check().await, 2);
}

#[tokio::test(start_paused = true)]
async fn new_node_loads_a_snapshot_in_place_of_compacted_logs() {
    let Cluster { nodes: [old, new], wire } = &Cluster::apart(["old.x", "new.x"]);
    let file = File::new("/lab/f");
    old.hold(&file).await;
    try_to_compact(old).await;
    new.register();

    wire.set(old, Verb::Snapshot, Fate::Hold);
    new.hear_from(old);
    until_idle().await;
    assert_eq!(status(new.readiness.check()), Status::StandBy);
    wire.set(old, Verb::Snapshot, Fate::Deliver);
    until_idle().await;
    assert_eq!(status(new.readiness.check()), Status::Ok);
    assert_eq!(new.queries.report(&file.key.name, None).await.unwrap().base.manifest, file.manifest);
}

#[tokio::test(start_paused = true)]
async fn snapshot_is_refused_unless_users_signed_its_entries() {
    let Cluster { nodes: [server, reader], wire } = &Cluster::start(["a.x", "b.x"]).await;
    let file = File::new("/lab/f");
    server.hold(&file).await;
    let genuine = server.snapshots.serve(SnapshotRequest::default()).await.unwrap();
    let fetch = async |snapshot: Snapshot| {
        wire.set(server, Verb::Snapshot, Fate::Answer(snapshot.to_value()));
        let fetched =
            reader.snapshots.fetch_statements(SnapshotRequest::default(), server.name.clone()).await;
        (status(fetched), reader.disk.manifest(file.key.id).await.is_ok())
    };
    let mut altered = genuine.clone();
    altered.page.entries[0].facts.as_mut().unwrap().size += 1;
    assert_eq!(fetch(altered).await, (Status::Unauthorized, false));
    assert_eq!(fetch(genuine).await, (Status::Ok, true));
}

#[tokio::test(start_paused = true)]
async fn snapshot_is_not_served_without_a_manifest_that_it_needs() {
    let [a] = &Cluster::start(["a.x"]).await.nodes;
    a.hold(&File::new("/lab/a-long-name")).await;
    a.damage(b"a-long-name");
    assert_eq!(status(a.snapshots.serve(SnapshotRequest::default()).await), Status::NotFound);
}
