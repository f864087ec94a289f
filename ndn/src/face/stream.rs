//! Frames over Unix and TCP streams: large reads, and vectored writes from a bounded queue.

use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use super::buffers::Buffers;
use super::{FaceUri, close_if_peer_vanishes};
use crate::packet::{Frame, MAX_FRAME_LEN, MAX_WIDE_CONTENT_LEN};
use crate::tlv::{DecodeError, Header, types};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(4);
/// An idle stream keeps a small buffer. A busy one grows its buffer, so that each read returns many packets.
const READ_BUFFER_BYTES: std::ops::RangeInclusive<usize> = 2 * MAX_FRAME_LEN..=256 << 10;
/// Beyond this backlog frames are dropped, as a router's queue would.
const MAX_BACKLOG_BYTES: usize = 32 << 20;
/// A producer that waits for room continues once the backlog is below this size.
const LOW_BACKLOG_BYTES: usize = 512 << 10;
const MAX_SLICES_PER_WRITE: usize = 192;

static BUFFERS: Buffers = Buffers::new();

/// A connected stream, ready to carry frames.
pub struct Stream {
    /// The receiving half.
    pub inbox: Inbox,
    /// The sending half.
    pub outbox: Outbox,
}

impl Stream {
    /// Connects to `uri`, giving up after four seconds.
    pub async fn connect(uri: &FaceUri) -> io::Result<Self> {
        let connect = async {
            match uri {
                FaceUri::Unix(path) => Ok(Self::unix(UnixStream::connect(path).await?)),
                FaceUri::Tcp { .. } => Ok(Self::tcp(super::connect::tcp(uri.resolve().await?).await?)),
                FaceUri::Udp { .. } => {
                    // The host may have no route for the first address's family.
                    let mut opened = Err(io::ErrorKind::AddrNotAvailable.into());
                    for address in uri.resolve().await? {
                        opened = Self::udp(address).await;
                        if opened.is_ok() {
                            break;
                        }
                    }
                    opened
                }
            }
        };
        tokio::time::timeout(CONNECT_TIMEOUT, connect)
            .await
            .map_err(|_| io::Error::from(io::ErrorKind::TimedOut))?
    }

    /// Takes over a TCP connection, which is [closed if its peer vanishes](close_if_peer_vanishes).
    pub fn tcp(stream: TcpStream) -> Self {
        close_if_peer_vanishes(&stream);
        // Failure means that the peer has already gone, which the first read reports.
        let _ = stream.set_nodelay(true);
        let (read, write) = stream.into_split();
        Self::new(read, write)
    }

    /// Wraps a connected Unix socket.
    pub fn unix(stream: UnixStream) -> Self {
        let (read, write) = stream.into_split();
        Self::new(read, write)
    }

    /// Wraps any reader and writer, and starts a task that writes the queued frames.
    pub fn new(
        read: impl AsyncRead + Send + Unpin + 'static,
        write: impl AsyncWrite + Send + Unpin + 'static,
    ) -> Self {
        let outbox = Outbox(Arc::default());
        tokio::spawn({
            let outbox = outbox.clone();
            async move {
                outbox.0.closed.run_until_cancelled(outbox.write_queued(write)).await;
                outbox.close();
            }
        });
        let buffer_bytes = *READ_BUFFER_BYTES.start();
        let inbox =
            Inbox { read: Box::new(read), buffer: BytesMut::new(), buffer_bytes, outbox: outbox.clone() };
        Self { inbox, outbox }
    }

    /// Lets Data packets without a link header carry up to [`MAX_WIDE_CONTENT_LEN`] bytes. No forwarder
    /// accepts such a packet, so use this only on a stream straight to another application. That application
    /// sends one only when it is asked to.
    pub fn widen(self) -> Self {
        self.outbox.0.is_wide.store(true, Ordering::Relaxed);
        self
    }
}

/// Cuts a byte stream into frames. Dropping it closes the stream.
pub struct Inbox {
    read: Box<dyn AsyncRead + Send + Unpin>,
    buffer: BytesMut,
    buffer_bytes: usize,
    outbox: Outbox,
}

impl Inbox {
    /// The next frame, which shares the receive buffer.
    ///
    /// Returns `None` once the stream is closed. As in NFD, a frame over the size limit closes the stream,
    /// because the start of the next frame cannot be found.
    pub async fn next(&mut self) -> Option<Bytes> {
        loop {
            let missing = match Header::read(&self.buffer) {
                Ok(header) if header.total_len() > self.outbox.frame_limit(header.typ) => break,
                Ok(header) => match header.total_len().checked_sub(self.buffer.len()) {
                    None | Some(0) => return Some(self.buffer.split_to(header.total_len()).freeze()),
                    Some(missing) => missing.max(MAX_FRAME_LEN),
                },
                Err(DecodeError::Truncated) => MAX_FRAME_LEN,
                Err(_) => break,
            };
            if self.buffer.capacity() - self.buffer.len() < missing {
                if self.buffer_bytes == *READ_BUFFER_BYTES.end() {
                    BUFFERS.renew(&mut self.buffer, missing);
                } else {
                    self.buffer.reserve(self.buffer_bytes.max(missing));
                }
            }
            let read = self.read.read_buf(&mut self.buffer);
            let Some(Ok(count @ 1..)) = self.outbox.0.closed.run_until_cancelled(read).await else { break };
            self.outbox.0.received_bytes.fetch_add(count as u64, Ordering::Relaxed);
            if count >= self.buffer_bytes / 2 {
                self.buffer_bytes = (self.buffer_bytes * 2).min(*READ_BUFFER_BYTES.end());
            }
        }
        self.outbox.close();
        None
    }

