//! Pack files: append-only sequences of records that describe and check themselves.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, IoSlice, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::{Buf, Bytes};
use hydra_protocol::atomic_file::sync_folder;
use hydra_protocol::chunk::MAX_CHUNK_LEN;
use rustix::buffer::spare_capacity;
use rustix::io::Errno;

/// Seven letters and the format's version.
pub const PACK_MAGIC: &[u8; 8] = b"HYDRAPK\x01";
pub const RECORD_MAGIC: [u8; 3] = [0xd7, b'H', b'R'];
/// The magic, the key's length in one byte, the value's in four, and the CRC-32 of key and value.
pub const HEADER_LEN: usize = 12;
pub const MAX_RECORD_LEN: usize = HEADER_LEN + u8::MAX as usize + MAX_CHUNK_LEN;

/// A place in the packs. Later places compare greater.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    /// The pack's number.
    pub pack: u32,
    /// The byte within it.
    pub offset: u32,
}

/// Where a whole record is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Location {
    /// Where its header begins.
    pub start: Place,
    /// Its length, with the header.
    pub len: u32,
}

pub fn path(folder: &Path, pack: u32) -> PathBuf {
    folder.join(format!("{pack:08}.pack"))
}

/// The numbers of the packs in `folder`, in order.
pub fn list(folder: &Path) -> io::Result<Vec<u32>> {
    let mut packs = Vec::new();
    for entry in fs::read_dir(folder)? {
        packs.extend(
            entry?.file_name().to_str().and_then(|name| name.strip_suffix(".pack")?.parse::<u32>().ok()),
        );
    }
    packs.sort_unstable();
    Ok(packs)
}

/// The size of each pack in `folder`.
pub fn sizes(folder: &Path) -> io::Result<BTreeMap<u32, u64>> {
    list(folder)?.into_iter().map(|pack| Ok((pack, fs::metadata(path(folder, pack))?.len()))).collect()
}

fn checksum(key: &[u8], value: &[u8]) -> u32 {
    let mut crc = crc32fast::Hasher::new();
    crc.update(key);
    crc.update(value);
    crc.finalize()
}

pub struct Header {
    pub key_len: usize,
    value_len: usize,
    checksum: u32,
}

impl Header {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let mut fields = bytes.get(..HEADER_LEN)?.strip_prefix(&RECORD_MAGIC)?;
        let (key_len, value_len) = (fields.get_u8().into(), fields.get_u32() as usize);
        (value_len <= MAX_CHUNK_LEN).then(|| Self { key_len, value_len, checksum: fields.get_u32() })
    }

    pub fn record_len(&self) -> usize {
        HEADER_LEN + self.key_len + self.value_len
    }

    /// Whether `record`, which begins with this header, is all there and unchanged.
    pub fn matches(&self, record: &[u8]) -> bool {
        record.get(HEADER_LEN..self.record_len()).is_some_and(|body| checksum(body, &[]) == self.checksum)
    }
}

/// A record that is ready to be appended. Its checksum is worked out before any lock is taken.
pub struct Record<'a> {
    pub key: &'a [u8],
    value: &'a [u8],
    header: [u8; HEADER_LEN],
}

impl<'a> Record<'a> {
    pub fn new(key: &'a [u8], value: &'a [u8]) -> io::Result<Self> {
        let key_len = u8::try_from(key.len()).ok().filter(|_| value.len() <= MAX_CHUNK_LEN);
        let mut header = [0; HEADER_LEN];
        header[..3].copy_from_slice(&RECORD_MAGIC);
        header[3] = key_len.ok_or_else(|| io::Error::other("the record is too large"))?;
        header[4..8].copy_from_slice(&(value.len() as u32).to_be_bytes());
        header[8..].copy_from_slice(&checksum(key, value).to_be_bytes());
        Ok(Self { key, value, header })
    }
}

