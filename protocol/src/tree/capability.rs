//! Capabilities: one line of text that is enough to read one part of one version.

use std::fmt;
use std::str::FromStr;

use super::Member;
use crate::FileName;
use crate::pasted::{self, Problem};

hydra_ndn::tlv_struct! {
    /// The location and the key of one file or directory in a version. It opens that item and everything
    /// below it, and nothing else.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Capability {
        /// The name that the version is published under.
        128 => pub name: FileName,
        /// The version's label.
        129 => pub version: u64,
        /// The file or directory that the capability opens.
        130 => pub member: Member,
    }
}

/// Text that is not a capability. The message never quotes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadCapability {
    /// The text does not begin with [`Capability::SCHEME`].
    #[error("a capability begins with {:?}, and this text does not", Capability::SCHEME)]
    NotOne,
    /// The text was cut short or changed.
    #[error("the capability is cut short or damaged; copy it again, whole")]
    Damaged,
}

impl Capability {
    /// The beginning of every capability's text. The digit is the format's version.
    pub const SCHEME: &str = "hydra-read-1:";
}

impl fmt::Display for Capability {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&pasted::encode(Self::SCHEME, self))
    }
}

impl FromStr for Capability {
    type Err = BadCapability;

    fn from_str(text: &str) -> Result<Self, BadCapability> {
        pasted::decode(Self::SCHEME, text).map_err(|problem| match problem {
            Problem::OtherScheme => BadCapability::NotOne,
            Problem::Damaged => BadCapability::Damaged,
        })
    }
}

hydra_ndn::serde_as_text!(Capability);
