//! Manifests: what a publisher signs for each version of a file.

mod key;
mod role;
mod times;

use hydra_ndn::security::sha256;
use hydra_ndn::time::UnixTime;
pub use key::{VersionId, VersionKey};
pub use role::Role;
use role::RoleFields;
use times::TimeFields;
pub use times::Times;

use crate::chunk::ChunkRef;
use crate::chunker::Chunker;
use crate::identity::Identity;
use crate::index::{IndexEntry, Walk};
use crate::names::ExtentSet;
use crate::signed::{Signed, Statement, body_of};
use crate::{Extended, FileName, Names};

/// The longest subject, in bytes.
pub const MAX_SUBJECT_BYTES: usize = 512;
/// The longest media type, in bytes.
pub const MAX_MEDIA_TYPE_BYTES: usize = 127;
/// The most copies that a file may ask for.
pub const MAX_COPIES: u8 = 9;

/// The SHA-256 of a whole file, as `sha256sum` prints it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct FileDigest(pub [u8; 32]);

crate::byte_id!(FileDigest);

impl From<ring::digest::Context> for FileDigest {
    fn from(sha256: ring::digest::Context) -> Self {
        Self(sha256.finish().as_ref().try_into().expect("SHA-256 has 32 bytes"))
    }
}

impl serde::Serialize for FileDigest {
    fn serialize<S: serde::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_str(self)
    }
}

hydra_ndn::tlv_struct! {
    /// One version of a file.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Manifest {
        /// The name under which the file is published.
        128 => pub name: FileName,
        /// The version's label: the publisher's clock in milliseconds, raised if necessary above every label
        /// that the publisher has seen. A label is never used twice, so no cache can confuse two versions.
        129 => pub version: u64,
        /// 1 for a first version, and otherwise one more than the version that it replaces. The generation,
        /// and not the label, decides which version is current.
        130 => pub generation: u32,
        /// When the manifest was signed. The publisher's certificate must have been valid at this time.
        131 => pub created: UnixTime,
        /// The number of bytes that the index covers, which is what a holder stores. For the size that a user
        /// sees, call [`Self::content_size`].
        132 => pub size: u64,
        /// The top index page.
        133 => pub root: ChunkRef,
        /// The digest of the whole file or directory. For an encrypted version it is an HMAC under the
        /// secret, which reveals nothing about the content.
        134 => pub sha256: FileDigest,
        /// The average chunk size in bytes with which the file was cut. A later version uses the same, so
        /// that the two share chunks.
        135 => pub average_chunk_len: u32,
        /// The number of copies to keep, from 1 to [`MAX_COPIES`].
        136 => pub copies: u8,
        /// A media type such as `text/csv`, of at most [`MAX_MEDIA_TYPE_BYTES`].
        137 => pub media_type: Option<String>,
        /// A one-line description, of at most [`MAX_SUBJECT_BYTES`].
        138 => pub subject: Option<String>,
        /// The file from which this one was derived.
        139 => pub parent: Option<FileName>,
        /// How a directory or an encrypted file is laid out. An ordinary file has none.
        140 => pub layout: Option<Layout>,
        /// How many versions of this name the publisher keeps. 0 means all of them, and `None` means the
        /// policy's number.
        141 => pub keep: Option<u32>,
    }
}

hydra_ndn::tlv_struct! {
    /// How the stream of a directory or an encrypted file is laid out: see [`tree`](crate::tree).
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Layout {
        /// The version of the layout's format. This release reads and writes only 1.
        128 => pub format: u8,
        /// Whether the top is a directory.
        129 => pub is_directory: bool,
        /// Whether every piece and page is encrypted.
        130 => pub is_sealed: bool,
        /// The total size of the files in bytes, before any encryption.
        131 => pub size: u64,
        /// The length of the body in bytes, which is also the offset of the table.
        132 => pub body_len: u64,
        /// The length of the top page, which ends the stream.
        133 => pub top_len: u32,
    }
}

impl Layout {
    fn fits(&self, stream_len: u64) -> bool {
        self.size <= self.body_len
            && self.body_len.checked_add(self.top_len.into()).is_some_and(|len| len <= stream_len)
    }
}

impl Statement for Manifest {
    const TYPE: u32 = 130;
}

