//! Sending a request and checking its signed reply, with retries until the answer is final.

use std::time::Duration;

use bytes::Bytes;
use hydra_ndn::face::ExpressError;
use hydra_ndn::security::Certificate;
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::{DecodeError, Value};
use hydra_ndn::{Data, Face, Interest, Name};
use hydra_protocol::chunk::{Chunk, ChunkRef};
use hydra_protocol::names::Service;
use hydra_protocol::reply::Reply;
use hydra_protocol::signed::Signed;
use hydra_protocol::trust::Trust;
use hydra_protocol::{NodeName, Refusal, Status};
use tokio::time::{Instant, sleep};

use crate::paths::Path;
use crate::{Network, Peer};

/// The lifetime of the first Interest. A node answers within a second, even if only to say that it is still
/// working.
const FIRST_LIFETIME: Duration = Duration::from_millis(1500);
const MAX_LIFETIME: Duration = Duration::from_secs(4);
const FIRST_PAUSE: Duration = Duration::from_millis(20);
const MAX_PAUSE: Duration = Duration::from_millis(500);

/// Why a call to a node failed.
#[derive(Clone, Debug, thiserror::Error)]
pub enum CallError {
    /// No answer arrived before the timeout.
    #[error("{who} cannot be reached: {cause}")]
    Unreachable {
        /// The node's name, or "the federation" if any node could have answered.
        who: String,
        /// Why the last attempt failed.
        cause: ExpressError,
    },
    /// The node refused.
    #[error(transparent)]
    Refused(Refusal),
    /// The reply is malformed, or not signed by the node that was asked.
    #[error("{}", .0.reason)]
    Untrusted(Refusal),
}

/// A verified result.
#[derive(Clone, Debug)]
pub struct Answer<T> {
    /// The node that answered.
    pub node: NodeName,
    /// The certificate under which the node signed the reply.
    pub certificate: Certificate,
    /// The decoded body of the reply.
    pub body: T,
}

impl Network {
    /// Asks `peer`, or any node if it is `None`, until the answer is final.
    ///
    /// `request` is called for each attempt, so that each one is newly signed. The call fails once it has had
    /// no reply other than TRAFFIC_OVERLOAD for `timeout`. A reply that the node is still working restarts
    /// the timeout.
    pub async fn call<T: Value>(
        &self,
        trust: &Trust,
        peer: Option<&Peer>,
        timeout: Duration,
        request: impl Fn() -> Interest,
    ) -> Result<Answer<T>, CallError> {
        self.call_with(peer, timeout, request, |asked, data| open_signed_reply(trust, asked, data)).await
    }

    /// Like [`Self::call`]. `open` checks that a packet answers the Interest of that name, and who sent it.
    pub(crate) async fn call_with<T: Value>(
        &self,
        peer: Option<&Peer>,
        timeout: Duration,
        request: impl Fn() -> Interest,
        open: impl Fn(&Name, Data) -> Result<Answer<Reply>, CallError>,
    ) -> Result<Answer<T>, CallError> {
        let (mut deadline, mut lifetime, mut pause) = (Instant::now() + timeout, FIRST_LIFETIME, FIRST_PAUSE);
        loop {
            let interest = || {
                let time_left = deadline.saturating_duration_since(Instant::now());
                request().lasting(lifetime.min(time_left.max(FIRST_LIFETIME)))
            };
            let failure = match self.attempt(peer, interest, &open).await {
                Err(CallError::Refused(Refusal { status: Status::StandBy | Status::Fetching, .. })) => {
                    deadline = Instant::now() + timeout;
                    continue;
                }
                Err(busy @ CallError::Refused(Refusal { status: Status::TrafficOverload, .. })) => busy,
                Err(silence @ CallError::Unreachable { cause, .. }) if cause != ExpressError::TooLarge => {
                    if cause == ExpressError::Timeout {
                        lifetime = (lifetime * 2).min(MAX_LIFETIME);
                    }
                    silence
                }
                done => return done,
            };
            if Instant::now() + pause >= deadline {
                return Err(failure);
            }
            sleep(pause.mul_f64(0.5 + fastrand::f64())).await;
            pause = (pause * 2).min(MAX_PAUSE);
        }
    }

