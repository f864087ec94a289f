//! Looking through a local directory before anything is sent: its size, and all that stands in the way.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use hydra_protocol::names::long;
use hydra_protocol::tree::{Kind, LinkProblem, MAX_LINK_HOPS};
use rustix::fs::{AtFlags, FileType};
use rustix::io::Errno;
use serde::Serialize;

use super::walk::{SourceEntry, SourceFolder};
use crate::{Error, SourceError};

const MAX_PROBLEMS_NAMED: usize = 100;
const MAX_EXAMPLES: usize = 5;

/// What was found in a local directory, besides the content that is published.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Omissions {
    /// The links that lead outside the directory. They are published as links, without what they lead to.
    #[serde(skip_serializing_if = "Links::is_empty")]
    pub outside_links: Links,
    /// The links that lead to nothing, into a loop, or to something that was excluded.
    #[serde(skip_serializing_if = "Links::is_empty")]
    pub dangling_links: Links,
    /// How many entries matched a pattern to exclude. A folder counts as one.
    #[serde(skip_serializing_if = "is_zero")]
    pub excluded: u64,
}

/// Some of the symbolic links in a directory.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Links {
    /// How many there are.
    pub count: u64,
    /// The first five, each as `path -> target`.
    pub examples: Vec<String>,
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}

impl Links {
    fn is_empty(&self) -> bool {
        self.count == 0
    }

    fn add(&mut self, link: &Path, target: Bytes) {
        self.count += 1;
        if self.examples.len() < MAX_EXAMPLES {
            let link = Bytes::copy_from_slice(link.as_os_str().as_bytes());
            self.examples.push(format!("{} -> {}", long::display(&[link]), long::display(&[target])));
        }
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Survey {
    /// The total size of the files in bytes.
    pub size: u64,
    pub files: u64,
    pub omissions: Omissions,
}

#[derive(Default)]
struct Problems {
    first: Vec<Error>,
    count: u64,
}

impl Survey {
    /// Fails if anything in the directory cannot be published.
    pub fn of(top: &SourceFolder) -> Result<Self, Error> {
        let (mut survey, mut problems) = (Self::default(), Problems::default());
        survey.add_folder(top, &mut problems)?;
        match problems.count {
            0 => Ok(survey),
            1 => Err(problems.first.remove(0)),
            count => {
                let problems = problems.first.iter().map(describe).collect();
                Err(SourceError::Several { path: top.path.into(), count, problems }.into())
            }
        }
    }

    fn add_folder(&mut self, folder: &SourceFolder, problems: &mut Problems) -> Result<(), Error> {
        for name in folder.names()? {
            if let Err(problem) = self.add_entry(folder, name, problems) {
                problems.count += 1;
                if problems.first.len() < MAX_PROBLEMS_NAMED {
                    problems.first.push(problem);
                }
            }
        }
        Ok(())
    }

    fn add_entry(
        &mut self,
        folder: &SourceFolder,
        name: Bytes,
        problems: &mut Problems,
    ) -> Result<(), Error> {
        let Some(entry) = folder.entry(name)? else {
            self.omissions.excluded += 1;
            return Ok(());
        };
        match entry.kind {
            Kind::Directory => folder.enter(&entry, |inner| self.add_folder(inner, problems))?,
            Kind::File => {
                // Only opening a file tells for certain whether it may be read.
                folder.open(&entry)?;
                (self.size, self.files) = (self.size + entry.size, self.files + 1);
            }
            _ => self.add_link(folder, &entry)?,
        }
        Ok(())
    }

    fn add_link(&mut self, folder: &SourceFolder, link: &SourceEntry) -> Result<(), Error> {
        let top = folder.ancestors().last().expect("a folder is its own ancestor");
        let Err(problem) = resolve_inside(top, folder.inside, &link.name) else { return Ok(()) };
        let found = rustix::fs::statat(folder.folder, &link.name[..], AtFlags::empty());
        let links = match (problem, found) {
            (_, Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP)) => &mut self.omissions.dangling_links,
            (LinkProblem::Outside, _) => &mut self.omissions.outside_links,
            _ => &mut self.omissions.dangling_links,
        };
        links.add(&link.inside, folder.target(&link.name, &link.path)?);
        Ok(())
    }
}

/// One line of a list of problems, without the advice that is the same for all.
fn describe(problem: &Error) -> String {
    let text = match problem {
        Error::SpecialFile { path, kind } => format!("{} is a {kind}", path.display()),
        other => other.to_string(),
    };
    text.replace(char::is_control, "\u{fffd}")
}

/// Follows the entry `name` of the folder at `inside` as a reader of the published version will.
fn resolve_inside(top: &SourceFolder, inside: &Path, name: &Bytes) -> Result<(), LinkProblem> {
    let (mut at, mut ahead, mut hops) = (PathBuf::from(inside), vec![name.clone()], 0);
    while let Some(part) = ahead.pop() {
        match &part[..] {
            b"." => continue,
            b".." if at.pop() => continue,
            b".." => return Err(LinkProblem::Outside),
            _ => at.push(OsStr::from_bytes(&part)),
        }
        let found = rustix::fs::statat(top.folder, &at, AtFlags::SYMLINK_NOFOLLOW);
        let kind = FileType::from_raw_mode(found.map_err(|_| LinkProblem::Dangling)?.st_mode);
        if top.selection.excludes(&at, kind.is_dir()) || (kind.is_file() && !ahead.is_empty()) {
            return Err(LinkProblem::Dangling);
        }
        if kind.is_symlink() {
            let target = top.target(at.as_os_str().as_bytes(), &at).map_err(|_| LinkProblem::Dangling)?;
            hops += 1;
            match () {
                () if target.starts_with(b"/") => return Err(LinkProblem::Outside),
                () if hops > MAX_LINK_HOPS => return Err(LinkProblem::Loop),
                () => ahead.extend(long::split(&target).into_iter().rev()),
            }
            at.pop();
        }
    }
    Ok(())
}
