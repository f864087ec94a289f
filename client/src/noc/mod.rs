//! Talking to the NOC (the network operations centre): enrolment, renewal and the admins' orders.
//!
//! Inserts and fetches need nothing here, so they keep working while the NOC is down.

mod admin;
mod enrol;
mod renewal;

use hydra_ndn::face::Dialer;
use hydra_ndn::ndncert::RequestError;
use hydra_ndn::{Face, FaceUri, fetch};
use hydra_protocol::names::Service;
use hydra_protocol::signed::Signed;
use hydra_protocol::trust::Trust;
use hydra_protocol::{Names, Refusal, Status};

pub use admin::Admin;
pub use enrol::{MailedPin, PinOutcome};
pub use renewal::{renewal_is_due, renewal_time};

pub use crate::root::Root;

/// Why the NOC did not do what was asked.
#[derive(Clone, Debug, thiserror::Error)]
pub enum NocError {
    /// The NOC did not answer on any face.
    #[error("the NOC cannot be reached ({0})")]
    Unreachable(String),
    /// The answer did not come from the NOC of this anchor.
    #[error("the NOC's answer cannot be trusted: {}", .0.reason)]
    Untrusted(Refusal),
    /// The NOC refused an order.
    #[error(transparent)]
    Refused(Refusal),
    /// The NOC issued no certificate.
    #[error(transparent)]
    Enrolment(#[from] RequestError),
}

pub(crate) fn untrusted(reason: impl std::fmt::Display) -> NocError {
    NocError::Untrusted(Status::Unauthenticated.because(reason))
}

/// A dialer for [`Noc::reach`] that tries `faces` in order and serves nothing.
pub fn dialer(faces: Vec<FaceUri>) -> Dialer {
    Dialer::new(faces, std::sync::Arc::new(drop))
}

/// A connection to the NOC, and the policy that it served when it was reached.
#[derive(Clone, Debug)]
pub struct Noc {
    dialer: Dialer,
    trust: Trust,
}

impl Noc {
    /// Finds a face on which the NOC of `root` answers. Nothing secret is sent before the NOC has been
    /// verified.
    pub async fn reach(dialer: &Dialer, names: &Names, root: &Root) -> Result<Self, NocError> {
        let mut failure = NocError::Unreachable("no face to it is known".into());
        // An existing connection may have gone stale, so it counts as one extra attempt.
        for _ in 0..dialer.uris().len() + usize::from(dialer.connected().is_some()) {
            let face = connect(dialer).await?;
            match Self::trust_at(&face, names, root).await {
                Ok(trust) => return Ok(Self { dialer: dialer.clone(), trust }),
                Err(NocError::Unreachable(_)) if matches!(failure, NocError::Untrusted(_)) => {}
                Err(cause) => failure = cause,
            }
            dialer.abandon(&face);
        }
        Err(failure)
    }

    /// The trust rules under the NOC's policy.
    pub fn trust(&self) -> &Trust {
        &self.trust
    }

    async fn trust_at(face: &Face, names: &Names, root: &Root) -> Result<Trust, NocError> {
        let wire = fetch::latest(face, &Service::Policy.name_under(&names.noc()), None).await;
        let policy = Signed::decode(wire.map_err(|cause| NocError::Unreachable(cause.to_string()))?);
        root.trust(names, policy.map_err(untrusted)?).map_err(NocError::Untrusted)
    }
}

/// The open connection, or a new one if that has closed or fallen silent.
async fn connect(dialer: &Dialer) -> Result<Face, NocError> {
    dialer.face().await.map_err(|cause| NocError::Unreachable(cause.to_string()))
}
