//! ndn-cxx's programs against the built-in forwarder, and against our certificates.

use std::process::Stdio;
use std::time::Duration;

use hydra_ndn::mgmt::{ControlParameters, command_name, localhost_prefix};
use hydra_ndn::packet::Validity;
use hydra_ndn::security::{Certificate, KeySigner, SigningKey};
use hydra_ndn::time::UnixTime;
use hydra_ndn::{FaceUri, Interest};
use tokio::process::Command;

use crate::rig::{Rig, name, until};

fn tool(rig: &Rig, line: &str) -> Command {
    let mut words = line.split(' ');
    let mut command = Command::new(words.next().unwrap());
    command.args(words).current_dir(rig.folder.path()).env("HOME", rig.folder.path()).kill_on_drop(true);
    command.env("NDN_CLIENT_TRANSPORT", FaceUri::Unix(rig.socket()).to_string());
    command
}

async fn run(rig: &Rig, line: &str) -> Vec<u8> {
    let output = tool(rig, line).output().await.unwrap();
    assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

async fn prints(rig: &Rig, line: &str, expected: &str) {
    let printed = String::from_utf8(run(rig, line).await).unwrap();
    assert!(printed.contains(expected), "{line} printed {printed}");
}

#[tokio::test]
#[ignore = "needs nfdc"]
async fn nfdc_manages_the_built_in_forwarder() {
    let (rig, other) = (Rig::built_in().await, Rig::built_in().await);
    let uri = FaceUri::from(other.tcp.unwrap());
    prints(&rig, &format!("nfdc face create {uri}"), "face-created").await;
    prints(&rig, &format!("nfdc face create {uri} persistency permanent"), "face-updated").await;
    prints(&rig, &format!("nfdc route add /a {uri} cost 7"), "route-add-accepted").await;
    prints(&rig, "nfdc strategy set /a /localhost/nfd/strategy/multicast", "multicast/v=5").await;
    prints(&rig, "nfdc cs config capacity 9", "capacity=9").await;
    prints(&rig, "nfdc cs erase /a", "count=0").await;
    for expected in ["version=hydra-ndn", "permanent", "cost=7", "prefix=/a strategy", "capacity=9"] {
        prints(&rig, "nfdc status report", expected).await;
    }
    prints(&rig, &format!("nfdc route remove /a {uri}"), "route-removed").await;
    prints(&rig, &format!("nfdc face destroy {uri}"), "face-destroyed").await;
}

#[tokio::test]
#[ignore = "needs ndnserve and ndnget"]
async fn ndnget_fetches_from_ndnserve_through_the_built_in_forwarder() {
    let (rig, mut rng) = (Rig::built_in().await, fastrand::Rng::with_seed(1));
    let (path, content) =
        (rig.folder.path().join("file"), (0..3_000_001).map(|_| rng.u8(..)).collect::<Vec<_>>());
    std::fs::write(&path, &content).unwrap();
    let input = std::fs::File::open(path).unwrap();
    let _server = tool(&rig, "ndnserve -q /file").stdin(input).stdout(Stdio::null()).spawn().unwrap();
    until("ndnserve has registered", async || !rig.next_hops("/file").await.is_empty()).await;
    // After it has asked for a segment twice, ndnget may never exit.
    assert!(run(&rig, "ndnget -q --min-rto 4000 /file").await == content);
}

/// ndn-cxx has no program that only verifies a certificate, so this test uses NFD's RIB validator. The
/// validator fetches the signer's certificate from the test, and accepts a command only if that certificate
/// chains to the configured anchor.
#[tokio::test]
#[ignore = "needs ndnsec and nfd"]
async fn ndn_cxx_reads_our_certificates_and_verifies_their_chain() {
    let now = UnixTime::now();
    let validity =
        Validity { not_before: now - Duration::from_secs(60), not_after: now + Duration::from_secs(600) };
    let anchor_key = SigningKey::generate();
    let anchor = Certificate::self_signed(&name("/org"), &anchor_key, now, validity);
    let issue = |user: &str, issuer: &SigningKey| {
        let (key, issuer) =
            (SigningKey::generate(), KeySigner { key: issuer.clone(), locator: anchor.name().clone() });
        let key_name = key.public_key().name_under(&name(user));
        let certificate =
            Certificate::issue(&key_name, &key.public_key(), "org", now, validity, &issuer).unwrap();
        (KeySigner { key, locator: certificate.name().clone() }, certificate)
    };
    let (genuine, forged) =
        (issue("/org/alice", &anchor_key), issue("/org/mallory", &SigningKey::generate()));

    let rule = "rule {\n id any\n for interest\n checker {\n type customized\n sig-type ecdsa-sha256\n key-locator {\n type name\n regex ^<>*$\n }\n }\n }
        rule {\n id chain\n for data\n checker {\n type hierarchical\n sig-type ecdsa-sha256\n }\n }";
    let trusted = anchor.to_text().replace('\n', "");
    let security = format!("{rule}\n trust-anchor {{\n type base64\n base64-string \"{trusted}\"\n }}");
    let rig = Rig::nfd_trusting(&security).await;
    std::fs::write(rig.folder.path().join("alice.cert"), genuine.1.to_text()).unwrap();
    prints(&rig, "ndnsec cert-dump -p -f alice.cert", &genuine.1.name().to_string()).await;

    let mut peer = rig.local(false).await;
    let route = ControlParameters { name: Some(name("/org")), face_id: Some(peer.id), ..Default::default() };
    let mut keys = rig.local(false).await;
    let to_keys = ControlParameters { face_id: Some(keys.id), ..route.clone() };
    rig.controller.command("fib", "add-nexthop", &to_keys).await.unwrap();
    let route = ControlParameters { name: Some(name("/a")), ..route };
    for ((signer, certificate), expected) in [(genuine, 200), (forged, 403)] {
        let command = Interest::new(command_name(&localhost_prefix(), "rib", "register", &route));
        let serve = async {
            keys.interest().await;
            keys.send(certificate.data());
        };
        let (response, ()) = tokio::join!(peer.command(command.sign(&signer, UnixTime::now())), serve);
        assert_eq!(response.code, expected);
    }
}
