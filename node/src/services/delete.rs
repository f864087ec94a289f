//! Deleting versions.
//!
//! A delete of what is already deleted is recorded like any other, because this node may be the only
//! one that has the first record. It is never answered NOT_FOUND, which clients of release 0.1.0 take for OK.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared, join_all};
use hydra_ndn::security::sha256;
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::Value;
use hydra_protocol::command::{Deletion, DeletionReceipt};
use hydra_protocol::group::Trashing;
use hydra_protocol::names::Verb;
use hydra_protocol::peer::Position;
use hydra_protocol::signed::Signed;
use hydra_protocol::trust::{Command, Verified, When};
use hydra_protocol::{NodeName, Refusal, Status};
use parking_lot::Mutex;

use super::credentials::Credentials;
use super::decisions::Decisions;
use super::jobs::Jobs;
use super::journal::Journal;
use super::peers::Peers;
use super::read_leases::GrantedLeases;
use crate::decide::delete;

const TIMEOUT: Duration = Duration::from_secs(1);

type CatchUp = Shared<BoxFuture<'static, Result<(), Refusal>>>;

pub(crate) struct Deletes {
    credentials: Arc<Credentials>,
    decisions: Arc<Decisions>,
    journal: Journal,
    peers: Arc<Peers>,
    leases: Arc<GrantedLeases>,
    /// The key is the digest of the signed deletion.
    jobs: Jobs<[u8; 32]>,
    /// The latest request to each node to read this node's log, with the number of the message that it is for.
    catch_ups: Mutex<HashMap<NodeName, (u64, CatchUp)>>,
}

impl Deletes {
    pub fn new(
        credentials: Arc<Credentials>,
        decisions: Arc<Decisions>,
        journal: Journal,
        peers: Arc<Peers>,
        leases: Arc<GrantedLeases>,
    ) -> Self {
        Self {
            credentials,
            decisions,
            journal,
            peers,
            leases,
            jobs: Jobs::default(),
            catch_ups: Mutex::default(),
        }
    }

    /// Answers a user's Delete command.
    pub async fn delete(self: &Arc<Self>, command: &Command) -> Result<Bytes, Refusal> {
        let signed = Signed::<Deletion>::decode_value(command.arguments.clone())?;
        if signed.certificate().identity() != command.certificate.identity() {
            return Err(Status::Unauthorized.because("the deletion is signed by someone else"));
        }
        let key = sha256(&signed.data().signed_portion());
        let deletion = self.credentials.trust().deletion(signed, When::Now(UnixTime::now()))?;
        self.jobs.start(key, || self.clone().record(deletion))?.status().await
    }

    async fn record(self: Arc<Self>, deletion: Verified<Deletion>) -> Result<Bytes, Refusal> {
        let view = self.decisions.catalogue();
        self.decisions.wait_for(TIMEOUT, || !delete::names_unknown_versions(view, &deletion)).await;
        delete::check(view, self.credentials.names(), deletion.signed())?;
        let record = self.decisions.lock().record_of_delete(UnixTime::now(), deletion.signed().clone())?;
        let mut receipt = DeletionReceipt::default();
        receipt.trash_until = Trashing::in_record(&record).map(|trashing| trashing.until);
        let quorum = self.decisions.lock().delete_quorum()?;
        let _expected = self.journal.expect_records();
        let position = self.journal.publish(vec![record]).await?;
        let tell = |peer| self.catch_up(peer, &position);
        let told = join_all(quorum.peers().iter().map(tell)).await;
        quorum.finish(told.iter().flatten().count())?;
        let informed =
            quorum.peers().iter().zip(told).filter_map(|(peer, answer)| answer.ok().map(|()| peer.clone()));
        self.leases.make_visible(vec![position], &informed.collect::<Vec<_>>()).await;
        let (by, to_trash) = (deletion.signed().certificate().identity(), receipt.trash_until.is_some());
        tracing::info!(file = %deletion.name, %by, to_trash, "deleted");
        Ok(receipt.to_value())
    }

    /// Asks `peer` to read and sync this node's log up to `position`. Deletes that share a message share the request.
    fn catch_up(&self, peer: &NodeName, position: &Position) -> CatchUp {
        let mut latest = self.catch_ups.lock();
        latest.retain(|_, (sequence, _)| *sequence == position.sequence);
        let ask = || {
            let (peers, peer, arguments) = (self.peers.clone(), peer.clone(), position.to_value());
            let request = async move { peers.ask(&peer, Verb::CatchUp, arguments, TIMEOUT).await };
            (position.sequence, request.boxed().shared())
        };
        latest.entry(peer.clone()).or_insert_with(ask).1.clone()
    }
}
