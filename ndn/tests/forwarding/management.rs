//! Management commands and datasets, sent through the `Controller` wherever it has a method for them.

use std::time::Duration;

use hydra_ndn::face::Stream;
use hydra_ndn::mgmt::*;
use hydra_ndn::name::WrappedName;
use hydra_ndn::security::DigestSigner;
use hydra_ndn::time::UnixTime;
use hydra_ndn::{FaceUri, Interest};
use tokio::net::TcpListener;

use crate::rig::{Peer, Rig, data, name, route, until};

on_both! {
    routes_are_inherited_up_to_a_capture,
    route_ends_when_unregistered_or_expired,
    persistent_face_goes_with_its_connection_and_its_routes,
    permanent_face_is_dialled_again_until_destroyed,
    existing_face_is_found_and_a_refused_connection_makes_none,
    bad_commands_get_nfds_codes,
    rib_command_needs_a_current_and_rising_time,
    command_signed_in_its_name_is_accepted,
    long_dataset_comes_in_segments,
    strategy_choice_is_listed_until_unset,
}

fn for_name(uri: &str) -> ControlParameters {
    ControlParameters { name: Some(name(uri)), ..Default::default() }
}

async fn code(rig: &Rig, command: &str, parameters: ControlParameters) -> u64 {
    let (module, verb) = command.split_once('/').unwrap();
    match rig.controller.command(module, verb, &parameters).await {
        Ok(_) => 200,
        Err(ManagementError::Refused(response)) => response.code,
        Err(other) => panic!("{command}: {other}"),
    }
}

async fn face_ids(rig: &Rig) -> Vec<u64> {
    rig.controller
        .dataset::<FaceList>("faces", "list")
        .await
        .unwrap()
        .faces
        .iter()
        .map(|f| f.face_id)
        .collect()
}

async fn routes_are_inherited_up_to_a_capture(rig: Rig) {
    let peers = [rig.remote().await, rig.remote().await, rig.remote().await];
    let [inherited, private, own] = peers.each_ref().map(|peer| peer.id);
    rig.routes(&[
        route("/a/open", own).cost(5),
        route("/a", inherited).cost(1).flags(ROUTE_CHILD_INHERIT),
        route("/a", private).cost(2),
        route("/a/shut", own).cost(5).flags(ROUTE_CAPTURE),
        route("/a/shut/below", private).cost(5),
    ])
    .await;
    assert_eq!(rig.next_hops("/a/open").await, [inherited, own]);
    assert_eq!(rig.next_hops("/a/shut").await, [own]);
    assert_eq!(rig.next_hops("/a/shut/below").await, [private]);
}

async fn route_ends_when_unregistered_or_expired(rig: Rig) {
    let peer = rig.remote().await;
    let route = Route { prefix: name("/a"), face_id: Some(peer.id), cost: 7 };
    rig.controller.register(&route).await.unwrap();
    let other_origin = ControlParameters { face_id: Some(peer.id), origin: Some(255), ..for_name("/a") };
    assert_eq!(code(&rig, "rib/unregister", other_origin).await, 200);
    let brief = ControlParameters { expiration: Some(Duration::from_millis(50)), ..for_name("/b") };
    assert_eq!(code(&rig, "rib/register", brief).await, 200);
    until("only the lasting route is left", async || {
        let rib = rig.controller.dataset::<RibList>("rib", "list").await.unwrap().entries;
        rib.iter().any(|e| e.name == name("/a") && e.routes[0].cost == 7)
            && rib.iter().all(|e| e.name != name("/b"))
    })
    .await;
    rig.controller.unregister(&route).await.unwrap();
    until("the route is gone", async || rig.next_hops("/a").await.is_empty()).await;
}

async fn persistent_face_goes_with_its_connection_and_its_routes(rig: Rig) {
    let (_, producer) = rig.pair().await;
    let id = producer.id;
    drop(producer);
    until("the route is gone", async || rig.next_hops("/a").await.is_empty()).await;
    assert!(!face_ids(&rig).await.contains(&id));
}

async fn permanent_face_is_dialled_again_until_destroyed(rig: Rig) {
    let (listener, mut consumer) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), rig.local(false).await);
    let id = rig.remote_at(&listener, Persistency::Permanent).await.id;
    let mut producer = Peer { stream: Stream::tcp(listener.accept().await.unwrap().0), id };
    // An answer shows that the forwarder has taken up the new connection.
    producer.send(&crate::rig::interest("/unroutable"));
    producer.nack().await;
    rig.routes(&[route("/a", id)]).await;
    consumer.fetch_from(&mut producer, &data("/a/1")).await;
    rig.controller.destroy_face(id).await.unwrap();
    assert_eq!(producer.stream.inbox.next().await, None);
    assert!(!face_ids(&rig).await.contains(&id));
}

