//! Writing this node's own log. Records that arrive together share one message and one sync.

use std::sync::Arc;

use hydra_protocol::group::{GroupMessage, MAX_RECORDS, Record};
use hydra_protocol::peer::Position;
use hydra_protocol::{Refusal, Status};
use tokio::sync::{Mutex, mpsc, oneshot};

use crate::node::Node;
use crate::store::Store;

/// The most records that one caller publishes at once.
const MAX_RECORDS_PER_ENTRY: usize = 2;

struct Entry {
    records: Vec<Record>,
    done: oneshot::Sender<Result<Position, Refusal>>,
}

pub(crate) struct Journal {
    sender: mpsc::Sender<Entry>,
    receiver: Mutex<mpsc::Receiver<Entry>>,
}

impl Default for Journal {
    fn default() -> Self {
        let (sender, receiver) = mpsc::channel(1024);
        Self { sender, receiver: Mutex::new(receiver) }
    }
}

impl Journal {
    /// Returns once the records, and everything put in the store before them, are synced and announced.
    pub async fn publish(&self, records: Vec<Record>) -> Result<Position, Refusal> {
        debug_assert!(records.len() <= MAX_RECORDS_PER_ENTRY);
        let stopping = || Status::NodeDisconnect.because("the node is stopping");
        let (done, result) = oneshot::channel();
        self.sender.send(Entry { records, done }).await.map_err(|_| stopping())?;
        result.await.map_err(|_| stopping())?
    }
}

pub(super) async fn write(node: Arc<Node>) {
    let mut entries = node.journal.receiver.lock().await;
    let mut batch = Vec::new();
    while entries.recv_many(&mut batch, MAX_RECORDS / MAX_RECORDS_PER_ENTRY).await > 0 {
        let records = batch.iter_mut().flat_map(|entry| std::mem::take(&mut entry.records)).collect();
        let result = commit(&node, records).await;
        batch.drain(..).for_each(|entry| _ = entry.done.send(result.clone()));
    }
}

async fn commit(node: &Node, records: Vec<Record>) -> Result<Position, Refusal> {
    let (author, policy_version) = (node.me().clone(), node.trust().policy().version);
    let sequence = node.core().next_sequence()?;
    let message = GroupMessage { author: author.clone(), sequence, policy_version, records };
    let signed = message.sign(node.names(), &node.credentials.identity());
    let writer = node.store.writer();
    let write = move |store: &Store| {
        writer.put_message(&signed).and_then(|()| store.sync()).map(|()| (signed, writer))
    };
    let (synced, _writer) = node.on_disk(write).await?;
    node.update(|core, now| core.handle_message(now, synced.body()));
    Ok(Position { author, sequence })
}
