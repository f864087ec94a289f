//! Commands and queries: who may ask what, and the signed reply.

use std::sync::Arc;

use bytes::Bytes;
use hydra_ndn::face::Request;
use hydra_ndn::packet::{MAX_PACKET_LEN, NackReason};
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::Value;
use hydra_protocol::names::{BadName, Service, Verb};
use hydra_protocol::reply::{MAX_INLINE_BODY, Reply};
use hydra_protocol::signed::Signed;
use hydra_protocol::trust::Principal;
use hydra_protocol::{Refusal, Status};

use super::{coordinator, delete, holder, queries};
use crate::jobs::HOLD;
use crate::node::Node;
use crate::tasks;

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
        Ok(query) => match until_warm(&node).await {
            Ok(()) => queries::answer(&node, query, &request.interest).await,
            Err(cold) => Err(cold),
        },
    };
    let reply = match outcome.and_then(|body| success(&node, body)) {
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

async fn until_warm(node: &Node) -> Result<(), Refusal> {
    let mut warm = node.warm.subscribe();
    let waited = tokio::time::timeout(HOLD, warm.wait_for(|warm| *warm)).await;
    waited.map(drop).map_err(|_| Status::StandBy.because("the node is catching up with the others"))
}

async fn command(node: &Arc<Node>, verb: Verb, request: &Request) -> Result<Bytes, Refusal> {
    let now = UnixTime::now();
    let command = node.trust().command(&request.interest, now)?;
    node.services.replays.lock().admit(&command, now)?;
    let arguments = command.arguments.clone();
    match verb {
        Verb::Insert => {
            until_warm(node).await?;
            coordinator::insert(node, &command, request).await
        }
        Verb::Delete => {
            until_warm(node).await?;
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
