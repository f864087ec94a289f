//! The global view, divided into pages. A snapshot sends these pages to a node that joins, and a checkpoint
//! keeps them on disk.

use hydra_ndn::Name;
use hydra_ndn::security::sha256;
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::types;

use crate::NodeName;
use crate::deletion::Deletion;
use crate::group::{Holder, Standing};
use crate::manifest::{FileDigest, Manifest, Role, VersionKey};
use crate::names::SpreadId;
use crate::peer::Position;
use crate::signed::Signed;

const TRASH_KEYWORD: &str = "trash";
const SPREAD_KEYWORD: &str = "spread";

/// The SHA-256 of a deletion's signed portion.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DeletionId(pub [u8; 32]);

crate::byte_id!(DeletionId);

hydra_ndn::tlv_enum! {
    /// The state of one node's copy of a version, as that node last announced it.
    pub enum CopyState {
        /// The node is fetching the copy.
        Claimed = 0,
        /// The node has synced the whole copy to disk.
        Stored = 1,
        /// The node stopped fetching the copy, or dropped it.
        Released = 2,
    }
}

hydra_ndn::tlv_struct! {
    /// The fields of a manifest that decisions and listings need.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct ManifestSummary {
        /// The version's label: see [`Manifest::version`].
        128 => pub version: u64,
        /// The version with the highest generation is the current one: see [`Manifest::generation`].
        129 => pub generation: u32,
        /// The bytes under the version's index. See also [`Self::stored_size`].
        130 => pub size: u64,
        /// The digest of the whole file: see [`Manifest::sha256`].
        131 => pub sha256: FileDigest,
        /// The number of copies that the publisher asked for.
        132 => pub copies: u8,
        /// The identity that signed the manifest. For a spread version, the field also holds
        /// [its id](Self::spread), and [`Self::signer`] gives the identity alone.
        133 => pub publisher: Name,
    }

    /// The latest that is known about one holder's copy of a version.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct ReplicaState {
        /// The node and disk that the copy belongs to.
        128 => pub holder: Holder,
        /// The sequence number of the holder's group message that announced this state. It is 0 for a claim
        /// that a coordinator made on the holder's behalf.
        129 => pub sequence: u64,
        /// Whether the copy is being fetched, is stored, or is gone.
        130 => pub state: CopyState,
    }

    /// The parts of a signed deletion that decide whether it removes a version.
    #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
    pub struct DeletionSummary {
        /// Identifies the signed deletion, which is kept apart from the view.
        128 => pub id: DeletionId,
        /// The user who signed the deletion. It then removes only that user's own versions. This is `None`
        /// for an admin's deletion, which removes anyone's. If the deletion only moved versions to the trash, the
        /// field also holds [their time](Self::in_trash_until), and [`Self::as_signed`] gives the user alone.
        129 => pub user: Option<Name>,
    }

    /// A node's vote to expire a version that has been unused for longer than the policy allows.
    #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
    pub struct Vote {
        /// The time of the last use that the node knew of. Votes count together only if this time is the
        /// same.
        128 => pub since: UnixTime,
        /// The node that cast the vote.
        129 => pub node: NodeName,
    }

    /// Everything that the global view records about one version.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct VersionEntry {
        /// The file name and version id, by which entries are sorted.
        128 => pub key: VersionKey,
        /// The summary of the manifest. It is `None` until the insert has arrived, because records from
        /// different logs arrive in any order.
        129 => pub facts: Option<ManifestSummary>,
        /// When the version was published or last read. For an extent, it is 0 unless its version exists.
        130 => pub used: UnixTime,
        /// The state of each holder's copy.
        131 => pub words: Vec<ReplicaState>,
        /// The deletions that name this version.
        132 => pub deleters: Vec<DeletionSummary>,
        /// The votes to expire this version.
        133 => pub votes: Vec<Vote>,
    }

    /// What a holder has announced about itself in its log.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Profile {
        /// The holder, and the sequence number of the message that set `standing`. The number is 0 if no
        /// message has set it.
        128 => pub position: Position,
        /// Whether the holder is active, is leaving or has left.
        129 => pub standing: Standing,
        /// The latest rebalance that the holder has finished, identified by the time at which it was
        /// requested.
        130 => pub rebalanced: UnixTime,
    }

    /// Consecutive entries of one node's view.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    pub struct Page {
        /// For each log, the last message that has been compacted. Later messages can still be fetched.
        128 => pub floor: Vec<Position>,
        /// For each log, the last message that had been applied when the page was made.
        129 => pub applied: Vec<Position>,
        /// Every holder that has announced something about itself.
        130 => pub profiles: Vec<Profile>,
        /// The entries, in the order of their keys.
        131 => pub entries: Vec<VersionEntry>,
        /// Whether this is the last page of the view.
        132 => pub last: bool,
    }

    /// Asks for a page of a snapshot.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    pub struct SnapshotRequest {
        /// Set in the first request, which asks for the log positions and for no entries.
        128 => pub opening: bool,
        /// The last key of the previous page, or `None` to start at the first entry.
        129 => pub after: Option<VersionKey>,
    }

    /// A page of the view, with the users' signed statements that prove its inserts and deletes.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    pub struct Snapshot {
        /// The sender's own account of the view. No user has signed it.
        128 => pub page: Page,
        /// The manifest of each entry that has a summary, in the order of the entries.
        129 => pub manifests: Vec<Signed<Manifest>>,
        /// The signed deletion for each item of each entry's `deleters`, in the same order.
        130 => pub deletions: Vec<Signed<Deletion>>,
        /// The sender's policy version. A reader needs at least this version to check the statements.
        131 => pub policy_version: u64,
    }
}

