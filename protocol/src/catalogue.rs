//! The global view in pages: what a snapshot sends to a joiner, and what a checkpoint keeps on disk.

use hydra_ndn::Name;
use hydra_ndn::security::sha256;
use hydra_ndn::time::UnixTime;

use crate::NodeName;
use crate::command::Deletion;
use crate::group::{Holder, Standing};
use crate::manifest::{FileDigest, Manifest, VersionKey};
use crate::peer::Position;
use crate::signed::Signed;

/// The SHA-256 of a deletion's signed portion.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DeletionId(pub [u8; 32]);

crate::byte_id!(DeletionId);

hydra_ndn::tlv_enum! {
    /// What a node last said about its copy of a version.
    pub enum CopyState {
        /// It is fetching it.
        Claimed = 0,
        /// It has synced it.
        Stored = 1,
        /// It gave up, or dropped its copy.
        Released = 2,
    }
}

hydra_ndn::tlv_struct! {
    /// The part of a manifest that decisions and listings need.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Facts {
        /// The version's label.
        128 => pub version: u64,
        /// Its generation.
        129 => pub generation: u32,
        /// Its size in bytes.
        130 => pub size: u64,
        /// The digest of the whole file.
        131 => pub sha256: FileDigest,
        /// How many copies are wanted.
        132 => pub copies: u8,
        /// The identity that signed it.
        133 => pub publisher: Name,
    }

    /// One holder's latest word on a version.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Word {
        /// Whose.
        128 => pub holder: Holder,
        /// The holder's message that said it; 0 for a claim that a coordinator made for it.
        129 => pub sequence: u64,
        /// What it said.
        130 => pub state: CopyState,
    }

    /// A signed deletion that names a version, in short.
    #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
    pub struct Deleter {
        /// The deletion.
        128 => pub id: DeletionId,
        /// The user whose own versions it removes. An admin's removes anyone's.
        129 => pub user: Option<Name>,
    }

    /// A node's finding that a version has gone unused for longer than the policy allows.
    #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
    pub struct Vote {
        /// The last use that the node knew of. Only votes that agree on it add up.
        128 => pub since: UnixTime,
        /// The node.
        129 => pub node: NodeName,
    }

    /// All that has been heard of one version.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Entry {
        /// The version.
        128 => pub key: VersionKey,
        /// Its manifest, in short, once its insert has arrived.
        129 => pub facts: Option<Facts>,
        /// When it was published or last read.
        130 => pub used: UnixTime,
        /// Its copies.
        131 => pub words: Vec<Word>,
        /// The deletions that name it.
        132 => pub deleters: Vec<Deleter>,
        /// The votes to expire it.
        133 => pub votes: Vec<Vote>,
    }

    /// What a holder has said about itself.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Profile {
        /// The holder, and its message that set `standing`; 0 if none has.
        128 => pub position: Position,
        /// Whether it is leaving.
        129 => pub standing: Standing,
        /// The latest rebalance in which it has done its part.
        130 => pub rebalanced: UnixTime,
    }

    /// Consecutive entries of one node's view.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    pub struct Page {
        /// How far each log has been compacted. The messages after these are still served.
        128 => pub floor: Vec<Position>,
        /// How far each log had been applied when the page was made.
        129 => pub applied: Vec<Position>,
        /// Every holder that has said something about itself.
        130 => pub profiles: Vec<Profile>,
        /// The entries, in the order of their keys.
        131 => pub entries: Vec<Entry>,
        /// Whether no entry comes after these.
        132 => pub last: bool,
    }

    /// Asks for a page of a snapshot.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    pub struct SnapshotRequest {
        /// Whether only the positions are wanted, to begin with.
        128 => pub opening: bool,
        /// The last key of the page before.
        129 => pub after: Option<VersionKey>,
    }

    /// A page, with the users' signatures and certificates that bear it out.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    pub struct Snapshot {
        /// The page.
        128 => pub page: Page,
        /// The manifest of each entry that has facts, in the same order.
        129 => pub manifests: Vec<Signed<Manifest>>,
        /// The deletion behind each deleter, in the same order.
        130 => pub deletions: Vec<Signed<Deletion>>,
        /// The sender's policy version. A reader needs at least that one to check them.
        131 => pub policy_version: u64,
    }
}

impl Entry {
    /// An entry that says nothing yet.
    pub fn new(key: VersionKey) -> Self {
        let (used, words, deleters, votes) = Default::default();
        Self { key, facts: None, used, words, deleters, votes }
    }
}

impl Facts {
    /// What a manifest comes to.
    pub fn of(signed: &Signed<Manifest>) -> Self {
        let Manifest { version, generation, size, sha256, copies, .. } = *signed.body();
        Self { version, generation, size, sha256, copies, publisher: signed.certificate().identity() }
    }
}

impl Deleter {
    /// What a deletion comes to.
    pub fn of(signed: &Signed<Deletion>) -> Self {
        let user = (!signed.body().as_admin).then(|| signed.certificate().identity());
        Self { id: DeletionId(sha256(&signed.data().signed_portion())), user }
    }
}
