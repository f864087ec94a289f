//! Deciding when a certificate should be renewed.

use hydra_ndn::security::Certificate;
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::types;
use hydra_protocol::trust::{Principal, Trust, When};

/// The time at which a third of the certificate's lifetime has passed. Renewing then lets the NOC be down for
/// the other two thirds.
pub fn renewal_time(certificate: &Certificate) -> UnixTime {
    let validity = certificate.validity();
    // The validity is backdated to allow for slow clocks. The version in the name is the real time of issue.
    let version = certificate.name().last().and_then(|last| last.number(types::VERSION)).map(UnixTime);
    let issued = version.filter(|time| validity.contains(*time)).unwrap_or(validity.not_before);
    issued + issued.distance(validity.not_after) / 3
}

/// Whether a node's or user's certificate should be renewed now. It must still be valid, and either be past
/// its [`renewal_time`] or come from a former anchor.
pub fn renewal_is_due(trust: &Trust, certificate: &Certificate, now: UnixTime) -> bool {
    let is_member =
        matches!(trust.principal(certificate, When::Now(now)), Ok(Principal::Node(_) | Principal::User(_)));
    is_member && (now >= renewal_time(certificate) || !trust.anchor().verifies(certificate.signature()))
}
