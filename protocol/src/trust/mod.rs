//! The trust rules, which decide who signed a statement and whether the signer has the right to make it.
//!
//! Nothing else can make a [`Verified`] value, so code that takes one cannot skip the check.

mod later;
mod replay;
mod statements;

use std::num::NonZeroUsize;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hydra_ndn::packet::Signature;
use hydra_ndn::security::Certificate;
use hydra_ndn::time::UnixTime;
use hydra_ndn::{Interest, Name};
use lru::LruCache;
use parking_lot::Mutex;

pub use replay::ReplayGuard;

use crate::policy::{Policy, PolicyAdditions};
use crate::signed::{self, Signed, Statement};
use crate::{Email, FileName, Names, Namespace, NodeName, Refusal, Status};

/// How far a command's time may be from the node's clock.
pub const MAX_CLOCK_SKEW: Duration = Duration::from_secs(300);
/// Beyond this many checked certificates, the least recently used one is forgotten.
const MAX_REMEMBERED_CERTIFICATES: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

/// A node meets a new manifest several times within moments: from the coordinator, and in each holder's log.
const MAX_REMEMBERED_STATEMENTS: NonZeroUsize = NonZeroUsize::new(2048).unwrap();

/// The node or person that a certificate identifies.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Principal {
    /// One of the federation's nodes.
    Node(NodeName),
    /// One of the federation's users.
    User(Email),
    /// Someone whom another organisation's anchor certifies.
    Foreign {
        /// The person's identity, which lies under the anchor's own name.
        identity: Name,
        /// The anchor that issued the certificate.
        anchor: Certificate,
    },
}

impl std::fmt::Display for Principal {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Node(node) => write!(f, "node {node}"),
            Self::User(email) => email.fmt(f),
            Self::Foreign { identity, .. } => identity.fmt(f),
        }
    }
}

/// When a right must hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum When {
    /// The right must hold at this moment. Use it for a new command or statement.
    Now(UnixTime),
    /// The right must have held at some time. Use it for a statement that the federation has already
    /// accepted.
    Ever,
}

impl When {
    fn admits(self, ended: bool) -> bool {
        !ended || self == Self::Ever
    }
}

/// A signed statement that has passed the trust rules.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Verified<T>(Signed<T>);

impl<T> Verified<T> {
    /// The statement with its signature.
    pub fn signed(&self) -> &Signed<T> {
        &self.0
    }
}

impl<T> Deref for Verified<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0.body()
    }
}

/// A signed Interest whose signature, certificate and time are valid. It may still be a replay: check that
/// with a [`ReplayGuard`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Command {
    /// The node or person that signed the command.
    pub signer: Principal,
    /// The signer's certificate, which is neither expired nor revoked.
    pub certificate: Certificate,
    /// When the command was signed, by the signer's clock.
    pub time: UnixTime,
    /// The SHA-256 of the signed bytes, by which a replay is recognised.
    pub digest: [u8; 32],
    /// The encoded arguments.
    pub arguments: Bytes,
}

impl Command {
    /// The node that signed it, or a refusal if no node did.
    pub fn node(&self) -> Result<&NodeName, Refusal> {
        match &self.signer {
            Principal::Node(node) => Ok(node),
            other => Err(Status::Unauthorized.because(format_args!("{other} is not a node"))),
        }
    }
}

/// The trust rules under one version of the policy. Cheap to clone.
#[derive(Clone, Debug)]
pub struct Trust(Arc<Rules>);

#[derive(Debug)]
struct Rules {
    names: Names,
    policy: Signed<Policy>,
    added: PolicyAdditions,
    /// The certificates whose issuer's signature has been checked, keyed by their encoding.
    certified: Mutex<LruCache<Bytes, Principal>>,
    /// The SHA-256 of each packet of a manifest or a deletion whose signature has lately been found right.
    well_signed: Mutex<LruCache<[u8; 32], ()>>,
}

fn unauthenticated(reason: impl std::fmt::Display) -> Refusal {
    Status::Unauthenticated.because(reason)
}

fn check_signature(certificate: &Certificate, signature: &Signature) -> Result<(), Refusal> {
    if certificate.verifies(signature) { Ok(()) } else { Err(unauthenticated("the signature is wrong")) }
}

/// Follows the chain of `successions` from `anchor`, in which each anchor certifies the next, and returns the
/// last one.
fn successor_of<'a>(
    names: &Names,
    anchor: &'a Certificate,
    successions: &'a [Certificate],
) -> &'a Certificate {
    successions.iter().fold(anchor, |current, next| {
        if next.identity() == *names.prefix() && current.verifies(next.signature()) { next } else { current }
    })
}

