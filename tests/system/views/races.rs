//! Two inserts of one name at the same moment.

use std::fs;
use std::time::Duration;

use hydra_client::Client;
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::Value;
use hydra_protocol::command::{Commit, Insert, UploadId};
use hydra_protocol::manifest::Manifest;
use hydra_protocol::names::Verb;
use hydra_protocol::query::Contact;
use hydra_protocol::{FileName, Status, signed};
use hydra_transport::CallError;

use crate::rig::*;

pub fn register(suite: &mut Suite) {
    suite.once(&[], of_two_inserts_of_one_name_only_one_hears_ok_whatever_their_sizes);
}

/// Sends one command of an upload to its coordinator.
async fn send(
    client: &Client,
    coordinator: &Node,
    verb: Verb,
    arguments: &impl Value,
) -> Result<(), CallError> {
    let (trust, name) = (client.trust(), coordinator.name.parse().unwrap());
    let service = trust.names().service_at(&name, &verb.into());
    let request =
        || signed::command(service.clone(), arguments, &client.identity().unwrap(), UnixTime::now());
    let peer = client.network().peer(&Contact { name, direct: None });
    client.network().call::<()>(&trust, Some(&peer), Duration::from_secs(30), request).await.map(drop)
}

fn of_two_inserts_of_one_name_only_one_hears_ok_whatever_their_sizes() {
    let federation = Federation::start(Setup::DEFAULT, 4);
    federation.insert_command("/seed", b"x").args(["--copies", "4", "--wait", "all"]).succeeds();
    // All four have the same favor, and only the last two have room for the larger upload.
    let nodes = federation.nodes();
    for (node, mebibytes) in nodes.iter().zip([150, 150, 250, 250]) {
        fs::write(node.file("live.yaml"), format!("capacity: {mebibytes}Mi")).unwrap();
    }
    wait_for("the capacities to be known", || {
        let is_small = |other: &serde_json::Value| other["free"].as_u64().unwrap() < 1 << 28;
        nodes.iter().all(|node| node.status()["nodes"].as_array().unwrap().iter().all(is_small))
    });

    let (client, seed) = (federation.client(), federation.report("/seed").manifest.body().clone());
    for round in 0..12 {
        let name: FileName = format!("/race/{round}").parse().unwrap();
        let [small, large] = [(&nodes[0], 1), (&nodes[3], 200 << 20)].map(|(coordinator, size): (_, u64)| {
            let (upload, name) = (UploadId(fastrand::u128(..).to_be_bytes()), name.clone());
            let (generation, copies) = (1, 2);
            let insert = Insert {
                upload,
                name: name.clone(),
                generation,
                size: Some(size),
                copies,
                wait_all: false,
                source: None,
                hint: None,
            };
            // The room that the last round's loser set aside is given back in the background.
            wait_for("room", || block_on(send(&client, coordinator, Verb::Insert, &insert)).is_ok());
            let manifest = Manifest { name, version: size, copies, created: UnixTime::now(), ..seed.clone() };
            (
                coordinator,
                Commit {
                    upload,
                    manifest: manifest.sign(client.trust().names(), &client.identity().unwrap()),
                },
            )
        });
        let finish = async |(coordinator, commit): (&Node, Commit)| {
            let outcome = send(&client, coordinator, Verb::Commit, &commit).await;
            let _gone_if_it_won = send(&client, coordinator, Verb::Cancel, &commit.upload).await;
            outcome
        };
        match block_on(async { tokio::join!(finish(small), finish(large)) }) {
            (Ok(()), Err(CallError::Refused(lost))) | (Err(CallError::Refused(lost)), Ok(())) => {
                assert_eq!(lost.status, Status::BadName, "{lost}");
            }
            outcomes => panic!("{name}: {outcomes:?}"),
        }
    }
}
