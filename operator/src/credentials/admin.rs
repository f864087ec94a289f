//! Choosing the identity that goes into the admin's Secret.
//!
//! The operator has only the first anchor's key. Until the anchor is rolled over, it signs the admin's certificate
//! itself. After that it asks the NOC to renew the certificate, as any user would, so that the first anchor can be
//! revoked.

use std::net::SocketAddr;
use std::time::Duration;

use hydra_client::noc::{self, Noc, NocError, Root};
use hydra_ndn::security::Certificate;
use hydra_ndn::time::UnixTime;
use hydra_protocol::Names;
use hydra_protocol::identity::Identity;

use crate::validate::ADMIN_EMAIL;

const LIFETIME: Duration = Duration::from_secs(365 * 86_400);
/// The certificate is replaced when less than this remains. So settings that an admin copies from the Secret work for
/// at least this long.
const RENEWAL: Duration = Duration::from_secs(180 * 86_400);
const NOC_TIMEOUT: Duration = Duration::from_secs(10);

/// The admin's identity, and the anchor that certified it.
pub struct Admin {
    pub identity: Identity,
    pub issuer: Certificate,
}

impl Admin {
    /// Returns `kept`, the identity in the Secret, if it is valid for long enough. Otherwise issues a new one from
    /// `first_anchor`.
    pub fn keep_or_issue(kept: Option<Self>, first_anchor: &Identity, names: &Names, now: UnixTime) -> Self {
        let kept = kept.filter(|admin| {
            let certificate = admin.identity.certificate();
            let needed = if admin.is_from(first_anchor) { now + RENEWAL } else { now };
            admin.issuer.verifies(certificate.signature()) && certificate.validity().not_after > needed
        });
        kept.unwrap_or_else(|| {
            let email = ADMIN_EMAIL.parse().expect("the admin's address is well formed");
            let identity = first_anchor.issue(&names.user(&email), now, LIFETIME);
            Self { identity, issuer: first_anchor.certificate().clone() }
        })
    }

    /// Whether to ask the NOC for a new certificate. `noc_anchor` is the fingerprint of the anchor with which the NOC
    /// signs now.
    pub fn needs_the_noc(&self, first_anchor: &Identity, noc_anchor: &str, now: UnixTime) -> bool {
        let was_rolled = noc_anchor != first_anchor.certificate().fingerprint_text();
        was_rolled
            && (noc_anchor != self.issuer.fingerprint_text()
                || now >= noc::renewal_time(self.identity.certificate()))
    }

    /// The same key, certified by the NOC at `address`.
    pub async fn renewed(
        &self,
        first_anchor: &Identity,
        names: &Names,
        address: SocketAddr,
    ) -> Result<Self, NocError> {
        let (dialer, root) =
            (noc::dialer(vec![address.into()]), Root::Anchor(first_anchor.certificate().clone()));
        let renewal = async {
            let noc = Noc::reach(&dialer, names, &root).await?;
            Ok(Self { identity: noc.renew(&self.identity).await?, issuer: noc.trust().anchor().clone() })
        };
        let outcome = tokio::time::timeout(NOC_TIMEOUT, renewal).await;
        outcome.unwrap_or_else(|_| Err(NocError::Unreachable(format!("{address} does not answer"))))
    }

    fn is_from(&self, anchor: &Identity) -> bool {
        self.issuer.fingerprint() == anchor.certificate().fingerprint()
    }
}
