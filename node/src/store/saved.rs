//! Reading back the checkpoints and logs that the decisions are restored from.

use std::io;
use std::ops::Bound::{Excluded, Included};

use hydra_ndn::tlv::Value;
use hydra_protocol::catalogue::Page;
use hydra_protocol::group::{GroupMessage, Holder, Insertion, Record};
use hydra_protocol::peer::Position;

use super::pack::Location;
use super::{Store, keys, read};
use crate::saved::PageKey;
use crate::saved::Saved;

impl Store {
    /// Whether every page of a checkpoint is intact. Series 0 means no checkpoint, and counts as intact.
    pub fn has_checkpoint(&self, series: u64) -> io::Result<bool> {
        for number in (0..).take_while(|_| series > 0) {
            match self.page(PageKey { series, is_checkpoint: true, number })? {
                Some(page) if !page.last => {}
                page => return Ok(page.is_some()),
            }
        }
        Ok(true)
    }

    /// Makes garbage of a checkpoint that could not be finished.
    pub fn drop_checkpoint(&self, series: u64) -> io::Result<()> {
        self.sync()?;
        let key = |number| keys::page(PageKey { series, is_checkpoint: true, number });
        self.index.range(key(0)..=key(u32::MAX)).try_for_each(|entry| {
            entry.and_then(|(key, location)| self.index.remove(&key, location)).map(drop)
        })
    }

    /// Every manifest and deletion on the disk, as the records that brought them.
    pub fn statements(&self) -> impl Iterator<Item = io::Result<Record>> {
        let read = |entry: io::Result<(keys::Key, Location)>| {
            let (key, location) = entry?;
            let record = |wire| match key[0] {
                keys::MANIFEST => {
                    Ok(Record::Insert(Insertion { manifest: read::decode(wire)?, placed: Vec::new() }))
                }
                _ => read::decode(wire).map(Record::Delete),
            };
            self.read(&key, location)?.map(record).transpose()
        };
        self.index
            .manifests()
            .chain(self.index.range(vec![keys::DELETION]..vec![keys::DELETION + 1]))
            .filter_map(move |entry| read(entry).transpose())
    }
}

impl Saved for Store {
    type Error = io::Error;

    fn page_keys(&self) -> io::Result<Vec<PageKey>> {
        let entries = self.index.range(vec![keys::PAGE]..vec![keys::PAGE + 1]);
        entries.filter_map(|entry| entry.map(|(key, _)| keys::parse_page(&key)).transpose()).collect()
    }

    fn page(&self, key: PageKey) -> io::Result<Option<Page>> {
        self.get(&keys::page(key))?
            .map(|value| Page::decode_value(value).map_err(io::Error::other))
            .transpose()
    }

    fn log_ends(&self) -> io::Result<Vec<Position>> {
        let (mut ends, mut before) = (Vec::new(), vec![keys::MESSAGE + 1]);
        while let Some((key, _)) = self.index.range(vec![keys::MESSAGE]..before).next_back().transpose()? {
            let end = keys::parse_message(&key);
            before = end.as_ref().map_or(key, |end| keys::message(&end.author, 0));
            ends.extend(end);
        }
        Ok(ends)
    }

    fn messages(&self, author: &Holder, after: u64) -> impl Iterator<Item = io::Result<GroupMessage>> {
        let read = |entry: io::Result<(keys::Key, Location)>| {
            let (key, location) = entry?;
            let signed = self.read(&key, location)?.map(read::decode::<GroupMessage>).transpose()?;
            Ok(signed.map(|signed| signed.body().clone()))
        };
        let range = (Excluded(keys::message(author, after)), Included(keys::message(author, u64::MAX)));
        self.index.range(range).filter_map(move |entry| read(entry).transpose())
    }
}
