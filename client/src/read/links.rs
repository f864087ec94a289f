//! Following the symbolic links that stay inside a version.

use bytes::Bytes;
use hydra_protocol::Status;
use hydra_protocol::names::long;
use hydra_protocol::tree::{BrokenLink, Kind, Resolved, Unresolved};

use super::Opened;
use super::opened::Version;
use crate::Error;

/// How many entries of a folder are searched for a name that was typed in the wrong case.
const MAX_ENTRIES_FOR_A_HINT: usize = 20_000;

impl Opened {
    /// What this link leads to, under the link's own name and path. Anything else is returned as it is.
    ///
    /// Fails with [`Error::NotAFile`] if the link leads to nothing, into a loop, or outside the version. If a
    /// capability opened the version, the link must stay inside the capability's part.
    pub async fn follow(&self) -> Result<Self, Error> {
        if self.item().kind != Kind::Symlink {
            return Ok(self.clone());
        }
        match self.resolve(&self.path, true).await? {
            Ok(found) if found.item().kind != Kind::Symlink => Ok(found),
            Err(Unresolved::Link(BrokenLink { target, problem, .. })) => Err(Error::NotAFile(format!(
                "a symbolic link to {}, which {problem}",
                long::display(&[target])
            ))),
            // The capability is for the link alone.
            _ => self.expect_file().map(|()| self.clone()),
        }
    }

    /// Opens `path` below the top. The links on the way are followed, but not one at the end.
    pub(super) async fn open_path(&self, path: &[Bytes]) -> Result<Self, Error> {
        let why = match self.resolve(path, false).await? {
            Ok(found) => return Ok(found),
            Err(Unresolved::Link(broken)) => format!(": {broken}"),
            Err(_) => format!("; {}", self.hint(path).await.unwrap_or("see \"hydra ls\"".into())),
        };
        let (name, path) = (&self.file().name, long::display(path));
        Err(Error::Refused(Status::NotFound.because(format_args!("{name} has no {path}{why}"))))
    }

    /// What to type, if a path that looks like `path` exists below the top.
    async fn hint(&self, path: &[Bytes]) -> Option<String> {
        let Version { top, reader, file, .. } = &*self.version;
        let (meant, difference) = top.lookalike(reader, path, MAX_ENTRIES_FOR_A_HINT).await.ok()??;
        // Only a capability opens a top that has a name, and the path then follows the capability.
        Some(difference.hint(&if top.item.name.is_empty() {
            format!("{}/{meant}", file.name)
        } else {
            meant
        }))
    }

    async fn resolve(&self, path: &[Bytes], follow_last: bool) -> Result<Result<Self, Unresolved>, Error> {
        let version = &self.version;
        let resolved = version.top.resolve(&version.reader, path, follow_last).await?;
        Ok(resolved.map(|Resolved { found, is_top, links_recorded, .. }| {
            let modified =
                if is_top { version.times.modified } else { version.times.of_entry(found.recorded) };
            Self {
                version: version.clone(),
                member: found.member,
                path: path.into(),
                modified,
                links_recorded,
            }
        }))
    }
}
