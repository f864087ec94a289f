//! Deleting versions.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use hydra_ndn::security::sha256;
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::Value;
use hydra_protocol::command::Deletion;
use hydra_protocol::group::Record;
use hydra_protocol::manifest::VersionKey;
use hydra_protocol::names::Verb;
use hydra_protocol::signed::Signed;
use hydra_protocol::trust::{Command, Verified, When};
use hydra_protocol::{Refusal, Status};

use crate::jobs::JobKey;
use crate::node::Node;

const PATIENCE: Duration = Duration::from_secs(1);

pub(super) async fn delete(node: &Arc<Node>, command: &Command) -> Result<Bytes, Refusal> {
    let signed = Signed::<Deletion>::decode_value(command.arguments.clone())?;
    if signed.certificate().identity() != command.certificate.identity() {
        return Err(Status::Unauthorized.because("the deletion is signed by someone else"));
    }
    let key = JobKey::Delete(sha256(&signed.data().signed_portion()));
    let deletion = node.trust().deletion(signed, When::Now(UnixTime::now()))?;
    node.services.jobs.start(key, || record(node.clone(), deletion))?.status().await
}

async fn record(node: Arc<Node>, deletion: Verified<Deletion>) -> Result<Bytes, Refusal> {
    check_versions(&node, &deletion)?;
    let required = usize::from(node.trust().policy().min_copies);
    let peers: Vec<_> = node.core().membership().alive().map(|(name, _)| name.clone()).collect();
    if peers.len() + 1 < required {
        return Err(Status::NodeDisconnect.because(format_args!(
            "{} of the nodes can be reached and {required} must record a delete; see \"hydra query nodes\"",
            peers.len() + 1
        )));
    }
    let position = node.journal.publish(vec![Record::Delete(deletion.signed().clone())]).await?;
    // Every live node is waited for, so that none still offers the file once the user has heard OK.
    let told =
        join_all(peers.iter().map(|peer| node.ask::<()>(peer, Verb::CatchUp, position.to_value(), PATIENCE)))
            .await;
    let recorded = 1 + told.iter().flatten().count();
    if recorded < required {
        return Err(Status::NodeDisconnect.because(format_args!(
            "only {recorded} of the {required} nodes that are required recorded the delete; it spreads when they return"
        )));
    }
    tracing::info!(file = %deletion.name, by = %deletion.signed().certificate().identity(), "deleted");
    Ok(Bytes::new())
}

fn check_versions(node: &Node, deletion: &Verified<Deletion>) -> Result<(), Refusal> {
    let (core, signer) = (node.core(), deletion.signed().certificate().identity());
    let existing = |id: &_| core.view().version(&VersionKey { name: deletion.name.clone(), id: *id });
    let versions: Vec<_> = deletion.versions.iter().filter_map(existing).collect();
    if versions.is_empty() {
        return Err(
            Status::NotFound.because("the versions that it names do not exist, or are already deleted")
        );
    }
    match versions.iter().find(|version| !deletion.as_admin && version.facts.publisher != signer) {
        None => Ok(()),
        Some(other) => {
            let who = node.names().label(&other.facts.publisher);
            Err(Status::Unauthorized
                .because(format_args!("{who} published it, and only they or an admin may delete it")))
        }
    }
}
