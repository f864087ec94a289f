//! Adopting policies, and whether a node is ready to answer.

use std::pin::pin;
use std::time::Duration;

use hydra_ndn::time::UnixTime;
use hydra_protocol::Status;
use hydra_protocol::identity::Identity;
use hydra_protocol::policy::Policy;

use super::fixture::*;
use crate::services::credentials::POLICY_FILE;

fn version(version: u64) -> Policy {
    Policy { version, min_copies: 1, ..policy() }
}

fn version_in_force(node: &Node) -> u64 {
    node.credentials.trust().policy().version
}

#[tokio::test(start_paused = true)]
async fn newer_policy_is_saved_and_enforced_and_an_older_one_is_ignored() {
    let [a] = &Cluster::start(["a.x"]).await.nodes;
    let newer = sign_policy(Policy { quotas: vec![lab_quota(1)], ..version(3) });
    a.adopt(&newer).await;
    a.adopt(&sign_policy(version(2))).await;
    assert_eq!(version_in_force(a), 3);
    assert_eq!(std::fs::read(a.settings.config.dir.join(POLICY_FILE)).unwrap(), newer.data().wire()[..]);
    assert_eq!(status(a.put(&File::new("/lab/f")).await), Status::ResourceLimit);
}

#[tokio::test(start_paused = true)]
async fn policy_of_another_anchor_changes_nothing() {
    let [a] = &Cluster::start(["a.x"]).await.nodes;
    let stranger = Identity::new_anchor(&NAMES, UnixTime::now());
    for anchors in [vec![ANCHOR.certificate().clone()], vec![stranger.certificate().clone()]] {
        a.adopt(&Policy { anchors, ..version(2) }.sign(&NAMES, &stranger)).await;
        assert_eq!((version_in_force(a), status(a.readiness.check())), (1, Status::Ok));
    }
}

#[tokio::test(start_paused = true)]
async fn node_stops_under_a_policy_that_it_cannot_follow_until_a_later_one_comes() {
    let [a] = &Cluster::start(["a.x"]).await.nodes;
    let out_of_range = sign_policy(Policy { copies: u8::MAX, ..version(2) });
    let unknown_feature = version(4).sign_with_features(&NAMES, vec!["unheard-of".into()], &ANCHOR);
    for policy in [out_of_range, unknown_feature] {
        a.adopt(&policy).await;
        assert_eq!(status(a.readiness.check()), Status::NodeDisconnect);
        a.adopt(&sign_policy(version(policy.body().version + 1))).await;
        assert_eq!(status(a.readiness.check()), Status::Ok);
    }
}

#[tokio::test(start_paused = true)]
async fn revoked_node_is_dropped_by_the_others_and_stops_answering() {
    let [a, b] = &Cluster::start(["a.x", "b.x"]).await.nodes;
    assert_eq!(a.peers.alive(), std::slice::from_ref(&b.name));
    let revoking = sign_policy(Policy { revocations: vec![NAMES.node(&b.name)], ..version(2) });
    a.adopt(&revoking).await;
    b.adopt(&revoking).await;
    assert_eq!(a.peers.alive(), []);
    assert_eq!([a, b].map(|node| status(node.readiness.check())), [Status::Ok, Status::NodeDisconnect]);
}

#[tokio::test(start_paused = true)]
async fn starting_node_says_stand_by_and_wakes_its_waiters_when_it_is_ready() {
    let [a, b] = &Cluster::apart(["a.x", "b.x"]).nodes;
    a.hear_from(b);
    assert_eq!(status(a.readiness.wait(Duration::from_secs(1)).await), Status::StandBy);

    let mut waiting = pin!(a.readiness.wait(DAY));
    assert!(is_pending_after(Duration::from_secs(1), waiting.as_mut()).await);
    a.register();
    assert_eq!(tokio::time::timeout(Duration::from_secs(1), waiting).await, Ok(Ok(())));
}
