//! Pack files: append-only sequences of records that describe and check themselves.

use std::fs::{self, File};
use std::io::{self, BufReader, IoSlice, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::{Buf, Bytes};
use hydra_protocol::atomic_file::sync_folder;
use hydra_protocol::chunk::MAX_CHUNK_LEN;

/// Seven letters and the format's version.
const PACK_MAGIC: &[u8; 8] = b"HYDRAPK\x01";
const RECORD_MAGIC: [u8; 3] = [0xd7, b'H', b'R'];
/// The magic, the key's length in one byte, the value's in four, and the CRC-32 of key and value.
const HEADER_LEN: usize = 12;

/// A place in the packs. Later places compare greater.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub pack: u32,
    pub offset: u32,
}

/// Where a whole record is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Location {
    pub start: Place,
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

fn checksum(key: &[u8], value: &[u8]) -> u32 {
    let mut crc = crc32fast::Hasher::new();
    crc.update(key);
    crc.update(value);
    crc.finalize()
}

struct Header {
    key_len: usize,
    value_len: usize,
    checksum: u32,
}

impl Header {
    fn parse(bytes: &[u8]) -> Option<Self> {
        let mut fields = bytes.get(..HEADER_LEN)?.strip_prefix(&RECORD_MAGIC)?;
        let (key_len, value_len) = (fields.get_u8().into(), fields.get_u32() as usize);
        (value_len <= MAX_CHUNK_LEN).then(|| Self { key_len, value_len, checksum: fields.get_u32() })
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
    let mut record = vec![0; location.len as usize];
    match file.read_exact_at(&mut record, location.start.offset.into()) {
        Err(cause) if cause.kind() == io::ErrorKind::UnexpectedEof => return Ok(None),
        result => result?,
    }
    let value = record.get(HEADER_LEN..).and_then(|rest| rest.strip_prefix(key));
    let intact = Header::parse(&record)
        .zip(value)
        .is_some_and(|(header, value)| header.checksum == checksum(key, value));
    Ok(intact.then(|| Bytes::from(record).slice(HEADER_LEN + key.len()..)))
}

/// Reports each record of a pack from `from` on, and stops at the first that is not intact: after a
/// crash, what follows a hole was never synced. Returns the end of the last intact record, and
/// whether that is also the end of the file.
pub fn scan(folder: &Path, from: Place, mut found: impl FnMut(&[u8], Location)) -> io::Result<(Place, bool)> {
    let file = File::open(path(folder, from.pack))?;
    // What survived a killed process may still be only in memory, and is about to be indexed.
    file.sync_data()?;
    let file_len = file.metadata()?.len();
    let mut reader = BufReader::with_capacity(1 << 20, file);
    let mut magic = [0; PACK_MAGIC.len()];
    if !fill(&mut reader, &mut magic)? || magic[..7] != PACK_MAGIC[..7] {
        return Ok((from, false));
    }
    if magic != *PACK_MAGIC {
        return Err(io::Error::other(format!("pack {} was written by a later release", from.pack)));
    }
    let mut end = Place { offset: from.offset.max(PACK_MAGIC.len() as u32), ..from };
    reader.seek(SeekFrom::Start(end.offset.into()))?;
    let (mut head, mut body) = ([0; HEADER_LEN], Vec::new());
    while fill(&mut reader, &mut head)? {
        let Some(header) = Header::parse(&head) else { break };
        body.resize(header.key_len + header.value_len, 0);
        if !fill(&mut reader, &mut body)? || checksum(&body, &[]) != header.checksum {
            break;
        }
        let len = (HEADER_LEN + body.len()) as u32;
        found(&body[..header.key_len], Location { start: end, len });
        end.offset += len;
    }
    Ok((end, u64::from(end.offset) == file_len))
}

/// Fills `buffer`, or returns false at the end of the input.
fn fill(reader: &mut impl Read, buffer: &mut [u8]) -> io::Result<bool> {
    match reader.read_exact(buffer) {
        Err(cause) if cause.kind() == io::ErrorKind::UnexpectedEof => Ok(false),
        result => result.map(|()| true),
    }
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

    /// Appends a record. After an error the next one overwrites whatever part was written.
    pub fn append(&mut self, record: &Record<'_>) -> io::Result<Location> {
        let mut slices = [&record.header[..], record.key, record.value].map(IoSlice::new);
        let len = slices.iter().map(|slice| slice.len() as u32).sum();
        if let Err(cause) = write_all(&self.file, &mut slices) {
            (&*self.file).seek(SeekFrom::Start(self.end.offset.into()))?;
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
