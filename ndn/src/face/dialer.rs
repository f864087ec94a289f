//! A face that connects when it is first needed, and reconnects after it has closed or fallen silent.

use std::fmt;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;

use super::silence::{self, ProbeResult};
use super::{Face, FaceUri, Requests, Stream};
use crate::{Interest, Name};

const DEFAULT_SILENCE_LIMIT: Duration = Duration::from_secs(6);

/// The connection failed at every one of a dialer's addresses.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{}", .0.iter().map(|(uri, cause)| format!("{uri}: {cause}")).collect::<Vec<_>>().join("; "))]
pub struct DialError(Vec<(FaceUri, String)>);

/// Keeps one connection to the first of several addresses that works. Clones share the connection.
///
/// The dialer probes a TCP or UDP connection, and closes it if nothing arrives for the silence limit. A slow
/// or loaded path is allowed two and a half times as long. The next use then dials again.
#[derive(Clone)]
pub struct Dialer {
    uris: Vec<FaceUri>,
    is_wide: bool,
    silence_limit: watch::Receiver<Duration>,
    serve: Arc<dyn Fn(Requests) + Send + Sync>,
    state: Arc<Mutex<State>>,
    dialling: Arc<tokio::sync::Mutex<()>>,
}

#[derive(Default)]
struct State {
    face: Option<Face>,
    preferred: usize,
}

impl State {
    fn abandon(&mut self, face: &Face) {
        if self.face.take_if(|current| current == face).is_some() {
            self.preferred += 1;
        }
    }
}

impl Dialer {
    /// `serve` is given the incoming Interests of each new connection.
    pub fn new(uris: Vec<FaceUri>, serve: Arc<dyn Fn(Requests) + Send + Sync>) -> Self {
        let silence_limit = watch::channel(DEFAULT_SILENCE_LIMIT).1;
        Self { uris, is_wide: false, silence_limit, serve, state: Arc::default(), dialling: Arc::default() }
    }

    /// [Widens](Stream::widen) each connection.
    pub fn widen(self) -> Self {
        Self { is_wide: true, ..self }
    }

    /// Uses this silence limit, which may change later, instead of the default of six seconds.
    pub fn with_silence_limit(self, silence_limit: watch::Receiver<Duration>) -> Self {
        Self { silence_limit, ..self }
    }

    /// The addresses, in the order given.
    pub fn uris(&self) -> &[FaceUri] {
        &self.uris
    }

    /// The open connection, if there is one.
    pub fn connected(&self) -> Option<Face> {
        self.state.lock().face.clone().filter(|face| !face.is_closed())
    }

    /// The open connection, or a new one. Each address is tried once.
    pub async fn face(&self) -> Result<Face, DialError> {
        if let Some(face) = self.connected() {
            return Ok(face);
        }
        let _dialling = self.dialling.lock().await;
        if let Some(face) = self.connected() {
            return Ok(face);
        }
        let first = self.state.lock().preferred;
        let mut failures = Vec::new();
        for index in (0..self.uris.len()).map(|step| (first + step) % self.uris.len()) {
            match Stream::connect(&self.uris[index]).await {
                Ok(stream) => {
                    let (face, requests) = Face::new(if self.is_wide { stream.widen() } else { stream });
                    (self.serve)(requests);
                    *self.state.lock() = State { face: Some(face.clone()), preferred: index };
                    if !matches!(self.uris[index], FaceUri::Unix(_)) {
                        self.close_when_silent(&face, self.uris[index].clone());
                    }
                    return Ok(face);
                }
                Err(cause) => failures.push((self.uris[index].clone(), cause.to_string())),
            }
        }
        Err(DialError(failures))
    }

    /// Stops using `face`, so that the next use dials the next address. It stays open for callers that still
    /// hold it.
    pub fn abandon(&self, face: &Face) {
        self.state.lock().abandon(face);
    }

    /// Starts a task that closes `face` if it falls silent. The task keeps neither the face nor the dialer
    /// alive, and it ends when the face does.
    fn close_when_silent(&self, face: &Face, uri: FaceUri) {
        let (face, state) = (Arc::downgrade(&face.0), Arc::downgrade(&self.state));
        let limit = self.silence_limit.clone();
        tokio::spawn(async move {
            silence::until_silent(limit, |lifetime| check(&face, lifetime)).await;
            if let Some(face) = face.upgrade().map(Face).filter(|face| !face.is_closed()) {
                tracing::debug!(%uri, "closed a connection that fell silent");
                state.upgrade().inspect(|state| state.lock().abandon(&face));
                face.close();
            }
        });
    }
}

async fn check(face: &Weak<super::Shared>, lifetime: Duration) -> ProbeResult {
    let Some(face) = face.upgrade().map(Face).filter(|face| !face.is_closed()) else {
        return ProbeResult::Gone;
    };
    if silence::probe(&face, None, lifetime).await {
        return ProbeResult::Answered;
    }
    let received_bytes = face.0.outbox.received_bytes();
    // A forwarder that treats this connection as local sends the probe on by its default route, and that
    // route may be the silent part. Such a forwarder answers the following Interest itself, which shows that
    // it is alive. Any other forwarder ignores it.
    let cache_status = Name::root().child("localhost").child("nfd").child("cs").child("info");
    face.announce(Interest::new(cache_status).prefix());
    ProbeResult::Missed { received_bytes }
}

impl fmt::Debug for Dialer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Dialer").field(&self.uris).finish()
    }
}
