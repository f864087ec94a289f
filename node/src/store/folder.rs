//! A node's folder: its lock, and the label that says whose it is.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::Path;
use std::time::Duration;

use hydra_ndn::time::UnixTime;
use hydra_protocol::NodeName;
use hydra_protocol::atomic_file::{self, Readers};
use hydra_protocol::group::Holder;
use serde::{Deserialize, Serialize};

const FORMAT: u32 = 1;
const LABEL_FILE: &str = "label.yaml";
pub const PACKS: &str = "packs";
pub const INDEX: &str = "index";

#[derive(Serialize, Deserialize)]
struct Label {
    format: u32,
    node: NodeName,
    incarnation: u64,
    /// Set while the packs may hold copies that this incarnation has not announced.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    inherited: bool,
}

/// Locks `dir` for the node `name`, making it if it is new. The lock lasts as long as the file is open.
pub fn claim(dir: &Path, name: &NodeName) -> io::Result<(File, Holder)> {
    fs::create_dir_all(dir)?;
    let lock = lock(dir)?;
    let labelled = holder(dir)?;
    if let Some(other) = labelled.as_ref().filter(|holder| holder.node != *name) {
        return Err(io::Error::other(format!("it belongs to {}, not to {name}", other.node)));
    }
    // Without its packs the folder holds nothing of what its incarnation has announced.
    let incarnation = match labelled.filter(|_| dir.join(PACKS).is_dir()) {
        Some(holder) => holder.incarnation,
        None => begin(dir, name)?,
    };
    Ok((lock, Holder { node: name.clone(), incarnation }))
}

pub fn lock(dir: &Path) -> io::Result<File> {
    let path = dir.join("lock");
    let lock = File::open(&path).or_else(|_| File::options().append(true).create(true).open(&path))?;
    match lock.try_lock() {
        Err(TryLockError::WouldBlock) => Err(io::Error::other("another node is using this folder")),
        result => Ok(result.map(|()| lock)?),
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

fn read_label(dir: &Path) -> io::Result<Option<Label>> {
    let text = match fs::read_to_string(dir.join(LABEL_FILE)) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(None),
        text => text?,
    };
    match serde_yaml::from_str(&text).map_err(|cause| io::Error::other(format!("{LABEL_FILE}: {cause}")))? {
        label @ Label { format: FORMAT, .. } => Ok(Some(label)),
        Label { format, .. } => {
            Err(io::Error::other(format!("it has format {format}, and this release reads {FORMAT}")))
        }
    }
}

pub fn write_label(dir: &Path, Holder { node, incarnation }: Holder, inherited: bool) -> io::Result<()> {
    let text = serde_yaml::to_string(&Label { format: FORMAT, node, incarnation, inherited });
    atomic_file::write(&dir.join(LABEL_FILE), text.map_err(io::Error::other)?, Readers::All)
}

/// Labels the folder as a new incarnation.
pub fn begin(dir: &Path, name: &NodeName) -> io::Result<u64> {
    let now = UnixTime::now();
    // An incarnation is a whole second, so that second must be over before the disk can be wiped and begun again.
    std::thread::sleep(Duration::from_millis(1000 - now.0 % 1000));
    if !dir.join(PACKS).is_dir() && dir.join(INDEX).is_dir() {
        fs::remove_dir_all(dir.join(INDEX))?;
    }
    write_label(dir, Holder { node: name.clone(), incarnation: now.secs() }, dir.join(PACKS).is_dir())?;
    fs::create_dir_all(dir.join(PACKS))?;
    atomic_file::sync_folder(dir)?;
    atomic_file::sync_folder(atomic_file::folder_of(dir))?;
    Ok(now.secs())
}
