//! Which of a mirror's paths its file system takes for the same one.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::fetch::spelling;
use crate::{Error, folder};

/// The names in each of a mirror's folders, grouped by their [folded](spelling::fold) form.
///
/// It asks the file system only about names that are alike. So it costs little on any file system, and it also works
/// on one that does not keep a name's spelling.
#[derive(Default)]
pub(super) struct Spellings(HashMap<(PathBuf, Vec<u8>), Vec<Spelling>>);

struct Spelling {
    name: OsString,
    /// Whether the mirror has recorded a copy at or below this name. If not, it only wants to fetch one.
    is_used: bool,
}

/// Each part of a relative path, with the folder that holds it.
fn steps(path: &Path) -> impl Iterator<Item = (&Path, &OsStr)> {
    let mut steps: Vec<_> = path.ancestors().filter_map(|path| path.parent().zip(path.file_name())).collect();
    steps.reverse();
    steps.into_iter()
}

impl Spellings {
    pub fn add(&mut self, path: &Path, is_used: bool) {
        for (parent, name) in steps(path) {
            let alike = self.0.entry((parent.into(), spelling::fold(name.as_bytes()))).or_default();
            match alike.iter_mut().find(|known| known.name == name) {
                Some(known) => known.is_used |= is_used,
                None => alike.push(Spelling { name: name.into(), is_used }),
            }
        }
    }

    /// Fails if some part of `path` leads to what the mirror at `mirror` may have under another name.
    pub fn check(&self, mirror: &Path, path: &Path) -> Result<(), Error> {
        for (parent, name) in steps(path) {
            let Some(alike) = self.0.get(&(parent.into(), spelling::fold(name.as_bytes()))) else { continue };
            let (parent, is_used) =
                (mirror.join(parent), alike.iter().any(|known| known.name == name && known.is_used));
            let exists = |name: &OsStr| parent.join(name).symlink_metadata().is_ok();
            let rivals = alike.iter().filter(|other| other.name != name && (other.is_used || !is_used));
            for other in rivals.filter(|other| exists(&other.name) && exists(name)) {
                let listed = File::open(&parent).and_then(|parent| Ok(folder::names(parent)?));
                let listed = listed.map_err(Error::io("read", &parent))?;
                let is_listed = |name: &OsStr| listed.iter().any(|listed| listed == name.as_bytes());
                // If the records give one entry to both names or to neither, it belongs to the one that is listed.
                if !(is_listed(name) && (is_used == other.is_used || is_listed(&other.name))) {
                    let (path, other_path) = (parent.join(name), parent.join(&other.name));
                    // An entry that no record mentions is named as it is listed.
                    if !other.is_used {
                        spelling::check(&path)?;
                    }
                    return Err(spelling::collision(&path, &other_path));
                }
            }
        }
        Ok(())
    }
}
