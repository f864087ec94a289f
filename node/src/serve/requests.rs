//! Commands and queries: who may ask what, and the signed reply.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use hydra_ndn::Name;
use hydra_ndn::face::Request;
use hydra_ndn::packet::{MAX_PACKET_LEN, NackReason};
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::Value;
use hydra_protocol::names::{BadName, Service, Verb};
use hydra_protocol::reply::{MAX_INLINE_BODY, Reply};
use hydra_protocol::signed::Signed;
use hydra_protocol::trust::Principal;
use hydra_protocol::{Refusal, Status};
use tokio::time::timeout;

use super::{coordinator, delete, holder, queries};
use crate::decide::doubt::Doubt;
use crate::jobs::HOLD;
use crate::node::Node;
use crate::tasks;

const MAX_PEERS_TRIED: usize = 4;

pub(super) async fn answer(node: Arc<Node>, service: Result<Service, BadName>, request: Request) {
    // Nobody would believe the reply, and a Nack sends the asker on to another node.
    if !node.credentials.are_good() {
        return request.nack(NackReason::NoRoute);
    }
    let outcome = match service {
        Err(bad_name) => Err(bad_name.into()),
        Ok(Service::Verb(verb)) => command(&node, verb, &request).await,
        // What a node is doing is of most interest while it is not ready.
        Ok(Service::Status) => queries::answer(&node, Service::Status, &request.interest).await,
        Ok(query) => match node.wait_until_fit(HOLD).await {
            Ok(()) => queries::answer(&node, query, &request.interest).await,
            Err(unfit) if matches!(query, Service::Lookup(_)) && is_last_resort(&node).await => {
                let found = queries::answer(&node, query, &request.interest).await;
                found.map_err(|_may_be_ignorance| unfit)
            }
            Err(unfit) => Err(unfit),
        },
    };
    send_reply(&node, request, outcome);
}

/// Whether the node lacks only some recent messages, as when its disk is full, and no peer answers. Like a node in
/// a partition, it then gives out the files that it knows, since the reader has nobody better to ask.
async fn is_last_resort(node: &Node) -> bool {
    let peers: Vec<_> = {
        let core = node.core();
        let Some(Doubt::Unreadable(_)) = core.doubt() else { return false };
        core.membership().alive().map(|(name, _)| name.clone()).take(MAX_PEERS_TRIED).collect()
    };
    let ask = |peer| timeout(HOLD / 2, node.ask::<()>(peer, Verb::Progress, Bytes::new(), Duration::ZERO));
    !join_all(peers.iter().map(ask)).await.iter().any(|answer| matches!(answer, Ok(Ok(()))))
}

/// Turns down an Interest that no service recognised. One with parameters that is meant for this node is a
/// command or a query of a later release, whose sender must not take this node for dead.
pub(super) fn turn_down(node: &Node, request: Request) {
    let (names, name) = (node.names(), &request.interest.name);
    let is_for_others = |rest: &Name| {
        rest.get(0).is_none_or(|first| first.is_keyword("nodes") || first.is("NOC") || first.is("CA"))
    };
    let rest = name.strip_prefix(&names.node(&node.me().node)).or_else(|| name.strip_prefix(names.prefix()));
    match rest.filter(|rest| request.interest.parameters().is_some() && !is_for_others(rest)) {
        Some(rest) if node.credentials.are_good() => {
            let refusal = Refusal::unsupported(&node.me().node, format_args!("request {}", rest.parent()));
            send_reply(node, request, Err(refusal));
        }
        _ => request.nack(NackReason::NoRoute),
    }
}

fn send_reply(node: &Node, request: Request, outcome: Result<Bytes, Refusal>) {
    let reply = match outcome.and_then(|body| success(node, body)) {
        Ok(reply) => reply,
        Err(refusal) => {
            tracing::debug!(name = %request.interest.name, %refusal, "did not answer OK");
            refusal.into()
        }
    };
    let signed = Signed::new(request.interest.name.clone(), reply, &node.credentials.identity());
    if signed.data().wire().len() > MAX_PACKET_LEN {
        return request.nack(NackReason::Unspecified);
    }
    request.reply(signed.data());
}

fn success(node: &Node, body: Bytes) -> Result<Reply, Refusal> {
    let reply = Reply { status: Status::Ok, reason: None, body: None, body_chunk: None };
    if body.len() <= MAX_INLINE_BODY {
        return Ok(Reply { body: Some(body), ..reply });
    }
    Ok(Reply { body_chunk: Some(node.services.bodies.keep(body)?), ..reply })
}

async fn command(node: &Arc<Node>, verb: Verb, request: &Request) -> Result<Bytes, Refusal> {
    let now = UnixTime::now();
    let command = node.trust().command(&request.interest, now)?;
    node.services.replays.lock().admit(&command, now)?;
    let arguments = command.arguments.clone();
    match verb {
        Verb::Insert => {
            node.wait_until_fit(HOLD).await?;
            coordinator::insert(node, &command, request).await
        }
        Verb::Delete => {
            node.wait_until_fit(HOLD).await?;
            delete::delete(node, &command).await
        }
        Verb::Offer => coordinator::offer(node, &command, request).await,
        Verb::Commit => coordinator::commit(node, &command).await,
        Verb::Cancel if !matches!(command.signer, Principal::Node(_)) => coordinator::cancel(node, &command),
        Verb::Heartbeat => {
            Ok(tasks::answer_heartbeat(node, command.node()?, &Value::decode_value(arguments)?)?.to_value())
        }
        Verb::Log => {
            command.node()?;
            Ok(tasks::serve_log(node, Value::decode_value(arguments)?).await?.to_value())
        }
        Verb::Progress => {
            command.node()?;
            Ok(tasks::serve_progress(node).await?.to_value())
        }
        Verb::Snapshot => {
            command.node()?;
            Ok(tasks::serve_snapshot(node, Value::decode_value(arguments)?).await?.to_value())
        }
        Verb::Confirm => {
            command.node()?;
            tasks::confirm(node, Value::decode_value(arguments)?).await
        }
        Verb::Reserve | Verb::Stage | Verb::Seal | Verb::Store | Verb::Cancel | Verb::CatchUp => {
            holder::answer(node, command.node()?, verb, arguments).await
        }
    }
}
