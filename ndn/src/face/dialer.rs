//! A face that is connected when it is needed, and again when it has closed.

use std::fmt;
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Face, FaceUri, Requests, Stream};

/// None of a dialer's addresses took the connection.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{}", .0.iter().map(|(uri, cause)| format!("{uri}: {cause}")).collect::<Vec<_>>().join("; "))]
pub struct DialError(Vec<(FaceUri, String)>);

/// Keeps one connection to the first of several addresses that works.
pub struct Dialer {
    uris: Vec<FaceUri>,
    is_wide: bool,
    serve: Arc<dyn Fn(Requests) + Send + Sync>,
    state: Mutex<State>,
    dialling: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct State {
    face: Option<Face>,
    preferred: usize,
}

impl Dialer {
    /// `serve` is given the incoming Interests of each new connection.
    pub fn new(uris: Vec<FaceUri>, serve: Arc<dyn Fn(Requests) + Send + Sync>) -> Self {
        Self { uris, is_wide: false, serve, state: Mutex::default(), dialling: tokio::sync::Mutex::default() }
    }

    /// [Widens](Stream::widen) each connection.
    pub fn widen(self) -> Self {
        Self { is_wide: true, ..self }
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
        let _turn = self.dialling.lock().await;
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
                    return Ok(face);
                }
                Err(cause) => failures.push((self.uris[index].clone(), cause.to_string())),
            }
        }
        Err(DialError(failures))
    }

    /// Moves on to the next address because `face` leads nowhere. Those who still use `face` keep it.
    pub fn abandon(&self, face: &Face) {
        let mut state = self.state.lock();
        if state.face.as_ref() == Some(face) {
            *state = State { face: None, preferred: (state.preferred + 1) % self.uris.len() };
        }
    }
}

impl fmt::Debug for Dialer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Dialer").field(&self.uris).finish()
    }
}