    /// The next frame if it has already been read, so that a caller can work in batches.
    pub fn next_buffered(&mut self) -> Option<Bytes> {
        let len = Header::read(&self.buffer).ok()?.total_len();
        (len <= self.buffer.len().min(MAX_FRAME_LEN)).then(|| self.buffer.split_to(len).freeze())
    }
}

impl Drop for Inbox {
    fn drop(&mut self) {
        self.outbox.close();
    }
}

/// The queue of frames waiting to be written to a stream. Cheap to clone.
#[derive(Clone, Debug)]
pub struct Outbox(Arc<Shared>);

#[derive(Debug, Default)]
struct Shared {
    queue: Mutex<Queue>,
    filled: Notify,
    drained: Notify,
    closed: CancellationToken,
    is_wide: AtomicBool,
    received_bytes: AtomicU64,
}

#[derive(Debug, Default)]
struct Queue {
    pieces: VecDeque<Bytes>,
    backlog_bytes: usize,
}

impl Outbox {
    /// Queues a frame without waiting. Returns false if it was dropped: the stream is closed, its
    /// queue is full, or the frame is too large for the peer to accept.
    pub fn send(&self, frame: Frame) -> bool {
        let len = frame.wire_len();
        if len > self.frame_limit(types::DATA) {
            tracing::warn!(len, "dropped a frame that is over the size limit");
            return false;
        }
        let mut queue = self.0.queue.lock();
        if queue.backlog_bytes > MAX_BACKLOG_BYTES || self.is_closed() {
            return false;
        }
        let was_idle = queue.pieces.is_empty();
        queue.backlog_bytes += len;
        queue.pieces.extend(frame.into_pieces());
        drop(queue);
        if was_idle {
            self.0.filled.notify_one();
        }
        true
    }

    /// Whether the stream has been [widened](Stream::widen).
    pub fn is_wide(&self) -> bool {
        self.0.is_wide.load(Ordering::Relaxed)
    }

    fn frame_limit(&self, typ: u32) -> usize {
        MAX_FRAME_LEN + if typ == types::DATA && self.is_wide() { MAX_WIDE_CONTENT_LEN } else { 0 }
    }

    /// Bytes queued and not yet taken by the operating system.
    pub fn backlog_bytes(&self) -> usize {
        self.0.queue.lock().backlog_bytes
    }

    /// The bytes that the stream has received, including those of a frame that is not complete yet.
    pub(super) fn received_bytes(&self) -> u64 {
        self.0.received_bytes.load(Ordering::Relaxed)
    }

    /// Waits until the backlog is small or the stream is closed.
    pub async fn room(&self) {
        loop {
            let drained = self.0.drained.notified();
            if self.backlog_bytes() < LOW_BACKLOG_BYTES || self.is_closed() {
                return;
            }
            drained.await;
        }
    }

    /// Closes the stream in both directions, dropping what is queued.
    pub fn close(&self) {
        self.0.closed.cancel();
        self.0.queue.lock().pieces.clear();
        self.0.drained.notify_waiters();
    }

    /// Whether the stream is closed.
    pub fn is_closed(&self) -> bool {
        self.0.closed.is_cancelled()
    }

    /// Waits until the stream is closed.
    pub async fn closed(&self) {
        self.0.closed.cancelled().await;
    }

    async fn write_queued(&self, mut write: impl AsyncWrite + Unpin) -> io::Result<()> {
        let mut batch = VecDeque::new();
        loop {
            if batch.is_empty() {
                std::mem::swap(&mut batch, &mut self.0.queue.lock().pieces);
            }
            if batch.is_empty() {
                self.0.filled.notified().await;
                continue;
            }
            let slices: Vec<_> = batch.iter().take(MAX_SLICES_PER_WRITE).map(|b| IoSlice::new(b)).collect();
            let written = match write.write_vectored(&slices).await? {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                written => written,
            };
            consume(&mut batch, written);
            let mut queue = self.0.queue.lock();
            queue.backlog_bytes -= written;
            if queue.backlog_bytes < LOW_BACKLOG_BYTES {
                self.0.drained.notify_waiters();
            }
        }
    }
}

fn consume(pieces: &mut VecDeque<Bytes>, mut count: usize) {
    while let Some(front) = pieces.front_mut() {
        if count < front.len() {
            return front.advance(count);
        }
        count -= front.len();
        pieces.pop_front();
    }
}
