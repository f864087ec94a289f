//! Reading other nodes' logs, and serving any log to them.

use std::sync::Arc;
use std::time::Duration;

use hydra_ndn::Data;
use hydra_ndn::tlv::{DecodeError, Value};
use hydra_protocol::group::GroupMessage;
use hydra_protocol::names::Verb;
use hydra_protocol::peer::{Position, RawLogPage};
use hydra_protocol::signed::Signed;
use hydra_protocol::trust::{Trust, Verified};
use hydra_protocol::{NodeName, Refusal, Status};

use super::credentials::Credentials;
use super::decisions::Decisions;
use super::disk::Disk;
use super::peers::Peers;
use super::policy::PolicyUpdates;
use crate::catalogue::Table;
use crate::decide::{Core, LogFailure};
use crate::store::Store;

const TIMEOUT: Duration = Duration::from_secs(1);
const CATCH_UP_LIMIT: Duration = Duration::from_secs(1);
/// A page ends once it has this many bytes. With the largest message added, it still fits the largest chunk.
const PAGE_BYTES: usize = 128 << 10;

pub(crate) struct LogSync {
    credentials: Arc<Credentials>,
    decisions: Arc<Decisions>,
    disk: Disk,
    peers: Arc<Peers>,
    policy: Arc<PolicyUpdates>,
}

impl LogSync {
    pub fn new(
        credentials: Arc<Credentials>,
        decisions: Arc<Decisions>,
        disk: Disk,
        peers: Arc<Peers>,
        policy: Arc<PolicyUpdates>,
    ) -> Self {
        Self { credentials, decisions, disk, peers, policy }
    }

    /// Fetches and applies one page of a log, and reports to the core how that went.
    pub async fn fetch(self: &Arc<Self>, from: Position, server: NodeName) {
        let outcome = self.fetch_page(&from, &server).await;
        self.decisions.update(|core, now| core.handle_log_fetch_outcome(now, &from, server, outcome));
    }

    /// The messages from `from` on. This node's own are served only once they are synced and applied.
    pub async fn serve(&self, from: Position) -> Result<RawLogPage, Refusal> {
        let mut page = RawLogPage::default();
        let Some(servable) = self.decisions.lock().servable(&from) else {
            page.compacted = true;
            return Ok(page);
        };
        let read = move |store: &Store| {
            let mut bytes = 0;
            for sequence in servable {
                let Some(packet) = store.message_packet(&from.author, sequence)? else { break };
                bytes += packet.wire().len();
                page.packets.push(packet);
                if bytes >= PAGE_BYTES {
                    break;
                }
            }
            Ok(page)
        };
        self.disk.run(read).await
    }

    /// Answers another node's request to read a log up to `position`, and to sync it.
    pub async fn catch_up(&self, position: &Position) -> Result<(), Refusal> {
        let has_read = |core: &Core<Table>| core.logs().applied(&position.author) >= position.sequence;
        if !self.decisions.wait_for_positions(std::slice::from_ref(position), CATCH_UP_LIMIT, has_read).await
        {
            let me = &self.decisions.me().node;
            return Err(Status::NodeDisconnect.because(format_args!("{me} cannot read the log")));
        }
        self.disk.run(Store::sync).await
    }

    /// Returns whether the server said that the log is compacted.
    async fn fetch_page(self: &Arc<Self>, from: &Position, server: &NodeName) -> Result<bool, LogFailure> {
        let not_sent = |cause: Refusal| {
            tracing::debug!(%server, %cause, "cannot read a log");
            LogFailure::NotSent(cause.reason)
        };
        // Beyond a gap in this node's own log there may be messages that nobody else has.
        if from.author == *self.decisions.me() {
            let wanted = from.clone();
            let own = self.disk.run(move |store| store.message(&wanted.author, wanted.sequence)).await;
            if let Some(own) = own.map_err(not_sent)? {
                self.decisions.update(|core, now| core.handle_message(now, own.body()));
                return Ok(false);
            }
        }
        let asked = self.peers.ask(server, Verb::Log, from.to_value(), TIMEOUT);
        let RawLogPage { packets, compacted, .. } = asked.await.map_err(not_sent)?;
        let decoded: Vec<_> = packets.iter().cloned().map(Signed::<GroupMessage>::from_data).collect();
        let cited_policy = decoded.iter().flatten().map(|message| message.body().policy_version).max();
        self.policy.fetch_if_newer(server, cited_policy.unwrap_or(0)).await;

        let (sync, from, server) = (self.clone(), from.clone(), server.clone());
        let apply = move || sync.apply(&server, &from, packets.iter().zip(decoded)).map(|()| compacted);
        tokio::task::spawn_blocking(apply).await.map_err(|cause| LogFailure::NotSent(cause.to_string()))?
    }

    /// Checks, stores and applies consecutive messages, and stops at the first that fails. It blocks.
    fn apply<'a>(
        &self,
        server: &NodeName,
        from: &Position,
        messages: impl Iterator<Item = (&'a Data, Result<Signed<GroupMessage>, DecodeError>)>,
    ) -> Result<(), LogFailure> {
        let (trust, writer) = (self.credentials.trust(), self.disk.store().writer());
        for ((packet, decoded), sequence) in messages.zip(from.sequence..) {
            let at = Position { author: from.author.clone(), sequence };
            let message = verify(&trust, decoded, &at).map_err(|refusal| {
                tracing::warn!(%server, author = %at.author, cause = %refusal, "refused a group message");
                classify(&trust, packet, &at, refusal)
            })?;
            // The message need not be synced, because after a crash it is fetched again.
            let stored =
                self.decisions.catalogue().check_room().and_then(|()| writer.put_message(message.signed()));
            stored.map_err(|cause| LogFailure::NotTaken(self.disk.report_failure(&cause).reason))?;
            self.decisions.update(|core, now| core.handle_message(now, &message));
        }
        Ok(())
    }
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

/// Decides whom to blame for a refused message. If its author really signed it, another server would send the
/// same one. Otherwise the fault is the server's.
fn classify(trust: &Trust, packet: &Data, at: &Position, refusal: Refusal) -> LogFailure {
    match (trust.check_logged(packet, at), refusal.status) {
        (Ok(()), Status::BadRequest) => LogFailure::NotUnderstood,
        (Ok(()), _) => LogFailure::NotTaken(refusal.reason),
        (Err(_), _) => LogFailure::NotSent(refusal.reason),
    }
}
