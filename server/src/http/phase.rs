//! Tracks whether an HTTP connection is busy or idle, which hyper does not report.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::body::{Body, Bytes};
use hyper::body::{Frame, SizeHint};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

#[derive(Clone, Copy)]
enum Phase {
    /// The connection is new, or has brought the first bytes of a further request.
    Asking {
        since: Instant,
    },
    Answering,
    /// The response is complete, and its end may still be in a buffer.
    Finishing,
    Idle {
        since: Instant,
    },
}

/// Follows one connection. Clones follow the same one.
#[derive(Clone)]
pub(super) struct Tracker(watch::Sender<Phase>);

impl Tracker {
    pub fn new() -> Self {
        Self(watch::Sender::new(Phase::Asking { since: Instant::now() }))
    }

    pub fn idle_since(&self) -> Option<Instant> {
        match *self.0.borrow() {
            Phase::Idle { since } => Some(since),
            _ => None,
        }
    }

    /// Returns once a request's header has taken longer than `limit`.
    pub async fn header_overdue(&self, limit: Duration) {
        let mut phases = self.0.subscribe();
        loop {
            let phase = *phases.borrow_and_update();
            match phase {
                Phase::Asking { since } if timeout_at(since + limit, phases.changed()).await.is_err() => {
                    return;
                }
                Phase::Asking { .. } => {}
                _ => drop(phases.changed().await),
            }
        }
    }

    /// Call this when a request's header is whole.
    pub fn begin_answer(&self) {
        self.0.send_replace(Phase::Answering);
    }

    pub fn body(&self, body: Body) -> TrackedBody {
        TrackedBody { body, tracker: self.clone() }
    }

    pub fn stream<S>(&self, stream: S) -> TrackedStream<S> {
        TrackedStream { stream, tracker: self.clone() }
    }

    fn phase(&self) -> Phase {
        *self.0.borrow()
    }
}

/// A response's body. hyper drops it once it has taken all of it.
pub(super) struct TrackedBody {
    body: Body,
    tracker: Tracker,
}

impl Drop for TrackedBody {
    fn drop(&mut self) {
        self.tracker.0.send_replace(Phase::Finishing);
    }
}

impl hyper::body::Body for TrackedBody {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        Pin::new(&mut self.body).poll_frame(context)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

/// A connection's stream. hyper flushes it only once its own buffer is empty.
pub(super) struct TrackedStream<S> {
    stream: S,
    tracker: Tracker,
}

impl<S: AsyncRead + Unpin> AsyncRead for TrackedStream<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.stream).poll_read(context, into))?;
        if let Phase::Idle { .. } = self.tracker.phase() {
            self.tracker.0.send_replace(Phase::Asking { since: Instant::now() });
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for TrackedStream<S> {
    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.stream).poll_flush(context))?;
        if let Phase::Finishing = self.tracker.phase() {
            self.tracker.0.send_replace(Phase::Idle { since: Instant::now() });
        }
        Poll::Ready(Ok(()))
    }

    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
