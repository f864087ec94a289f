//! Finding room for a temporary index. In a container the usual place is often read-only.

use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::{Context, Result};
use tempfile::TempDir;

use crate::store::folder;

/// The index of full-sized chunks is far smaller than this share of the packs, even when there are two copies of
/// it.
const PACK_BYTES_PER_INDEX_BYTE: u64 = 100;
const MIN_ROOM_BYTES: u64 = 8 << 20;

/// A new folder for an index of the nodes' folders `dirs`: in `$TMPDIR`, in one of `dirs`, or in shared memory.
/// The first of these that has room is taken, or else the first that can be written.
pub(super) fn for_index(dirs: &[&Path]) -> Result<TempDir> {
    let wanted = MIN_ROOM_BYTES + pack_bytes(dirs)? / PACK_BYTES_PER_INDEX_BYTE;
    let has_room = |place: &Path| {
        rustix::fs::statvfs(place).is_ok_and(|space| space.f_bavail * space.f_frsize >= wanted)
    };
    let mut places = vec![env::temp_dir()];
    places.extend(dirs.iter().map(PathBuf::from).chain(["/dev/shm".into()]));
    places.sort_by_cached_key(|place| !has_room(place));
    let made =
        places.iter().find_map(|place| tempfile::Builder::new().prefix("index-").tempdir_in(place).ok());
    made.context("there is nowhere to put a temporary index; set TMPDIR to a folder that can be written")
}

pub(super) fn pack_bytes(dirs: &[&Path]) -> Result<u64> {
    let of_one = |dir: &&Path| -> Result<u64> {
        fs::read_dir(dir.join(folder::PACKS))?.map(|pack| Ok(pack?.metadata()?.len())).sum()
    };
    dirs.iter().map(of_one).sum()
}
