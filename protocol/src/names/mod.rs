//! The names of files, nodes and users, and where each service lives under the federation prefix.

mod added_verb;
mod extent;
mod file;
pub mod long;
pub mod lookalike;
mod member;
mod service;

use std::fmt;
use std::str::FromStr;

use hydra_ndn::Name;

pub use added_verb::{AddedVerb, AnyVerb};
pub use extent::{ExtentName, ExtentSet, SpreadId};
pub use file::{FileName, MAX_FILE_NAME_BYTES, MAX_FILE_NAME_PARTS, Namespace};
pub use long::LongName;
pub use member::{Email, NodeName};
pub use service::{Service, UploadChunk, UploadId, Verb};

/// The longest federation prefix, encoded.
pub const MAX_PREFIX_BYTES: usize = 100;

/// Text that is not a valid name of its kind.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not a valid {kind}: {problem}")]
pub struct BadName {
    text: String,
    kind: &'static str,
    problem: String,
}

impl BadName {
    fn new(kind: &'static str, text: &str, problem: impl Into<String>) -> Self {
        let shown: String = text.chars().take(80).collect();
        let text = if shown.len() < text.len() { shown + "…" } else { shown };
        Self { text, kind, problem: problem.into() }
    }
}

/// Implements `Display`, serde and the TLV value for a newtype around text that has `FromStr`.
macro_rules! text_name {
    ($name:ident) => {
        impl $name {
            /// The name as text.
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(&self.0)
            }
        }

        impl std::fmt::Debug for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(&self.0)
            }
        }

        hydra_ndn::serde_as_text!($name);

        impl hydra_ndn::tlv::Value for $name {
            fn encode_value(&self, out: &mut hydra_ndn::tlv::Writer) {
                out.raw(self.0.as_bytes());
            }

            fn decode_value(value: bytes::Bytes) -> Result<Self, hydra_ndn::tlv::DecodeError> {
                let parsed = str::from_utf8(&value).ok().and_then(|text| text.parse().ok());
                parsed.ok_or(hydra_ndn::tlv::DecodeError::Invalid(concat!("not a valid ", stringify!($name))))
            }
        }
    };
}
use text_name;

/// A federation's prefix, `P`, and every name that follows from it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Names(Name);

impl Names {
    /// `P` itself, which is also the anchor's identity.
    pub fn prefix(&self) -> &Name {
        &self.0
    }

    /// `P/<service>`: a service at whichever node is nearest.
    pub fn service(&self, service: &Service) -> Name {
        service.name_under(&self.0)
    }

    /// `P/32=nodes/<node>/<service>`: a service at one node.
    pub fn service_at(&self, node: &NodeName, service: &Service) -> Name {
        service.name_under(&self.node(node))
    }

    /// The service that `name` asks for, either at the nearest node or at the node `me`. Returns `None` if it
    /// names no such service, and an error if it contains an invalid file name.
    pub fn parse(&self, me: Option<&NodeName>, name: &Name) -> Option<Result<Service, BadName>> {
        Service::parse(&self.after_prefix(me, name)?)
    }

    /// Like [`Self::parse`], for the verbs that [`Service`] does not have.
    pub fn parse_added_verb(&self, me: Option<&NodeName>, name: &Name) -> Option<AddedVerb> {
        AddedVerb::parse(&self.after_prefix(me, name)?)
    }

    /// `P/32=nodes/<node>`: a node's identity, and the prefix that is routed to it.
    pub fn node(&self, node: &NodeName) -> Name {
        self.0.keyword("nodes").child(node.as_str())
    }

    /// `P/32=users/<email>`: a user's identity.
    pub fn user(&self, email: &Email) -> Name {
        self.0.keyword("users").child(email.as_str())
    }

    /// The node whose identity this is.
    pub fn node_of(&self, identity: &Name) -> Option<NodeName> {
        self.member_of("nodes", identity)
    }

    /// The user whose identity this is.
    pub fn user_of(&self, identity: &Name) -> Option<Email> {
        self.member_of("users", identity)
    }

    /// An identity as it is shown to a person: the email address for a user, and the NDN name for anyone
    /// else.
    pub fn label(&self, identity: &Name) -> String {
        self.user_of(identity).map_or_else(|| identity.to_string(), |email| email.to_string())
    }

    /// `P/group`: the sync group.
    pub fn group(&self) -> Name {
        self.0.child("group")
    }

    /// `P/NOC`: the prefix of the NOC, which is the federation's certificate authority.
    pub fn noc(&self) -> Name {
        self.0.child("NOC")
    }

    /// The name of a signed manifest.
    pub fn manifest(&self, file: &FileName, version: u64) -> Name {
        self.0.join(&file.to_name()).keyword("manifest").version(version)
    }

    /// The name of an extent's signed manifest. It differs from that of a file's manifest, so that no reader can be
    /// made to take a part of a file for all of it.
    pub fn extent_manifest(&self, file: &FileName, version: u64) -> Name {
        self.0.join(&file.to_name()).keyword("extent").version(version)
    }

    /// The name of a signed deletion.
    pub fn deletion(&self, file: &FileName) -> Name {
        self.0.join(&file.to_name()).keyword("deletion")
    }

    /// What follows the federation's prefix in `name`, or the prefix of the node `me`.
    fn after_prefix(&self, me: Option<&NodeName>, name: &Name) -> Option<Name> {
        let rest = name.strip_prefix(&self.0)?;
        if !rest.get(0)?.is_keyword("nodes") {
            return Some(rest);
        }
        rest.get(1)?.is(me?.as_str()).then(|| rest.skip(2))
    }

    fn member_of<T: FromStr + fmt::Display>(&self, kind: &str, identity: &Name) -> Option<T> {
        let rest = identity.strip_prefix(&self.0.keyword(kind)).filter(|rest| rest.len() == 1)?;
        let component = rest.get(0)?;
        // Only the canonical spelling is accepted. Otherwise a member could avoid a revocation by spelling
        // its name differently.
        component.text()?.parse().ok().filter(|member: &T| component.is(&member.to_string()))
    }
}

impl TryFrom<Name> for Names {
    type Error = BadName;

    fn try_from(prefix: Name) -> Result<Self, BadName> {
        let bad = |problem: String| Err(BadName::new("federation prefix", &prefix.to_string(), problem));
        match prefix.get(0) {
            None => bad("it needs a component, as in /hydra".into()),
            Some(first) if first.is("localhost") || first.is("localhop") => {
                bad("forwarders do not route it".into())
            }
            Some(_) if prefix.as_bytes().len() > MAX_PREFIX_BYTES || prefix.len() > 8 => {
                bad(format!("the limit is {MAX_PREFIX_BYTES} bytes and 8 components"))
            }
            Some(_) => Ok(Self(prefix.detach())),
        }
    }
}

impl FromStr for Names {
    type Err = BadName;

    fn from_str(text: &str) -> Result<Self, BadName> {
        text.parse::<Name>()
            .map_err(|cause| BadName::new("federation prefix", text, cause.to_string()))?
            .try_into()
    }
}

impl fmt::Display for Names {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

hydra_ndn::serde_as_text!(Names);
