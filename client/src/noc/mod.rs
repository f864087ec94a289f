//! Talking to the NOC: enrolment, renewal and the admins' orders.
//!
//! Nothing here is needed to insert or fetch, so all of that goes on while the NOC is down.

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
pub(crate) use renewal::keep_renewed;
pub use renewal::{renewal_is_due, renewal_time};

pub use crate::root::Root;

/// Why the NOC did not do what was asked.
#[derive(Clone, Debug, thiserror::Error)]
pub enum NocError {
    /// No face led to it.
    #[error("the NOC cannot be reached ({0})")]
    Unreachable(String),
    /// What answered is not the NOC of this anchor.
    #[error("the NOC's answer cannot be trusted: {}", .0.reason)]
    Untrusted(Refusal),
    /// It refused an order.
    #[error(transparent)]
    Refused(Refusal),
    /// It issued no certificate.
    #[error(transparent)]
    Enrolment(#[from] RequestError),
}

fn untrusted(reason: impl std::fmt::Display) -> NocError {
    NocError::Untrusted(Status::Unauthenticated.because(reason))
}

/// A dialer for [`Noc::reach`] that tries `faces` in order and serves nothing.
pub fn dialer(faces: Vec<FaceUri>) -> Dialer {
    Dialer::new(faces, std::sync::Arc::new(drop))
}

/// A way to the NOC, and the policy that it gave a moment ago.
#[derive(Clone, Debug)]
pub struct Noc {
    dialer: Dialer,
    trust: Trust,
}

impl Noc {
    /// Finds a face behind which the NOC of `root` answers. Nothing secret is sent before that.
    pub async fn reach(dialer: &Dialer, names: &Names, root: &Root) -> Result<Self, NocError> {
        let mut failure = NocError::Unreachable("no face to it is known".into());
        // One try more than there are faces, since the first may be a connection that has gone stale.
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
