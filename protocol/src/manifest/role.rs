//! Whether a manifest describes a whole version, a spread one, or an extent.

use hydra_ndn::Name;

use crate::names::SpreadId;
use crate::{FileName, Names};

/// What a manifest describes. Release 0.1.0 signs only whole versions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// A version of which each holder stores every chunk.
    Whole,
    /// A version whose chunks are in [extents](crate::extent). Its own holders store only the top of its index.
    Spread(SpreadId),
    /// A run of a spread version's chunks. The manifest's `sha256` is the hash of the first of them.
    Extent {
        /// The id that the version's own manifest has too.
        spread: SpreadId,
        /// The offset of the extent's first byte in the version.
        start: u64,
    },
}

hydra_ndn::tlv_struct! {
    /// The fields that follow a manifest's own. A whole version has none.
    #[derive(Default)]
    pub(super) struct RoleFields {
        145 => spread: Option<SpreadId>,
        146 => start: Option<u64>,
    }
}

impl Role {
    /// The name that the packet of a manifest with this role must have.
    pub fn packet_name(self, names: &Names, file: &FileName, version: u64) -> Name {
        match self {
            Self::Extent { .. } => names.extent_manifest(file, version),
            Self::Whole | Self::Spread(_) => names.manifest(file, version),
        }
    }
}

impl From<Role> for RoleFields {
    fn from(role: Role) -> Self {
        match role {
            Role::Whole => Self::default(),
            Role::Spread(spread) => Self { spread: Some(spread), start: None },
            Role::Extent { spread, start } => Self { spread: Some(spread), start: Some(start) },
        }
    }
}

impl From<RoleFields> for Role {
    fn from(fields: RoleFields) -> Self {
        match (fields.spread, fields.start) {
            (None, _) => Self::Whole,
            (Some(spread), None) => Self::Spread(spread),
            (Some(spread), Some(start)) => Self::Extent { spread, start },
        }
    }
}
