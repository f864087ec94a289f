//! Streaming a range of a file as a response's body, in bounded memory.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use axum::body::Body;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use hydra_protocol::{Refusal, Status};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio_util::task::AbortOnDropHandle;

use crate::activity::Kind;
use crate::node::Node;
use crate::reading::OpenFile;

const MAX_DOWNLOADS: usize = 128;
/// Tools such as samtools ask for the rest of a file and hang up after a little, so reads start small.
const FIRST_READ_BYTES: u64 = 128 << 10;
const MAX_READ_BYTES: u64 = 1 << 20;
/// Reads ahead of the one that each download may always have: from this disk, from other holders, and in all.
const AHEAD_WHEN_HELD: usize = 2;
const AHEAD_WHEN_RELAYED: usize = 16;
const AHEAD_IN_ALL: usize = 48;

pub(super) struct Downloads {
    seats: Arc<Semaphore>,
    ahead: Arc<Semaphore>,
}

impl Default for Downloads {
    fn default() -> Self {
        Self { seats: Arc::new(Semaphore::new(MAX_DOWNLOADS)), ahead: Arc::new(Semaphore::new(AHEAD_IN_ALL)) }
    }
}

type Pieces = Result<Vec<Bytes>, Refusal>;

impl Downloads {
    /// Returns once the first bytes are verified, so that a file that cannot be had gets a status
    /// that says so. A later failure breaks the connection off short of the stated length.
    pub async fn start(
        &self,
        node: Arc<Node>,
        file: Arc<OpenFile>,
        range: Range<u64>,
    ) -> Result<Body, Refusal> {
        let busy =
            |_| Status::TrafficOverload.because("the node is serving too many downloads; try again shortly");
        let seat = self.seats.clone().try_acquire_owned().map_err(busy)?;
        let (sender, mut receiver) = mpsc::channel(1);
        let max_ahead = if file.version.is_held(&node) { AHEAD_WHEN_HELD } else { AHEAD_WHEN_RELAYED };
        let reads = Reads { node, file, left: range, started: 0, max_ahead, running: VecDeque::new() };
        tokio::spawn(reads.pour(sender, self.ahead.clone(), seat));
        let first = receiver.recv().await.transpose()?;
        let pieces =
            stream::iter(first.map(Ok)).chain(stream::poll_fn(move |context| receiver.poll_recv(context)));
        Ok(Body::from_stream(pieces))
    }
}

struct Reads {
    node: Arc<Node>,
    file: Arc<OpenFile>,
    /// What no read has been started for.
    left: Range<u64>,
    started: u32,
    max_ahead: usize,
    running: VecDeque<(AbortOnDropHandle<Pieces>, Option<OwnedSemaphorePermit>)>,
}

impl Reads {
    async fn pour(
        mut self,
        to: mpsc::Sender<Result<Bytes, Refusal>>,
        ahead: Arc<Semaphore>,
        _seat: OwnedSemaphorePermit,
    ) {
        let services = &self.node.clone().services;
        let transfer = services.activity.begin(
            Kind::Download,
            &self.file.version.key.name,
            Some(self.left.end - self.left.start),
        );
        for finished in 0.. {
            if self.running.is_empty() && !self.left.is_empty() {
                self.start_read(None);
            }
            // The window opens by one read for each that the client has taken.
            while self.running.len() <= self.max_ahead.min(finished)
                && !self.left.is_empty()
                && let Ok(permit) = ahead.clone().try_acquire_owned()
            {
                self.start_read(Some(permit));
            }
            let Some((read, _permit)) = self.running.pop_front() else { break };
            let pieces = match read.await.unwrap_or_else(|crash| Err(Status::UnknownError.because(crash))) {
                Ok(pieces) => pieces,
                Err(cause) => {
                    tracing::warn!(file = %self.file.version.key.name, %cause, "cannot serve a download");
                    return drop(to.send(Err(cause)).await);
                }
            };
            for piece in pieces {
                let len = piece.len() as u64;
                // Hanging up is how a client says that it has what it wanted.
                if to.send(Ok(piece)).await.is_err() {
                    return transfer.succeed();
                }
                transfer.advance(len);
                services.sent_bytes.http.inc_by(len);
            }
        }
        transfer.succeed();
    }

    fn start_read(&mut self, permit: Option<OwnedSemaphorePermit>) {
        let len = (FIRST_READ_BYTES << self.started.min(8)).min(MAX_READ_BYTES);
        let range = self.left.start..self.left.end.min(self.left.start.saturating_add(len));
        (self.left.start, self.started) = (range.end, self.started.saturating_add(1));
        let (node, file) = (self.node.clone(), self.file.clone());
        let read = tokio::spawn(async move { file.read(&node, range).await });
        self.running.push_back((AbortOnDropHandle::new(read), permit));
    }
}
