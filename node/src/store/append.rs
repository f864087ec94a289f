//! Appending records, and syncing them.

use std::fs::File;
use std::io;
use std::sync::atomic::Ordering;

use super::Store;
use super::keys::{self, Key};
use super::pack::{self, Appender, Location, Place};

/// A background sync is asked for at this much, so that the disk works while the network does.
const SYNC_SOON_BYTES: u64 = 16 << 20;
/// A writer syncs for itself at this much, which bounds the table of unsynced records.
const SYNC_NOW_BYTES: u64 = 256 << 20;
/// A smaller record counts as this many bytes towards those two limits.
const MIN_WEIGHT: u64 = 4096;

/// Where the next record goes.
#[derive(Debug)]
pub(super) enum Tail {
    Open(Appender),
    /// Everything before this place is synced. At offset 0 the pack has yet to be made.
    Closed(Place),
}

impl Tail {
    pub fn end(&self) -> Place {
        let (Self::Open(Appender { end, .. }) | Self::Closed(end)) = self;
        *end
    }
}

impl Store {
    /// Makes everything that has been put so far survive a crash, then indexes it.
    /// Callers that arrive together share one sync.
    pub fn sync(&self) -> io::Result<()> {
        let _one_at_a_time = self.sync_lock.lock();
        self.check_healthy()?;
        let (file, watermark, entries) = {
            let tail = self.tail.lock();
            self.unsynced_bytes.store(0, Ordering::Relaxed);
            let entries: Vec<_> = self.unsynced.lock().iter().map(|(key, at)| (key.clone(), *at)).collect();
            match &*tail {
                Tail::Open(appender) => (Some(appender.file.clone()), appender.end, entries),
                Tail::Closed(end) => (None, *end, entries),
            }
        };
        if entries.is_empty() {
            return Ok(());
        }
        file.map_or(Ok(()), |file| self.sync_file(&file))?;
        // Once sled has failed to write, it fails for as long as it is open.
        self.index.add(&entries, Some(watermark)).inspect_err(|cause| self.fail(cause))?;
        self.unsynced.lock().retain(|_, location| location.start >= watermark);
        Ok(())
    }

    /// Waits until enough is unsynced that a background [`Self::sync`] is worth starting.
    pub async fn sync_wanted(&self) {
        self.sync_wanted.notified().await;
    }

    pub(super) fn append(&self, key: Key, value: &[u8]) -> io::Result<Location> {
        self.check_healthy()?;
        let record = pack::Record::new(&key, value)?;
        let mut tail = self.tail.lock();
        let location = loop {
            match &mut *tail {
                Tail::Closed(Place { pack, offset: 0 }) => {
                    *tail = Tail::Open(Appender::create(&self.packs, *pack)?);
                    self.used_bytes.fetch_add(pack::PACK_MAGIC.len() as u64, Ordering::Relaxed);
                }
                Tail::Closed(end) => *tail = Tail::Open(Appender::resume(&self.packs, *end)?),
                Tail::Open(open) if open.end.offset >= self.pack_bytes.load(Ordering::Relaxed) => {
                    self.close_pack(&mut tail)?;
                }
                Tail::Open(open) => break open.append(&record)?,
            }
        };
        let is_chunk = key.first() == Some(&keys::CHUNK);
        self.unsynced.lock().insert(key, location);
        if is_chunk {
            self.new_chunks.lock().add(location);
        }
        drop(tail);

        self.used_bytes.fetch_add(location.len.into(), Ordering::Relaxed);
        match self.unsynced_bytes.fetch_add(MIN_WEIGHT.max(location.len.into()), Ordering::Relaxed) {
            SYNC_NOW_BYTES.. => self.sync()?,
            SYNC_SOON_BYTES.. => self.sync_wanted.notify_one(),
            _ => {}
        }
        Ok(location)
    }

    /// Ends the pack that is being written, and returns the number of the next.
    pub(super) fn close_pack(&self, tail: &mut Tail) -> io::Result<u32> {
        let next = match tail {
            Tail::Open(open) => self.sync_file(&open.file).map(|()| open.end.pack + 1)?,
            Tail::Closed(end) => end.pack + u32::from(end.offset > 0),
        };
        *tail = Tail::Closed(Place { pack: next, offset: 0 });
        Ok(next)
    }

    /// Only one sync runs at a time, because the system reports a failure to only one of the callers.
    fn sync_file(&self, file: &File) -> io::Result<()> {
        let _one_at_a_time = self.fsync_lock.lock();
        self.check_healthy()?;
        file.sync_data().inspect_err(|cause| self.fail(cause))
    }

    pub(super) fn fail(&self, cause: &io::Error) {
        tracing::error!(%cause, "the disk failed a sync; this node takes no more writes until it restarts");
        self.failure.get_or_init(|| cause.to_string());
    }

    fn check_healthy(&self) -> io::Result<()> {
        self.failure()
            .map_or(Ok(()), |cause| Err(io::Error::other(format!("an earlier sync failed: {cause}"))))
    }
}
