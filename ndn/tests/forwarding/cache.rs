//! The content store, including the behaviour that often surprises applications.

use std::time::Duration;

use hydra_ndn::Data;
use hydra_ndn::mgmt::ControlParameters;
use hydra_ndn::packet::LinkFields;
use hydra_ndn::security::DigestSigner;

use crate::rig::{CACHE_PACKETS, Rig, data, interest, name};

on_both! {
    stale_data_answers_unless_freshness_is_required,
    prefix_gets_the_oldest_version,
    implicit_digest_gets_past_a_poisoned_entry,
    least_recently_used_packet_is_evicted,
    no_cache_is_heeded_and_not_passed_on,
    erase_takes_256_packets_at_a_time,
}

async fn stale_data_answers_unless_freshness_is_required(rig: Rig) {
    let (mut consumer, mut producer) = rig.pair().await;
    let fresh = Data::builder(name("/a/fresh")).freshness(Duration::from_secs(600)).sign(&DigestSigner);
    consumer.fetch_from(&mut producer, &fresh).await;
    consumer.fetch_from(&mut producer, &data("/a/stale")).await;
    producer.receives_nothing().await;
    consumer.send(&interest("/a/fresh").fresh());
    assert_eq!(consumer.data().await, fresh);
    consumer.send(&interest("/a/stale"));
    assert_eq!(consumer.data().await, data("/a/stale"));
    consumer.send(&interest("/a/stale").fresh());
    assert!(producer.interest().await.must_be_fresh);
}

async fn prefix_gets_the_oldest_version(rig: Rig) {
    let (mut consumer, mut producer) = rig.pair().await;
    for uri in ["/a/f/v=300", "/a/f/v=2", "/a/e"] {
        consumer.fetch_from(&mut producer, &data(uri)).await;
    }
    consumer.send(&interest("/a/f").prefix());
    assert_eq!(consumer.data().await, data("/a/f/v=2"));
    consumer.send(&interest("/a/f"));
    assert_eq!(producer.interest().await.name, name("/a/f"));
}

async fn implicit_digest_gets_past_a_poisoned_entry(rig: Rig) {
    let (mut consumer, mut producer) = rig.pair().await;
    let [bad, good] =
        ["bad", "good"].map(|text| Data::builder(name("/a/1")).content(text).sign(&DigestSigner));
    consumer.fetch_from(&mut producer, &bad).await;
    consumer.send(&interest(&good.full_name().to_string()));
    assert_eq!(producer.interest().await.name, good.full_name());
    producer.send(&bad);
    producer.send(&good);
    assert_eq!(consumer.data().await, good);
    consumer.send(&interest("/a/1"));
    assert_eq!(consumer.data().await.full_name(), bad.full_name().min(good.full_name()));
}

async fn least_recently_used_packet_is_evicted(rig: Rig) {
    let (mut consumer, mut producer) = rig.pair().await;
    for number in 0..CACHE_PACKETS + 1 {
        consumer.fetch_from(&mut producer, &data(&format!("/a/{number}"))).await;
        consumer.send(&interest("/a/0"));
        assert_eq!(consumer.data().await, data("/a/0"));
    }
    consumer.fetch_from(&mut producer, &data("/a/1")).await;
}

async fn no_cache_is_heeded_and_not_passed_on(rig: Rig) {
    let (mut consumer, mut producer) = rig.pair().await;
    consumer.send(&interest("/a/1"));
    producer.interest().await;
    producer.send_with(&data("/a/1"), LinkFields { no_cache: true, ..LinkFields::default() });
    assert_eq!(consumer.next().await.1, LinkFields::default());
    consumer.fetch_from(&mut producer, &data("/a/1")).await;
}

async fn erase_takes_256_packets_at_a_time(rig: Rig) {
    let (mut consumer, mut producer) = rig.pair().await;
    for number in 0..260 {
        consumer.fetch_from(&mut producer, &data(&format!("/a/{number}"))).await;
    }
    let under_a = ControlParameters { name: Some(name("/a")), ..Default::default() };
    for expected in [(Some(256), Some(256)), (Some(4), None)] {
        let erased = rig.controller.command("cs", "erase", &under_a).await.unwrap();
        assert_eq!((erased.count, erased.capacity), expected);
    }
    consumer.fetch_from(&mut producer, &data("/a/7")).await;

    let off = ControlParameters { flags: Some(0), mask: Some(3), ..Default::default() };
    assert_eq!(rig.controller.command("cs", "config", &off).await.unwrap().flags, Some(0));
    consumer.fetch_from(&mut producer, &data("/a/7")).await;
}
