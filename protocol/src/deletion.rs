//! Deletions: what a user signs to remove versions of a file. Like a manifest, a deletion travels first in a
//! command and then in a group message.

use hydra_ndn::time::UnixTime;

use crate::identity::Identity;
use crate::manifest::VersionId;
use crate::signed::{Signed, Statement};
use crate::{FileName, Names};

/// The most versions that one deletion names.
pub const MAX_DELETED_VERSIONS: usize = 64;

hydra_ndn::tlv_struct! {
    /// A user's statement that deletes the listed versions. A version that is published later is not
    /// affected.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Deletion {
        /// The file whose versions are deleted.
        128 => pub name: FileName,
        /// From 1 to [`MAX_DELETED_VERSIONS`] versions.
        129 => pub versions: Vec<VersionId>,
        /// When the deletion was signed. The signer's certificate must have been valid at this time.
        130 => pub created: UnixTime,
        /// Whether the signer acts as an admin. Otherwise only the signer's own versions are deleted.
        131 => pub as_admin: bool,
    }
}

impl Statement for Deletion {
    const TYPE: u32 = 131;
}

impl Deletion {
    /// Signs the deletion, under the packet name that the trust rules require.
    pub fn sign(self, names: &Names, user: &Identity) -> Signed<Self> {
        Signed::new(names.deletion(&self.name), self, user)
    }
}
