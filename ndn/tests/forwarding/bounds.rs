//! Behaviour that only the built-in forwarder has: its sockets and its limits.

use std::io::ErrorKind;
use std::path::Path;

use hydra_ndn::face::Stream;
use hydra_ndn::forwarder::{Config, Forwarder};
use hydra_ndn::mgmt::{ControlParameters, command_name, localhost_prefix};
use hydra_ndn::packet::NackReason;
use hydra_ndn::security::DigestSigner;
use hydra_ndn::time::UnixTime;
use hydra_ndn::{FaceUri, Interest};
use tokio_util::sync::CancellationToken;

use crate::rig::{Peer, Rig, data, interest, name, route};

async fn bind(path: &Path) -> std::io::Result<Forwarder> {
    Forwarder::bind(Config { unix: Some(path.into()), ..Config::default() }).await
}

#[tokio::test]
async fn tcp_from_loopback_forwards_but_cannot_manage() {
    let rig = Rig::built_in().await;
    let mut remote = Peer { stream: Stream::connect(&rig.tcp.unwrap().into()).await.unwrap(), id: 0 };
    let route = ControlParameters { name: Some(name("/stolen")), ..Default::default() };
    for scope in [name("/localhop/nfd"), localhost_prefix()] {
        let command = Interest::new(command_name(&scope, "rib", "register", &route));
        remote.send(&command.sign(&DigestSigner, UnixTime::now()));
    }
    assert_eq!(remote.nack().await, NackReason::NoRoute);
    let (_, mut producer) = rig.pair().await;
    remote.fetch_from(&mut producer, &data("/a/1")).await;
    assert_eq!(rig.next_hops("/stolen").await, []);
}

#[tokio::test]
async fn one_face_cannot_fill_the_pit() {
    let rig = Rig::built_in().await;
    let ((mut consumer, mut producer), mut greedy) = (rig.pair().await, rig.remote().await);
    let silent = rig.local(false).await;
    rig.routes(&[route("/silent", silent.id)]).await;
    for number in 0..2100 {
        greedy.send(&interest(&format!("/silent/{number}")).with_parameters(&[0; 8000]));
    }
    assert_eq!(greedy.nack().await, NackReason::Congestion);
    consumer.fetch_from(&mut producer, &data("/a/1")).await;
}

#[tokio::test]
async fn burst_of_retransmissions_is_suppressed() {
    let (mut consumer, mut producer) = Rig::built_in().await.pair().await;
    // They are sent in one write, so that the forwarder handles them all at the same instant.
    let burst = (0..20).flat_map(|_| interest("/a/1").encode());
    consumer.send(burst.collect::<bytes::Bytes>());
    producer.interest().await;
    consumer.fetch_from(&mut producer, &data("/a/2")).await;
}

#[tokio::test]
async fn only_a_stale_socket_is_replaced() {
    let folder = tempfile::tempdir().unwrap();
    let (socket, file) = (folder.path().join("s"), folder.path().join("file"));
    drop(std::os::unix::net::UnixListener::bind(&socket).unwrap());
    let _live = bind(&socket).await.unwrap();
    std::fs::write(&file, "keep").unwrap();
    for (path, kind) in [(&socket, ErrorKind::AddrInUse), (&file, ErrorKind::AlreadyExists)] {
        let error = bind(path).await.unwrap_err();
        assert_eq!(error.kind(), kind);
        assert!(error.to_string().contains(path.to_str().unwrap()), "{error}");
    }
    assert!(socket.exists() && file.exists());
}

#[tokio::test]
async fn taken_port_is_named() {
    let taken = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = taken.local_addr().unwrap();
    let error = Forwarder::bind(Config { tcp: vec![address], ..Config::default() }).await.unwrap_err();
    assert!(error.to_string().contains(&address.to_string()), "{error}");
}

#[tokio::test]
async fn stopping_closes_faces_and_removes_the_socket() {
    let (folder, stop) = (tempfile::tempdir().unwrap(), CancellationToken::new());
    let socket = folder.path().join("made/for/it");
    let running = tokio::spawn(bind(&socket).await.unwrap().run(stop.clone()));
    let mut peer = Peer { stream: Stream::connect(&FaceUri::Unix(socket.clone())).await.unwrap(), id: 0 };
    peer.send(&interest("/a"));
    peer.nack().await;
    stop.cancel();
    running.await.unwrap();
    assert_eq!(peer.stream.inbox.next().await, None);
    assert!(!socket.exists());
}