async fn existing_face_is_found_and_a_refused_connection_makes_none(rig: Rig) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let peer = rig.remote_at(&listener, Persistency::Persistent).await;
    let again = rig.controller.create_face(listener.local_addr().unwrap(), Persistency::Permanent).await;
    assert_eq!(again.unwrap(), peer.id);
    let faces = rig.controller.dataset::<FaceList>("faces", "list").await.unwrap().faces;
    let face = faces.iter().find(|face| face.face_id == peer.id).unwrap();
    assert_eq!((face.persistency, face.scope), (Persistency::Persistent, 0));

    // The socket is bound but does not listen, so nothing else can take the port and connections are refused.
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let uri = Some(FaceUri::from(closed.local_addr().unwrap()).to_string());
    let permanent =
        ControlParameters { uri, persistency: Some(Persistency::Permanent), ..Default::default() };
    assert_eq!(code(&rig, "faces/create", permanent).await, 504);
}

async fn bad_commands_get_nfds_codes(rig: Rig) {
    let (listener, remote) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), rig.remote().await);
    let (port, none) = (listener.local_addr().unwrap().port(), ControlParameters::default);
    let to = |host: &str| ControlParameters { uri: Some(format!("{host}:{port}")), ..none() };
    let strategy = |uri: &str| {
        let strategy = Some(WrappedName { name: name(&format!("/localhost/nfd/strategy/{uri}")) });
        ControlParameters { strategy, ..for_name("/a") }
    };
    let local_fields = ControlParameters { flags: Some(1), mask: Some(1), ..none() };
    let cases = [
        ("faces/create", none(), 400),
        ("faces/create", to("tcp://127.0.0.1"), 400),
        ("faces/create", to("tcp4://localhost"), 400),
        (
            "faces/create",
            ControlParameters { persistency: Some(Persistency::OnDemand), ..to("tcp4://127.0.0.1") },
            406,
        ),
        ("faces/update", ControlParameters { flags: Some(1), ..none() }, 400),
        ("faces/update", ControlParameters { face_id: Some(9999), ..none() }, 404),
        ("faces/update", ControlParameters { face_id: Some(remote.id), ..local_fields }, 409),
        ("faces/destroy", ControlParameters { face_id: Some(9999), ..none() }, 200),
        ("rib/register", ControlParameters { mask: Some(1), ..for_name("/a") }, 400),
        ("rib/register", for_name(&"/a".repeat(33)), 414),
        ("rib/register", ControlParameters { face_id: Some(9999), ..for_name("/a") }, 200),
        ("strategy-choice/set", strategy("unheard-of"), 404),
        ("strategy-choice/set", strategy("multicast/v=4"), 409),
        ("strategy-choice/set", strategy("multicast/v=6"), 404),
        ("strategy-choice/unset", for_name("/"), 400),
    ];
    for (command, parameters, expected) in cases {
        assert_eq!(code(&rig, command, parameters.clone()).await, expected, "{command} {parameters:?}");
    }
    assert_eq!(rig.next_hops("/a").await, []);
}

async fn rib_command_needs_a_current_and_rising_time(rig: Rig) {
    let (mut peer, now) = (rig.local(false).await, UnixTime::now());
    let command = Interest::new(command_name(&localhost_prefix(), "rib", "register", &for_name("/a")));
    let second = Duration::from_secs(1);
    for (time, expected) in [(now - 600 * second, 403), (now, 200), (now, 403), (now + second, 200)] {
        assert_eq!(peer.command(command.clone().sign(&DigestSigner, time)).await.code, expected);
    }
    assert_eq!(peer.command(command).await.code, 403);
}

async fn command_signed_in_its_name_is_accepted(rig: Rig) {
    let mut peer = rig.local(false).await;
    let signed = command_name(&localhost_prefix(), "rib", "register", &for_name("/a"))
        .child(UnixTime::now().0.to_be_bytes())
        .child([7; 8])
        .child([22, 3, 27, 1, 0]);
    let value = [&[23, 32][..], &hydra_ndn::security::sha256(signed.as_bytes())].concat();
    let response = peer.command(Interest::new(signed.child(value))).await;
    assert_eq!((response.code, response.body.unwrap().face_id), (200, Some(peer.id)));
}

async fn long_dataset_comes_in_segments(rig: Rig) {
    let prefix = |number| name("/long").child(format!("{number:0500}"));
    for number in 0..60 {
        rig.controller.register(&Route { prefix: prefix(number), face_id: None, cost: 0 }).await.unwrap();
    }
    until("every route is listed", async || {
        rig.controller.fib().await.unwrap().iter().filter(|e| e.name.starts_with(&name("/long"))).count()
            == 60
    })
    .await;
}

async fn strategy_choice_is_listed_until_unset(rig: Rig) {
    let chosen = async || {
        let list = rig.controller.dataset::<StrategyList>("strategy-choice", "list").await.unwrap();
        list.choices.into_iter().find(|choice| choice.name == name("/a")).map(|choice| choice.strategy.name)
    };
    rig.controller.set_strategy(&name("/a"), "multicast").await.unwrap();
    assert_eq!(chosen().await, Some(name("/localhost/nfd/strategy/multicast/v=5")));
    assert_eq!(code(&rig, "strategy-choice/unset", for_name("/a")).await, 200);
    until("the choice is gone", async || chosen().await.is_none()).await;
}
