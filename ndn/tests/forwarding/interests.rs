//! Where Interests go, and how Data and Nacks come back.

use std::time::Duration;

use hydra_ndn::Interest;
use hydra_ndn::packet::{LinkFields, NackReason};

use crate::rig::{Peer, Rig, data, interest, name, route};

on_both! {
    longest_prefix_then_lowest_cost_wins,
    unroutable_interest_is_nacked,
    one_data_answers_all_who_wait,
    retransmission_tries_the_unused_hop_then_the_least_recent,
    nack_is_relayed_without_trying_another_hop,
    mildest_nack_is_relayed_once_all_hops_have_refused,
    looping_nonce_is_nacked_also_after_its_entry_has_gone,
    hop_limit_counts_down_and_the_last_hop_is_local,
    hint_replaces_the_name_and_sticks_to_the_entry,
    localhost_stays_local_and_localhop_goes_one_hop,
    multicast_reaches_every_hop_and_late_ones_and_never_nacks,
    local_fields_name_and_choose_faces,
    pit_token_and_congestion_mark_come_back_on_data,
    data_after_the_lifetime_is_dropped,
    junk_is_skipped_and_an_oversized_frame_closes_the_face,
}

/// A consumer, and two producers of `/a`, the cheaper first.
async fn two_hops(rig: &Rig) -> (Peer, Peer, Peer) {
    let (consumer, near, far) = (rig.local(false).await, rig.remote().await, rig.remote().await);
    rig.routes(&[route("/a", far.id).cost(20), route("/a", near.id).cost(10)]).await;
    (consumer, near, far)
}

fn hinted(uri: &str, hints: &[&str]) -> Interest {
    let mut interest = interest(uri);
    interest.forwarding_hint = hints.iter().map(|hint| name(hint)).collect();
    interest
}

async fn longest_prefix_then_lowest_cost_wins(rig: Rig) {
    let (mut consumer, mut near, mut far) = two_hops(&rig).await;
    rig.routes(&[route("/a/b", far.id).cost(99)]).await;
    consumer.fetch_from(&mut near, &data("/a/1")).await;
    consumer.fetch_from(&mut far, &data("/a/b/1")).await;
}

async fn unroutable_interest_is_nacked(rig: Rig) {
    let (mut consumer, mut producer) = rig.pair().await;
    consumer.send(&interest("/b"));
    assert_eq!(consumer.nack().await, NackReason::NoRoute);
    // The only route leads back to where the Interest came from.
    producer.send(&interest("/a/1"));
    assert_eq!(producer.nack().await, NackReason::NoRoute);
}

async fn one_data_answers_all_who_wait(rig: Rig) {
    let ((mut exact, mut producer), mut by_prefix) = (rig.pair().await, rig.local(false).await);
    exact.send(&interest("/a/1/x"));
    by_prefix.send(&interest("/a/1").prefix());
    producer.interest().await;
    producer.interest().await;
    producer.send(&data("/a/1/x"));
    assert_eq!([exact.data().await, by_prefix.data().await], [data("/a/1/x"), data("/a/1/x")]);
}

async fn retransmission_tries_the_unused_hop_then_the_least_recent(rig: Rig) {
    let (consumer, mut near, mut far) = two_hops(&rig).await;
    consumer.send(&interest("/a/1"));
    near.interest().await;
    far.receives_nothing().await;
    consumer.send(&interest("/a/1"));
    far.interest().await;
    near.receives_nothing().await;
    consumer.send(&interest("/a/1"));
    near.interest().await;
}

async fn nack_is_relayed_without_trying_another_hop(rig: Rig) {
    let (mut consumer, mut near, mut far) = two_hops(&rig).await;
    for _ in 0..2 {
        consumer.send(&interest("/a/1"));
        let asked = near.interest().await;
        near.send_nack(&interest("/a/1"), NackReason::Congestion);
        near.send_nack(&asked, NackReason::NoRoute);
        assert_eq!(consumer.nack().await, NackReason::NoRoute);
        far.receives_nothing().await;
    }
}

async fn mildest_nack_is_relayed_once_all_hops_have_refused(rig: Rig) {
    let (mut consumer, mut near, mut far) = two_hops(&rig).await;
    consumer.send(&interest("/a/1"));
    let first = near.interest().await;
    far.receives_nothing().await;
    consumer.send(&interest("/a/1"));
    let second = far.interest().await;
    near.send_nack(&first, NackReason::Congestion);
    consumer.receives_nothing().await;
    far.send_nack(&second, NackReason::NoRoute);
    assert_eq!(consumer.nack().await, NackReason::Congestion);
}

async fn looping_nonce_is_nacked_also_after_its_entry_has_gone(rig: Rig) {
    let ((mut consumer, mut producer), mut other) = (rig.pair().await, rig.remote().await);
    let looping = interest("/a/1").fresh();
    consumer.send(&looping);
    producer.interest().await;
    other.send(&looping);
    assert_eq!(other.nack().await, NackReason::Duplicate);
    producer.send(&data("/a/1"));
    consumer.data().await;
    other.send(&looping);
    assert_eq!(other.nack().await, NackReason::Duplicate);
}

