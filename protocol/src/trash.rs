//! The trash, in which deleted versions wait before they are removed for good.
//!
//! A node logs a user's deletion as a [`Trashing`](crate::group::Trashing). The versions then keep their copies, but
//! no lookup or listing finds them. When their time is over, a node logs the same deletion as final.
//!
//! Nothing ever takes a deletion back. An undelete publishes the content again, as a [copy](crate::copy).

use hydra_ndn::Name;
use hydra_ndn::time::UnixTime;
use serde::{Serialize, Serializer};

use crate::FileName;
use crate::manifest::{VersionId, VersionKey};

hydra_ndn::tlv_struct! {
    /// One version in the trash. It names no hash of the content, since that would be enough to fetch a small file.
    #[derive(Clone, Debug, PartialEq, Eq, Serialize)]
    pub struct TrashedVersion {
        /// The name that it had.
        128 => pub name: FileName,
        /// The digest of its manifest.
        #[serde(skip)]
        129 => pub id: VersionId,
        /// Its label, as `hydra log` showed it.
        130 => pub version: u64,
        /// The bytes that a holder stores for it.
        131 => pub size: u64,
        /// The identity that signed the deletion.
        132 => pub deleted_by: Name,
        /// When the deletion was signed. It is the same for all versions that one command deleted.
        #[serde(serialize_with = "as_text")]
        133 => pub deleted_at: UnixTime,
        /// When it will be removed for good.
        #[serde(serialize_with = "as_text")]
        134 => pub kept_until: UnixTime,
        /// Whether the name has a version with this label again, because an undelete was interrupted.
        #[serde(skip)]
        135 => pub is_back: bool,
        /// The identity that published it, which may undelete it.
        136 => pub publisher: Name,
        /// Whether the name kept other versions, as it does when it is pruned.
        #[serde(skip)]
        137 => pub left_name: bool,
    }

    /// The answer to a query for [`Report::Trash`](crate::query::Report::Trash). Its element types differ from those
    /// of the answers that a node of the first release would give.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    #[non_exhaustive]
    pub struct TrashPage {
        /// The versions, in the order of their names and then of their ids.
        200 => pub versions: Vec<TrashedVersion>,
        /// The key after which the next page begins, unless this is the last page.
        201 => pub next: Option<VersionKey>,
        /// The node's time. What was due by then is left out.
        202 => pub as_of: UnixTime,
    }
}

impl TrashedVersion {
    /// The name and id that identify the version.
    pub fn key(&self) -> VersionKey {
        VersionKey { name: self.name.clone(), id: self.id }
    }
}

fn as_text<S: Serializer>(time: &UnixTime, out: S) -> Result<S::Ok, S::Error> {
    out.collect_str(time)
}
