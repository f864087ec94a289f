//! The end of an upload at its coordinator: lock the name, and have the holders store the version.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use hydra_ndn::tlv::Value;
use hydra_protocol::command::UploadId;
use hydra_protocol::group::{Holder, Insertion};
use hydra_protocol::manifest::Manifest;
use hydra_protocol::names::Verb;
use hydra_protocol::peer::{Position, StoreRequest};
use hydra_protocol::signed::Signed;
use hydra_protocol::{NodeName, Refusal, Status};
use tokio_util::task::AbortOnDropHandle;

use super::holder::{HOLDER_PATIENCE, ask};
use super::upload::Ending;
use crate::decide::commit::Step;
use crate::decide::name_locks::LEASE;
use crate::node::Node;
use crate::tasks;

const VIEW_PATIENCE: Duration = Duration::from_secs(2);

/// Returns the nodes that have synced the version, once `required` of those that were `placed` have.
pub(super) async fn store(
    node: &Arc<Node>,
    upload: UploadId,
    manifest: &Signed<Manifest>,
    placed: Vec<Holder>,
    required: usize,
) -> Result<Vec<NodeName>, Refusal> {
    let ending = Arc::new(Ending::new(node, manifest.key()));
    let (mut commit, mut step) = node.core().begin_commit(&manifest.body().name, placed.clone(), required);
    let (mut answers, mut renewal, mut announced) = (FuturesUnordered::new(), None, None);
    let holders = loop {
        if let (None, Some(keeper)) = (&renewal, commit.keeper()) {
            let renewing = tokio::spawn(renew_lock(node.clone(), keeper.clone(), manifest.to_value()));
            renewal = Some(AbortOnDropHandle::new(renewing));
        }
        step = match step {
            Step::Seal(keeper) => {
                let locked = ask(node, &keeper, Verb::Seal, manifest.to_value(), HOLDER_PATIENCE).await;
                commit.handle_locked(locked.map(drop))
            }
            Step::Store(placed) => {
                let insertion = Insertion { manifest: manifest.clone(), placed: placed.clone() };
                let request = StoreRequest { upload, insertion }.to_value();
                // Each is a task of its own, so that the last copies are still made after the user has been answered.
                let start =
                    |holder: Holder| tokio::spawn(store_at(ending.clone(), holder.node, request.clone()));
                answers.extend(placed.into_iter().map(start));
                Step::Wait
            }
            Step::Wait => {
                let answer = answers.next().await.and_then(Result::ok);
                let (holder, stored) =
                    answer.ok_or_else(|| Status::NodeDisconnect.because("the node is stopping"))?;
                commit.handle_stored(holder, stored.map(|position| announced = Some(position)))
            }
            Step::Answer(holders) => break holders?,
        };
    };
    // The lock runs out soon. A keeper that is no holder must have the version by then, even if it misses the news.
    let is_unaware = |keeper: &&NodeName| placed.iter().all(|holder| holder.node != **keeper);
    if let Some((keeper, position)) = commit.keeper().filter(is_unaware).cloned().zip(announced) {
        let node = node.clone();
        tokio::spawn(
            async move { ask(&node, &keeper, Verb::CatchUp, position.to_value(), VIEW_PATIENCE).await },
        );
    }
    Ok(holders)
}

/// Keeps the name locked for as long as the holders take, which for a large file is longer than the lease.
async fn renew_lock(node: Arc<Node>, keeper: NodeName, manifest: Bytes) {
    loop {
        tokio::time::sleep(LEASE / 4).await;
        let _or_the_next_time = ask(&node, &keeper, Verb::Seal, manifest.clone(), Duration::ZERO).await;
    }
}

/// Returns the holder, and where in its log it announced its copy.
async fn store_at(
    ending: Arc<Ending>,
    holder: NodeName,
    request: Bytes,
) -> (NodeName, Result<Position, Refusal>) {
    let stored = async {
        let announced =
            Position::decode_value(ask(&ending.node, &holder, Verb::Store, request, HOLDER_PATIENCE).await?)?;
        // The user's next query is likely to come here, and should show what the user was told.
        tasks::read_log(&ending.node, &announced, VIEW_PATIENCE).await;
        Ok(announced)
    };
    let stored = stored.await;
    (holder, stored)
}
