//! An application's end of a connection to a forwarder or to another application.

mod buffers;
mod connect;
mod datagram;
mod dialer;
mod listen;
mod pending;
pub(crate) mod silence;
mod stream;
mod uri;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::Instant;

pub use dialer::{DialError, Dialer};
pub use listen::listen_tcp;
pub(crate) use pending::AnswerSender;
use pending::Pending;
pub use silence::{close_if_idle_peer_vanishes, close_if_peer_vanishes};
pub use stream::{Inbox, Outbox, Stream};
pub use uri::{FaceUri, ParseFaceUriError};

use crate::packet::{DEFAULT_LIFETIME, Frame, LinkFields, LinkPacket, MAX_PACKET_LEN, NackReason, Packet};
use crate::{Data, Interest, Name};

/// The most Interests that may wait for the application. Further ones get a Congestion Nack.
const MAX_WAITING_REQUESTS: usize = 8192;

/// The Interests that arrive on a face. If this is dropped, each one gets a NoRoute Nack.
pub type Requests = mpsc::Receiver<Request>;

/// Why an Interest was not answered with Data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ExpressError {
    /// The Interest's lifetime passed without an answer.
    #[error("no answer")]
    Timeout,
    /// A forwarder or the producer rejected the Interest with a Nack.
    #[error("{}", match .0 {
        NackReason::NoRoute => "no route",
        NackReason::Congestion => "the path is congested",
        NackReason::Duplicate => "the route loops",
        NackReason::Unspecified => "turned down",
    })]
    Nack(NackReason),
    /// The face closed.
    #[error("the connection closed")]
    Closed,
    /// The Interest does not fit in a packet.
    #[error("the request does not fit a packet")]
    TooLarge,
}

/// A Data packet, and whether it carried a congestion mark.
#[derive(Debug)]
pub(crate) struct Answer {
    pub data: Data,
    pub congestion_marked: bool,
}

/// A connection over which Interests are expressed and answered. It is cheap to clone, and closes
/// when the last clone is dropped.
#[derive(Clone, Debug)]
pub struct Face(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    outbox: Outbox,
    pending: Arc<Mutex<Pending>>,
    /// When the face opened, or last received a packet that counts for [`Face::quiet_time`].
    heard_at: Arc<Mutex<Instant>>,
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.outbox.close();
    }
}

/// Two handles are equal if they share one connection.
impl PartialEq for Face {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Face {
    /// Connects to `uri`.
    pub async fn connect(uri: &FaceUri) -> io::Result<(Self, Requests)> {
        Ok(Self::new(Stream::connect(uri).await?))
    }

    /// Runs a face over a connected stream.
    pub fn new(Stream { mut inbox, outbox }: Stream) -> (Self, Requests) {
        let pending = Arc::<Mutex<Pending>>::default();
        let heard_at = Arc::new(Mutex::new(Instant::now()));
        let face = Self(Arc::new(Shared { outbox, pending: pending.clone(), heard_at: heard_at.clone() }));
        let (requests, receiver) = mpsc::channel(MAX_WAITING_REQUESTS);
        let weak = Arc::downgrade(&face.0);
        tokio::spawn(async move {
            while let Some(frame) = inbox.next().await {
                match LinkPacket::decode(frame) {
                    Ok(LinkPacket { fields, packet: Some(Packet::Data(data)) }) => {
                        *heard_at.lock() = Instant::now();
                        pending.lock().satisfy(&data, fields.congestion_mark > 0);
                    }
                    Ok(LinkPacket { fields, packet: Some(Packet::Interest(interest)) }) => {
                        match fields.nack {
                            Some(reason) => pending.lock().nack(&interest, reason),
                            None => {
                                let Some(face) = weak.upgrade().map(Self) else { break };
                                let request = Request { interest, face, fields };
                                // A probe is answered here, so that a busy application does not look silent.
                                if silence::is_probe(&request.interest.name) {
                                    request.nack(NackReason::NoRoute);
                                } else {
                                    *heard_at.lock() = Instant::now();
                                    request.enqueue(&requests);
                                }
                            }
                        }
                    }
                    Ok(LinkPacket { packet: None, .. }) => {}
                    Err(error) => tracing::debug!(%error, "dropped a malformed packet"),
                }
            }
            pending.lock().close();
        });
        (face, receiver)
    }

    /// Sends `interest` once with a new nonce, and waits for Data until its lifetime ends.
    pub async fn express(&self, interest: Interest) -> Result<Data, ExpressError> {
        self.express_via(interest, None).await
    }

    /// Like [`Self::express`]. If `next_hop` is given, the forwarder sends the Interest on that face. This
    /// works only after [local fields](crate::mgmt::Controller::enable_local_fields) are enabled.
    pub async fn express_via(&self, interest: Interest, next_hop: Option<u64>) -> Result<Data, ExpressError> {
        struct CancelOnDrop<'a>(&'a Face, Name, AnswerSender);
        impl Drop for CancelOnDrop<'_> {
            fn drop(&mut self) {
                self.0.cancel(&self.1, 0, &self.2);
            }
        }

