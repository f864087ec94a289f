//! Keeping a name for one insert at a time.

use hydra_ndn::tlv::Value;
use hydra_protocol::Status;
use hydra_protocol::names::Verb;

use super::fixture::*;

async fn lock(keeper: &Node, file: &File) -> Status {
    status(keeper.participants.answer(&keeper.name, Verb::Seal.into(), file.manifest.to_value()).await)
}

#[tokio::test(start_paused = true)]
async fn rival_waits_while_a_name_is_locked_and_is_refused_once_it_is_published() {
    let [a] = &Cluster::start(["a.x"]).await.nodes;
    let (first, rival) = (File::new("/lab/f"), File::new("/lab/f"));
    // A lock runs out by the real clock, unless its upload is ending on the same node.
    let _ending = a.decisions.begin_upload_end(first.key.clone());
    assert_eq!(lock(a, &first).await, Status::Ok);
    assert_eq!(lock(a, &rival).await, Status::StandBy);
    assert_eq!(lock(a, &first).await, Status::Ok);
    assert_eq!(lock(a, &File::new("/lab/other")).await, Status::Ok);

    a.hold(&first).await;
    assert_eq!(lock(a, &rival).await, Status::BadName);
    assert_eq!(lock(a, &File::version("/lab/f", 2)).await, Status::Ok);
}

#[tokio::test(start_paused = true)]
async fn name_is_not_locked_outside_the_grant_or_beyond_the_quota() {
    let quotas = vec![lab_quota(FILE_BYTES - 1)];
    let [a] = &Cluster::start_with(["a.x"], |policy| policy.quotas = quotas, |_| {}).await.nodes;
    assert_eq!(lock(a, &File::new("/outside/f")).await, Status::Unauthorized);
    assert_eq!(lock(a, &File::new("/lab/f")).await, Status::ResourceLimit);
}

#[tokio::test(start_paused = true)]
async fn only_one_of_two_racing_inserts_is_published() {
    let cluster = Cluster::start(["a.x", "b.x"]).await;
    let [a, b] = &cluster.nodes;
    let files = [File::new("/lab/f"), File::new("/lab/f")];
    let outcomes = <[_; 2]>::from(tokio::join!(a.put(&files[0]), b.put(&files[1]))).map(status);
    assert!(outcomes.contains(&Status::Ok) && outcomes.contains(&Status::BadName), "{outcomes:?}");
    cluster.spread_logs().await;
    for (file, outcome) in files.iter().zip(outcomes) {
        assert_eq!([a.lists(file), b.lists(file)], [outcome == Status::Ok; 2]);
    }
}
