//! The requests that only another node may make.

use std::sync::Arc;

use bytes::Bytes;
use hydra_ndn::tlv::Value;
use hydra_protocol::names::Verb;
use hydra_protocol::{NodeName, Refusal};

use crate::services::Services;
use crate::services::compaction::Compaction;
use crate::services::heartbeats::Heartbeats;
use crate::services::logs::LogSync;
use crate::services::snapshots::Snapshots;
use crate::services::trim::Trimmer;
use crate::services::upload::Participants;

pub(crate) struct MemberRequests {
    heartbeats: Arc<Heartbeats>,
    logs: Arc<LogSync>,
    compaction: Arc<Compaction>,
    snapshots: Arc<Snapshots>,
    trimmer: Arc<Trimmer>,
    participants: Arc<Participants>,
}

impl MemberRequests {
    pub fn new(services: &Services) -> Self {
        Self {
            heartbeats: services.heartbeats.clone(),
            logs: services.logs.clone(),
            compaction: services.compaction.clone(),
            snapshots: services.snapshots.clone(),
            trimmer: services.trimmer.clone(),
            participants: services.participants.clone(),
        }
    }

    /// Answers a request that is known to come from the node `from`.
    pub async fn answer(&self, from: &NodeName, verb: Verb, arguments: Bytes) -> Result<Bytes, Refusal> {
        Ok(match verb {
            Verb::Heartbeat => self.heartbeats.answer(from, &Value::decode_value(arguments)?)?.to_value(),
            Verb::Log => self.logs.serve(Value::decode_value(arguments)?).await?.to_value(),
            Verb::Progress => self.compaction.progress().await?.to_value(),
            Verb::Snapshot => self.snapshots.serve(Value::decode_value(arguments)?).await?.to_value(),
            Verb::Confirm => self.trimmer.confirm(Value::decode_value(arguments)?).await?.to_value(),
            _ => self.participants.answer(from, verb, arguments).await?,
        })
    }
}