impl Trust {
    /// Accepts a policy that `anchor` signed, or that a successor of `anchor` did.
    pub fn new(names: Names, anchor: &Certificate, policy: Signed<Policy>) -> Result<Self, Refusal> {
        let current = successor_of(&names, anchor, &policy.body().successions);
        let listed_last =
            policy.body().anchors.last().is_some_and(|last| last.public_key() == current.public_key());
        if !listed_last || !current.public_key().verifies(&policy.data().signature()?) {
            return Err(unauthenticated("the policy is not signed by this trust anchor"));
        }
        if *policy.data().name()
            != names.service(&crate::names::Service::Policy).version(policy.body().version)
        {
            return Err(unauthenticated("the policy is another federation's"));
        }
        policy.body().check().map_err(|problem| Status::BadRequest.because(problem))?;
        let added = signed::body_of(policy.data(), Policy::TYPE)?;
        let certified = Mutex::new(LruCache::sparse(MAX_REMEMBERED_CERTIFICATES));
        let well_signed = Mutex::new(LruCache::sparse(MAX_REMEMBERED_STATEMENTS));
        Ok(Self(Arc::new(Rules { names, policy, added, certified, well_signed })))
    }

    /// The rules under `policy`, or `None` if it is no newer than the current policy. An anchor that has been
    /// replaced can no longer sign a policy.
    pub fn updated(&self, policy: Signed<Policy>) -> Result<Option<Self>, Refusal> {
        if policy.body().version <= self.policy().version {
            return Ok(None);
        }
        Self::new(self.0.names.clone(), self.anchor(), policy).map(Some)
    }

    /// The federation's prefix, from which every service's name is built.
    pub fn names(&self) -> &Names {
        &self.0.names
    }

    /// The policy, whose signature has been checked.
    pub fn policy(&self) -> &Policy {
        self.0.policy.body()
    }

    /// The [features](crate::features) that the policy turns on.
    pub fn features(&self) -> &[String] {
        &self.0.added.features
    }

    /// The nodes whose names are revoked only because they left and were switched off. Each may enrol again.
    pub fn departed(&self) -> &[NodeName] {
        &self.0.added.departed
    }

    /// How long a deleted version stays in the [trash](crate::trash), or `None` if deletes are final at once.
    pub fn trash_for(&self) -> Option<Duration> {
        self.0.added.trash_for.filter(|period| !period.is_zero())
    }

    /// The origins of the web pages that may read over HTTP. `*` stands for every origin.
    pub fn cors_origins(&self) -> &[String] {
        &self.0.added.cors_origins
    }

    /// The fields of the policy that were added after the first release.
    pub fn additions(&self) -> &PolicyAdditions {
        &self.0.added
    }

    /// The policy with its signature.
    pub fn signed_policy(&self) -> &Signed<Policy> {
        &self.0.policy
    }

    /// The current anchor.
    pub fn anchor(&self) -> &Certificate {
        self.policy().anchors.last().expect("an accepted policy lists its anchor")
    }

    /// The node or person that `certificate` identifies. For [`When::Now`], the certificate must be neither
    /// expired nor revoked.
    pub fn principal(&self, certificate: &Certificate, when: When) -> Result<Principal, Refusal> {
        let principal = self.certified(certificate)?;
        let When::Now(now) = when else { return Ok(principal) };
        let validity = certificate.validity();
        if now > validity.not_after && !validity.contains(now) {
            return Err(unauthenticated(format_args!(
                "the certificate of {principal} expired at {}",
                validity.not_after
            )));
        }
        if !validity.contains(now) {
            return Err(unauthenticated(format_args!(
                "the certificate of {principal} is not valid before {}; check the clocks",
                validity.not_before
            )));
        }
        if self.is_revoked(certificate) {
            return Err(unauthenticated(format_args!("the certificate of {principal} is revoked")));
        }
        Ok(principal)
    }

    /// Whether the policy revokes `certificate`, its key, its identity or its issuer.
    pub fn is_revoked(&self, certificate: &Certificate) -> bool {
        let names = [Some(certificate.name()), certificate.signature().key_name()];
        self.policy()
            .revocations
            .iter()
            .any(|revoked| names.iter().flatten().any(|name| name.starts_with(revoked)))
    }

    /// Checks a signed Interest made by [`signed::command`].
    pub fn command(&self, interest: &Interest, now: UnixTime) -> Result<Command, Refusal> {
        let (Some(signature), Some(parameters)) = (interest.signature(), interest.parameters()) else {
            return Err(unauthenticated("the command is not signed"));
        };
        let (certificate, arguments) = signed::open_command(parameters)
            .map_err(|_| unauthenticated("the command carries no certificate"))?;
        let signer = self.principal(&certificate, When::Now(now))?;
        check_signature(&certificate, &signature)?;
        let time = signature.info.time.ok_or_else(|| unauthenticated("the command carries no time"))?;
        if time.distance(now) > MAX_CLOCK_SKEW {
            return Err(unauthenticated(format_args!(
                "the command has expired or a clock is wrong: it is dated {time}, and the time here is {now}"
            )));
        }
        Ok(Command {
            signer,
            certificate,
            time,
            digest: hydra_ndn::security::sha256(&signature.signed),
            arguments,
        })
    }

