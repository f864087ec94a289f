//! Deletions: what a user signs to remove versions of a file. Like a manifest, a deletion travels first in a
//! command and then in a group message.

use hydra_ndn::time::UnixTime;

use crate::identity::Identity;
use crate::manifest::VersionId;
use crate::signed::{Signed, Statement, body_of};
use crate::{Extended, FileName, Names};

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

    /// What has been added to a deletion since the first release, which has no trash and so may ignore it.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    #[non_exhaustive]
    pub struct DeletionAdditions {
        /// Whether the versions skip the trash. Those that are in it are removed from it.
        132 => pub is_purge: bool,
        /// Whether the name keeps other versions, as it does when it is pruned.
        133 => pub leaves_name: bool,
    }

    /// The reply to a [`Deletion`]. That of the first release is empty.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    #[non_exhaustive]
    pub struct DeletionReceipt {
        /// Until when the versions are in the trash. It is `None` if they are gone for good.
        128 => pub trash_until: Option<UnixTime>,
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

    /// Like [`Self::sign`], with the fields that were added later.
    pub fn sign_with(self, added: DeletionAdditions, names: &Names, user: &Identity) -> Signed<Self> {
        let name = names.deletion(&self.name);
        Signed::new(name, Extended { base: self, added }, user).into_base()
    }
}

impl Signed<Deletion> {
    /// The fields that were added after the first release.
    pub fn additions(&self) -> DeletionAdditions {
        body_of(self.data(), Deletion::TYPE).unwrap_or_default()
    }
}
