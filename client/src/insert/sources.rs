//! The local files and directories that are to keep their names under a prefix.

use std::collections::HashMap;
use std::ffi::OsString;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use hydra_protocol::{FileName, LongName, Namespace};

use super::input::Input;
use super::selection::Selection;
use super::survey::Survey;
use super::walk::SourceFolder;
use crate::{Error, Progress, SourceError};

/// A file, a named pipe or a directory that has been looked at. It is not kept open, because there may be thousands.
pub(super) struct Source {
    pub path: PathBuf,
    pub name: FileName,
    /// The size in bytes, or `None` for a pipe or a device, which can be read only once.
    pub size: Option<u64>,
    /// Whether this is an index whose data gets a new version in the same command.
    pub follows_new_data: bool,
    /// For a directory, what is taken from it and what was found in it.
    directory: Option<(Selection, Survey)>,
}

/// A source that cannot be published.
pub(super) struct Refused {
    pub path: PathBuf,
    pub name: Option<FileName>,
    pub cause: Error,
}

/// Looks at each path that is not excluded. It blocks. It fails as a whole only if two paths would get one name.
pub(super) fn look_at_all(
    paths: Vec<PathBuf>,
    prefix: &Namespace,
    selection: &Selection,
) -> Result<(Vec<Source>, Vec<Refused>), Error> {
    let (mut named, mut refused, mut taken) = (Vec::new(), Vec::new(), HashMap::<FileName, PathBuf>::new());
    for path in paths {
        if base_of(&path).is_some_and(|base| selection.excludes(Path::new(&base), path.is_dir())) {
            continue;
        }
        match name_under(prefix, &path) {
            Err(cause) => refused.push(Refused { path, name: None, cause }),
            Ok(name) => match taken.insert(name.clone(), path.clone()) {
                None => named.push((path, name)),
                // Two patterns of the shell may match the same file.
                Some(first) if first == path => {}
                Some(first) => return Err(SourceError::SameName { name, first, second: path }.into()),
            },
        }
    }
    let mut sources = Vec::new();
    for (path, name) in named {
        match Source::look_at(&path, &name, selection) {
            Ok(source) => sources.push(source),
            Err(cause) => refused.push(Refused { path, name: Some(name), cause }),
        }
    }
    Ok((sources, refused))
}

/// The last part of a path. Standard input and a shell's process substitution have none that means anything.
fn base_of(path: &Path) -> Option<OsString> {
    let is_descriptor =
        path.parent().is_some_and(|folder| ["/dev/fd", "/proc/self/fd"].map(Path::new).contains(&folder));
    match path.file_name() {
        _ if is_descriptor || path == Path::new("/dev/stdin") => None,
        Some(base) => Some(base.into()),
        None => path.canonicalize().ok()?.file_name().map(Into::into),
    }
}

/// The name that the file or directory at `path` gets when it keeps its own name under `prefix`.
pub fn name_under(prefix: &Namespace, path: &Path) -> Result<FileName, Error> {
    let base = base_of(path).ok_or(SourceError::Nameless)?;
    let path = [prefix.as_str().as_bytes(), b"/", base.as_encoded_bytes()].concat();
    let name = LongName::parse(&path).and_then(|name| name.whole());
    Ok(name.map_err(SourceError::BadName)?)
}

impl Source {
    fn look_at(path: &Path, name: &FileName, selection: &Selection) -> Result<Self, Error> {
        let failed = Error::io("read", path);
        let (found, mut source) = (
            fs::metadata(path).map_err(&failed)?,
            Self {
                path: path.into(),
                name: name.clone(),
                size: None,
                follows_new_data: false,
                directory: None,
            },
        );
        if found.is_file() {
            File::open(path).map_err(&failed)?;
            source.size = Some(found.len());
        } else if found.is_dir() {
            let selection = selection.below(name.base());
            let survey =
                Survey::of(&SourceFolder::top(&File::open(path).map_err(&failed)?, path, &selection))?;
            (source.size, source.directory) = (Some(survey.size), Some((selection, survey)));
        }
        Ok(source)
    }

    /// How many files it is.
    pub fn files(&self) -> u64 {
        self.directory.as_ref().map_or(1, |(_, survey)| survey.files)
    }

    /// Opens the source. `counter` counts a directory's files as they are read.
    pub async fn open(&self, counter: &Progress) -> Result<Input, Error> {
        let (selection, survey) = self.directory.clone().unzip();
        Input::open_with(&self.path, selection.unwrap_or_default(), survey, counter.clone()).await
    }
}
