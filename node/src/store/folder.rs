//! A node's folder: its lock, and the label that says whose it is.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::Path;
use std::time::Duration;

use hydra_ndn::time::UnixTime;
use hydra_protocol::NodeName;
use hydra_protocol::atomic_file::{self, Readers};
use hydra_protocol::group::Holder;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::pack;

/// The format of the first release. A folder keeps it for as long as that release can use the folder safely.
const FIRST_FORMAT: u32 = 1;
/// The same files. The policy may have rules that the first release would ignore, and the packs may have manifests
/// of spread versions and of extents.
const LATEST_FORMAT: u32 = 2;
const LABEL_FILE: &str = "label.yaml";
const LOCK_FILE: &str = "lock";
pub const PACKS: &str = "packs";
pub const INDEX: &str = "index";
pub const CATALOGUE: &str = "catalogue";

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Label {
    format: u32,
    node: NodeName,
    incarnation: u64,
    /// Set while the packs may hold copies that this incarnation has not announced.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    inherited: bool,
    /// Set while the packs may lack part of the global view.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    partial_view: bool,
}

/// Locks `dir` for the node `name`, making it if it is new. The lock lasts as long as the file is open.
pub fn claim(dir: &Path, name: &NodeName) -> io::Result<(File, Holder)> {
    atomic_file::make_folder(dir)?;
    let lock = lock(dir)?;
    let label = read_label(dir)?;
    if let Some(other) = label.as_ref().filter(|label| label.node != *name) {
        return Err(io::Error::other(format!("it belongs to {}, not to {name}", other.node)));
    }
    // Without its packs the folder holds nothing of what its incarnation has announced.
    let incarnation = match label {
        Some(label) if has_packs(dir)? => label.incarnation,
        _ => begin(dir, name)?,
    };
    Ok((lock, Holder { node: name.clone(), incarnation }))
}

/// Keeps everyone else out of `dir`. NFS gives such a lock only on a file that is open for writing.
pub fn lock(dir: &Path) -> io::Result<File> {
    let lock = open_lock(dir)?;
    lock.try_lock().map_err(lock_failure).map(|()| lock)
}

/// Keeps a node out of `dir`, which may be read-only. Returns `None` if it has no lock file and
/// cannot be given one, since no node is using it then.
pub fn lock_for_reading(dir: &Path) -> io::Result<Option<File>> {
    match open_lock(dir) {
        Err(_) if !dir.join(LOCK_FILE).try_exists()? => Ok(None),
        lock => lock.and_then(|lock| lock.try_lock_shared().map_err(lock_failure).map(|()| Some(lock))),
    }
}

/// Opens the lock file for writing too, if it may.
fn open_lock(dir: &Path) -> io::Result<File> {
    let path = dir.join(LOCK_FILE);
    let writable = File::options().read(true).append(true).create(true).open(&path);
    writable.or_else(|cause| File::open(&path).or(Err(cause)))
}

fn lock_failure(cause: TryLockError) -> io::Error {
    match cause {
        TryLockError::WouldBlock => {
            io::Error::new(io::ErrorKind::ResourceBusy, "another node is using this folder")
        }
        TryLockError::Error(cause) => io::Error::new(cause.kind(), format!("cannot lock it: {cause}")),
    }
}

/// Whose folder it is, if it has a label.
pub fn holder(dir: &Path) -> io::Result<Option<Holder>> {
    Ok(read_label(dir)?.map(|Label { node, incarnation, .. }| Holder { node, incarnation }))
}

/// Whether the packs are older than the incarnation, and their copies have yet to be announced.
pub fn is_inherited(dir: &Path) -> io::Result<bool> {
    Ok(read_label(dir)?.is_some_and(|label| label.inherited))
}

/// Whether the packs may lack part of the global view.
pub fn is_view_partial(dir: &Path) -> io::Result<bool> {
    Ok(read_label(dir)?.is_some_and(|label| label.partial_view))
}

/// Takes note that the inherited copies have been announced.
pub fn mark_announced(dir: &Path) -> io::Result<()> {
    edit_label(dir, |label| label.inherited = false)
}

pub fn mark_view_partial(dir: &Path, is_partial: bool) -> io::Result<()> {
    edit_label(dir, |label| label.partial_view = is_partial)
}

/// Makes the first release refuse the folder. Call it before storing anything that that release would misread.
pub fn raise_format(dir: &Path) -> io::Result<()> {
    edit_label(dir, |label| label.format = LATEST_FORMAT)
}

/// Labels the folder as a new incarnation.
pub fn begin(dir: &Path, name: &NodeName) -> io::Result<u64> {
    let now = UnixTime::now();
    // An incarnation is a whole second, so that second must be over before the disk can be wiped and begun again.
    std::thread::sleep(Duration::from_millis(1000 - now.0 % 1000));
    let inherited = has_packs(dir)?;
    if !inherited && dir.join(INDEX).is_dir() {
        fs::remove_dir_all(dir.join(INDEX))?;
    }
    let format = read_label(dir)?.map_or(FIRST_FORMAT, |label| label.format);
    write_label(
        dir,
        &Label { format, node: name.clone(), incarnation: now.secs(), inherited, partial_view: true },
    )?;
    fs::create_dir_all(dir.join(PACKS))?;
    atomic_file::sync_folder(dir)?;
    atomic_file::sync_folder(atomic_file::folder_of(dir))?;
    Ok(now.secs())
}

fn has_packs(dir: &Path) -> io::Result<bool> {
    Ok(dir.join(PACKS).is_dir() && !pack::list(&dir.join(PACKS))?.is_empty())
}

fn read_label(dir: &Path) -> io::Result<Option<Label>> {
    /// A later format may have other fields, so the number is read by itself.
    #[derive(Deserialize)]
    struct Numbered {
        format: u32,
    }

    let text = match fs::read_to_string(dir.join(LABEL_FILE)) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(None),
        text => text?,
    };
    let malformed = |cause| io::Error::other(format!("{LABEL_FILE}: {cause}"));
    match serde_yaml::from_str::<Numbered>(&text).map_err(malformed)?.format {
        FIRST_FORMAT..=LATEST_FORMAT => serde_yaml::from_str(&text).map(Some).map_err(malformed),
        other => Err(io::Error::other(format!(
            "it has format {other}, and this release reads up to {LATEST_FORMAT}; run the release that last used it"
        ))),
    }
}

fn edit_label(dir: &Path, edit: impl FnOnce(&mut Label)) -> io::Result<()> {
    // Several tasks change the label, and none may undo another's change.
    static EDITING: Mutex<()> = Mutex::new(());
    let _editing = EDITING.lock();
    let before = read_label(dir)?.ok_or_else(|| io::Error::other(format!("{LABEL_FILE} is missing")))?;
    let mut after = before.clone();
    edit(&mut after);
    if after == before { Ok(()) } else { write_label(dir, &after) }
}

fn write_label(dir: &Path, label: &Label) -> io::Result<()> {
    atomic_file::write(
        &dir.join(LABEL_FILE),
        serde_yaml::to_string(label).map_err(io::Error::other)?,
        Readers::All,
    )
}
