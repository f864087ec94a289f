//! Statements that a later release signed, and that this one may not understand.
//!
//! A node must be able to tell such a statement from a forgery. It ignores a forgery, but it has to stop at a
//! genuine statement that it cannot read.

use bytes::Bytes;
use hydra_ndn::Data;
use hydra_ndn::security::Certificate;
use hydra_ndn::tlv::Reader;

use super::{Trust, successor_of};
use crate::Refusal;
use crate::features::SUPPORTED;
use crate::group::GroupMessage;
use crate::peer::Position;
use crate::policy::Policy;
use crate::signed::{Signed, Statement, body_of};

/// The element types of a policy that this release knows.
const KNOWN_POLICY_TYPES: [std::ops::RangeInclusive<u32>; 3] = [128..=147, 150..=152, 160..=161];
/// An unknown element of a policy counts as a restriction, unless its type is at least this.
const FIRST_IGNORABLE_POLICY_TYPE: u32 = 1024;

hydra_ndn::tlv_struct! {
    /// The fields that the policy of every release has.
    struct AnyPolicy {
        128 => version: u64,
        130 => successions: Vec<Certificate>,
    }

    /// The field that a group message of every release has. The packet's name identifies the author.
    struct AnyMessage {
        129 => sequence: u64,
    }
}

impl Statement for AnyPolicy {
    const TYPE: u32 = Policy::TYPE;
}

impl Statement for AnyMessage {
    const TYPE: u32 = GroupMessage::TYPE;
}

impl Trust {
    /// Describes a feature or rule in the policy that this release cannot enforce. Returns `None` if it can
    /// enforce them all.
    pub fn unenforceable(&self) -> Option<String> {
        if let Some(feature) = self.features().iter().find(|name| !SUPPORTED.contains(&name.as_str())) {
            return Some(format!("the feature {feature:.80?}"));
        }
        let mut fields = Reader::new(body_of::<Bytes>(self.signed_policy().data(), Policy::TYPE).ok()?);
        let is_unknown_rule = |typ: &u32| {
            *typ < FIRST_IGNORABLE_POLICY_TYPE && !KNOWN_POLICY_TYPES.iter().any(|known| known.contains(typ))
        };
        let mut types = std::iter::from_fn(|| Some(fields.next_element().ok()??.0));
        types.find(is_unknown_rule).map(|typ| format!("a rule of type {typ}"))
    }

    /// The version of the policy in `wire`, if the anchor signed it and it is newer than this one.
    /// It works for a policy that [`Self::updated`] refuses because it cannot be read.
    pub fn newer_policy_version(&self, wire: Bytes) -> Option<u64> {
        let signed = Signed::<AnyPolicy>::decode(wire).ok()?;
        let signer = successor_of(self.names(), self.anchor(), &signed.body().successions);
        let is_genuine = signer.public_key().verifies(&signed.data().signature().ok()?);
        Some(signed.body().version).filter(|version| is_genuine && *version > self.policy().version)
    }

    /// Checks that `packet` is the message at the position `at`, and that the log's author signed it. The
    /// records are not decoded.
    pub fn check_logged(&self, packet: &Data, at: &Position) -> Result<(), Refusal> {
        self.check_author(&Signed::<AnyMessage>::from_data(packet.clone())?, &at.author, at.sequence)
    }
}