    /// Makes one attempt. If the direct face is lost during it, the request is sent again at once, even if
    /// the timeout has passed.
    async fn attempt<T: Value>(
        &self,
        peer: Option<&Peer>,
        interest: impl Fn() -> Interest,
        open: impl Fn(&Name, Data) -> Result<Answer<Reply>, CallError>,
    ) -> Result<Answer<T>, CallError> {
        let who = || peer.map_or("the federation".into(), |peer| peer.name().to_string());
        let unreachable = |cause| CallError::Unreachable { who: who(), cause };
        let outcome = loop {
            let path = match peer {
                Some(peer) => peer.paths.best().await,
                None => (self.forwarder.face().await)
                    .map(|face| Path { face, is_direct: false })
                    .map_err(|_| ExpressError::Closed),
            };
            let path = path.map_err(unreachable)?;
            let outcome = self.exchange_with(&path.face, None, interest(), &open).await;
            let Err(CallError::Unreachable { cause, .. }) = outcome else { break outcome };
            let Some(peer) = peer else {
                self.try_next_forwarder(&path.face);
                return Err(unreachable(cause));
            };
            if !peer.paths.handle_failure(path, cause) {
                return Err(unreachable(cause));
            }
        };
        match outcome {
            Ok(Answer { node, .. }) if peer.is_some_and(|peer| *peer.name() != node) => {
                Err(CallError::Untrusted(
                    Status::Unauthorized.because(format_args!("{node} answered for {}", who())),
                ))
            }
            result => result,
        }
    }

    /// Sends one Interest and checks the reply. If `next_hop` is given, the forwarder sends the Interest on
    /// that face.
    pub async fn exchange<T: Value>(
        &self,
        trust: &Trust,
        face: &Face,
        next_hop: Option<u64>,
        interest: Interest,
    ) -> Result<Answer<T>, CallError> {
        self.exchange_with(face, next_hop, interest, |asked, data| open_signed_reply(trust, asked, data))
            .await
    }

    async fn exchange_with<T: Value>(
        &self,
        face: &Face,
        next_hop: Option<u64>,
        interest: Interest,
        open: impl Fn(&Name, Data) -> Result<Answer<Reply>, CallError>,
    ) -> Result<Answer<T>, CallError> {
        let unreachable = |cause| CallError::Unreachable { who: "the node".into(), cause };
        let asked = interest.name.clone();
        let data = face.express_via(interest, next_hop).await.map_err(unreachable)?;
        let Answer { node, certificate, body: Reply { status, reason, body, body_chunk } } =
            open(&asked, data)?;
        if status != Status::Ok {
            // The reason comes from another machine and will be printed on a terminal, so control characters
            // are removed.
            return Err(CallError::Refused(
                status.because(reason.unwrap_or_default().replace(char::is_control, " ")),
            ));
        }
        let body = match body_chunk {
            Some(chunk) => {
                self.large_body(face, &node, chunk).await.ok_or(unreachable(ExpressError::Timeout))?
            }
            None => body.unwrap_or_default(),
        };
        Ok(Answer { node, certificate, body: T::decode_value(body).map_err(malformed)? })
    }

    async fn large_body(&self, face: &Face, node: &NodeName, chunk: ChunkRef) -> Option<Bytes> {
        let template = Interest::new(self.names.service_at(node, &Service::Chunk(chunk.id)));
        let bytes =
            hydra_ndn::fetch::Fetcher::new(face.clone(), None).object(template, chunk.len as usize).await;
        Some(Chunk::verify(chunk, bytes.ok()?)?.bytes().clone())
    }
}

fn open_signed_reply(trust: &Trust, asked: &Name, data: Data) -> Result<Answer<Reply>, CallError> {
    let signed = Signed::<Reply>::from_data(data.detach()).map_err(malformed)?;
    let node = trust.reply(&signed, asked, UnixTime::now()).map_err(CallError::Untrusted)?;
    Ok(Answer { node, certificate: signed.certificate().clone(), body: signed.body().clone() })
}

fn malformed(cause: DecodeError) -> CallError {
    CallError::Untrusted(Status::BadRequest.because(format_args!("the reply is malformed: {cause}")))
}
