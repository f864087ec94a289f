//! The root of trust by which a client recognises its federation.

use hydra_ndn::security::Certificate;
use hydra_protocol::policy::Policy;
use hydra_protocol::signed::Signed;
use hydra_protocol::trust::Trust;
use hydra_protocol::{Names, Refusal, Status};

/// The root of trust by which a client recognises its federation. Both kinds keep working after the anchor is
/// replaced, because each anchor certifies the next.
#[derive(Clone, Debug)]
pub enum Root {
    /// The certificate of the current anchor, or of an earlier one.
    Anchor(Certificate),
    /// An anchor's fingerprint, from an invitation.
    Fingerprint([u8; 32]),
}

impl Root {
    /// The trust rules under `policy`. Fails unless this root or one of its successors signed the policy.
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
