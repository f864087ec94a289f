//! Making copies, checking them, confirming them and dropping them.

use std::cell::Cell;

use hydra_protocol::Status;
use hydra_protocol::group::Record;
use hydra_protocol::names::Verb;

use super::fixture::*;
use crate::decide::view::CopyState;

fn own_state(node: &Node, file: &File) -> Option<CopyState> {
    node.decisions.lock().own_state(&file.key)
}

/// Reads all that the node holds, as the scrub does, and returns how many bytes that was counted as.
fn scrub(node: &Node) -> u64 {
    let (spent, mut after) = (Cell::new(0), None);
    while let Some(entry) = node.integrity.next_entry(after.as_ref()).unwrap() {
        node.integrity.read_all(&entry, |bytes| spent.set(spent.get() + bytes)).unwrap();
        after = Some(entry.key.clone());
    }
    spent.get()
}

#[tokio::test(start_paused = true)]
async fn version_that_lacks_a_chunk_is_not_announced_and_can_be_resumed() {
    let [a] = &Cluster::start(["a.x"]).await.nodes;
    let mut file = File::new("/lab/f");
    let lacking = file.chunks.remove(1);
    a.write_chunks(&file);
    assert_eq!(status(a.store(&file).await), Status::NotFound);
    assert_eq!((a.log_end().sequence, a.space.abandoned_count()), (0, 1));

    file.chunks = vec![lacking];
    assert_eq!(a.hold(&file).await.sequence, 1);
}

#[tokio::test(start_paused = true)]
async fn late_request_to_store_does_not_bring_a_deleted_version_back() {
    let [a] = &Cluster::start(["a.x"]).await.nodes;
    let file = File::new("/lab/f");
    a.hold(&file).await;
    a.delete_as(&ALICE, &deletion(&ALICE, &[&file])).await.unwrap();
    assert_eq!(status(a.store(&file).await), Status::NotFound);
}

#[tokio::test(start_paused = true)]
async fn repair_claims_before_it_stores_and_gives_up_without_room() {
    let cluster = Cluster::start(["a.x", "b.x", "full.x"]).await;
    let ([a, b, full], file) = (&cluster.nodes, File::new("/lab/f"));
    a.hold(&file).await;
    cluster.spread_logs().await;
    full.space.set_free(0, 0);
    for node in [b, full] {
        // Chunks do not travel by requests, so the fixture cannot carry them.
        node.write_chunks(&file);
        node.replicas.repair(file.key.clone()).await;
    }
    assert_eq!(b.logged(), [[Record::Claim(file.key.clone())], [Record::Store(file.key.clone())]]);
    assert_eq!(full.logged(), [[Record::Release(file.key.clone())]]);
}

#[tokio::test(start_paused = true)]
async fn copy_is_dropped_only_when_enough_other_holders_confirm_theirs() {
    let Cluster { nodes: [a, b, extra], wire } = &Cluster::start(["a.x", "b.x", "extra.x"]).await;
    let file = File::with("/lab/f", &ALICE, |manifest| manifest.copies = 2);
    let trim = async || {
        let witnesses = [a, b].map(|node| node.decisions.me().clone());
        extra.trimmer.trim(file.key.clone(), witnesses.into()).await;
        own_state(extra, &file)
    };
    a.hold(&file).await;
    extra.hold(&file).await;
    assert_eq!(trim().await, Some(CopyState::Stored));

    b.hold(&file).await;
    wire.set(b, Verb::Confirm, Fate::Drop);
    assert_eq!(trim().await, Some(CopyState::Stored));
    wire.set(b, Verb::Confirm, Fate::Deliver);
    assert_eq!(trim().await, Some(CopyState::Released));
    assert_eq!(status(extra.trimmer.confirm(file.key.clone()).await), Status::NotFound);
}

#[tokio::test(start_paused = true)]
async fn scrub_finds_a_damaged_chunk_and_the_copy_is_no_longer_confirmed() {
    let [a] = &Cluster::start(["a.x"]).await.nodes;
    let (whole, damaged) = (File::new("/lab/f"), File::new("/lab/g"));
    a.hold(&whole).await;
    a.hold(&damaged).await;
    assert!(scrub(a) >= 2 * FILE_BYTES as u64);
    assert_eq!(a.disk.store().damage_count(), 0);
    assert!(a.integrity.find_damaged(None).unwrap().is_none());

    a.damage(damaged.chunks[2].bytes());
    scrub(a);
    assert!(a.disk.store().damage_count() > 0);
    assert_eq!(a.integrity.find_damaged(None).unwrap().as_ref(), Some(&damaged.key));
    assert_eq!(status(a.trimmer.confirm(whole.key).await), Status::Ok);
    assert_eq!(status(a.trimmer.confirm(damaged.key).await), Status::NotFound);
}

#[tokio::test(start_paused = true)]
async fn node_that_holds_no_copy_needs_only_the_manifest() {
    let cluster = Cluster::start(["a.x", "b.x"]).await;
    let ([a, b], file) = (&cluster.nodes, File::new("/lab/a-long-name"));
    a.hold(&file).await;
    cluster.spread_logs().await;
    scrub(b);
    assert_eq!(b.disk.store().damage_count(), 0);
    assert!(b.integrity.find_damaged(None).unwrap().is_none());
    b.damage(b"a-long-name");
    assert_eq!(b.integrity.find_damaged(None).unwrap().unwrap(), file.key);
}
