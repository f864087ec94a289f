//! The redb database: every entry by its key, an index for each selection, and the header.

use std::ops::Bound;

use std::sync::Arc;

use anyhow::{Context, Result};
use bytes::Bytes;
use hydra_ndn::tlv::Value;
use hydra_protocol::catalogue::VersionEntry;
use redb::{OwnedRange, ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition};

use super::buffer::{Buffer, INDEXED, Key, indexes_of};
use super::header::Header;
use crate::decide::view::Selection;
use crate::page_file::PageFile;

/// The system caches the file too, so this only has to hold the upper levels of the trees.
const CACHE_BYTES: usize = 8 << 20;

type Raw = &'static [u8];

const ENTRIES: TableDefinition<Raw, Raw> = TableDefinition::new("entries");
/// In the order of [`INDEXED`]. Their values are empty.
const INDEXES: [TableDefinition<Raw, Raw>; INDEXED.len()] =
    [TableDefinition::new("tombstones"), TableDefinition::new("unsettled"), TableDefinition::new("trash")];
const HEADER: TableDefinition<(), Raw> = TableDefinition::new("header");

#[derive(Debug)]
pub struct Database(redb::Database);

/// The database as one transaction left it.
#[derive(Debug)]
pub struct Committed {
    entries: ReadOnlyTable<Raw, Raw>,
    indexes: Vec<ReadOnlyTable<Raw, Raw>>,
}

/// The selected entries from some key on.
pub struct Rows {
    committed: Arc<Committed>,
    range: OwnedRange<Raw, Raw>,
    is_index: bool,
}

impl Database {
    /// Makes a new database if `file` is empty.
    pub fn open(file: &PageFile) -> Result<Self> {
        file.database(CACHE_BYTES).map(Self)
    }

    pub fn header(&self) -> Result<Header> {
        let table = self.0.begin_read()?.open_table(HEADER)?;
        let value = table.get(())?.context("it has no header")?;
        Ok(Header::decode_value(Bytes::copy_from_slice(value.value()))?)
    }

    pub fn committed(&self) -> Result<Arc<Committed>> {
        let transaction = self.0.begin_read()?;
        let indexes = INDEXES.iter().map(|index| transaction.open_table(*index)).collect::<Result<_, _>>()?;
        Ok(Arc::new(Committed { entries: transaction.open_table(ENTRIES)?, indexes }))
    }

    /// Writes `changes` and `header` in one transaction, and syncs it.
    pub fn write(&self, changes: &Buffer, header: &Header) -> Result<()> {
        let mut transaction = self.0.begin_write()?;
        // Without this, opening the database after a crash reads all of it.
        transaction.set_quick_repair(true);
        {
            let mut entries = transaction.open_table(ENTRIES)?;
            let mut indexes: Vec<_> =
                INDEXES.iter().map(|index| transaction.open_table(*index)).collect::<Result<_, _>>()?;
            for (key, change) in changes {
                match &change.entry {
                    Some(entry) => entries.insert(&key[..], &entry.to_value()[..])?,
                    None => entries.remove(&key[..])?,
                };
                let before_and_after =
                    change.was_indexed.into_iter().zip(indexes_of(change.entry.as_deref()));
                for (index, is_indexed) in indexes.iter_mut().zip(before_and_after) {
                    match is_indexed {
                        (false, true) => drop(index.insert(&key[..], &[][..])?),
                        (true, false) => drop(index.remove(&key[..])?),
                        _ => {}
                    }
                }
            }
            transaction.open_table(HEADER)?.insert((), &header.to_value()[..])?;
        }
        Ok(transaction.commit()?)
    }
}

impl Committed {
    pub fn entry(&self, key: &[u8]) -> Result<Option<Arc<VersionEntry>>> {
        self.entries.get(key)?.map(|value| decode(value.value())).transpose()
    }

    pub fn rows(self: Arc<Self>, selection: Selection, from: &Bound<Key>, to: &Bound<Key>) -> Result<Rows> {
        let index =
            INDEXED.iter().position(|indexed| *indexed == selection).map(|place| &self.indexes[place]);
        let bounds = (from.as_ref().map(Vec::as_slice), to.as_ref().map(Vec::as_slice));
        let range = index.unwrap_or(&self.entries).range_owned(bounds)?;
        Ok(Rows { range, is_index: index.is_some(), committed: self })
    }
}

impl Rows {
    pub fn next(&mut self) -> Result<Option<(Key, Arc<VersionEntry>)>> {
        let Some((key, value)) = self.range.next().transpose()? else { return Ok(None) };
        let entry = match self.is_index {
            true => self.committed.entry(key.value())?.context("an index lists an entry that is missing")?,
            false => decode(value.value())?,
        };
        Ok(Some((key.value().to_vec(), entry)))
    }
}

fn decode(value: &[u8]) -> Result<Arc<VersionEntry>> {
    Ok(Arc::new(VersionEntry::decode_value(Bytes::copy_from_slice(value))?))
}
