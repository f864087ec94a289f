//! Releases and features: how nodes of different releases agree on what they may do.
//!
//! A feature is a behaviour that every node must support before any node uses it. Each node names its
//! features in its heartbeat, and the NOC lists a feature in the policy once the whole roster supports it.

use serde::Serialize;

/// The version of this build.
pub const RELEASE: &str = env!("CARGO_PKG_VERSION");
/// The release that is assumed for a node that names none. That release supports no feature.
pub const FIRST_RELEASE: &str = "0.1.0+1570e9b";

/// The feature in which one node, chosen from the file's name alone, decides between two simultaneous inserts
/// of that name.
pub const NAME_LOCKS: &str = "name-locks";
/// A node that answers reads holds a lease from the other nodes of its site, so it shows every acknowledged write.
pub const READ_LEASES: &str = "read-leases";
/// Nodes authenticate their requests to each other by a [session](crate::session).
pub const SESSIONS: &str = "sessions";
/// A small file is published with one [`Put`](crate::put::Put).
pub const SMALL_INSERTS: &str = "small-inserts";
/// Stored content gets another name without being sent again, by a [copy](crate::copy).
pub const COPY_AND_MOVE: &str = "copy-and-move";
/// Deleted versions wait in the [trash](crate::trash), if the policy says for how long.
pub const TRASH: &str = "trash";
/// A large version is divided into [extents](crate::extent), and an upload goes to the nodes that have its chunks.
pub const EXTENTS: &str = "extents";
/// Every feature that this release supports.
pub const SUPPORTED: &[&str] =
    &[COPY_AND_MOVE, EXTENTS, NAME_LOCKS, READ_LEASES, SESSIONS, SMALL_INSERTS, TRASH];

hydra_ndn::tlv_struct! {
    /// One node's release and features. They are added to heartbeats and to the answers about a node.
    #[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
    #[non_exhaustive]
    pub struct Support {
        /// The node's release. It is `None` if nobody has heard from the node.
        200 => pub release: Option<String>,
        /// The features that the node supports, whether they are on or not.
        201 => pub features: Vec<String>,
    }
}

impl Support {
    /// The release and features of this build.
    pub fn own() -> Self {
        Self { release: Some(RELEASE.into()), features: SUPPORTED.iter().map(|&name| name.into()).collect() }
    }

    /// Fills in [`FIRST_RELEASE`] if no release is named. Use it on a node's statement about itself, since
    /// only the first release names none.
    pub fn or_first_release(self) -> Self {
        Self { release: self.release.or_else(|| Some(FIRST_RELEASE.into())), ..self }
    }

    /// Whether the node supports `feature`.
    pub fn has(&self, feature: &str) -> bool {
        self.features.iter().any(|name| name == feature)
    }
}