/// The value of the record at `location`, or `None` if it is damaged or has another key.
pub fn read(file: &File, location: Location, key: &[u8]) -> io::Result<Option<Bytes>> {
    if location.len as usize > MAX_RECORD_LEN {
        return Ok(None);
    }
    let (len, start) = (location.len as usize, u64::from(location.start.offset));
    // Into spare capacity, which need not be zeroed first.
    let mut record = Vec::with_capacity(len);
    while record.len() < len {
        let offset = start + record.len() as u64;
        match rustix::io::pread(file, spare_capacity(&mut record), offset) {
            Ok(0) | Err(Errno::IO) => return Ok(None),
            Ok(_) | Err(Errno::INTR) => {}
            Err(cause) => return Err(cause.into()),
        }
    }
    record.truncate(len);
    let intact = Header::parse(&record).is_some_and(|header| {
        (header.record_len(), header.key_len) == (record.len(), key.len())
            && record[HEADER_LEN..].starts_with(key)
            && header.matches(&record)
    });
    Ok(intact.then(|| Bytes::from(record).slice(HEADER_LEN + key.len()..)))
}

/// The key and the location of the record at `start`, or `None` if no header can be read there. Nothing is checked,
/// so both may be wrong if the record is damaged.
pub fn read_key(file: &File, start: Place) -> io::Result<Option<(Vec<u8>, Location)>> {
    super::steps::count();
    let (mut bytes, mut len) = ([0; HEADER_LEN + u8::MAX as usize], 0);
    while len < bytes.len() {
        match rustix::io::pread(file, &mut bytes[len..], u64::from(start.offset) + len as u64) {
            Ok(0) | Err(Errno::IO) => break,
            Ok(read) => len += read,
            Err(Errno::INTR) => {}
            Err(cause) => return Err(cause.into()),
        }
    }
    Ok(Header::parse(&bytes[..len]).and_then(|header| {
        let key = bytes[..len].get(HEADER_LEN..HEADER_LEN + header.key_len)?;
        Some((key.to_vec(), Location { start, len: header.record_len() as u32 }))
    }))
}

pub fn is_bad_sector(cause: &io::Error) -> bool {
    Errno::from_io_error(cause) == Some(Errno::IO)
}

/// The pack that is being appended to.
#[derive(Debug)]
pub struct Appender {
    pub file: Arc<File>,
    pub end: Place,
}

impl Appender {
    pub fn create(folder: &Path, pack: u32) -> io::Result<Self> {
        let mut file = File::options().write(true).create(true).truncate(true).open(path(folder, pack))?;
        file.write_all(PACK_MAGIC)?;
        sync_folder(folder)?;
        Ok(Self { file: Arc::new(file), end: Place { pack, offset: PACK_MAGIC.len() as u32 } })
    }

    pub fn resume(folder: &Path, end: Place) -> io::Result<Self> {
        let mut file = File::options().write(true).open(path(folder, end.pack))?;
        file.seek(SeekFrom::Start(end.offset.into()))?;
        Ok(Self { file: Arc::new(file), end })
    }

    /// Appends a record. After an error, whatever part was written is taken back.
    pub fn append(&mut self, record: &Record<'_>) -> io::Result<Location> {
        let mut slices = [&record.header[..], record.key, record.value].map(IoSlice::new);
        let len = slices.iter().map(|slice| slice.len() as u32).sum();
        if let Err(cause) = write_all(&self.file, &mut slices) {
            (&*self.file).seek(SeekFrom::Start(self.end.offset.into()))?;
            self.file.set_len(self.end.offset.into())?;
            return Err(cause);
        }
        let location = Location { start: self.end, len };
        self.end.offset += len;
        Ok(location)
    }
}

fn write_all(mut file: &File, mut slices: &mut [IoSlice<'_>]) -> io::Result<()> {
    while !slices.is_empty() {
        match file.write_vectored(slices) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(written) => IoSlice::advance_slices(&mut slices, written),
            Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
            Err(cause) => return Err(cause),
        }
    }
    Ok(())
}
