//! The verbs that were added after release 0.1.0.
//!
//! A released program may match on every [`Verb`], so that list cannot grow. A node is sent one of these only if it
//! supports the [feature](crate::features) that the verb belongs to.

use hydra_ndn::Name;

use super::service::{Service, Verb};

/// A service whose name is one keyword component, and whose arguments are the Interest's parameters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum AddedVerb {
    /// A user publishes a small version with one [`Put`](crate::put::Put).
    Put,
    /// A coordinator passes a user's [`Put`](crate::put::Put) to a holder, which sets room aside and stages the chunks.
    Prepare,
    /// A node opens a [session](crate::session) with another.
    Session,
    /// A node asks another of its site for a read lease. The reply is a [`Writes`](crate::peer::Writes).
    Lease,
    /// A node tells the holder of a read lease of new [`Writes`](crate::peer::Writes).
    Notify,
    /// A coordinator asks for the lock on a name with a [`CopyLock`](crate::copy::CopyLock).
    LockCopy,
    /// A user asks for the manifest of this [`VersionKey`](crate::manifest::VersionKey), which is in the trash.
    TrashedManifest,
    /// A node asks another for the time of day, before it deletes for good what is in the trash.
    Time,
    /// A user sends a [`PlanRequest`](crate::extent::PlanRequest) before an upload that may need extents.
    Plan,
    /// A user sends a [`Hold`](crate::extent::Hold), because the upload of those extents is still going on.
    KeepExtents,
    /// A user sends an [`ExtentListRequest`](crate::extent::ExtentListRequest), in order to copy a spread version.
    ListExtents,
    /// A coordinator sends a node a [`RoomRequest`](crate::extent::RoomRequest).
    Room,
    /// A coordinator sends a node a [`Hold`](crate::extent::Hold).
    Hold,
}

const KEYWORDS: [(AddedVerb, &str); 13] = [
    (AddedVerb::Put, "put"),
    (AddedVerb::Prepare, "prepare"),
    (AddedVerb::Session, "session"),
    (AddedVerb::Lease, "lease"),
    (AddedVerb::Notify, "notify"),
    (AddedVerb::LockCopy, "lock-copy"),
    (AddedVerb::TrashedManifest, "trashed"),
    (AddedVerb::Time, "time"),
    (AddedVerb::Plan, "plan"),
    (AddedVerb::KeepExtents, "keep"),
    (AddedVerb::ListExtents, "extents"),
    (AddedVerb::Room, "room"),
    (AddedVerb::Hold, "hold"),
];

/// A verb of any release.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum AnyVerb {
    /// One that every release knows.
    Original(Verb),
    /// One that release 0.1.0 does not know.
    Added(AddedVerb),
}

impl From<Verb> for AnyVerb {
    fn from(verb: Verb) -> Self {
        Self::Original(verb)
    }
}

impl From<AddedVerb> for AnyVerb {
    fn from(verb: AddedVerb) -> Self {
        Self::Added(verb)
    }
}

impl AnyVerb {
    /// The verb's name after `base`, which is the federation's prefix or a node's.
    pub fn name_under(self, base: &Name) -> Name {
        match self {
            Self::Original(verb) => Service::Verb(verb).name_under(base),
            Self::Added(verb) => {
                let (_, keyword) =
                    KEYWORDS.iter().find(|(listed, _)| *listed == verb).expect("every verb is listed");
                base.keyword(keyword)
            }
        }
    }
}

impl AddedVerb {
    /// Reads the first component of `name`.
    pub(super) fn parse(name: &Name) -> Option<Self> {
        let first = name.get(0)?;
        KEYWORDS.iter().find(|(_, keyword)| first.is_keyword(keyword)).map(|(verb, _)| *verb)
    }
}
