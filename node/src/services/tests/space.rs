//! A holder's disk space.

use std::time::{Duration, Instant};

use hydra_protocol::Status;
use hydra_protocol::command::Insert;
use hydra_protocol::group::{Record, Standing};
use hydra_protocol::identity::Identity;

use super::fixture::*;
use crate::decide::demand::Demand;
use crate::services::space::{Content, UPLOAD_IDLE_LIMIT};

/// There is room for one of the uploads below, and not for two.
const FREE_BYTES: u64 = 100_000;
const UPLOAD_BYTES: u64 = 60_000;

fn upload(name: &str) -> Insert {
    Insert { size: Some(UPLOAD_BYTES), ..File::new(name).to_insert() }
}

fn reserve(node: &Node, user: &Identity, insert: &Insert) -> Status {
    status(node.space.reserve(
        &node.name,
        user.certificate().identity(),
        insert.clone(),
        Content::Offered,
        Demand::whole(insert),
    ))
}

#[tokio::test(start_paused = true)]
async fn reserved_room_is_kept_from_others_until_its_coordinator_cancels() {
    let [a] = &Cluster::start(["a.x"]).await.nodes;
    a.space.set_free(FREE_BYTES, 0);
    let (first, second) = (upload("/lab/first"), upload("/lab/second"));
    assert_eq!(reserve(a, &ALICE, &first), Status::Ok);
    assert!(!a.space.is_short());

    a.space.cancel(first.upload, Some(&"other.x".parse().unwrap()));
    assert_eq!(reserve(a, &ALICE, &second), Status::ResourceLimit);
    assert_eq!(status(a.space.set_aside(UPLOAD_BYTES)), Status::ResourceLimit);
    assert!(a.space.is_short());

    a.space.cancel(first.upload, Some(&a.name));
    assert_eq!(reserve(a, &ALICE, &second), Status::Ok);
}

#[tokio::test(start_paused = true)]
async fn insert_that_is_run_again_is_not_kept_out_by_its_first_run() {
    let [a] = &Cluster::start(["a.x"]).await.nodes;
    a.space.set_free(FREE_BYTES, 0);
    assert_eq!(reserve(a, &ALICE, &upload("/lab/f")), Status::Ok);
    assert_eq!(reserve(a, &BOB, &upload("/lab/f")), Status::ResourceLimit);
    assert_eq!(reserve(a, &ALICE, &upload("/lab/f")), Status::Ok);
}

#[tokio::test(start_paused = true)]
async fn room_for_a_repair_is_given_back_when_the_repair_ends() {
    let [a] = &Cluster::start(["a.x"]).await.nodes;
    a.space.set_free(FREE_BYTES, 0);
    let room = a.space.set_aside(UPLOAD_BYTES).unwrap();
    assert_eq!(reserve(a, &ALICE, &upload("/lab/f")), Status::ResourceLimit);
    drop(room);
    assert_eq!(reserve(a, &ALICE, &upload("/lab/f")), Status::Ok);
}

#[tokio::test(start_paused = true)]
async fn quota_counts_published_files_and_open_uploads() {
    let quotas = vec![lab_quota(3 * FILE_BYTES - 1)];
    let [a] = &Cluster::start_with(["a.x"], |policy| policy.quotas = quotas, |_| {}).await.nodes;
    a.hold(&File::new("/lab/published")).await;
    let outcomes =
        ["/lab/open", "/lab/third", "/other/f"].map(|name| reserve(a, &ADMIN, &File::new(name).to_insert()));
    assert_eq!(outcomes, [Status::Ok, Status::ResourceLimit, Status::Ok]);
}

#[tokio::test(start_paused = true)]
async fn node_takes_no_name_that_it_refuses_and_no_file_while_it_leaves() {
    let refused = || vec!["/lab/video".parse().unwrap()];
    let [a] = &Cluster::start_with(["a.x"], |_| {}, |config| config.favor.refuse = refused()).await.nodes;
    assert_eq!(reserve(a, &ALICE, &upload("/lab/video/f")), Status::ResourceLimit);
    assert_eq!(reserve(a, &ALICE, &upload("/lab/f")), Status::Ok);
    a.journal.publish(vec![Record::Leave(Standing::Leaving)]).await.unwrap();
    assert_eq!(reserve(a, &ALICE, &upload("/lab/g")), Status::ResourceLimit);
}

#[tokio::test(start_paused = true)]
async fn idle_upload_ends_and_its_chunks_are_kept_for_a_while() {
    let [a] = &Cluster::start(["a.x"]).await.nodes;
    let (insert, before) = (upload("/lab/f"), Instant::now());
    let is_open = || a.space.touch(insert.upload, &ALICE.certificate().identity()).is_some();
    reserve(a, &ALICE, &insert);
    a.space.expire(before + UPLOAD_IDLE_LIMIT - Duration::from_secs(1));
    assert!(is_open());

    a.space.expire(Instant::now() + UPLOAD_IDLE_LIMIT);
    assert!(!is_open());
    assert_eq!((a.space.abandoned_count(), a.space.abandonments()), (1, 0));

    a.space.expire(Instant::now() + a.settings.upkeep().keep_abandoned.0);
    assert_eq!((a.space.abandoned_count(), a.space.abandonments()), (0, 1));
}

#[tokio::test(start_paused = true)]
async fn abandoned_chunks_go_when_their_file_is_stored_or_room_is_short() {
    let [a] = &Cluster::start(["a.x"]).await.nodes;
    for insert in ["/lab/f", "/lab/g"].map(upload) {
        reserve(a, &ALICE, &insert);
        a.space.cancel(insert.upload, None);
    }
    let resumed = upload("/lab/f");
    a.space.complete(resumed.upload, &File::new("/lab/f").key);
    assert_eq!(a.space.abandoned_count(), 1);
    a.space.drop_abandoned();
    assert_eq!(a.space.abandoned_count(), 0);
}
