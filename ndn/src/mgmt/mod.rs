//! NFD's management protocol, from the application's side.

mod datasets;
mod parameters;

use std::net::SocketAddr;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;

pub use datasets::*;
pub use parameters::*;

use crate::face::ExpressError;
use crate::face::silence::{self, ProbeResult};
use crate::fetch::{self, FetchError};
use crate::name::WrappedName;
use crate::security::DigestSigner;
use crate::time::UnixTime;
use crate::tlv::{DecodeError, Field, Reader, Value, Writer};
use crate::{Data, Face, FaceUri, Interest, Name};

/// This is short so that a lost command is soon sent again. NFD's RIB thread starts after its socket listens,
/// and commands sent before then are lost.
const COMMAND_LIFETIME: Duration = Duration::from_secs(1);
/// NFD takes up to eight seconds to give up on a TCP connection.
const CREATE_LIFETIME: Duration = Duration::from_secs(9);
const ATTEMPTS: usize = 4;

/// Why a management command failed.
#[derive(Clone, Debug, thiserror::Error)]
pub enum ManagementError {
    /// The forwarder did not answer. It never answers commands from a face that is not local.
    #[error("the forwarder's management did not answer: {0}")]
    Unanswered(#[from] ExpressError),
    /// A dataset could not be fetched.
    #[error("cannot read the forwarder's tables: {0}")]
    Dataset(#[from] FetchError),
    /// The answer could not be read.
    #[error("the forwarder's answer is malformed: {0}")]
    Malformed(#[from] DecodeError),
    /// The forwarder refused.
    #[error("the forwarder answered {} {}", .0.code, .0.text)]
    Refused(Box<ControlResponse>),
}

/// A route to register.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Route {
    /// Interests whose names begin with this prefix follow the route.
    pub prefix: Name,
    /// The face that the route leads to, or `None` for the caller's own face.
    pub face_id: Option<u64>,
    /// Lower is preferred.
    pub cost: u64,
}

/// `/localhost/nfd`, under which a forwarder takes commands from its own machine.
pub fn localhost_prefix() -> Name {
    Name::root().child("localhost").child("nfd")
}

/// The name of a command before it is signed.
pub fn command_name(prefix: &Name, module: &str, verb: &str, parameters: &ControlParameters) -> Name {
    let mut encoded = Writer::new();
    parameters.put(CONTROL_PARAMETERS, &mut encoded);
    prefix.child(module).child(verb).child(encoded.as_slice())
}

/// Sends commands to the forwarder at the other end of a face.
#[derive(Debug)]
pub struct Controller {
    face: Face,
    last_signed: Mutex<UnixTime>,
    /// Held while a list is fetched. A forwarder keeps only a few lists for their later segments, so they are
    /// requested one at a time.
    listing: tokio::sync::Mutex<()>,
}

impl Controller {
    /// A controller that sends commands over `face`, which must be local to the forwarder.
    pub fn new(face: Face) -> Self {
        Self { face, last_signed: Mutex::default(), listing: tokio::sync::Mutex::default() }
    }

    /// Asks the forwarder to report the face on which each Interest arrived, and to obey NextHopFaceId.
    /// Returns the id of the caller's own face.
    pub async fn enable_local_fields(&self) -> Result<u64, ManagementError> {
        let bit = Some(FACE_LOCAL_FIELDS);
        let parameters = ControlParameters { flags: bit, mask: bit, ..Default::default() };
        face_id(self.command("faces", "update", &parameters).await?)
    }

    /// Opens a TCP face, or finds the one that exists, and returns its id.
    pub async fn create_face(
        &self,
        address: SocketAddr,
        persistency: Persistency,
    ) -> Result<u64, ManagementError> {
        let uri = Some(FaceUri::from(address).to_string());
        let parameters = ControlParameters { uri, persistency: Some(persistency), ..Default::default() };
        match self.command("faces", "create", &parameters).await {
            Err(ManagementError::Refused(exists)) if exists.code == 409 => {
                face_id(exists.body.unwrap_or_default())
            }
            created => face_id(created?),
        }
    }

    /// Closes a face and removes its routes.
    pub async fn destroy_face(&self, face_id: u64) -> Result<(), ManagementError> {
        let parameters = ControlParameters { face_id: Some(face_id), ..Default::default() };
        self.command("faces", "destroy", &parameters).await.map(drop)
    }

    /// One face and its counters, or `None` if there is no such face. They can be a second old.
    pub async fn face_status(&self, face_id: u64) -> Result<Option<FaceStatus>, ManagementError> {
        let mut filter = Writer::new();
        FaceFilter { face_id: Some(face_id), ..Default::default() }.put(FACE_QUERY_FILTER, &mut filter);
        let name = localhost_prefix().child("faces").child("query").child(filter.as_slice());
        Ok(FaceList::decode_value(fetch::latest(&self.face, &name, None).await?)?.faces.pop())
    }

    /// Probes one of the forwarder's faces, and returns once that face is gone or has received nothing for
    /// `limit`. A slow or loaded face is allowed two and a half times as long. NFD does not detect a dead
    /// connection by itself.
    ///
    /// It needs [local fields](Self::enable_local_fields).
    pub async fn until_silent(&self, face_id: u64, limit: watch::Receiver<Duration>) {
        let check = |lifetime| async move {
            if silence::probe(&self.face, Some(face_id), lifetime).await {
                return ProbeResult::Answered;
            }
            match self.face_status(face_id).await {
                Ok(Some(status)) => ProbeResult::Missed { received_bytes: status.in_bytes },
                Ok(None) => ProbeResult::Gone,
                Err(_) => ProbeResult::Unknown,
            }
        };
        silence::until_silent(limit, check).await;
    }

    /// Adds a route that neither inherits nor is inherited.
    ///
    /// NFD answers before its FIB changes; [`Self::fib`] shows when it has.
    pub async fn register(&self, route: &Route) -> Result<(), ManagementError> {
        let parameters = ControlParameters {
            name: Some(route.prefix.clone()),
            face_id: route.face_id,
            cost: Some(route.cost),
            flags: Some(ROUTE_CAPTURE),
            ..Default::default()
        };
        self.command("rib", "register", &parameters).await.map(drop)
    }

    /// Removes a route that [`Self::register`] added.
    pub async fn unregister(&self, route: &Route) -> Result<(), ManagementError> {
        let name = Some(route.prefix.clone());
        let parameters = ControlParameters { name, face_id: route.face_id, ..Default::default() };
        self.command("rib", "unregister", &parameters).await.map(drop)
    }

    /// Chooses the newest version of a strategy, such as `multicast`, for a prefix.
    pub async fn set_strategy(&self, prefix: &Name, strategy: &str) -> Result<(), ManagementError> {
        let strategy = Some(WrappedName { name: localhost_prefix().child("strategy").child(strategy) });
        let parameters = ControlParameters { name: Some(prefix.clone()), strategy, ..Default::default() };
        self.command("strategy-choice", "set", &parameters).await.map(drop)
    }

    /// The forwarding table. NFD caches the list, so it can be a second old.
    pub async fn fib(&self) -> Result<Vec<FibEntry>, ManagementError> {
        Ok(self.dataset::<FibList>("fib", "list").await?.entries)
    }

    /// The registered routes as they are now. Each call uses a new name, so that the forwarder cannot answer
    /// with a cached list.
    pub async fn current_rib(&self) -> Result<Vec<RibEntry>, ManagementError> {
        let _listing = self.listing.lock().await;
        let name = localhost_prefix().child("rib").child("list").child(fastrand::u64(..).to_be_bytes());
        Ok(RibList::decode_value(fetch::latest(&self.face, &name, None).await?)?.entries)
    }

    /// Reads any status dataset, such as `faces/list` as a [`FaceList`]. It can be a second old.
    pub async fn dataset<T: Value>(&self, module: &str, name: &str) -> Result<T, ManagementError> {
        let name = localhost_prefix().child(module).child(name);
        Ok(T::decode_value(fetch::latest(&self.face, &name, None).await?)?)
    }

    /// Sends any command, and returns the results of a successful one.
    pub async fn command(
        &self,
        module: &str,
        verb: &str,
        parameters: &ControlParameters,
    ) -> Result<ControlParameters, ManagementError> {
        let name = command_name(&localhost_prefix(), module, verb, parameters);
        let lifetime = if verb == "create" { CREATE_LIFETIME } else { COMMAND_LIFETIME };
        let mut attempts = 0;
        loop {
            attempts += 1;
            let result = self.attempt(Interest::new(name.clone()).fresh().lasting(lifetime)).await;
            // In NFD, all commands signed with a bare digest share one replay record. So another program's
            // command in the same millisecond makes this one fail with 403.
            let is_transient = match &result {
                Err(ManagementError::Refused(response)) => response.code == 403,
                Err(ManagementError::Unanswered(cause)) => *cause != ExpressError::Closed,
                _ => false,
            };
            if !is_transient || attempts == ATTEMPTS {
                return result;
            }
            tokio::time::sleep(Duration::from_millis(fastrand::u64(5..30))).await;
        }
    }

    async fn attempt(&self, interest: Interest) -> Result<ControlParameters, ManagementError> {
        let time = {
            let mut last = self.last_signed.lock();
            *last = UnixTime::now().max(UnixTime(last.0 + 1));
            *last
        };
        read_response(&self.face.express(interest.sign(&DigestSigner, time)).await?)
    }
}

/// The results in the answer to a command, if it succeeded.
pub fn read_response(data: &Data) -> Result<ControlParameters, ManagementError> {
    let response =
        ControlResponse::decode_value(Reader::inside(CONTROL_RESPONSE, data.content().clone())?.rest())?;
    match response.code {
        200 => Ok(response.body.unwrap_or_default()),
        _ => Err(ManagementError::Refused(Box::new(response))),
    }
}

fn face_id(results: ControlParameters) -> Result<u64, ManagementError> {
    Ok(results.face_id.ok_or(DecodeError::Invalid("the answer names no face"))?)
}
