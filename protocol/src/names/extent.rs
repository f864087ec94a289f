//! The names under which the global view lists extents.
//!
//! An extent has an entry of its own in the view, whose key has a [`FileName`] that no user can choose:
//! `#<file> <spread id> <end>`, with tabs between the three and the numbers in hexadecimal. Such names sort before
//! every real name, so a listing never meets one. The extents of one version sort together, in the order of their
//! bytes.

use super::FileName;

const MARK: char = '#';
/// No real name has a control character.
const SEPARATOR: char = '\t';

/// Random bytes that the publisher signs with a spread version and with each of its extents.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SpreadId(pub [u8; 16]);

crate::byte_id!(SpreadId);

hydra_ndn::tlv_struct! {
    /// All extents of one version, whether or not that version has been published.
    #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
    pub struct ExtentSet {
        /// The name of the version.
        128 => pub file: FileName,
        /// It tells these extents from those of the name's other versions.
        129 => pub spread: SpreadId,
    }
}

/// Which bytes of which version an extent has.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ExtentName {
    /// The extents that this is one of.
    pub set: ExtentSet,
    /// The offset after the extent's last byte.
    pub end: u64,
}

impl ExtentSet {
    /// The name in the key of the extent that ends at `end`.
    pub fn name_ending_at(&self, end: u64) -> FileName {
        FileName(format!("{MARK}{}{SEPARATOR}{}{SEPARATOR}{end:016x}", self.file, self.spread).into())
    }
}

impl ExtentName {
    /// Reads the name in a key. Returns `None` if the key is that of a version.
    pub fn of(name: &FileName) -> Option<Self> {
        let mut parts = name.as_str().strip_prefix(MARK)?.split(SEPARATOR);
        let (file, mut spread) = (parts.next()?.parse().ok()?, SpreadId([0; 16]));
        hex::decode_to_slice(parts.next()?, &mut spread.0).ok()?;
        Some(Self { set: ExtentSet { file, spread }, end: u64::from_str_radix(parts.next()?, 16).ok()? })
    }
}

impl FileName {
    /// Whether this is the name in an extent's key, and not that of a file.
    pub fn is_of_extent(&self) -> bool {
        self.0.starts_with(MARK)
    }

    /// Reads the name in a key, which may be an extent's. Each extent has only one spelling.
    pub(crate) fn parse_in_key(text: &str) -> Option<Self> {
        if !text.starts_with(MARK) {
            return text.parse().ok();
        }
        let ExtentName { set, end } = ExtentName::of(&Self(text.into()))?;
        Some(set.name_ending_at(end)).filter(|name| name.as_str() == text)
    }
}