impl VersionEntry {
    /// An entry for a version about which nothing is known yet.
    pub fn new(key: VersionKey) -> Self {
        Self {
            key,
            facts: None,
            used: UnixTime::default(),
            words: Vec::new(),
            deleters: Vec::new(),
            votes: Vec::new(),
        }
    }
}

impl ManifestSummary {
    /// Summarises a manifest. It does not check the signature.
    pub fn of(signed: &Signed<Manifest>) -> Self {
        let Manifest { version, generation, size, sha256, copies, .. } = *signed.body();
        let mut publisher = signed.certificate().identity();
        if let Role::Spread(spread) = signed.role() {
            publisher = Name::default().keyword(SPREAD_KEYWORD).child(spread.0).join(&publisher);
        }
        Self { version, generation, size, sha256, copies, publisher }
    }

    /// The id that the version shares with its extents, if it is spread.
    ///
    /// Released programs construct this structure field by field, so it cannot gain one. The id therefore goes in
    /// front of the publisher, as `/32=spread/<id>`. No identity begins like that.
    pub fn spread(&self) -> Option<SpreadId> {
        self.publisher.get(0).filter(|first| first.is_keyword(SPREAD_KEYWORD))?;
        self.publisher.get(1)?.value.try_into().ok().map(SpreadId)
    }

    /// The identity that signed the manifest.
    pub fn signer(&self) -> Name {
        match self.spread() {
            Some(_) => self.publisher.components().skip(2).collect(),
            None => self.publisher.clone(),
        }
    }

    /// The bytes of content that a holder stores: see [`Signed::stored_size`].
    pub fn stored_size(&self) -> u64 {
        if self.spread().is_some() { 0 } else { self.size }
    }
}

impl DeletionSummary {
    /// Summarises a deletion. It does not check the signature.
    pub fn of(signed: &Signed<Deletion>) -> Self {
        let user = (!signed.body().as_admin).then(|| signed.certificate().identity());
        Self { id: DeletionId(sha256(&signed.data().signed_portion())), user }
    }

    /// The summary of the same deletion when it only moves its versions to the trash.
    ///
    /// Released programs construct this structure field by field, so it cannot gain one. The time therefore goes in
    /// front of the user, as `/32=trash/t=<until>`. No identity begins like that, so a reader that knows no trash sees
    /// a stranger's deletion, which removes nothing.
    pub fn in_trash_until(&self, until: UnixTime) -> Self {
        let mark = Name::default().keyword(TRASH_KEYWORD).with_number(types::TIMESTAMP, until.0);
        Self { id: self.id, user: Some(mark.join(&self.user.clone().unwrap_or_default())) }
    }

    /// When the versions' time in the trash is over, or `None` if the deletion is final.
    pub fn trash_until(&self) -> Option<UnixTime> {
        let user = self
            .user
            .as_ref()
            .filter(|user| user.get(0).is_some_and(|first| first.is_keyword(TRASH_KEYWORD)))?;
        user.get(1)?.number(types::TIMESTAMP).map(UnixTime)
    }

    /// What [`Self::of`] gives for the signed deletion, whether or not it is final.
    pub fn as_signed(&self) -> Self {
        let Some(marked) = self.user.as_ref().filter(|_| self.trash_until().is_some()) else {
            return self.clone();
        };
        let user: Name = marked.components().skip(2).collect();
        Self { id: self.id, user: Some(user).filter(|user| !user.is_empty()) }
    }
}

#[doc(hidden)]
#[deprecated(note = "renamed to `DeletionSummary`")]
pub type Deleter = DeletionSummary;

#[doc(hidden)]
#[deprecated(note = "renamed to `VersionEntry`")]
pub type Entry = VersionEntry;

#[doc(hidden)]
#[deprecated(note = "renamed to `ManifestSummary`")]
pub type Facts = ManifestSummary;

#[doc(hidden)]
#[deprecated(note = "renamed to `ReplicaState`")]
pub type Word = ReplicaState;
