//! Writing this node's own log. Records that arrive together share one message and one sync.
//!
//! Every other node fetches, verifies and stores each message, so a message costs far more than a record does. When
//! more records are known to be on their way, the journal therefore waits a moment for them. A lone write never waits.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use hydra_protocol::chunk::Chunk;
use hydra_protocol::group::{GroupMessage, MAX_RECORDS, Record};
use hydra_protocol::peer::Position;
use hydra_protocol::{Refusal, Status};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout_at};

use super::credentials::Credentials;
use super::decisions::Decisions;
use super::disk::Disk;
use crate::store::Store;

/// The most records that one caller publishes at once.
const MAX_RECORDS_PER_CALL: usize = 2;
const MAX_CALLS_PER_MESSAGE: usize = MAX_RECORDS / MAX_RECORDS_PER_CALL;
const MAX_WAITING_CALLS: usize = 1024;
/// The longest that a record waits for others.
const MAX_GATHERING: Duration = Duration::from_millis(5);

/// Where any task hands in records. A [`JournalWriter`] must be running to take them.
#[derive(Clone)]
pub(crate) struct Journal {
    queue: mpsc::Sender<Waiting>,
    expected: Arc<AtomicUsize>,
}

/// See [`Journal::expect_records`].
pub(crate) struct ExpectedRecords(Arc<AtomicUsize>);

impl Drop for ExpectedRecords {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}

/// Turns the waiting records into messages, one at a time.
pub(crate) struct JournalWriter {
    credentials: Arc<Credentials>,
    decisions: Arc<Decisions>,
    disk: Disk,
    queue: mpsc::Receiver<Waiting>,
    expected: Arc<AtomicUsize>,
    batch: Vec<Waiting>,
}

struct Waiting {
    chunks: Vec<Chunk>,
    records: Vec<Record>,
    done: oneshot::Sender<Result<Position, Refusal>>,
}

impl Journal {
    pub fn new(
        credentials: Arc<Credentials>,
        decisions: Arc<Decisions>,
        disk: Disk,
    ) -> (Self, JournalWriter) {
        let ((sender, queue), expected) = (mpsc::channel(MAX_WAITING_CALLS), Arc::<AtomicUsize>::default());
        let journal = Self { queue: sender, expected: expected.clone() };
        (journal, JournalWriter { credentials, decisions, disk, queue, expected, batch: Vec::new() })
    }

    /// Tells the journal, until the result is dropped, that a write is under way which will log records within moments.
    pub fn expect_records(&self) -> ExpectedRecords {
        self.expected.fetch_add(1, Ordering::Relaxed);
        ExpectedRecords(self.expected.clone())
    }

    /// Returns once the records, and everything that was put in the store before them, are synced and applied.
    pub async fn publish(&self, records: Vec<Record>) -> Result<Position, Refusal> {
        self.publish_after(Vec::new(), records).await
    }

    /// Like [`Self::publish`], but first puts `chunks` in the store. That saves small files a trip to the disk of
    /// their own.
    pub async fn publish_after(&self, chunks: Vec<Chunk>, records: Vec<Record>) -> Result<Position, Refusal> {
        debug_assert!(records.len() <= MAX_RECORDS_PER_CALL);
        let stopping = || Status::NodeDisconnect.because("the node is stopping");
        let (done, result) = oneshot::channel();
        self.queue.send(Waiting { chunks, records, done }).await.map_err(|_| stopping())?;
        result.await.map_err(|_| stopping())?
    }
}

impl JournalWriter {
    /// Waits until there are records, and takes as many as one message holds.
    pub async fn collect(&mut self) {
        if self.queue.recv_many(&mut self.batch, MAX_CALLS_PER_MESSAGE).await == 0 {
            std::future::pending().await
        }
        let deadline = Instant::now() + MAX_GATHERING;
        while self.batch.len() < self.worthwhile_batch() {
            let room = MAX_CALLS_PER_MESSAGE - self.batch.len();
            let Ok(1..) = timeout_at(deadline, self.queue.recv_many(&mut self.batch, room)).await else {
                return;
            };
        }
    }

    /// Writes the collected records, and tells their callers how it went. Returns `None` if nobody was waiting.
    pub async fn write(&mut self) -> Option<Result<Position, Refusal>> {
        if self.batch.is_empty() {
            return None;
        }
        let chunks = self.batch.iter_mut().flat_map(|waiting| std::mem::take(&mut waiting.chunks)).collect();
        let records =
            self.batch.iter_mut().flat_map(|waiting| std::mem::take(&mut waiting.records)).collect();
        let result = self.append(chunks, records).await;
        self.batch.drain(..).for_each(|waiting| _ = waiting.done.send(result.clone()));
        Some(result)
    }

    /// The journal waits for three quarters of the expected writes, so that one that is stuck delays no other.
    fn worthwhile_batch(&self) -> usize {
        (self.expected.load(Ordering::Relaxed) * 3 / 4).min(MAX_CALLS_PER_MESSAGE)
    }

    async fn append(&self, chunks: Vec<Chunk>, records: Vec<Record>) -> Result<Position, Refusal> {
        let (author, trust) = (self.decisions.me().clone(), self.credentials.trust());
        let (sequence, policy_version) = (self.decisions.lock().next_sequence()?, trust.policy().version);
        let message = GroupMessage { author: author.clone(), sequence, policy_version, records };
        let signed = message.sign(trust.names(), &self.credentials.identity());
        self.decisions.catalogue().check_room().map_err(|cause| self.disk.report_failure(&cause))?;
        let writer = self.disk.store().writer();
        let write = move |store: &Store| {
            chunks.iter().try_for_each(|chunk| writer.put_chunk(chunk))?;
            writer.put_message(&signed).and_then(|()| store.sync()).map(|()| (signed, writer))
        };
        // The writer keeps the chunks and the message from being swept until the view refers to them.
        let (synced, _writer) = self.disk.run(write).await?;
        self.decisions.update(|core, now| core.handle_message(now, synced.body()));
        Ok(Position { author, sequence })
    }
}
