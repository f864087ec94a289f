//! The file under a redb database. It adds two things that redb lacks.
//!
//! **Every page has a checksum that is checked when the page is read.** redb checks its own only when it repairs a
//! file, so a damaged page could otherwise hide entries. The checksums are in a second file, four bytes a page.
//! The first page has none, because redb overwrites it in place and checks it itself.
//!
//! **A failed write is held in memory and not reported.** After any error redb refuses reads too, and a node with a
//! full disk must go on answering. From the first failure nothing more goes to the disk, which is left as a
//! crash at that moment would leave it, until [`PageFile::retry`] succeeds.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::RwLock;
use redb::{BackendError, StorageBackend};

const PAGE: usize = 4096;
const CHECKSUM: usize = 4;
pub const PAGES_FILE: &str = "table";
const CHECKSUMS_FILE: &str = "checksums";

/// Its clones share one file.
#[derive(Clone, Debug)]
pub struct PageFile(Arc<RwLock<State>>);

#[derive(Debug)]
struct State {
    /// `None` for a table that is only ever kept in memory.
    folder: Option<PathBuf>,
    /// `None` if the files could not be made yet.
    files: Option<Files>,
    len: u64,
    first_page: Vec<u8>,
    /// Present from a failed write until a successful retry.
    held: Option<Held>,
    /// Makes every write fail as on a full disk.
    #[cfg(test)]
    is_full: bool,
}

/// The pages that could not be written, by number.
#[derive(Debug)]
struct Held {
    cause: io::Error,
    pages: BTreeMap<u64, Box<[u8]>>,
}

#[derive(Debug)]
struct Files {
    pages: File,
    checksums: File,
}

impl PageFile {
    /// Opens the files that `folder` has.
    pub fn open(folder: &Path) -> io::Result<Self> {
        let files = Files::open(folder, false)?;
        let mut state = State::empty(Some(folder));
        files.pages.read_exact_at(&mut state.first_page, 0)?;
        (state.len, state.files) = (files.pages.metadata()?.len(), Some(files));
        Ok(Self(Arc::new(RwLock::new(state))))
    }

    /// Begins an empty file in place of whatever `folder` has. With no folder, every page stays in memory.
    pub fn create(folder: Option<&Path>) -> Self {
        let mut state = State::empty(folder);
        match Files::create(folder) {
            Ok(files) => state.files = Some(files),
            Err(cause) => state.held = Some(Held { cause, pages: BTreeMap::new() }),
        }
        Self(Arc::new(RwLock::new(state)))
    }

    /// Opens the database in this file, or makes one if the file is empty.
    pub fn database(&self, cache_bytes: usize) -> anyhow::Result<redb::Database> {
        // redb can panic at a damaged first page, which has no checksum of ours.
        let open = || redb::Builder::new().set_cache_size(cache_bytes).create_with_backend(self.clone());
        Ok(catch_unwind(AssertUnwindSafe(open)).map_err(|_| anyhow::anyhow!("redb cannot load it"))??)
    }

    /// Removes the file's name if it can, so that nobody opens it again. It stays usable through this handle.
    pub fn unlink(&self) {
        if let Some(folder) = &self.0.read().folder {
            let _may_be_gone_or_read_only = fs::remove_file(folder.join(PAGES_FILE));
        }
    }

    /// Why pages are being held in memory, and how many bytes they take.
    pub fn held(&self) -> Option<(io::Error, usize)> {
        let state = self.0.read();
        let Held { cause, pages } = state.held.as_ref()?;
        Some((io::Error::new(cause.kind(), cause.to_string()), pages.len() * PAGE))
    }

    /// Tries to write the pages that are held in memory. No transaction may be under way.
    pub fn retry(&self) -> io::Result<()> {
        if self.0.read().files.is_none() {
            let mut state = self.0.write();
            state.files = Some(Files::create(state.folder.as_deref())?);
        }
        {
            let state = self.0.read();
            let Some(held) = &state.held else { return Ok(()) };
            let files = state.writable()?;
            // The held pages may overwrite some that the first page on disk still leads to. So the file is
            // made invalid until all of them are written, and a crash in between costs only a rebuild.
            files.pages.write_all_at(&[0; PAGE], 0)?;
            files.sync()?;
            files.set_len(state.len)?;
            held.pages.iter().try_for_each(|(number, page)| files.write(*number, page))?;
            files.sync()?;
            files.pages.write_all_at(&state.first_page, 0)?;
            files.sync()?;
        }
        self.0.write().held = None;
        Ok(())
    }

    #[cfg(test)]
    pub fn set_full(&self, is_full: bool) {
        self.0.write().is_full = is_full;
    }

