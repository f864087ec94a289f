//! Which path each name has in a mirror, and which of those paths a file system may take for the same one.

use std::collections::{BTreeSet, HashMap};
use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::ops::Bound;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use hydra_protocol::query::FileInfo;
use hydra_protocol::{FileName, Namespace};

use super::state;
use crate::fetch::spelling;
use crate::{Error, folder};

/// The relative path for a post's copy. It gets the suffix `.v<version>` if other names need that path as
/// a folder, or if the path is the mirror's own state folder.
pub(super) fn path_for(prefix: &Namespace, post: &FileInfo, names: &BTreeSet<FileName>) -> PathBuf {
    let rest = post.name.as_str().strip_prefix(prefix.as_str()).unwrap_or_default().trim_start_matches('/');
    let (rest, below) = (if rest.is_empty() { post.name.base() } else { rest }, format!("{}/", post.name));
    let mut later = names.range::<str, _>((Bound::Included(below.as_str()), Bound::Unbounded));
    match later.next().is_some_and(|next| next.as_str().starts_with(&below)) || rest == state::FOLDER {
        true => format!("{rest}.v{}", post.version).into(),
        false => rest.into(),
    }
}

/// Whether the file system of `folder` keeps all that a directory's digest covers: names and execute bits.
pub(super) fn keeps_digests(folder: &Path) -> bool {
    let keeps = |mode: u32| {
        let file = tempfile::Builder::new().permissions(fs::Permissions::from_mode(mode)).tempfile_in(folder);
        file.and_then(|file| file.path().metadata()).is_ok_and(|found| found.mode() & 0o100 == mode & 0o100)
    };
    keeps(0o700) && keeps(0o600) && spelling::keeps_names(folder)
}

/// The names that the mirror has used in each of its folders, grouped by their [folded](spelling::fold) form.
///
/// It asks the file system only about names that are alike. So it costs little on any file system, and it also works
/// on one that does not keep a name's spelling.
pub(super) struct Spellings(HashMap<(PathBuf, Vec<u8>), Vec<OsString>>);

/// Each part of a relative path, with the folder that holds it.
fn steps(path: &Path) -> impl Iterator<Item = (&Path, &OsStr)> {
    let mut steps: Vec<_> = path.ancestors().filter_map(|path| path.parent().zip(path.file_name())).collect();
    steps.reverse();
    steps.into_iter()
}

impl Spellings {
    pub fn of<'a>(copies: impl Iterator<Item = &'a Path>) -> Self {
        let mut spellings = Self(HashMap::new());
        copies.chain([Path::new(state::FOLDER)]).for_each(|path| spellings.add(path));
        spellings
    }

    pub fn add(&mut self, path: &Path) {
        for (parent, name) in steps(path) {
            let alike = self.0.entry((parent.into(), spelling::fold(name.as_bytes()))).or_default();
            if !alike.iter().any(|known| known == name) {
                alike.push(name.into());
            }
        }
    }

    /// Fails if some part of `path` leads to what the mirror at `mirror` has under another name.
    pub fn check(&self, mirror: &Path, path: &Path) -> Result<(), Error> {
        for (parent, name) in steps(path) {
            let Some(alike) = self.0.get(&(parent.into(), spelling::fold(name.as_bytes()))) else { continue };
            let (parent, is_known) = (mirror.join(parent), alike.iter().any(|known| known == name));
            let exists = |name: &OsStr| parent.join(name).symlink_metadata().is_ok();
            for other in alike.iter().filter(|other| *other != name && exists(other) && exists(name)) {
                let listed = File::open(&parent).and_then(|parent| Ok(folder::names(parent)?));
                let listed = listed.map_err(Error::io("read", &parent))?;
                let is_listed = |name: &OsStr| listed.iter().any(|listed| listed == name.as_bytes());
                // If the mirror has used both names for one entry, it belongs to the one that is listed.
                if !(is_listed(name) && (is_known || is_listed(other))) {
                    return Err(spelling::collision(&parent.join(name), &parent.join(other)));
                }
            }
        }
        Ok(())
    }
}
