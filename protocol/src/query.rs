//! Questions about the global view, and their answers. Anyone may ask; the node signs the answer.

use hydra_ndn::{FaceUri, Name};
use serde::Serialize;

use crate::features::Support;
use crate::group::Standing;
use crate::manifest::{FileDigest, Manifest, VersionId};
use crate::signed::Signed;
use crate::{Extended, FileName, NodeName};

hydra_ndn::tlv_struct! {
    /// The parameters of a query. All are optional, and so are the parameters themselves.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    pub struct Query {
        /// Random bytes that make the name new, so that no old answer can be replayed.
        128 => pub nonce: Option<[u8; 8]>,
        /// In a listing, the last name of the page before.
        129 => pub after: Option<FileName>,
        /// For one file, the version that is wanted in place of the current one.
        130 => pub version: Option<u64>,
        /// In a listing, the most files that are wanted on the page.
        131 => pub limit: Option<u32>,
    }

    /// How to reach a node.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Contact {
        /// Its name, which is also its forwarding hint.
        128 => pub name: NodeName,
        /// Its direct face, if it has one.
        129 => pub direct: Option<FaceUri>,
    }

    /// One version of a file, and who has it.
    #[derive(Clone, Debug, PartialEq, Eq, Serialize)]
    pub struct FileInfo {
        /// The file's name.
        128 => pub name: FileName,
        /// The version's label.
        129 => pub version: u64,
        /// The size in bytes; for a directory, that of its files together.
        130 => pub size: u64,
        /// The digest of the whole file.
        131 => pub sha256: FileDigest,
        /// The live nodes that hold it.
        132 => pub holders: Vec<NodeName>,
        /// How many copies are wanted.
        133 => pub copies: u8,
        /// The identity that signed it.
        134 => pub publisher: Name,
        /// Whether it is a directory.
        135 => pub directory: bool,
        /// Whether it is encrypted.
        136 => pub encrypted: bool,
        /// What kind of content it is.
        137 => pub media_type: Option<String>,
        /// A line about it.
        138 => pub subject: Option<String>,
        /// The file that it was derived from.
        139 => pub parent: Option<FileName>,
    }

    /// One page of files, in the order of their names.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    pub struct Listing {
        /// The current version of each.
        128 => pub files: Vec<FileInfo>,
        /// Whether another page follows.
        129 => pub more: bool,
    }

    /// One of a file's versions.
    #[derive(Clone, Debug, PartialEq, Eq, Serialize)]
    pub struct VersionInfo {
        /// Its id.
        #[serde(skip)]
        128 => pub id: VersionId,
        /// Its label.
        129 => pub version: u64,
        /// The bytes that a holder stores for it, before any sharing.
        130 => pub size: u64,
        /// Whether it lost to a version that was inserted at the same time elsewhere.
        131 => pub conflict: bool,
    }

    /// What is needed to fetch a file.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct FileReport {
        /// The manifest of the version that was asked for.
        6 => pub manifest: Signed<Manifest>,
        /// The live nodes that hold it.
        128 => pub holders: Vec<Contact>,
        /// The nodes that hold it and are not answering.
        129 => pub silent_holders: Vec<NodeName>,
        /// The file's versions, the current one first; at most [`MAX_REPORTED_VERSIONS`].
        130 => pub versions: Vec<VersionInfo>,
        /// The answering node's policy version.
        131 => pub policy_version: u64,
        /// Other live nodes that may have some of its chunks, and may be nearer than the holders.
        132 => pub neighbours: Vec<Contact>,
    }

    /// One node, as the answering node sees it.
    #[derive(Clone, Debug, PartialEq, Eq, Serialize)]
    pub struct NodeInfo {
        /// Its name.
        128 => pub name: NodeName,
        /// Whether it answers heartbeats.
        129 => pub alive: bool,
        /// Whether it is leaving.
        130 => pub state: Standing,
        /// When its disk was first used, in Unix seconds.
        131 => pub incarnation: u64,
        /// Its favor for a file that it neither prefers nor refuses.
        132 => pub favor: u64,
        /// Its free bytes above its reserve.
        133 => pub free: u64,
        /// How many versions it holds.
        134 => pub files: u64,
        /// What they add up to, in bytes.
        135 => pub bytes: u64,
        /// Its forwarder.
        136 => pub face: Option<FaceUri>,
        /// Its direct face.
        137 => pub direct: Option<FaceUri>,
    }

    /// The answer to `query/nodes`.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct NodeList {
        /// Every node, by name.
        128 => pub nodes: Vec<NodeInfo>,
    }

    /// A [`NodeList`] with each node's release and features. The first release leaves those out.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    #[non_exhaustive]
    pub struct NodeSupportList {
        /// Every node, by name.
        128 => pub nodes: Vec<Extended<NodeInfo, Support>>,
    }
}

/// The most versions that a [`FileReport`] lists.
pub const MAX_REPORTED_VERSIONS: usize = 4096;

impl FileInfo {
    /// What a manifest says, with its live holders.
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
