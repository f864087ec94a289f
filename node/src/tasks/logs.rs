//! Reading other nodes' logs, and serving any log to them.

use std::sync::Arc;
use std::time::Duration;

use hydra_ndn::tlv::Value;
use hydra_protocol::names::{Service, Verb};
use hydra_protocol::peer::{LogPage, Position};
use hydra_protocol::{NodeName, Refusal, Status};

use super::policy;
use crate::node::Node;

const PATIENCE: Duration = Duration::from_secs(1);
/// With the largest message on top, a page is still within the largest chunk.
const PAGE_BYTES: usize = 128 << 10;

pub(super) async fn fetch(node: Arc<Node>, from: Position, server: NodeName) {
    let is_compacted = fetch_page(&node, &from, &server).await.unwrap_or_else(|cause| {
        match cause.status {
            Status::NodeDisconnect | Status::TrafficOverload => {
                tracing::debug!(%server, %cause, "cannot read a log")
            }
            _ => tracing::warn!(%server, author = %from.author, %cause, "refused a group message"),
        }
        false
    });
    node.update(|core, now| core.handle_log_fetched(now, &from, is_compacted.then_some(server)));
}

/// Returns whether the server said that the log is compacted.
async fn fetch_page(node: &Arc<Node>, from: &Position, server: &NodeName) -> Result<bool, Refusal> {
    // Beyond a gap in this node's own log there may be messages that nobody else has.
    if from.author == *node.me() {
        let wanted = from.clone();
        if let Some(own) = node.on_disk(move |store| store.message(&wanted.author, wanted.sequence)).await? {
            node.update(|core, now| core.handle_message(now, own.body()));
            return Ok(false);
        }
    }
    let LogPage { messages, compacted } = node.ask(server, Verb::Log, from.to_value(), PATIENCE).await?;
    if messages.iter().any(|message| message.body().policy_version > node.trust().policy().version) {
        policy::refresh(node, &node.names().service_at(server, &Service::Policy)).await;
    }
    let (reader, from) = (node.clone(), from.clone());
    let apply = move || {
        let (trust, writer) = (reader.trust(), reader.store.writer());
        for (signed, sequence) in messages.into_iter().zip(from.sequence..) {
            if signed.body().author != from.author || signed.body().sequence != sequence {
                return Err(Status::BadRequest.because("it is not the message that was asked for"));
            }
            let message = trust.message(signed)?;
            // It need not be synced: after a crash it is fetched again.
            writer.put_message(message.signed()).map_err(|cause| reader.disk_failed(&cause))?;
            reader.update(|core, now| core.handle_message(now, &message));
        }
        Ok(compacted)
    };
    tokio::task::spawn_blocking(apply).await.map_err(|cause| Status::UnknownError.because(cause))?
}

/// The messages from `from` on. This node's own are served only once they are synced and applied.
pub(crate) async fn serve_log(node: &Node, from: Position) -> Result<LogPage, Refusal> {
    let Some(servable) = node.core().servable(&from) else {
        return Ok(LogPage { messages: Vec::new(), compacted: true });
    };
    node.on_disk(move |store| {
        let (mut page, mut bytes) = (LogPage::default(), 0);
        for sequence in servable {
            let Some(message) = store.message(&from.author, sequence)?.filter(|_| bytes < PAGE_BYTES) else {
                break;
            };
            bytes += message.data().wire().len();
            page.messages.push(message);
        }
        Ok(page)
    })
    .await
}

/// Reads a log up to `position` without waiting for a Sync Interest, and says whether that took under `limit`.
pub(crate) async fn read_log(node: &Node, position: &Position, limit: Duration) -> bool {
    node.update(|core, _| core.handle_position(position));
    node.wait_until(limit, |core| core.logs().applied(&position.author) >= position.sequence).await
}