impl Manifest {
    /// A manifest for the first version of an ordinary file, with three copies and no optional field.
    pub fn new(name: FileName, created: UnixTime, root: IndexEntry, sha256: FileDigest) -> Self {
        Self {
            name,
            version: created.0,
            generation: 1,
            created,
            size: root.span,
            root: root.chunk,
            sha256,
            average_chunk_len: Chunker::default().average_len(),
            copies: 3,
            media_type: None,
            subject: None,
            parent: None,
            layout: None,
            keep: None,
        }
    }

    /// The size of the file, or of a directory's files together.
    pub fn content_size(&self) -> u64 {
        self.layout.map_or(self.size, |layout| layout.size)
    }

    /// Whether the version is a directory.
    pub fn is_directory(&self) -> bool {
        self.layout.is_some_and(|layout| layout.is_directory)
    }

    /// Whether the version is encrypted.
    pub fn is_sealed(&self) -> bool {
        self.layout.is_some_and(|layout| layout.is_sealed)
    }

    /// Signs the manifest, under the packet name that the trust rules require.
    pub fn sign(self, names: &Names, publisher: &Identity) -> Signed<Self> {
        Signed::new(names.manifest(&self.name, self.version), self, publisher)
    }

    /// Like [`Self::sign`], for a version whose content was not all modified when the manifest was created.
    pub fn sign_with_times(self, times: Times, names: &Names, publisher: &Identity) -> Signed<Self> {
        self.sign_as(Role::Whole, times, names, publisher)
    }

    /// Like [`Self::sign_with_times`], for a manifest of any role.
    pub fn sign_as(self, role: Role, times: Times, names: &Names, publisher: &Identity) -> Signed<Self> {
        let name = role.packet_name(names, &self.name, self.version);
        let added = Extended { base: TimeFields::new(times, self.created), added: RoleFields::from(role) };
        Signed::new(name, Extended { base: self, added }, publisher).into_base()
    }

    /// Where a walk of the file's index starts.
    pub fn root_entry(&self) -> IndexEntry {
        IndexEntry { chunk: self.root, span: self.size }
    }

    /// Whether every field is within its limit.
    pub fn is_within_limits(&self) -> bool {
        let fits = |text: &Option<String>, limit| text.as_ref().is_none_or(|text| text.len() <= limit);
        (1..=MAX_COPIES).contains(&self.copies)
            && self.generation > 0
            && self.layout.is_none_or(|layout| layout.fits(self.size))
            && fits(&self.subject, MAX_SUBJECT_BYTES)
            && fits(&self.media_type, MAX_MEDIA_TYPE_BYTES)
    }
}

impl Signed<Manifest> {
    /// The name and the id that identify this version or extent in the global view.
    pub fn key(&self) -> VersionKey {
        let Manifest { name, size, .. } = self.body();
        let name = match self.role() {
            Role::Extent { spread, start } => {
                ExtentSet { file: name.clone(), spread }.name_ending_at(start.saturating_add(*size))
            }
            Role::Whole | Role::Spread(_) => name.clone(),
        };
        VersionKey { name, id: VersionId(sha256(&self.data().signed_portion())) }
    }

    /// What the manifest describes.
    pub fn role(&self) -> Role {
        body_of::<RoleFields>(self.data(), Manifest::TYPE).unwrap_or_default().into()
    }

    /// The version's extents, if it is spread.
    pub fn extents(&self) -> Option<ExtentSet> {
        let Role::Spread(spread) = self.role() else { return None };
        Some(ExtentSet { file: self.body().name.clone(), spread })
    }

    /// Visits what a holder of this manifest stores. For a spread version, that is only the top of the index.
    pub fn stored_walk(&self) -> Walk {
        let root = self.body().root_entry();
        if matches!(self.role(), Role::Spread(_)) { Walk::top_only(root) } else { Walk::new(root) }
    }

    /// The bytes of content that a holder of this manifest stores. Index pages are not counted.
    pub fn stored_size(&self) -> u64 {
        if matches!(self.role(), Role::Spread(_)) { 0 } else { self.body().size }
    }

    /// When the content under the name last changed. A version with the same content as the one before keeps its time.
    pub fn modified(&self) -> UnixTime {
        self.times().modified
    }

    /// The version's modification times. If it has none that can be read, they are all [`Manifest::created`].
    pub fn times(&self) -> Times {
        body_of::<TimeFields>(self.data(), Manifest::TYPE).unwrap_or_default().times(self.body().created)
    }
}