    /// Makes a change on disk, unless one has failed. Returns whether it was made.
    fn try_on_disk(&self, change: impl FnOnce(&Files) -> io::Result<()>) -> bool {
        let state = self.0.read();
        if state.held.is_some() {
            return false;
        }
        let Err(cause) = state.writable().and_then(change) else { return true };
        drop(state);
        tracing::warn!(%cause, "cannot write a table; keeping its changes in memory");
        self.0.write().held.get_or_insert(Held { cause, pages: BTreeMap::new() });
        false
    }
}

impl StorageBackend for PageFile {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.read().len)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let state = self.0.read();
        let Some(first) = first_page_of(offset, out.len())? else {
            out.copy_from_slice(&state.first_page[offset as usize..][..out.len()]);
            return Ok(());
        };
        for (number, page) in (first..).zip(out.chunks_mut(PAGE)) {
            match (state.held.as_ref().and_then(|held| held.pages.get(&number)), &state.files) {
                (Some(held), _) => page.copy_from_slice(held),
                (None, Some(files)) => files.read(number, page)?,
                (None, None) => return Err(damaged(number).into()),
            }
        }
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.try_on_disk(|files| files.set_len(len));
        let mut state = self.0.write();
        state.len = len;
        state.held.iter_mut().for_each(|held| drop(held.pages.split_off(&(len / PAGE as u64))));
        Ok(())
    }

    /// A failed sync is reported, since nobody knows then what the file holds.
    fn sync_data(&self) -> Result<(), BackendError> {
        let state = self.0.read();
        Ok(state.files.as_ref().filter(|_| state.held.is_none()).map_or(Ok(()), Files::sync)?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        let Some(first) = first_page_of(offset, data.len())? else {
            self.try_on_disk(|files| files.pages.write_all_at(data, offset));
            self.0.write().first_page[offset as usize..][..data.len()].copy_from_slice(data);
            return Ok(());
        };
        if !self.try_on_disk(|files| files.write(first, data))
            && let Some(held) = &mut self.0.write().held
        {
            held.pages.extend((first..).zip(data.chunks(PAGE).map(Box::from)));
        }
        Ok(())
    }
}

impl State {
    fn empty(folder: Option<&Path>) -> Self {
        Self {
            folder: folder.map(Into::into),
            files: None,
            len: 0,
            first_page: vec![0; PAGE],
            held: None,
            #[cfg(test)]
            is_full: false,
        }
    }

    fn writable(&self) -> io::Result<&Files> {
        #[cfg(test)]
        if self.is_full {
            return Err(io::ErrorKind::StorageFull.into());
        }
        self.files.as_ref().ok_or_else(|| io::ErrorKind::NotFound.into())
    }
}

impl Files {
    fn open(folder: &Path, is_new: bool) -> io::Result<Self> {
        let open = |name| File::options().read(true).write(true).create_new(is_new).open(folder.join(name));
        Ok(Self { pages: open(PAGES_FILE)?, checksums: open(CHECKSUMS_FILE)? })
    }

    /// The old files are removed and not emptied, because a table that has failed may still have them open.
    fn create(folder: Option<&Path>) -> io::Result<Self> {
        let folder = folder.ok_or_else(|| io::Error::other("it is kept in memory"))?;
        if folder.try_exists()? {
            fs::remove_dir_all(folder)?;
        }
        fs::create_dir(folder)?;
        Self::open(folder, true)
    }

    fn read(&self, number: u64, page: &mut [u8]) -> io::Result<()> {
        let mut saved = [0; CHECKSUM];
        self.pages.read_exact_at(page, number * PAGE as u64)?;
        self.checksums.read_exact_at(&mut saved, number * CHECKSUM as u64)?;
        if saved == checksum(page) { Ok(()) } else { Err(damaged(number)) }
    }

    fn write(&self, first: u64, pages: &[u8]) -> io::Result<()> {
        let checksums: Vec<_> = pages.chunks(PAGE).flat_map(checksum).collect();
        self.pages.write_all_at(pages, first * PAGE as u64)?;
        self.checksums.write_all_at(&checksums, first * CHECKSUM as u64)
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.pages.set_len(len)?;
        self.checksums.set_len(len.div_ceil(PAGE as u64) * CHECKSUM as u64)
    }

    fn sync(&self) -> io::Result<()> {
        self.checksums.sync_data()?;
        self.pages.sync_data()
    }
}

/// The number of the first of some whole pages, or `None` for bytes within the file's first page.
fn first_page_of(offset: u64, len: usize) -> io::Result<Option<u64>> {
    let page = PAGE as u64;
    match offset / page {
        0 if offset + len as u64 <= page => Ok(None),
        number @ 1.. if offset.is_multiple_of(page) && len.is_multiple_of(PAGE) => Ok(Some(number)),
        _ => Err(io::Error::other(format!("{len} bytes at {offset} are not whole pages"))),
    }
}

fn checksum(page: &[u8]) -> [u8; CHECKSUM] {
    crc32fast::hash(page).to_be_bytes()
}

fn damaged(number: u64) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("page {number} is damaged"))
}
