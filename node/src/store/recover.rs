//! Bringing the index up to date with the packs.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::Path;

use hydra_protocol::atomic_file::sync_folder;

use super::index::{Index, Note};
use super::keys;
use super::pack::{self, Place};
use super::scan::{AtDamage, scan};

const BATCH: usize = 4096;

/// Where the packs end.
#[derive(Clone, Copy, Debug, Default)]
pub struct Recovered {
    /// The end of the last record, or the start of a pack that is yet to be made.
    pub end: Place,
    /// Whether the index had to be made from nothing.
    pub was_rebuilt: bool,
    /// The damaged bytes that a rebuild passed over.
    pub skipped: u64,
}

/// Indexes the records beyond the watermark, or all of them if there is none.
/// Nothing is ever cut off a pack: after a torn record, writing goes on in a new one.
pub fn recover(packs: &Path, index: &Index) -> io::Result<Recovered> {
    let (watermark, numbers) = (index.watermark()?, pack::list(packs)?);
    let at_damage = if watermark.is_some() { AtDamage::Stop } else { AtDamage::Skip };
    let from = watermark.unwrap_or_default();
    let end = Place { pack: (from.pack + u32::from(from.offset > 0)).max(1), offset: 0 };
    let mut recovered =
        Recovered { end, was_rebuilt: watermark.is_none() && !numbers.is_empty(), skipped: 0 };
    if recovered.was_rebuilt {
        index.set_note(Note::Damage, Some(&[]))?;
    }
    // A process that was killed may have made a pack and not yet synced its name.
    unless_read_only(sync_folder(packs))?;
    let manifests_from = index.manifests_watermark().filter(|place| *place < from);
    if let Some(start) = manifests_from {
        index_manifests(packs, &numbers, start..from, index)?;
    }
    for number in numbers.into_iter().filter(|number| *number >= from.pack) {
        let (file, mut entries) = (File::open(pack::path(packs, number))?, Vec::new());
        // What survived a killed process may still be only in memory, and is about to be indexed.
        unless_read_only(file.sync_data())?;
        let scanned =
            scan(file, Place { pack: number, offset: 0 }.max(from), at_damage, |key, _, location| {
                entries.push((key.to_vec(), location));
                if entries.len() == BATCH { index.add(&std::mem::take(&mut entries), None) } else { Ok(()) }
            })?;
        index.add(&entries, None)?;
        recovered.skipped += scanned.unreadable;
        // A pack with damage in it may have to stay for long, so nothing more should go into it.
        let may_resume = scanned.is_tidy && index.note(Note::Damage)?.is_none();
        recovered.end = if may_resume { scanned.end } else { Place { pack: number + 1, offset: 0 } };
    }
    if watermark != Some(recovered.end) || manifests_from.is_some() {
        index.add(&[], Some(recovered.end))?;
        index.sync()?;
    }
    Ok(recovered)
}

/// Indexes the manifests in `places` again. All of that range was synced, so a record that is not intact is damage
/// and not the end.
fn index_manifests(packs: &Path, numbers: &[u32], places: Range<Place>, index: &Index) -> io::Result<()> {
    let mut is_damaged = false;
    for &number in numbers.iter().filter(|number| (places.start.pack..=places.end.pack).contains(number)) {
        let (file, start) =
            (File::open(pack::path(packs, number))?, Place { pack: number, offset: 0 }.max(places.start));
        let end = if number == places.end.pack { places.end.offset.into() } else { file.metadata()?.len() };
        let mut unread = end.saturating_sub(u64::from(start.offset).max(pack::PACK_MAGIC.len() as u64));
        scan(file, start, AtDamage::Skip, |key, _, location| {
            if location.start >= places.end {
                return Ok(());
            }
            unread = unread.saturating_sub(location.len.into());
            if key.first() == Some(&keys::MANIFEST) {
                index.add(&[(key.to_vec(), location)], None)
            } else {
                Ok(())
            }
        })?;
        is_damaged |= unread > 0;
    }
    if is_damaged { index.set_note(Note::Damage, Some(&[])) } else { Ok(()) }
}

/// A file system that cannot be written has nothing to sync, and may say so with an error.
fn unless_read_only(synced: io::Result<()>) -> io::Result<()> {
    synced.or_else(|cause| match cause.kind() {
        io::ErrorKind::ReadOnlyFilesystem | io::ErrorKind::InvalidInput => Ok(()),
        _ => Err(cause),
    })
}
