//! Signed commands: checking who sent one, and passing it to its service.

use std::sync::Arc;

use bytes::Bytes;
use hydra_ndn::face::Request;
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::Value;
use hydra_protocol::Refusal;
use hydra_protocol::names::Verb;
use hydra_protocol::trust::{Principal, ReplayGuard};
use parking_lot::Mutex;

use super::members::MemberRequests;
use crate::services::Services;
use crate::services::credentials::Credentials;
use crate::services::delete::Deletes;
use crate::services::jobs::MAX_WAIT;
use crate::services::readiness::Readiness;
use crate::services::upload::Coordinator;

pub(super) struct Commands {
    credentials: Arc<Credentials>,
    readiness: Arc<Readiness>,
    coordinator: Arc<Coordinator>,
    deletes: Arc<Deletes>,
    members: MemberRequests,
    replays: Mutex<ReplayGuard>,
}

impl Commands {
    pub fn new(services: &Services) -> Self {
        Self {
            credentials: services.credentials.clone(),
            readiness: services.readiness.clone(),
            coordinator: services.coordinator.clone(),
            deletes: services.deletes.clone(),
            members: MemberRequests::new(services),
            replays: Mutex::default(),
        }
    }

    pub async fn answer(&self, verb: Verb, request: &Request) -> Result<Bytes, Refusal> {
        let now = UnixTime::now();
        let command = self.credentials.trust().command(&request.interest, now)?;
        self.replays.lock().admit(&command, now)?;
        match verb {
            Verb::Insert => {
                self.readiness.wait(MAX_WAIT).await?;
                self.coordinator.insert(&command, request.interest.to_value()).await
            }
            Verb::Delete => {
                self.readiness.wait(MAX_WAIT).await?;
                self.deletes.delete(&command).await
            }
            Verb::Offer => self.coordinator.offer(&command, request).await,
            Verb::Commit => self.coordinator.commit(&command).await,
            Verb::Cancel if !matches!(command.signer, Principal::Node(_)) => {
                self.coordinator.cancel(&command)
            }
            _ => self.members.answer(command.node()?, verb, command.arguments.clone()).await,
        }
    }
}
