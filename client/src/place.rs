//! Where stored content may go in a name's history.

use hydra_protocol::FileName;
use hydra_protocol::manifest::Manifest;
use hydra_protocol::signed::Signed;

use crate::Error;

/// An exact place in a name's history.
pub(crate) struct Place<'a> {
    pub name: &'a FileName,
    pub label: u64,
    pub generation: u32,
    /// Whether the name has a later version.
    pub is_older: bool,
    /// The current version, if the new one takes over from it.
    pub replaces: Option<&'a Signed<Manifest>>,
}

/// Refuses to put content that is not encrypted in place of content that is, unless the user has asked for that.
pub(crate) fn check_stays_encrypted(
    current: &Manifest,
    next: &Manifest,
    in_the_clear: bool,
) -> Result<(), Error> {
    if current.is_sealed() && !next.is_sealed() && !in_the_clear {
        let why = "that version is not encrypted and the current one is; add --no-encrypt to make it current";
        return Err(Error::BadOption(why.into()));
    }
    Ok(())
}
