//! Small inserts, and the commit that ends every upload.

use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use hydra_protocol::Status;
use hydra_protocol::names::{AddedVerb, Verb};
use hydra_protocol::policy::Policy;

use super::fixture::*;
use crate::decide::demand::Demand;
use crate::decide::view::View;
use crate::services::space::Content;

const NODES: [&str; 3] = ["a.x", "b.x", "c.x"];
const A_WHILE: Duration = Duration::from_secs(3);

async fn assert_nothing_is_logged<const N: usize>(cluster: &Cluster<N>) {
    until_idle().await;
    cluster.nodes.iter().for_each(|node| assert_eq!(node.log_end().sequence, 0, "{}", node.name));
}

#[tokio::test(start_paused = true)]
async fn user_hears_ok_only_after_enough_holders_have_synced() {
    let Cluster { nodes: [a, b, c], wire } = &Cluster::start(NODES).await;
    let file = File::new("/lab/f");
    wire.set(b, Verb::Store, Fate::Hold);
    wire.set(c, Verb::Store, Fate::Hold);
    let mut put = pin!(a.put(&file));
    assert!(is_pending_after(A_WHILE, put.as_mut()).await);
    assert!(a.has_synced(&file) && !b.has_synced(&file));

    wire.set(b, Verb::Store, Fate::Deliver);
    assert_eq!(put.await.unwrap(), [a.name.clone(), b.name.clone()]);
    assert!(b.has_synced(&file) && b.disk.store().has_version(file.key.id).unwrap());

    // The last copy is still made after the answer.
    wire.set(c, Verb::Store, Fate::Deliver);
    until_idle().await;
    assert!(c.has_synced(&file) && c.disk.store().has_version(file.key.id).unwrap());
}

#[tokio::test(start_paused = true)]
async fn user_who_asks_to_wait_for_all_copies_hears_ok_after_the_last() {
    let Cluster { nodes: [a, _, c], wire } = &Cluster::start(NODES).await;
    let mut all_copies = File::new("/lab/f").to_put();
    all_copies.wait_all = true;
    wire.set(c, Verb::Store, Fate::Hold);
    let mut put = pin!(a.put_as(&ALICE, &all_copies));
    assert!(is_pending_after(A_WHILE, put.as_mut()).await);
    wire.set(c, Verb::Store, Fate::Deliver);
    assert_eq!(put.await.unwrap().len(), 3);
}

#[tokio::test(start_paused = true)]
async fn nothing_is_published_and_no_room_stays_reserved_when_too_few_answer() {
    let cluster = Cluster::start(NODES).await;
    let Cluster { nodes: [a, b, c], wire } = &cluster;
    wire.set(b, AddedVerb::Prepare, Fate::Drop);
    wire.set(c, AddedVerb::Prepare, Fate::Drop);
    let put = File::new("/lab/f").to_put();
    assert_eq!(status(a.put_as(&ALICE, &put).await), Status::NodeDisconnect);
    assert_nothing_is_logged(&cluster).await;
    assert!(a.space.touch(put.upload, &ALICE.certificate().identity()).is_none());
}

#[tokio::test(start_paused = true)]
async fn silent_node_is_passed_over_whatever_its_rank() {
    let Cluster { nodes: [a, b, c], wire } = &Cluster::start(NODES).await;
    let mut expected = [a, b, c].map(|node| node.name.clone()).to_vec();
    expected.remove(1);
    wire.set(b, AddedVerb::Prepare, Fate::Drop);
    wire.set(b, Verb::Seal, Fate::Drop);
    // It takes a few names for the silent node to be among the first two, and to be the keeper of the lock.
    for number in 0..6 {
        let file = File::with(&format!("/lab/{number}"), &ALICE, |manifest| manifest.copies = 2);
        assert_eq!(a.put(&file).await.unwrap(), expected);
    }
    assert!(wire.count(b, AddedVerb::Prepare) > 0 && wire.count(b, Verb::Seal) > 0);
}

#[tokio::test(start_paused = true)]
async fn missing_or_wrong_chunk_is_refused() {
    let cluster = Cluster::start(["a.x", "b.x"]).await;
    let file = File::new("/lab/f");
    for place in 0..file.chunks.len() {
        let (mut missing, mut wrong) = (file.to_put(), file.to_put());
        let len = missing.chunks.remove(place).len();
        wrong.chunks[place] = Bytes::from(vec![0; len]);
        for put in [missing, wrong] {
            assert_eq!(status(cluster.nodes[0].put_as(&ALICE, &put).await), Status::BadRequest);
        }
    }
    assert_nothing_is_logged(&cluster).await;
}

