//! Writing this node's own log. Records that arrive together share one message and one sync.

use std::sync::Arc;

use hydra_protocol::group::{GroupMessage, MAX_RECORDS, Record};
use hydra_protocol::peer::Position;
use hydra_protocol::{Refusal, Status};
use tokio::sync::{mpsc, oneshot};

use super::credentials::Credentials;
use super::decisions::Decisions;
use super::disk::Disk;
use crate::store::Store;

/// The most records that one caller publishes at once.
const MAX_RECORDS_PER_CALL: usize = 2;
const MAX_WAITING_CALLS: usize = 1024;

/// Where any task hands in records. A [`JournalWriter`] must be running to take them.
#[derive(Clone)]
pub(crate) struct Journal(mpsc::Sender<Waiting>);

/// Turns the waiting records into messages, one at a time.
pub(crate) struct JournalWriter {
    credentials: Arc<Credentials>,
    decisions: Arc<Decisions>,
    disk: Disk,
    queue: mpsc::Receiver<Waiting>,
    batch: Vec<Waiting>,
}

struct Waiting {
    records: Vec<Record>,
    done: oneshot::Sender<Result<Position, Refusal>>,
}

impl Journal {
    pub fn new(
        credentials: Arc<Credentials>,
        decisions: Arc<Decisions>,
        disk: Disk,
    ) -> (Self, JournalWriter) {
        let (sender, queue) = mpsc::channel(MAX_WAITING_CALLS);
        (Self(sender), JournalWriter { credentials, decisions, disk, queue, batch: Vec::new() })
    }

    /// Returns once the records, and everything that was put in the store before them, are synced and applied.
    pub async fn publish(&self, records: Vec<Record>) -> Result<Position, Refusal> {
        debug_assert!(records.len() <= MAX_RECORDS_PER_CALL);
        let stopping = || Status::NodeDisconnect.because("the node is stopping");
        let (done, result) = oneshot::channel();
        self.0.send(Waiting { records, done }).await.map_err(|_| stopping())?;
        result.await.map_err(|_| stopping())?
    }
}

impl JournalWriter {
    /// Waits until there are records, and takes as many as one message holds.
    pub async fn collect(&mut self) {
        if self.queue.recv_many(&mut self.batch, MAX_RECORDS / MAX_RECORDS_PER_CALL).await == 0 {
            std::future::pending().await
        }
    }

    /// Writes the collected records, and tells their callers how it went. Returns `None` if nobody was waiting.
    pub async fn write(&mut self) -> Option<Result<Position, Refusal>> {
        if self.batch.is_empty() {
            return None;
        }
        let records =
            self.batch.iter_mut().flat_map(|waiting| std::mem::take(&mut waiting.records)).collect();
        let result = self.append(records).await;
        self.batch.drain(..).for_each(|waiting| _ = waiting.done.send(result.clone()));
        Some(result)
    }

    async fn append(&self, records: Vec<Record>) -> Result<Position, Refusal> {
        let (author, trust) = (self.decisions.me().clone(), self.credentials.trust());
        let (sequence, policy_version) = (self.decisions.lock().next_sequence()?, trust.policy().version);
        let message = GroupMessage { author: author.clone(), sequence, policy_version, records };
        let signed = message.sign(trust.names(), &self.credentials.identity());
        self.decisions.catalogue().check_room().map_err(|cause| self.disk.report_failure(&cause))?;
        let writer = self.disk.store().writer();
        let write = move |store: &Store| {
            writer.put_message(&signed).and_then(|()| store.sync()).map(|()| (signed, writer))
        };
        // The writer keeps the message from being swept until the view refers to it.
        let (synced, _writer) = self.disk.run(write).await?;
        self.decisions.update(|core, now| core.handle_message(now, synced.body()));
        Ok(Position { author, sequence })
    }
}
