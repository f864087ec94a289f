//! The state that a mirror keeps in its `.hydra` folder: the last listing, and the version of each local
//! copy.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use hydra_protocol::atomic_file::{self, Readers};
use hydra_protocol::folder_lock::FolderLock;
use hydra_protocol::query::FileInfo;
use hydra_protocol::{FileName, Namespace};
use serde::{Deserialize, Serialize};

pub(super) const FOLDER: &str = ".hydra";
const POSTS: &str = "posts.json";
/// The journal: a [`Header`], then a [`JournalLine`] for each change. A line that a crash has cut short is
/// skipped.
const COPIES: &str = "copies.jsonl";
/// An empty file that exists while a removal of most copies is waiting for confirmation.
const UNCONFIRMED: &str = "removal-unconfirmed";
const FORMAT: u32 = 1;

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
}

pub(super) struct MirrorState {
    folder: PathBuf,
    pub copies: BTreeMap<FileName, LocalCopy>,
    journal: File,
    _lock: FolderLock,
}

fn line(value: &impl Serialize) -> io::Result<String> {
    Ok(serde_json::to_string(value)? + "\n")
}

impl MirrorState {
    pub fn open(mirror: &Path, prefix: &Namespace) -> io::Result<Self> {
        let (folder, mut copies) = (mirror.join(FOLDER), BTreeMap::new());
        atomic_file::make_folder(&folder)?;
        let lock = FolderLock::try_acquire(&folder)?;
        let lock = lock.ok_or_else(|| io::Error::other("another sync is running in it"))?;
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
                return Err(io::Error::other("a later release wrote it; upgrade hydra"));
            }
            Some(header) if header.prefix != *prefix && !copies.is_empty() => {
                return Err(io::Error::other(format!("it mirrors {}; pick another folder", header.prefix)));
            }
            _ => {}
        }
        let mut compact = line(&Header { format: FORMAT, prefix: prefix.clone() })?;
        for (name, copy) in &copies {
            compact += &line(&JournalLine { name: name.clone(), copy: Some(copy.clone()) })?;
        }
        atomic_file::write(&path, compact, Readers::All)?;
        Ok(Self { journal: File::options().append(true).open(path)?, folder, copies, _lock: lock })
    }

    /// Records that a copy was written, or removed if `copy` is `None`. The journal is not synced, because a
    /// copy that it misses is recognised by its digest.
    pub fn record(&mut self, name: &FileName, copy: Option<LocalCopy>) -> io::Result<()> {
        self.journal.write_all(line(&JournalLine { name: name.clone(), copy: copy.clone() })?.as_bytes())?;
        apply(&mut self.copies, name.clone(), copy);
        Ok(())
    }

    pub fn has_unconfirmed_removal(&self) -> bool {
        self.folder.join(UNCONFIRMED).exists()
    }

    pub fn set_unconfirmed_removal(&self, is_unconfirmed: bool) -> io::Result<()> {
        match (self.has_unconfirmed_removal(), is_unconfirmed) {
            (false, true) => atomic_file::write(&self.folder.join(UNCONFIRMED), "", Readers::All),
            (true, false) => fs::remove_file(self.folder.join(UNCONFIRMED)),
            _ => Ok(()),
        }
    }

    pub fn write_posts(&self, posts: &[FileInfo]) -> io::Result<()> {
        atomic_file::write(&self.folder.join(POSTS), line(&posts)?, Readers::All)
    }
}

fn apply(copies: &mut BTreeMap<FileName, LocalCopy>, name: FileName, copy: Option<LocalCopy>) {
    match copy {
        Some(copy) => copies.insert(name, copy),
        None => copies.remove(&name),
    };
}
