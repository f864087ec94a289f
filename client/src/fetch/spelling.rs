//! Names that a file system takes for the same one, because it ignores letter case or the Unicode form.

use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use hydra_protocol::atomic_file::folder_of;
use rustix::fs::AtFlags;
use unicode_normalization::UnicodeNormalization;

use crate::{DestinationError, Error, folder};

/// A form that is equal for any two names that such a file system may take for the same one.
pub(crate) fn fold(name: &[u8]) -> Vec<u8> {
    match str::from_utf8(name) {
        Ok(text) => {
            text.nfkd().flat_map(char::to_uppercase).flat_map(char::to_lowercase).collect::<String>().into()
        }
        Err(_) => name.to_ascii_lowercase(),
    }
}

/// The other ways to write `name`.
fn variants(name: &[u8]) -> Vec<Vec<u8>> {
    let mut variants = vec![name.to_ascii_lowercase(), name.to_ascii_uppercase()];
    if let Some(text) = str::from_utf8(name).ok().filter(|text| !text.is_ascii()) {
        let forms = [text.to_lowercase(), text.to_uppercase(), text.nfc().collect(), text.nfd().collect()];
        variants.extend(forms.into_iter().map(String::into_bytes).chain([fold(name)]));
    }
    variants.retain(|variant| variant != name);
    variants
}

/// The name under which `folder` lists the entry that `name` leads to, if that is another name.
pub(super) fn listed_as(folder: impl AsFd, name: &[u8]) -> Option<Bytes> {
    let inode = |name: &[u8]| Some(rustix::fs::statat(&folder, name, AtFlags::SYMLINK_NOFOLLOW).ok()?.st_ino);
    let (wanted, folded, names) = (inode(name)?, fold(name), folder::names(&folder).ok()?);
    if names.iter().any(|listed| listed == name) {
        return None;
    }
    // The names are compared first, because a FUSE file system may give each spelling its own inode number.
    let alike = names.iter().find(|listed| fold(listed) == folded);
    alike.or_else(|| names.iter().find(|listed| inode(listed) == Some(wanted))).cloned()
}

/// The path of the entry that `path` leads to, if its last part is spelled in another way.
fn other_spelling(path: &Path) -> Option<PathBuf> {
    let (name, with) =
        (path.file_name()?.as_bytes(), |name: &[u8]| path.with_file_name(OsStr::from_bytes(name)));
    path.symlink_metadata().ok()?;
    // This spares an ordinary file system the listing of a folder that may be large.
    variants(name).iter().find(|variant| with(variant).symlink_metadata().is_ok())?;
    Some(with(&listed_as(File::open(folder_of(path)).ok()?, name)?))
}

pub(crate) fn collision(path: &Path, other: &Path) -> Error {
    DestinationError::Collision { path: path.into(), other: other.into() }.into()
}

/// Fails if `path` leads to an entry with another name. It writes nothing.
pub(crate) fn check(path: &Path) -> Result<(), Error> {
    other_spelling(path).map_or(Ok(()), |other| Err(collision(path, &other)))
}

/// Like [`check`], but it accepts an entry that the file system itself may have renamed, as some store every name
/// in lower case. Finding that out takes a temporary file.
pub(crate) fn check_unless_respelled(path: &Path) -> Result<(), Error> {
    let Some(other) = other_spelling(path) else { return Ok(()) };
    let [wanted, listed] = [path, &other].map(|path| path.file_name().unwrap_or_default().to_string_lossy());
    let sample = if wanted.nfd().eq(listed.nfd()) { BOTH_FORMS } else { BOTH_CASES };
    if keeps_spelling(folder_of(path), sample) { Err(collision(path, &other)) } else { Ok(()) }
}

const BOTH_CASES: &str = "Aa";
const BOTH_FORMS: &str = "\u{e9}e\u{301}";

/// Whether the file system of `folder` lists every name as it was given.
pub(crate) fn keeps_names(folder: &Path) -> bool {
    keeps_spelling(folder, &[BOTH_CASES, BOTH_FORMS].concat())
}

fn keeps_spelling(folder: &Path, sample: &str) -> bool {
    let name = format!(".hydra-{:016x}-{sample}", fastrand::u64(..));
    let Ok(_file) = tempfile::Builder::new().prefix(&name).rand_bytes(0).tempfile_in(folder) else {
        return true;
    };
    let names = File::open(folder).ok().and_then(|folder| folder::names(folder).ok());
    names.is_none_or(|names| names.contains(&name.into()))
}