#[tokio::test(start_paused = true)]
async fn put_that_breaks_a_rule_reaches_no_holder() {
    let cluster = Cluster::start(["a.x", "b.x"]).await;
    let Cluster { nodes: [a, b], wire } = &cluster;
    let bobs = File::with("/lab/f", &BOB, |_| {});
    assert_eq!(status(a.put(&bobs).await), Status::Unauthorized);
    assert_eq!(status(a.put(&File::new("/outside/f")).await), Status::Unauthorized);
    let one_copy = File::with("/lab/f", &ALICE, |manifest| manifest.copies = 1);
    assert_eq!(status(a.put(&one_copy).await), Status::BadRequest);
    assert_eq!(wire.count(b, AddedVerb::Prepare), 0);
    assert_nothing_is_logged(&cluster).await;
}

#[tokio::test(start_paused = true)]
async fn repeated_put_makes_one_version() {
    let cluster = Cluster::start(["a.x", "b.x"]).await;
    let Cluster { nodes: [a, b], wire } = &cluster;
    let file = File::new("/lab/f");
    let put = file.to_put();
    let (first, second) = tokio::join!(a.put_as(&ALICE, &put), a.put_as(&ALICE, &put));
    assert_eq!((status(first), status(second)), (Status::Ok, Status::Ok));
    assert_eq!(wire.count(b, AddedVerb::Prepare), 1);

    for coordinator in [a, b] {
        assert_eq!(status(coordinator.put_as(&ALICE, &put).await), Status::Ok);
    }
    cluster.spread_logs().await;
    for node in [a, b] {
        assert_eq!(node.decisions.catalogue().versions(&file.key.name).unwrap().len(), 1);
        assert_eq!(node.log_end().sequence, 1);
    }
}

#[tokio::test(start_paused = true)]
async fn holder_that_is_lost_between_the_two_steps_does_not_count_as_a_copy() {
    let Cluster { nodes: [a, b, c], wire } = &Cluster::start(NODES).await;
    wire.set(b, Verb::Store, Fate::Drop);
    assert_eq!(a.put(&File::new("/lab/f")).await.unwrap(), [a.name.clone(), c.name.clone()]);

    // Too few are left now, and NO_COMMAND has the client open an upload.
    wire.set(c, Verb::Store, Fate::Drop);
    assert_eq!(status(a.put(&File::new("/lab/g")).await), Status::NoCommand);
}

#[tokio::test(start_paused = true)]
async fn taken_name_and_full_quota_are_refused() {
    let quotas = vec![lab_quota(2 * FILE_BYTES)];
    let [a] = &Cluster::start_with(["a.x"], |policy| policy.quotas = quotas, |_| {}).await.nodes;
    assert_eq!(status(a.put(&File::new("/lab/f")).await), Status::Ok);
    assert_eq!(status(a.put(&File::new("/lab/f")).await), Status::BadName);
    assert_eq!(status(a.put(&File::version("/lab/f", 2)).await), Status::Ok);
    assert_eq!(status(a.put(&File::new("/lab/g")).await), Status::ResourceLimit);
}

#[tokio::test(start_paused = true)]
async fn client_is_sent_to_the_usual_steps_while_the_feature_is_off() {
    let [a] = &Cluster::start(["a.x"]).await.nodes;
    let without_features = Policy { version: 2, min_copies: 1, ..policy() }.sign(&NAMES, &ANCHOR);
    a.adopt(&without_features).await;
    assert_eq!(status(a.put(&File::new("/lab/f")).await), Status::NoCommand);
}

#[tokio::test(start_paused = true)]
async fn repeated_put_of_the_file_that_filled_the_quota_is_ok() {
    let quotas = vec![lab_quota(FILE_BYTES)];
    let [a] = &Cluster::start_with(["a.x"], |policy| policy.quotas = quotas, |_| {}).await.nodes;
    let put = File::new("/lab/f").to_put();
    a.put_as(&ALICE, &put).await.unwrap();
    assert_eq!(status(a.put_as(&ALICE, &put).await), Status::Ok);
}

#[tokio::test(start_paused = true)]
async fn put_with_another_users_upload_id_leaves_that_reservation_alone() {
    let [a] = &Cluster::start(["a.x"]).await.nodes;
    let (insert, alice) = (File::new("/lab/big").to_insert(), ALICE.certificate().identity());
    a.space
        .reserve(&a.name, alice.clone(), insert.clone(), Content::Offered, Demand::whole(&insert))
        .unwrap();
    let mut put = File::with("/lab/other", &BOB, |_| {}).to_put();
    put.upload = insert.upload;
    let _ = a.put_as(&BOB, &put).await;
    assert!(a.space.touch(insert.upload, &alice).is_some());
}

#[tokio::test(start_paused = true)]
async fn put_that_lacks_a_chunk_is_not_sent_round_the_federation() {
    let Cluster { nodes, wire } = &Cluster::start(["a.x", "b.x", "c.x", "d.x", "e.x", "f.x"]).await;
    let mut put = File::new("/lab/f").to_put();
    put.chunks.remove(0);
    assert_eq!(status(nodes[0].put_as(&ALICE, &put).await), Status::BadRequest);
    assert_eq!(nodes.iter().map(|node| wire.count(node, AddedVerb::Prepare)).sum::<usize>(), 0);
}