    /// Whether `who` is an admin.
    pub fn is_admin(&self, who: &Principal, when: When) -> bool {
        matches!(who, Principal::User(email)
            if self.policy().admins.iter().any(|admin| admin.user == *email && when.admits(admin.ended)))
    }

    /// The namespaces under which `who` may publish.
    pub fn namespaces(&self, who: &Principal, when: When) -> Vec<Namespace> {
        let policy = self.policy();
        match who {
            _ if self.is_admin(who, when) => vec![Namespace::root()],
            Principal::Node(_) => (policy.open.iter())
                .filter(|open| when.admits(open.ended))
                .map(|open| open.namespace.clone())
                .collect(),
            Principal::User(email) => (policy.grants.iter())
                .filter(|grant| grant.user == *email && when.admits(grant.ended))
                .map(|grant| grant.namespace.clone())
                .collect(),
            Principal::Foreign { anchor, .. } => (policy.foreign_anchors.iter())
                .filter(|foreign| {
                    foreign.anchor.public_key() == anchor.public_key() && when.admits(foreign.ended)
                })
                .map(|foreign| foreign.namespace.clone())
                .collect(),
        }
    }

    /// Whether `who` may delete versions of `file` that others signed. An admin may. So may a node in an open
    /// namespace, because another node may have signed an earlier version for the same client.
    pub fn may_delete_any(&self, who: &Principal, file: &FileName, when: When) -> bool {
        self.is_admin(who, when)
            || matches!(who, Principal::Node(_)) && self.may_publish(who, file, when).is_ok()
    }

    /// Checks that `who` may publish and delete under the name `file`.
    pub fn may_publish(&self, who: &Principal, file: &FileName, when: When) -> Result<(), Refusal> {
        let namespaces = self.namespaces(who, when);
        if namespaces.iter().any(|namespace| namespace.contains(file)) {
            return Ok(());
        }
        let granted = match namespaces.iter().map(Namespace::as_str).collect::<Vec<_>>().join(", ") {
            none if none.is_empty() => "has been granted no namespace".into(),
            some => format!("may publish only under {some}"),
        };
        Err(Status::Unauthorized.because(format_args!("{who} {granted}; ask an admin for a grant")))
    }

    fn certified(&self, certificate: &Certificate) -> Result<Principal, Refusal> {
        let wire = certificate.data().wire();
        if let Some(known) = self.0.certified.lock().get(wire) {
            return Ok(known.clone());
        }
        let principal = self.find_issuer(certificate).ok_or_else(|| {
            unauthenticated(format_args!(
                "{} is not certified by this federation's anchor",
                certificate.identity()
            ))
        })?;
        self.0.certified.lock().put(wire.clone(), principal.clone());
        Ok(principal)
    }

    fn find_issuer(&self, certificate: &Certificate) -> Option<Principal> {
        let (names, identity) = (self.names(), certificate.identity());
        let issued_by = |anchor: &Certificate| anchor.verifies(certificate.signature());
        let member =
            names.node_of(&identity).map(Principal::Node).or(names.user_of(&identity).map(Principal::User));
        if member.is_some() {
            return member.filter(|_| self.policy().anchors.iter().any(issued_by));
        }
        let mut foreign = self.policy().foreign_anchors.iter().map(|foreign| &foreign.anchor);
        let anchor = foreign.find(|anchor| identity.starts_with(&anchor.identity()) && issued_by(anchor))?;
        Some(Principal::Foreign { identity, anchor: anchor.clone() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::identity::Identity;

    #[test]
    fn full_cache_forgets_only_the_least_recently_used_certificate() {
        let (names, now): (Names, _) = ("/hydra".parse().unwrap(), UnixTime(1_800_000_000_000));
        let anchor = Identity::new_anchor(&names, now);
        let policy = Policy::new(anchor.certificate().clone()).sign(&names, &anchor);
        let trust = Trust::new(names.clone(), anchor.certificate(), policy).unwrap();
        trust.0.certified.lock().resize(NonZeroUsize::new(2).unwrap());

        let [busy, idle, new] = ["busy.site", "idle.site", "new.site"]
            .map(|node| anchor.issue(&names.node(&node.parse().unwrap()), now, Duration::from_secs(60)));
        for node in [&busy, &idle, &busy, &new] {
            trust.principal(node.certificate(), When::Now(now)).unwrap();
        }
        let is_cached = |node: Identity| trust.0.certified.lock().contains(node.certificate().data().wire());
        assert_eq!([busy, idle, new].map(is_cached), [true, false, true]);
    }
}
