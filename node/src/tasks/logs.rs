//! Reading other nodes' logs, and serving any log to them.

use std::sync::Arc;
use std::time::Duration;

use hydra_ndn::Data;
use hydra_ndn::tlv::{DecodeError, Value};
use hydra_protocol::group::GroupMessage;
use hydra_protocol::names::{Service, Verb};
use hydra_protocol::peer::{LogPage, Position, RawLogPage};
use hydra_protocol::signed::Signed;
use hydra_protocol::trust::{Trust, Verified};
use hydra_protocol::{NodeName, Refusal, Status};

use super::policy;
use crate::decide::LogFailure;
use crate::node::Node;

const PATIENCE: Duration = Duration::from_secs(1);
/// With the largest message on top, a page is still within the largest chunk.
const PAGE_BYTES: usize = 128 << 10;

pub(super) async fn fetch(node: Arc<Node>, from: Position, server: NodeName) {
    let outcome = fetch_page(&node, &from, &server).await;
    node.update(|core, now| {
        let is_compacted = outcome.unwrap_or_else(|failure| {
            let at = Position { sequence: core.logs().applied(&from.author) + 1, ..from.clone() };
            core.handle_log_failure(&server, &at, failure);
            false
        });
        core.handle_log_fetched(now, &from, is_compacted.then_some(server));
    });
}

/// Returns whether the server said that the log is compacted.
async fn fetch_page(node: &Arc<Node>, from: &Position, server: &NodeName) -> Result<bool, LogFailure> {
    let not_sent = |cause: Refusal| {
        tracing::debug!(%server, %cause, "cannot read a log");
        LogFailure::NotSent(cause.reason)
    };
    // Beyond a gap in this node's own log there may be messages that nobody else has.
    if from.author == *node.me() {
        let wanted = from.clone();
        let own = node.on_disk(move |store| store.message(&wanted.author, wanted.sequence)).await;
        if let Some(own) = own.map_err(not_sent)? {
            node.update(|core, now| core.handle_message(now, own.body()));
            return Ok(false);
        }
    }
    let page: RawLogPage = node.ask(server, Verb::Log, from.to_value(), PATIENCE).await.map_err(not_sent)?;
    let decoded: Vec<_> = page.packets.iter().cloned().map(Signed::<GroupMessage>::from_data).collect();
    if decoded.iter().flatten().any(|message| message.body().policy_version > node.trust().policy().version) {
        policy::refresh(node, &node.names().service_at(server, &Service::Policy), None).await;
    }
    let (reader, from, server) = (node.clone(), from.clone(), server.clone());
    let apply = move || {
        let (trust, writer) = (reader.trust(), reader.store.writer());
        for ((packet, decoded), sequence) in page.packets.iter().zip(decoded).zip(from.sequence..) {
            let at = Position { author: from.author.clone(), sequence };
            let message = verify(&trust, decoded, &at).map_err(|refusal| {
                tracing::warn!(%server, author = %at.author, cause = %refusal, "refused a group message");
                classify(&trust, packet, &at, refusal)
            })?;
            // It need not be synced: after a crash it is fetched again.
            let stored = writer.put_message(message.signed());
            stored.map_err(|cause| LogFailure::NotTaken(reader.disk_failed(&cause).reason))?;
            reader.update(|core, now| core.handle_message(now, &message));
        }
        Ok(page.compacted)
    };
    tokio::task::spawn_blocking(apply).await.map_err(|cause| LogFailure::NotSent(cause.to_string()))?
}

/// Refuses a message with BAD_REQUEST if this release cannot read it or finds a value out of its range.
fn verify(
    trust: &Trust,
    decoded: Result<Signed<GroupMessage>, DecodeError>,
    at: &Position,
) -> Result<Verified<GroupMessage>, Refusal> {
    let message = trust.message(decoded?)?;
    if message.author != at.author || message.sequence != at.sequence {
        return Err(Status::Unauthenticated.because("it is not the message that was asked for"));
    }
    match message.is_understood() {
        true => Ok(message),
        false => Err(Status::BadRequest.because("it has a record of an unknown kind")),
    }
}

/// A message that its author really signed cannot be passed over, whereas anything else is the server's fault.
fn classify(trust: &Trust, packet: &Data, at: &Position, refusal: Refusal) -> LogFailure {
    match (trust.check_logged(packet, at), refusal.status) {
        (Ok(()), Status::BadRequest) => LogFailure::NotUnderstood,
        (Ok(()), _) => LogFailure::NotTaken(refusal.reason),
        (Err(_), _) => LogFailure::NotSent(refusal.reason),
    }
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
