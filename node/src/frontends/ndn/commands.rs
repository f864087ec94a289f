//! Commands: checking who sent one, by its signature or its session, and passing it to its service.

use std::sync::Arc;

use bytes::Bytes;
use hydra_ndn::face::Request;
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::Value;
use hydra_protocol::Refusal;
use hydra_protocol::names::{AddedVerb, AnyVerb, Verb};
use hydra_protocol::session::SessionRequest;
use hydra_protocol::trust::{Principal, ReplayGuard};
use parking_lot::Mutex;
use prometheus::IntCounter;

use super::members::MemberRequests;
use super::sessions::{AcceptedSessions, Session};
use crate::services::Services;
use crate::services::credentials::Credentials;
use crate::services::delete::Deletes;
use crate::services::jobs::MAX_WAIT;
use crate::services::read_leases::HeldLeases;
use crate::services::readiness::Readiness;
use crate::services::trash::Trash;
use crate::services::upload::{Coordinator, SmallInserts, SpreadCommands};

pub(super) struct Commands {
    credentials: Arc<Credentials>,
    readiness: Arc<Readiness>,
    coordinator: Arc<Coordinator>,
    small_inserts: Arc<SmallInserts>,
    spread: Arc<SpreadCommands>,
    leases: Arc<HeldLeases>,
    deletes: Arc<Deletes>,
    trash: Arc<Trash>,
    members: MemberRequests,
    sessions: AcceptedSessions,
    session_requests: IntCounter,
    replays: Mutex<ReplayGuard>,
}

impl Commands {
    pub fn new(services: &Services) -> Self {
        Self {
            credentials: services.credentials.clone(),
            readiness: services.readiness.clone(),
            coordinator: services.coordinator.clone(),
            small_inserts: services.small_inserts.clone(),
            spread: services.spread_commands.clone(),
            leases: services.held_leases.clone(),
            deletes: services.deletes.clone(),
            trash: services.trash.clone(),
            members: MemberRequests::new(services),
            sessions: AcceptedSessions::default(),
            session_requests: services.activity.events().session_requests.clone(),
            replays: Mutex::default(),
        }
    }

    /// Answers a command. If it came in a session, that is returned too, because the reply must go back in it.
    pub async fn answer(
        &self,
        verb: AnyVerb,
        request: &Request,
    ) -> (Result<Bytes, Refusal>, Option<Arc<Session>>) {
        let Some(in_session) = SessionRequest::in_interest(&request.interest) else {
            return (self.answer_signed(verb, request).await, None);
        };
        match self.sessions.open(&self.credentials.trust(), &request.interest, in_session) {
            Ok((session, arguments)) => {
                self.session_requests.inc();
                (self.members.answer(&session.node, verb, arguments).await, Some(session))
            }
            Err(refusal) => (Err(refusal), None),
        }
    }

    async fn answer_signed(&self, verb: AnyVerb, request: &Request) -> Result<Bytes, Refusal> {
        use AnyVerb::{Added, Original};
        let now = UnixTime::now();
        let command = self.credentials.trust().command(&request.interest, now)?;
        self.replays.lock().admit(&command, now)?;
        match verb {
            Original(Verb::Insert) => {
                self.wait_for_current_view().await?;
                self.coordinator.insert(&command, request.interest.to_value()).await
            }
            Original(Verb::Delete) => {
                self.wait_for_current_view().await?;
                self.deletes.delete(&command).await
            }
            Added(AddedVerb::TrashedManifest) => {
                self.wait_for_current_view().await?;
                self.trash.manifest(&command).await
            }
            Added(AddedVerb::Plan) => {
                self.wait_for_current_view().await?;
                self.spread.plan(&command).await
            }
            Added(AddedVerb::ListExtents) => {
                self.wait_for_current_view().await?;
                self.spread.list(&command).await
            }
            Added(AddedVerb::KeepExtents) => self.spread.keep(&command).await,
            // The node that locks the name has the last word on it, so this node's view need not be current.
            Added(AddedVerb::Put) => {
                self.readiness.wait(MAX_WAIT).await?;
                self.small_inserts.put(&command).await
            }
            Original(Verb::Offer) => self.coordinator.offer(&command, request).await,
            Original(Verb::Commit) => self.coordinator.commit(&command).await,
            Original(Verb::Cancel) if !matches!(command.signer, Principal::Node(_)) => {
                self.coordinator.cancel(&command)
            }
            Added(AddedVerb::Session) => self.sessions.accept(&command),
            _ => self.members.answer(command.node()?, verb, command.arguments.clone()).await,
        }
    }

    /// The client has just looked the name up, so this node's leases need no renewing.
    async fn wait_for_current_view(&self) -> Result<(), Refusal> {
        self.leases.wait_for_known_writes(MAX_WAIT / 2).await?;
        self.readiness.wait(MAX_WAIT).await
    }
}
