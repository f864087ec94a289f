//! The requests that a coordinator sends during an upload. They work the same whether the node that is asked is
//! another node or this one.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use hydra_ndn::tlv::Value;
use hydra_protocol::copy::CopyLock;
use hydra_protocol::group::Holder;
use hydra_protocol::names::{AddedVerb, AnyVerb, Verb};
use hydra_protocol::{NodeName, Refusal, Status};

use super::holder::UploadHolder;
use super::name_lock::NameLocks;
use crate::decide::members::MemberList;
use crate::services::logs::LogSync;
use crate::services::peers::Peers;

/// How long a coordinator waits for a silent holder.
pub(super) const HOLDER_TIMEOUT: Duration = Duration::from_secs(4);
/// The wait for a node that can be done without. It is short, so that a user soon hears that too few nodes answer.
pub(super) const QUICK_TIMEOUT: Duration = Duration::from_millis(1200);

pub(crate) struct Participants {
    me: NodeName,
    peers: Arc<Peers>,
    holder: Arc<UploadHolder>,
    name_locks: NameLocks,
    logs: Arc<LogSync>,
}

impl Participants {
    pub fn new(
        me: NodeName,
        peers: Arc<Peers>,
        holder: Arc<UploadHolder>,
        name_locks: NameLocks,
        logs: Arc<LogSync>,
    ) -> Self {
        Self { me, peers, holder, name_locks, logs }
    }

    /// Answers a request from `coordinator`, which may be this node.
    pub async fn answer(
        &self,
        coordinator: &NodeName,
        verb: AnyVerb,
        arguments: Bytes,
    ) -> Result<Bytes, Refusal> {
        use AnyVerb::{Added, Original};
        match verb {
            Added(AddedVerb::Prepare) => self.holder.prepare(coordinator, Value::decode_value(arguments)?)?,
            Original(Verb::Reserve) => {
                self.holder.reserve(coordinator, Value::decode_value(arguments)?).await?
            }
            Added(AddedVerb::Room) => {
                return Ok(self.holder.room(Value::decode_value(arguments)?).await?.to_value());
            }
            Added(AddedVerb::Hold) => {
                return Ok(self.holder.hold(Value::decode_value(arguments)?).await?.to_value());
            }
            Original(Verb::Stage) => self.holder.stage(coordinator, Value::decode_value(arguments)?).await?,
            Original(Verb::Seal) => self.name_locks.lock(Value::decode_value(arguments)?, None).await?,
            Added(AddedVerb::LockCopy) => {
                let CopyLock { manifest, source } = Value::decode_value(arguments)?;
                self.name_locks.lock(manifest, Some(&source)).await?;
            }
            Original(Verb::Store) => return self.holder.store(Value::decode_value(arguments)?).await,
            Original(Verb::Cancel) => self.holder.cancel(coordinator, Value::decode_value(arguments)?),
            Original(Verb::CatchUp) => self.logs.catch_up(&Value::decode_value(arguments)?).await?,
            _ => return Err(Status::BadRequest.because("that is not a request for a holder")),
        }
        Ok(Bytes::new())
    }

    /// Asks `node` until its answer is final, or it has been silent for `timeout`.
    pub(super) async fn ask(
        &self,
        node: &NodeName,
        verb: impl Into<AnyVerb>,
        arguments: Bytes,
        timeout: Duration,
    ) -> Result<Bytes, Refusal> {
        let verb = verb.into();
        if *node != self.me {
            return self.peers.ask(node, verb, arguments, timeout).await;
        }
        loop {
            match self.answer(node, verb, arguments.clone()).await {
                Err(Refusal { status: Status::StandBy | Status::Fetching, .. }) => {}
                outcome => return outcome,
            }
        }
    }

    /// Asks every live node at once, this one included, and returns the answers of those that agree.
    pub(super) async fn ask_all<T: Value>(
        &self,
        members: &MemberList,
        verb: AddedVerb,
        arguments: &impl Value,
    ) -> Vec<(Holder, T)> {
        let arguments = &arguments.to_value();
        let ask = |holder: Holder| async move {
            let answer = self.ask(&holder.node, verb, arguments.clone(), QUICK_TIMEOUT).await.ok()?;
            Some((holder, T::decode_value(answer).ok()?))
        };
        let live = members.seats.iter().filter(|member| member.alive).map(|member| member.holder.clone());
        join_all(live.map(ask).collect::<Vec<_>>()).await.into_iter().flatten().collect()
    }

    /// Sends a request in the background, and ignores the answer.
    pub(super) fn tell(self: &Arc<Self>, node: NodeName, verb: Verb, arguments: Bytes, timeout: Duration) {
        let participants = self.clone();
        tokio::spawn(async move { participants.ask(&node, verb, arguments, timeout).await });
    }
}
