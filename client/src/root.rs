//! What a federation is recognised by.

use hydra_ndn::security::Certificate;
use hydra_protocol::policy::Policy;
use hydra_protocol::signed::Signed;
use hydra_protocol::trust::Trust;
use hydra_protocol::{Names, Refusal, Status};

/// What a federation is recognised by. Either outlasts rollovers, since each anchor endorses the next.
#[derive(Clone, Debug)]
pub enum Root {
    /// An anchor.
    Anchor(Certificate),
    /// An anchor's fingerprint, from an invitation.
    Fingerprint([u8; 32]),
}

impl Root {
    /// The trust rules under `policy`, if it descends from this root.
    pub fn trust(&self, names: &Names, policy: Signed<Policy>) -> Result<Trust, Refusal> {
        let anchor = match self {
            Self::Anchor(anchor) => Some(anchor),
            Self::Fingerprint(expected) => {
                policy.body().anchors.iter().find(|a| a.fingerprint() == *expected)
            }
        };
        let anchor = anchor.cloned().ok_or_else(|| {
            Status::Unauthenticated.because("its anchor does not have the fingerprint in the invitation")
        })?;
        Trust::new(names.clone(), &anchor, policy)
    }
}