        let (sender, mut answers) = mpsc::unbounded_channel();
        let lifetime = interest.lifetime.unwrap_or(DEFAULT_LIFETIME);
        let guard = CancelOnDrop(self, interest.name.clone(), sender);
        self.submit(interest, next_hop, 0, &guard.2);
        match tokio::time::timeout(lifetime, answers.recv()).await {
            Ok(Some((_, answer))) => answer.map(|answer| answer.data),
            Ok(None) | Err(_) => Err(ExpressError::Timeout),
        }
    }

    /// Sends an Interest that expects no Data.
    pub fn announce(&self, mut interest: Interest) {
        interest.nonce = Some(fastrand::u32(..));
        self.0.outbox.send((&interest).into());
    }

    /// Sends `interest` with a new nonce. There is no timeout here, so the caller must call [`Self::cancel`]
    /// if it gives up.
    pub(crate) fn submit(
        &self,
        mut interest: Interest,
        next_hop: Option<u64>,
        token: u64,
        answers: &AnswerSender,
    ) {
        interest.nonce = Some(fastrand::u32(..));
        let frame = Frame::from(&interest);
        let mut pending = self.0.pending.lock();
        // The face is checked under the lock, so that no waiter is added after the table has been closed.
        let refusal = match () {
            () if frame.wire_len() > MAX_PACKET_LEN => ExpressError::TooLarge,
            () if self.is_closed() => ExpressError::Closed,
            () => {
                pending.insert(interest, token, answers);
                drop(pending);
                let fields = LinkFields { next_hop_face_id: next_hop, ..LinkFields::default() };
                self.0.outbox.send(frame.with_fields(&fields));
                return;
            }
        };
        let _ = answers.send((token, Err(refusal)));
    }

    pub(crate) fn cancel(&self, name: &Name, token: u64, answers: &AnswerSender) {
        self.0.pending.lock().cancel(name, token, answers);
    }

    /// Waits until little is queued for sending. A producer of bulk data calls it between batches.
    pub async fn room(&self) {
        self.0.outbox.room().await;
    }

    /// How long the face has received no Data and no Interest. Nacks and silence probes do not count, because
    /// they show only that the next hop is alive.
    pub fn quiet_time(&self) -> Duration {
        self.0.heard_at.lock().elapsed()
    }

    /// Whether the face's stream has been [widened](Stream::widen) to carry large Data packets.
    pub fn is_wide(&self) -> bool {
        self.0.outbox.is_wide()
    }

    /// Closes the connection for every clone. Pending Interests fail with [`ExpressError::Closed`].
    pub fn close(&self) {
        self.0.outbox.close();
    }

    /// Whether the connection is closed.
    pub fn is_closed(&self) -> bool {
        self.0.outbox.is_closed()
    }

    /// Waits until the connection is closed.
    pub async fn closed(&self) {
        self.0.outbox.closed().await;
    }
}

/// An Interest that has arrived, and the face on which to answer it.
#[derive(Debug)]
pub struct Request {
    /// The Interest as it was received.
    pub interest: Interest,
    face: Face,
    fields: LinkFields,
}

impl Request {
    /// The face on which the Interest arrived.
    pub fn face(&self) -> &Face {
        &self.face
    }

    /// The id of the face on which the forwarder received the Interest. It is known only if local fields are
    /// enabled.
    pub fn incoming_face_id(&self) -> Option<u64> {
        self.fields.incoming_face_id
    }

    /// Answers with Data. A congestion mark on the Interest is passed back to the consumer.
    pub fn reply(self, data: impl Into<Frame>) {
        self.send(data.into(), false);
    }

    /// Like [`Self::reply`], but asks the nearest forwarder not to cache the Data. Forwarders further away
    /// may still cache it.
    pub fn reply_uncached(self, data: impl Into<Frame>) {
        self.send(data.into(), true);
    }

    fn send(self, data: Frame, no_cache: bool) {
        let LinkFields { pit_token, congestion_mark, .. } = self.fields;
        let fields = LinkFields { pit_token, congestion_mark, no_cache, ..LinkFields::default() };
        self.face.0.outbox.send(data.with_fields(&fields));
    }

    /// Rejects the Interest with a Nack. Unlike Data that says "not here", a Nack is never cached.
    pub fn nack(self, reason: NackReason) {
        let fields =
            LinkFields { pit_token: self.fields.pit_token, nack: Some(reason), ..LinkFields::default() };
        self.face.0.outbox.send(Frame::from(&self.interest).with_fields(&fields));
    }

    /// Puts the request in a queue. If the queue is full or closed, the Interest gets a Nack.
    pub fn enqueue(self, queue: &mpsc::Sender<Request>) {
        match queue.try_send(self) {
            Ok(()) => {}
            Err(mpsc::error::TrySendError::Full(request)) => request.nack(NackReason::Congestion),
            Err(mpsc::error::TrySendError::Closed(request)) => request.nack(NackReason::NoRoute),
        }
    }
}
