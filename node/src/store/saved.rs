//! The store as what the decisions are restored from.

use std::io;
use std::ops::Bound::{Excluded, Included};

use hydra_ndn::tlv::Value;
use hydra_protocol::catalogue::Page;
use hydra_protocol::group::{GroupMessage, Holder};
use hydra_protocol::peer::Position;

use super::pack::Location;
use super::{Store, keys, read};
use crate::decide::history::PageKey;
use crate::decide::restore::Saved;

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
