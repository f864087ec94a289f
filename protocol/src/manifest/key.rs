//! How versions and extents are identified in the global view.

use bytes::Bytes;
use hydra_ndn::tlv::{DecodeError, Field, Fields, Value, Writer};

use crate::FileName;
use crate::names::ExtentName;

/// The SHA-256 of a manifest's signed portion. The signature is left out because anyone can turn
/// an ECDSA signature into a second valid one, which would give a deleted version a new id.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct VersionId(pub [u8; 32]);

crate::byte_id!(VersionId);

/// Names one version of one file, or one extent.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct VersionKey {
    /// The name that all the file's versions share. For an extent, it is an [`ExtentName`].
    pub name: FileName,
    /// The digest of this version's manifest.
    pub id: VersionId,
}

impl VersionKey {
    /// The file that the version or the extent belongs to.
    pub fn file(&self) -> FileName {
        ExtentName::of(&self.name).map_or_else(|| self.name.clone(), |extent| extent.set.file)
    }
}

/// It is written by hand, because a key is the only place where an extent's name is valid.
impl Value for VersionKey {
    fn encode_value(&self, out: &mut Writer) {
        self.name.put(128, out);
        self.id.put(129, out);
    }

    fn decode_value(value: Bytes) -> Result<Self, DecodeError> {
        let fields = Fields::parse(value)?;
        let text = Bytes::take(128, &fields)?;
        let name = str::from_utf8(&text).ok().and_then(FileName::parse_in_key);
        Ok(Self {
            name: name.ok_or(DecodeError::Invalid("not a valid FileName"))?,
            id: Field::take(129, &fields)?,
        })
    }
}
