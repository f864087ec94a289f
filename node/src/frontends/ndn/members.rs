//! The requests that only another node may make.

use std::sync::Arc;

use bytes::Bytes;
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::Value;
use hydra_protocol::names::{AddedVerb, AnyVerb, Verb};
use hydra_protocol::peer::Writes;
use hydra_protocol::{NodeName, Refusal};

use crate::services::Services;
use crate::services::compaction::Compaction;
use crate::services::heartbeats::Heartbeats;
use crate::services::logs::LogSync;
use crate::services::read_leases::{GrantedLeases, HeldLeases};
use crate::services::snapshots::Snapshots;
use crate::services::trim::Trimmer;
use crate::services::upload::Participants;

pub(crate) struct MemberRequests {
    heartbeats: Arc<Heartbeats>,
    logs: Arc<LogSync>,
    compaction: Arc<Compaction>,
    snapshots: Arc<Snapshots>,
    granted_leases: Arc<GrantedLeases>,
    held_leases: Arc<HeldLeases>,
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
            granted_leases: services.granted_leases.clone(),
            held_leases: services.held_leases.clone(),
            trimmer: services.trimmer.clone(),
            participants: services.participants.clone(),
        }
    }

    /// Answers a request that is known to come from the node `from`.
    pub async fn answer(&self, from: &NodeName, verb: AnyVerb, arguments: Bytes) -> Result<Bytes, Refusal> {
        use AnyVerb::{Added, Original};
        Ok(match verb {
            Original(Verb::Heartbeat) => {
                self.heartbeats.answer(from, &Value::decode_value(arguments)?)?.to_value()
            }
            Original(Verb::Log) => self.logs.serve(Value::decode_value(arguments)?).await?.to_value(),
            Original(Verb::Progress) => self.compaction.progress().await?.to_value(),
            Original(Verb::Snapshot) => {
                self.snapshots.serve(Value::decode_value(arguments)?).await?.to_value()
            }
            Original(Verb::Confirm) => {
                self.trimmer.confirm(Value::decode_value(arguments)?).await?.to_value()
            }
            Added(AddedVerb::Time) => UnixTime::now().to_value(),
            Added(AddedVerb::Lease) => self.granted_leases.grant(from)?.to_value(),
            Added(AddedVerb::Notify) => {
                self.held_leases.require(Writes::decode_value(arguments)?.positions);
                Bytes::new()
            }
            _ => self.participants.answer(from, verb, arguments).await?,
        })
    }
}
