//! The `Fetcher` and the `Face`, through a forwarder.

use std::collections::HashSet;
use std::time::Duration;

use bytes::Bytes;
use hydra_ndn::face::{ExpressError, Request};
use hydra_ndn::fetch::{self, FetchError, Fetcher, SEGMENT_LEN};
use hydra_ndn::mgmt::Controller;
use hydra_ndn::packet::NackReason;
use hydra_ndn::{Data, Interest};

use crate::rig::{Rig, interest, name, route};

on_both! {
    objects_of_awkward_sizes_arrive_whole,
    lost_and_refused_segments_are_asked_for_again,
    failures_say_why,
    client_without_a_route_is_reached_by_its_face,
    slow_reader_gets_congestion_marks,
}

fn object(len: usize) -> Bytes {
    (0..len).map(|index| (index % 251) as u8).collect()
}

/// Answers `/a/<len>/seg=<n>`.
fn answer(request: Request) {
    let name = request.interest.name.clone();
    let len = name.get(1).unwrap().text().unwrap().parse().unwrap();
    request.reply(fetch::segment(&name, &object(len)).unwrap().unsigned());
}

/// Runs a producer, and returns its face's id.
async fn produce(rig: &Rig, mut handle: impl FnMut(Request) + Send + 'static) -> u64 {
    let (face, mut requests) = rig.face().await;
    let id = Controller::new(face.clone()).enable_local_fields().await.unwrap();
    tokio::spawn(async move {
        let _open = face;
        while let Some(request) = requests.recv().await {
            handle(request);
        }
    });
    id
}

async fn fetch_object(fetcher: &Fetcher, len: usize) -> Result<Bytes, FetchError> {
    fetcher.object(Interest::new(name(&format!("/a/{len}"))), len).await
}

async fn objects_of_awkward_sizes_arrive_whole(rig: Rig) {
    rig.routes(&[route("/a", produce(&rig, answer).await)]).await;
    let fetcher = Fetcher::new(rig.face().await.0, None);
    for len in [0, 1, SEGMENT_LEN - 1, SEGMENT_LEN, SEGMENT_LEN + 1, 40 * SEGMENT_LEN] {
        assert_eq!(fetch_object(&fetcher, len).await, Ok(object(len)));
    }
}

async fn lost_and_refused_segments_are_asked_for_again(rig: Rig) {
    let mut seen = HashSet::new();
    let lossy = move |request: Request| match (seen.insert(request.interest.name.clone()), seen.len() % 7) {
        (true, 2) => {}
        (true, 5) => request.nack(NackReason::Congestion),
        _ => answer(request),
    };
    rig.routes(&[route("/a", produce(&rig, lossy).await)]).await;
    let fetcher = Fetcher::new(rig.face().await.0, None);
    assert_eq!(fetch_object(&fetcher, 20 * SEGMENT_LEN).await, Ok(object(20 * SEGMENT_LEN)));
}

async fn failures_say_why(rig: Rig) {
    let face = rig.face().await.0;
    let fetcher = Fetcher::new(face.clone(), None);
    assert_eq!(fetch_object(&fetcher, 1).await, Err(ExpressError::Nack(NackReason::NoRoute).into()));
    rig.routes(&[route("/a", produce(&rig, answer).await), route("/silent", produce(&rig, drop).await)])
        .await;
    assert_eq!(fetcher.object(Interest::new(name("/a/5")), 6).await, Err(FetchError::WrongSize));
    assert_eq!(fetcher.object(Interest::new(name("/silent")), 1).await, Err(ExpressError::Timeout.into()));
    assert_eq!(face.express(interest("/a").with_parameters(&[0; 9000])).await, Err(ExpressError::TooLarge));
    face.close();
    assert_eq!(fetch_object(&fetcher, 1).await, Err(ExpressError::Closed.into()));
}

async fn client_without_a_route_is_reached_by_its_face(rig: Rig) {
    let (client, face) = (produce(&rig, answer).await, rig.face().await.0);
    Controller::new(face.clone()).enable_local_fields().await.unwrap();
    assert_eq!(fetch_object(&Fetcher::new(face, Some(client)), 50_000).await, Ok(object(50_000)));
}

async fn slow_reader_gets_congestion_marks(rig: Rig) {
    let (mut consumer, mut producer) = rig.pair().await;
    let rounds = 4;
    for number in 0..rounds * 100 {
        consumer.send(&interest(&format!("/a/{number}")));
        let asked = producer.interest().await.name;
        producer.send(Data::builder(asked).content(vec![0; SEGMENT_LEN]).unsigned());
        if number % 100 == 99 {
            // The queue has to stay long for 100 ms.
            tokio::time::sleep(Duration::from_millis(120)).await;
        }
    }
    let mut marks = 0;
    for _ in 0..rounds * 100 {
        marks += consumer.next().await.1.congestion_mark;
    }
    assert!(marks > 0);
}