async fn hop_limit_counts_down_and_the_last_hop_is_local(rig: Rig) {
    let ((consumer, mut remote), mut local) = (rig.pair().await, rig.local(false).await);
    rig.routes(&[route("/b", local.id)]).await;
    for (uri, limit) in [("/a/1", 1), ("/a/2", 2), ("/b/0", 0), ("/b/1", 1)] {
        let mut limited = interest(uri);
        limited.hop_limit = Some(limit);
        consumer.send(&limited);
    }
    let (far, near) = (remote.interest().await, local.interest().await);
    assert_eq!((far.name, far.hop_limit), (name("/a/2"), Some(1)));
    assert_eq!((near.name, near.hop_limit), (name("/b/1"), Some(0)));
}

async fn hint_replaces_the_name_and_sticks_to_the_entry(rig: Rig) {
    let (mut consumer, mut one, mut two) = two_hops(&rig).await;
    rig.routes(&[route("/one", one.id), route("/two", two.id)]).await;
    consumer.send(&hinted("/a/0", &["/nowhere"]));
    assert_eq!(consumer.nack().await, NackReason::NoRoute);

    let first = hinted("/a/1", &["/nowhere", "/two", "/one"]);
    consumer.send(&first);
    assert_eq!(two.interest().await, first);
    one.receives_nothing().await;
    consumer.send(&hinted("/a/1", &["/one"]));
    assert_eq!(two.interest().await.forwarding_hint, [name("/one")]);
}

async fn localhost_stays_local_and_localhop_goes_one_hop(rig: Rig) {
    let (mut local, mut remote, mut other) = (rig.local(false).await, rig.remote().await, rig.remote().await);
    rig.routes(&[
        route("/localhost/r", remote.id),
        route("/localhop", remote.id),
        route("/localhost/l", local.id),
    ])
    .await;
    local.send(&interest("/localhost/r"));
    assert_eq!(local.nack().await, NackReason::NoRoute);
    other.send(&interest("/localhost/l"));
    other.send(&interest("/localhost/nfd/faces/list").prefix());
    other.send(&interest("/localhop/1"));
    assert_eq!(other.nack().await, NackReason::NoRoute);
    local.fetch_from(&mut remote, &data("/localhop/2")).await;
    other.receives_nothing().await;
}

async fn multicast_reaches_every_hop_and_late_ones_and_never_nacks(rig: Rig) {
    let ((mut consumer, mut near, mut far), mut late) = (two_hops(&rig).await, rig.remote().await);
    rig.controller.set_strategy(&name("/"), "multicast").await.unwrap();
    let flooded = interest("/a/1");
    consumer.send(&interest("/unroutable"));
    consumer.send(&flooded);
    assert_eq!([near.interest().await, far.interest().await], [flooded.clone(), flooded.clone()]);
    near.send(&flooded);
    far.send_nack(&flooded, NackReason::NoRoute);
    // NFD assumes that the costliest hop is the new one, so the two forwarders agree only if it is.
    rig.routes(&[route("/a", late.id).cost(30)]).await;
    assert_eq!(late.interest().await, flooded);
    near.receives_nothing().await;
    consumer.receives_nothing().await;
}

async fn local_fields_name_and_choose_faces(rig: Rig) {
    let (mut node, plain, mut client) = (rig.local(true).await, rig.local(false).await, rig.remote().await);
    rig.routes(&[route("/a", node.id)]).await;
    client.send(&interest("/a/insert"));
    assert_eq!(node.next().await.1.incoming_face_id, Some(client.id));

    let via = |face| LinkFields { next_hop_face_id: Some(face), ..LinkFields::default() };
    plain.send_with(&interest("/upload/0"), via(client.id));
    node.send_with(&interest("/upload/1"), via(9999));
    client.receives_nothing().await;
    node.send_with(&interest("/upload/2"), via(client.id));
    assert_eq!(client.interest().await.name, name("/upload/2"));
    client.send(&data("/upload/2"));
    assert_eq!(node.data().await, data("/upload/2"));
}

async fn pit_token_and_congestion_mark_come_back_on_data(rig: Rig) {
    let (mut consumer, mut producer) = rig.pair().await;
    let token = LinkFields { pit_token: Some("token".into()), ..LinkFields::default() };
    consumer.send_with(&interest("/a/1"), token.clone());
    assert_eq!(producer.next().await.1, LinkFields::default());
    producer.send_with(&data("/a/1"), LinkFields { congestion_mark: 1, ..LinkFields::default() });
    assert_eq!(consumer.next().await.1, LinkFields { congestion_mark: 1, ..token });
}

async fn data_after_the_lifetime_is_dropped(rig: Rig) {
    let (mut consumer, mut producer) = rig.pair().await;
    consumer.send(&interest("/a/1").lasting(Duration::from_millis(20)));
    producer.interest().await;
    consumer.receives_nothing().await;
    producer.send(&data("/a/1"));
    consumer.receives_nothing().await;
    // The late Data was not cached either.
    consumer.fetch_from(&mut producer, &data("/a/1")).await;
}

async fn junk_is_skipped_and_an_oversized_frame_closes_the_face(rig: Rig) {
    let (mut consumer, mut producer) = rig.pair().await;
    for junk in [&[5, 2, 9, 9][..], &[6, 0], &[100, 0], &[77, 1, 0]] {
        consumer.send(bytes::Bytes::from_static(junk));
    }
    consumer.fetch_from(&mut producer, &data("/a/1")).await;
    consumer.send(bytes::Bytes::from_static(&[6, 253, 0x23, 0x28]));
    for _ in 0..2 {
        consumer.send(bytes::Bytes::from(vec![0; 4500]));
    }
    assert_eq!(consumer.stream.inbox.next().await, None);
}
