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

use crate::services::activity::{Activity, Kind};
use crate::services::read::OpenFile;

const MAX_DOWNLOADS: usize = 128;
/// Tools such as samtools ask for the rest of a file and hang up after a little, so reads start small.
const FIRST_READ_BYTES: u64 = 128 << 10;
const MAX_READ_BYTES: u64 = 1 << 20;
/// Each download may always have one read running. These limit its further reads, when this node holds the file
/// and when it does not, and the further reads of all downloads together.
const AHEAD_WHEN_HELD: usize = 2;
const AHEAD_WHEN_RELAYED: usize = 16;
const AHEAD_IN_ALL: usize = 48;

pub(super) struct Downloads {
    activity: Activity,
    running: Arc<Semaphore>,
    ahead: Arc<Semaphore>,
}

type Pieces = Result<Vec<Bytes>, Refusal>;

impl Downloads {
    pub fn new(activity: Activity) -> Self {
        let (running, ahead) = (Semaphore::new(MAX_DOWNLOADS), Semaphore::new(AHEAD_IN_ALL));
        Self { activity, running: Arc::new(running), ahead: Arc::new(ahead) }
    }

    /// Returns once the first bytes are verified, so that a file that cannot be had gets a status
    /// that says so. A later failure breaks the connection off short of the stated length.
    pub async fn start(&self, file: Arc<OpenFile>, range: Range<u64>) -> Result<Body, Refusal> {
        let busy =
            |_| Status::TrafficOverload.because("the node is serving too many downloads; try again shortly");
        let permit = self.running.clone().try_acquire_owned().map_err(busy)?;
        let (sender, mut receiver) = mpsc::channel(1);
        let max_ahead = if file.version.is_held() { AHEAD_WHEN_HELD } else { AHEAD_WHEN_RELAYED };
        let reads = Reads {
            activity: self.activity.clone(),
            file,
            left: range,
            started: 0,
            max_ahead,
            running: VecDeque::new(),
        };
        tokio::spawn(reads.send_all(sender, self.ahead.clone(), permit));
        let first = receiver.recv().await.transpose()?;
        let pieces =
            stream::iter(first.map(Ok)).chain(stream::poll_fn(move |context| receiver.poll_recv(context)));
        Ok(Body::from_stream(pieces))
    }
}

struct Reads {
    activity: Activity,
    file: Arc<OpenFile>,
    /// What no read has been started for.
    left: Range<u64>,
    started: u32,
    max_ahead: usize,
    running: VecDeque<(AbortOnDropHandle<Pieces>, Option<OwnedSemaphorePermit>)>,
}

impl Reads {
    async fn send_all(
        mut self,
        to: mpsc::Sender<Result<Bytes, Refusal>>,
        ahead: Arc<Semaphore>,
        _download: OwnedSemaphorePermit,
    ) {
        let sent_bytes = self.activity.sent_bytes().http;
        let transfer = self.activity.begin(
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
                sent_bytes.inc_by(len);
            }
        }
        transfer.succeed();
    }

    fn start_read(&mut self, permit: Option<OwnedSemaphorePermit>) {
        let len = (FIRST_READ_BYTES << self.started.min(8)).min(MAX_READ_BYTES);
        let range = self.left.start..self.left.end.min(self.left.start.saturating_add(len));
        (self.left.start, self.started) = (range.end, self.started.saturating_add(1));
        let file = self.file.clone();
        let read = tokio::spawn(async move { file.read(range).await });
        self.running.push_back((AbortOnDropHandle::new(read), permit));
    }
}
