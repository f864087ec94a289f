//! What the NOC and every node serve to anyone: the anchor, certificates and the policy.
//!
//! | Name | Answer |
//! |---|---|
//! | `P/bootstrap/anchor` | the current anchor's certificate, as a segmented object |
//! | `P/bootstrap/schema` | the signed policy, as a segmented object |
//! | `P/bootstrap/cert/<name>` | a packet whose content is the certificate with that name or key |
//! | a certificate's own name | that certificate, which is how other NDN libraries follow a key locator |
//!
//! The outer packets carry no real signature. The certificate or policy inside them does.

use std::time::Duration;

use hydra_ndn::fetch::serve_latest;
use hydra_ndn::packet::Frame;
use hydra_ndn::security::{Certificate, DigestSigner};
use hydra_ndn::{Data, Interest, Name};

use crate::trust::Trust;

/// This is shorter than a command takes to start, so that the command after an admin's order never gets the policy
/// from before it out of a cache.
const FRESHNESS: Duration = Duration::from_millis(1);

/// Answers an Interest under `<base>/bootstrap`, or an Interest for a certificate. Given a name prefix,
/// `find` must return a node's or a user's certificate under that prefix.
pub fn answer(
    trust: &Trust,
    base: &Name,
    interest: &Interest,
    find: impl Fn(&Name) -> Option<Certificate>,
) -> Option<Frame> {
    let (bootstrap, policy) = (base.child("bootstrap"), trust.policy());
    let find = |name: &Name| {
        let names_a_key = name.components().any(|component| component.is("KEY"));
        let anchors = policy.anchors.iter().rev().chain(&policy.successions);
        let mut known = anchors.chain(policy.foreign_anchors.iter().map(|foreign| &foreign.anchor));
        names_a_key
            .then(|| known.find(|known| known.name().starts_with(name)).cloned().or_else(|| find(name)))?
    };
    let Some(rest) = interest.name.strip_prefix(&bootstrap) else {
        return find(&interest.name)
            .filter(|found| interest.matches(found.data()))
            .map(|found| found.data().into());
    };
    let latest =
        |word, packet: &Data| serve_latest(interest, &bootstrap.child(word), policy.version, packet.wire());
    let data = match rest.get(0)?.text()? {
        "anchor" => latest("anchor", trust.anchor().data())?,
        "schema" => latest("schema", trust.signed_policy().data())?,
        "cert" => Data::builder(interest.name.clone()).content(find(&rest.skip(1))?.data().wire().clone()),
        _ => return None,
    };
    Some((&data.freshness(FRESHNESS).sign(&DigestSigner)).into())
}
