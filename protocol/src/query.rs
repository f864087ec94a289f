//! Questions about the global view, and their answers. Anyone may ask; the node signs the answer.

use hydra_ndn::time::UnixTime;
use hydra_ndn::{FaceUri, Name};
use serde::Serialize;

use crate::features::Support;
use crate::group::Standing;
use crate::manifest::{FileDigest, Manifest, VersionId, VersionKey};
use crate::signed::Signed;
use crate::{Extended, FileName, NodeName};

hydra_ndn::tlv_enum! {
    /// Another answer that a query for a prefix or a lookup can ask for.
    #[non_exhaustive]
    pub enum Report {
        /// A [`TrashPage`](crate::trash::TrashPage).
        Trash = 0,
        /// A [`UsageAnswer`](crate::usage::UsageAnswer).
        Usage = 1,
        /// An [`ExtentPage`](crate::extent::ExtentPage) of the version that a lookup names.
        Extents = 2,
        /// A [`Recheck`](crate::proof::Recheck) by the node that is asked. It failed to supply the byte at
        /// `from_offset` of the version that a lookup names.
        Recheck = 3,
    }
}

hydra_ndn::tlv_struct! {
    /// What has been added to a [`Query`] since the first release.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    #[non_exhaustive]
    pub struct QueryAdditions {
        /// What to answer in place of the listing or the report on a file.
        140 => pub report: Option<Report>,
        /// In a listing of the trash, the `next` of the previous page.
        141 => pub after_version: Option<VersionKey>,
        /// A page of extents begins with the one that has the byte at this offset.
        142 => pub from_offset: Option<u64>,
        /// Whether the client can ask for a spread version's extents. If it cannot, a lookup lists every node with a
        /// part of the version as a holder, and the client finds each chunk by trying them in turn.
        143 => pub knows_extents: bool,
    }

    /// The parameters of a query. All are optional, and so are the parameters themselves.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    pub struct Query {
        /// Random bytes that make the name new, so that no old answer can be replayed.
        128 => pub nonce: Option<[u8; 8]>,
        /// In a listing, the last name of the previous page.
        129 => pub after: Option<FileName>,
        /// In a query for one file, the label of the version that is wanted. `None` means the current
        /// version.
        130 => pub version: Option<u64>,
        /// In a listing, the most files to put on the page.
        131 => pub limit: Option<u32>,
    }

    /// How to reach a node.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Contact {
        /// The node's name, from which its prefix and forwarding hint follow.
        128 => pub name: NodeName,
        /// The node's direct face, which carries bulk data without a forwarder.
        129 => pub direct: Option<FaceUri>,
    }

    /// One version of a file, and the nodes that hold it.
    #[derive(Clone, Debug, PartialEq, Eq, Serialize)]
    pub struct FileInfo {
        /// The name under which the file is published.
        128 => pub name: FileName,
        /// The version's label: see [`Manifest::version`].
        129 => pub version: u64,
        /// The size in bytes. For a directory it is the total size of the files in it.
        130 => pub size: u64,
        /// The digest of the whole file: see [`Manifest::sha256`].
        131 => pub sha256: FileDigest,
        /// The live nodes that hold the version. For a spread version, they are the holders of its weakest part, so
        /// their number is how many copies every byte has.
        132 => pub holders: Vec<NodeName>,
        /// The number of copies that the publisher asked for. There may be fewer `holders` than this.
        133 => pub copies: u8,
        /// The identity that signed the manifest.
        134 => pub publisher: Name,
        /// Whether the version is a directory.
        135 => pub directory: bool,
        /// Whether reading the version needs a secret or a capability.
        136 => pub encrypted: bool,
        /// A media type such as `text/csv`.
        137 => pub media_type: Option<String>,
        /// The publisher's one-line description.
        138 => pub subject: Option<String>,
        /// The file from which this one was derived.
        139 => pub parent: Option<FileName>,
    }

    /// One page of files, in the order of their names.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    pub struct Listing {
        /// The current version of each file.
        128 => pub files: Vec<FileInfo>,
        /// Whether another page follows.
        129 => pub more: bool,
    }

    /// A [`Listing`] with each file's time. Release 0.1.0 leaves the times out, and ignores them.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    #[non_exhaustive]
    pub struct DatedListing {
        /// The current version of each file.
        128 => pub files: Vec<Extended<FileInfo, FileTime>>,
        /// Whether another page follows.
        129 => pub more: bool,
    }

    /// What follows the fields of a [`FileInfo`] in a listing.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    #[non_exhaustive]
    pub struct FileTime {
        /// When the content last changed: see [`Signed::modified`].
        140 => pub modified: Option<UnixTime>,
    }

    /// One of a file's versions.
    #[derive(Clone, Debug, PartialEq, Eq, Serialize)]
    pub struct VersionInfo {
        /// The digest of the version's manifest, by which a deletion names it.
        #[serde(skip)]
        128 => pub id: VersionId,
        /// The version's label: see [`Manifest::version`].
        129 => pub version: u64,
        /// The bytes that a holder stores for the version, ignoring chunks that it shares with other
        /// versions.
        130 => pub size: u64,
        /// Whether another version of the same generation, inserted at the same time, won over this one.
        131 => pub conflict: bool,
    }

    /// What is needed to fetch a file.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct FileReport {
        /// The manifest of the version that was asked for.
        6 => pub manifest: Signed<Manifest>,
        /// The live nodes that hold the version, or the weakest part of a spread one.
        128 => pub holders: Vec<Contact>,
        /// The nodes that hold the version but are not answering.
        129 => pub silent_holders: Vec<NodeName>,
        /// The file's versions, the current one first; at most [`MAX_REPORTED_VERSIONS`].
        130 => pub versions: Vec<VersionInfo>,
        /// The answering node's policy version.
        131 => pub policy_version: u64,
        /// Other live nodes that may have some of the version's chunks, and may be nearer than the holders.
        132 => pub neighbours: Vec<Contact>,
    }

    /// One node, as the answering node sees it.
    #[derive(Clone, Debug, PartialEq, Eq, Serialize)]
    pub struct NodeInfo {
        /// The node's name, `<node>.<site>`.
        128 => pub name: NodeName,
        /// Whether the node answers heartbeats.
        129 => pub alive: bool,
        /// Whether the node is active, is leaving or has left.
        130 => pub state: Standing,
        /// When the node's disk was first used, in Unix seconds.
        131 => pub incarnation: u64,
        /// The node's favor for a file that it neither prefers nor refuses. A node with more favor gets more
        /// new copies.
        132 => pub favor: u64,
        /// The free bytes on the node's disk, less its reserve.
        133 => pub free: u64,
        /// How many versions the node holds.
        134 => pub files: u64,
        /// The total size of those versions.
        135 => pub bytes: u64,
        /// The address of the node's forwarder.
        136 => pub face: Option<FaceUri>,
        /// The address of the node's direct face.
        137 => pub direct: Option<FaceUri>,
    }

    /// The answer to `query/nodes`.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct NodeList {
        /// Every node, in the order of their names.
        128 => pub nodes: Vec<NodeInfo>,
    }

    /// A [`NodeList`] with each node's release and features. The first release leaves those out.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    #[non_exhaustive]
    pub struct NodeSupportList {
        /// Every node, in the order of their names.
        128 => pub nodes: Vec<Extended<NodeInfo, Support>>,
    }
}

/// The most versions that a [`FileReport`] lists.
pub const MAX_REPORTED_VERSIONS: usize = 4096;

impl FileInfo {
    /// Describes the version in a manifest, given its live holders.
    pub fn new(signed: &Signed<Manifest>, holders: Vec<NodeName>) -> Self {
        let manifest = signed.body();
        let Manifest { name, version, sha256, copies, media_type, subject, parent, .. } = manifest.clone();
        Self {
            name,
            version,
            size: manifest.content_size(),
            sha256,
            holders,
            copies,
            publisher: signed.certificate().identity(),
            directory: manifest.is_directory(),
            encrypted: manifest.is_sealed(),
            media_type,
            subject,
            parent,
        }
    }
}

impl FileReport {
    /// The report in the form of a listing's entry.
    pub fn info(&self) -> FileInfo {
        FileInfo::new(&self.manifest, self.holders.iter().map(|holder| holder.name.clone()).collect())
    }
}
