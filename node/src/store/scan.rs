//! Reading a pack from end to end, with no index.

use std::io::{self, Read, Seek, SeekFrom};

use super::pack::{self, HEADER_LEN, Header, Location, MAX_RECORD_LEN, PACK_MAGIC, Place, RECORD_MAGIC};

const READ_LEN: usize = 4 << 20;
const SECTOR_LEN: usize = 4096;

/// What to do at a record that is not intact.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AtDamage {
    /// Stop there. This is right after a crash, because whatever follows a hole was never synced.
    Stop,
    /// Go on to the next intact record. This is right when the index is lost, because nobody knows then how much
    /// was synced.
    Skip,
}

/// How a scan ended.
#[derive(Clone, Copy, Debug)]
pub struct Scanned {
    /// The end of the last intact record.
    pub end: Place,
    /// Whether the pack ends there too.
    pub is_tidy: bool,
    /// The bytes that are no intact record.
    pub unreadable: u64,
}

/// Reports the key, the value and the location of each intact record of a pack from `from` on.
pub fn scan(
    mut pack: impl Read + Seek,
    from: Place,
    at_damage: AtDamage,
    mut found: impl FnMut(&[u8], &[u8], Location) -> io::Result<()>,
) -> io::Result<Scanned> {
    let len = pack.seek(SeekFrom::End(0))?.min(u32::MAX.into()) as usize;
    let mut window = Window { pack, len, start: 0, bytes: Vec::new() };
    let magic = window.get(0, PACK_MAGIC.len())?;
    let is_pack = magic == PACK_MAGIC;
    if magic.len() == PACK_MAGIC.len() && magic[..7] == PACK_MAGIC[..7] && magic[7] > PACK_MAGIC[7] {
        return Err(io::Error::other(format!("pack {} was written by a later release", from.pack)));
    }
    let mut at = (from.offset as usize).max(PACK_MAGIC.len());
    let mut scanned = Scanned { end: Place { offset: at as u32, ..from }, is_tidy: false, unreadable: 0 };
    while at < len {
        match window.record(at)? {
            Some((header, record)) => {
                let start = Place { offset: at as u32, ..from };
                let (key, value) = record[HEADER_LEN..].split_at(header.key_len);
                found(key, value, Location { start, len: record.len() as u32 })?;
                at += record.len();
                scanned.unreadable += u64::from(start.offset - scanned.end.offset);
                scanned.end.offset = at as u32;
            }
            None if at_damage == AtDamage::Stop => break,
            None => at = window.next_after_damage(at)?,
        }
    }
    scanned.unreadable += len.saturating_sub(scanned.end.offset as usize) as u64;
    Ok(Scanned { is_tidy: is_pack && scanned.end.offset as usize == len, ..scanned })
}

struct Window<R> {
    pack: R,
    len: usize,
    start: usize,
    bytes: Vec<u8>,
}

impl<R: Read + Seek> Window<R> {
    /// Up to `len` bytes at `at`. A sector that cannot be read is zeros.
    fn get(&mut self, at: usize, len: usize) -> io::Result<&[u8]> {
        let (at, end) = (at.min(self.len), (at + len).min(self.len));
        if at < self.start || end > self.start + self.bytes.len() {
            self.start = at;
            self.bytes.resize(READ_LEN.min(self.len - at), 0);
            if !read_at(&mut self.pack, at, &mut self.bytes)? {
                for (sector, at) in self.bytes.chunks_mut(SECTOR_LEN).zip((at..).step_by(SECTOR_LEN)) {
                    if !read_at(&mut self.pack, at, sector)? {
                        sector.fill(0);
                    }
                }
            }
        }
        Ok(&self.bytes[at - self.start..end - self.start])
    }

    fn header(&mut self, at: usize) -> io::Result<Option<Header>> {
        Ok(Header::parse(self.get(at, HEADER_LEN)?))
    }

    fn record(&mut self, at: usize) -> io::Result<Option<(Header, &[u8])>> {
        let Some(header) = self.header(at)? else { return Ok(None) };
        let record = self.get(at, header.record_len())?;
        Ok(header.matches(record).then_some((header, record)))
    }

    /// Where the next real record begins. A stored file may itself be a pack, so what looks like a
    /// record counts only if records follow it for longer than any chunk is, or up to the end.
    fn next_after_damage(&mut self, damage: usize) -> io::Result<usize> {
        if let Some(next) = self.header(damage)?.map(|header| damage + header.record_len())
            && (next >= self.len || self.header(next)?.is_some())
        {
            return Ok(next);
        }
        let mut candidate = damage + 1;
        while candidate < self.len {
            let ahead = self.get(candidate, SECTOR_LEN)?;
            let Some(found) = ahead.iter().position(|byte| *byte == RECORD_MAGIC[0]) else {
                candidate += ahead.len();
                continue;
            };
            candidate += found;
            let mut at = candidate;
            while at - candidate <= MAX_RECORD_LEN
                && let Some(header) = self.header(at)?
            {
                at += header.record_len();
            }
            let goes_on = at - candidate > MAX_RECORD_LEN || at + HEADER_LEN > self.len;
            if goes_on && self.record(candidate)?.is_some() {
                return Ok(candidate);
            }
            candidate += 1;
        }
        Ok(self.len)
    }
}

/// Returns false at a bad sector.
fn read_at(pack: &mut (impl Read + Seek), at: usize, buffer: &mut [u8]) -> io::Result<bool> {
    pack.seek(SeekFrom::Start(at as u64))?;
    match pack.read_exact(buffer) {
        Err(cause) if pack::is_bad_sector(&cause) => Ok(false),
        result => result.map(|()| true),
    }
}
