//! The state that a mirror keeps in its `.hydra` folder: the last listing, and the version of each local
//! copy.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use hydra_protocol::atomic_file;
use hydra_protocol::folder_lock::FolderLock;
use hydra_protocol::query::FileInfo;
use hydra_protocol::{FileName, Namespace};
use serde::{Deserialize, Serialize};

use crate::fetch::stamp::Stamp;

pub(super) const FOLDER: &str = ".hydra";
const POSTS: &str = "posts.json";
/// The journal: a [`Header`], then a [`JournalLine`] for each change. A line that a crash has cut short is
/// skipped.
const COPIES: &str = "copies.jsonl";
/// An empty file that exists while a removal of most copies is waiting for confirmation.
const UNCONFIRMED: &str = "removal-unconfirmed";
const FORMAT: u32 = 1;
/// The journal is written anew once it has this many lines more than twice the number of copies.
const SPARE_LINES: usize = 1000;

#[derive(Serialize, Deserialize)]
struct Header {
    format: u32,
    prefix: Namespace,
}

#[derive(Serialize, Deserialize)]
struct JournalLine {
    name: FileName,
    copy: Option<LocalCopy>,
}

/// A local copy, as the mirror left it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct LocalCopy {
    /// The path relative to the mirror's folder.
    pub path: PathBuf,
    pub version: u64,
    /// The digest of the content after any decryption, in hexadecimal.
    pub sha256: String,
    /// What the copy held when it was last looked at. The first release does not record this.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub seen: Option<Seen>,
}

/// While a copy has this stamp, its content has this digest and need not be read.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Seen {
    pub stamp: String,
    pub sha256: String,
}

impl Seen {
    /// Returns `None` if the copy may have been written to since its digest was known, at `known_since`.
    pub fn new(stamp: &Stamp, sha256: &str, known_since: SystemTime) -> Option<Self> {
        stamp.was_at_rest_by(known_since).then(|| Self { stamp: stamp.text(), sha256: sha256.into() })
    }
}

pub(super) struct MirrorState {
    pub folder: PathBuf,
    pub copies: BTreeMap<FileName, LocalCopy>,
    prefix: Namespace,
    /// This is `None` in a dry run, which keeps its changes in memory.
    journal: Option<Journal>,
    lock: Option<FolderLock>,
}

struct Journal {
    file: File,
    lines: usize,
}

fn line(value: &impl Serialize) -> io::Result<String> {
    Ok(serde_json::to_string(value)? + "\n")
}

/// Where locks do not work, two mirrors can share a folder. Their records may then be lost or out of date, but
/// a record is believed only while its stamp matches the copy.
fn lock(folder: &Path) -> io::Result<FolderLock> {
    atomic_file::make_folder(folder)?;
    FolderLock::try_acquire(folder)?.ok_or_else(|| io::Error::other("another sync is running in it"))
}

impl MirrorState {
    pub fn open(mirror: &Path, prefix: &Namespace) -> io::Result<Self> {
        let lock = lock(&mirror.join(FOLDER))?;
        let mut state = Self { lock: Some(lock), ..Self::read(mirror, prefix)? };
        state.start_journal().map(|()| state)
    }

    /// Reads the state for a dry run. Nothing is locked, created or written.
    pub fn read(mirror: &Path, prefix: &Namespace) -> io::Result<Self> {
        let (folder, mut copies) = (mirror.join(FOLDER), BTreeMap::new());
        let path = folder.join(COPIES);
        let saved =
            fs::read(&path).or_else(|cause| if path.exists() { Err(cause) } else { Ok(Vec::new()) })?;
        let mut lines = saved.split(|byte| *byte == b'\n');
        let header = lines.next().and_then(|first| serde_json::from_slice::<Header>(first).ok());
        for JournalLine { name, copy } in lines.filter_map(|line| serde_json::from_slice(line).ok()) {
            apply(&mut copies, name, copy);
        }
        match header {
            Some(header) if header.format != FORMAT => {
                Err(io::Error::other("a later release wrote it; upgrade hydra"))
            }
            Some(header) if header.prefix != *prefix && !copies.is_empty() => {
                Err(io::Error::other(format!("it mirrors {}; pick another folder", header.prefix)))
            }
            _ => Ok(Self { folder, copies, prefix: prefix.clone(), journal: None, lock: None }),
        }
    }

    /// Replaces the journal with one that has a line for each copy, and opens it for more.
    fn start_journal(&mut self) -> io::Result<()> {
        let mut compact = line(&Header { format: FORMAT, prefix: self.prefix.clone() })?;
        for (name, copy) in &self.copies {
            compact += &line(&JournalLine { name: name.clone(), copy: Some(copy.clone()) })?;
        }
        atomic_file::write_with_umask(&self.folder.join(COPIES), compact)?;
        let file = File::options().append(true).open(self.folder.join(COPIES))?;
        self.journal = Some(Journal { file, lines: self.copies.len() });
        Ok(())
    }

    /// Writes the journal again if it has grown long, or if someone has removed it or the whole mirror.
    pub fn maintain(&mut self) -> io::Result<()> {
        let path = self.folder.join(COPIES);
        let is_fine = |Journal { file, lines }: &Journal| {
            let is_in_place =
                |open: fs::Metadata| path.metadata().is_ok_and(|found| found.ino() == open.ino());
            *lines <= 2 * self.copies.len() + SPARE_LINES && file.metadata().is_ok_and(is_in_place)
        };
        if self.journal.as_ref().is_none_or(is_fine) {
            return Ok(());
        }
        if self.lock.is_none() || !self.folder.join(FolderLock::FILE).exists() {
            // The old lock goes first, since it may still be held on the folder itself.
            self.lock = None;
            self.lock = Some(lock(&self.folder)?);
        }
        self.start_journal()
    }

    /// Records that a copy was written, or removed if `copy` is `None`. The journal is not synced, because a
    /// copy that it misses is recognised by its digest.
    pub fn record(&mut self, name: &FileName, copy: Option<LocalCopy>) -> io::Result<()> {
        if let Some(journal) = self.journal.as_mut().filter(|_| self.copies.get(name) != copy.as_ref()) {
            journal
                .file
                .write_all(line(&JournalLine { name: name.clone(), copy: copy.clone() })?.as_bytes())?;
            journal.lines += 1;
        }
        apply(&mut self.copies, name.clone(), copy);
        Ok(())
    }

    pub fn has_unconfirmed_removal(&self) -> bool {
        self.folder.join(UNCONFIRMED).exists()
    }

    pub fn set_unconfirmed_removal(&self, is_unconfirmed: bool) -> io::Result<()> {
        match (self.has_unconfirmed_removal(), is_unconfirmed) {
            (false, true) => atomic_file::write_with_umask(&self.folder.join(UNCONFIRMED), ""),
            (true, false) => fs::remove_file(self.folder.join(UNCONFIRMED)),
            _ => Ok(()),
        }
    }

    pub fn has_posts(&self) -> bool {
        self.folder.join(POSTS).metadata().is_ok_and(|found| found.len() > 0)
    }

    pub fn write_posts(&self, posts: &[FileInfo]) -> io::Result<()> {
        atomic_file::write_with_umask(&self.folder.join(POSTS), line(&posts)?)
    }
}

fn apply(copies: &mut BTreeMap<FileName, LocalCopy>, name: FileName, copy: Option<LocalCopy>) {
    match copy {
        Some(copy) => copies.insert(name, copy),
        None => copies.remove(&name),
    };
}
