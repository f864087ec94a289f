//! Which path each name has in a mirror, and whether the mirror may write there.

use std::collections::{BTreeSet, HashSet};
use std::io;
use std::ops::Bound;
use std::path::{Path, PathBuf};

use hydra_protocol::query::FileInfo;
use hydra_protocol::{FileName, Namespace};

use super::spellings::Spellings;
use super::state::{self, MirrorState};
use crate::Error;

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

/// The paths of a mirror during one pass.
pub(super) struct Layout {
    pub folder: PathBuf,
    /// The relative paths that a dry run would have made free by now.
    pub vacated: HashSet<PathBuf>,
    /// The relative paths that the pass is to fetch to.
    wanted: Vec<PathBuf>,
    /// This is built when it is first needed.
    spellings: Option<Spellings>,
}

impl Layout {
    pub fn new(folder: &Path) -> Self {
        Self { folder: folder.into(), vacated: HashSet::new(), wanted: Vec::new(), spellings: None }
    }

    /// Notes the paths that the pass is to fetch to. Call it once removals and moves have made others free.
    pub fn expect(&mut self, wanted: Vec<PathBuf>) {
        (self.wanted, self.spellings) = (wanted, None);
    }

    /// Notes that the mirror now has a copy at `path`.
    pub fn add(&mut self, path: &Path) {
        self.spellings.iter_mut().for_each(|spellings| spellings.add(path, true));
    }

    pub fn is_vacated(&self, path: &Path) -> bool {
        path.ancestors().any(|above| self.vacated.contains(above))
    }

    /// Fails if `path` leads to what belongs to another name.
    pub fn check_spelling(&mut self, state: &MirrorState, path: &Path) -> Result<(), Error> {
        if self.is_vacated(path) {
            return Ok(());
        }
        let build = || {
            let mut spellings = Spellings::default();
            let used =
                state.copies.values().map(|copy| copy.path.as_path()).chain([Path::new(state::FOLDER)]);
            used.filter(|path| !self.vacated.contains(*path)).for_each(|path| spellings.add(path, true));
            self.wanted.iter().for_each(|path| spellings.add(path, false));
            spellings
        };
        self.spellings.get_or_insert_with(build).check(&self.folder, path)
    }

    /// Returns the full path, if the mirror may write there. No folder on the way may be a link, because a mirrored
    /// directory could have placed one there.
    pub fn locate(&mut self, state: &MirrorState, path: &Path) -> Result<PathBuf, Error> {
        self.check_spelling(state, path)?;
        let refuse = |folder: &Path, why| {
            Err(Error::io("write into", &self.folder.join(folder))(io::Error::other(why)))
        };
        if path.starts_with(state::FOLDER) {
            return refuse(Path::new(state::FOLDER), "the mirror keeps its own records there");
        }
        let mut folders = path.ancestors().skip(1).filter(|folder| !folder.as_os_str().is_empty());
        let is_other =
            |folder: &&Path| self.folder.join(folder).symlink_metadata().is_ok_and(|found| !found.is_dir());
        match folders.find(is_other).filter(|other| !self.vacated.contains(*other)) {
            Some(other) => refuse(other, "it is not a folder; if it is a deleted name's copy, add --delete"),
            None => Ok(self.folder.join(path)),
        }
    }
}
