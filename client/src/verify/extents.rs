//! Going through a spread version's extents: their roots come from the publisher's index, and their holders from a node.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use hydra_protocol::extent::ExtentPage;
use hydra_protocol::index::{IndexEntry, Visit, Walk};
use hydra_protocol::manifest::Manifest;
use hydra_protocol::query::Contact;

use super::part::Part;
use crate::{Client, Error};

/// The level of the index pages that list the roots of extents.
const LOWEST_TOP_LEVEL: u8 = 2;
/// Copies move, so a list of holders is not used for longer than this.
const MAX_LIST_AGE: Duration = Duration::from_secs(10);

pub(super) struct Extent {
    pub start: u64,
    pub root: IndexEntry,
    /// Only those that are alive.
    pub holders: Vec<Contact>,
}

pub(super) struct ExtentCursor<'a> {
    client: &'a Client,
    manifest: &'a Manifest,
    /// Its holders are asked for each page of the top on the way.
    top: &'a Part<'a>,
    walk: Walk,
    /// What is left of the latest page that lists roots, and where the first of them begins.
    roots: VecDeque<IndexEntry>,
    offset: u64,
    listed: ExtentPage,
    listed_at: Instant,
}

impl<'a> ExtentCursor<'a> {
    pub fn new(client: &'a Client, manifest: &'a Manifest, top: &'a Part<'a>) -> Self {
        Self {
            client,
            manifest,
            top,
            walk: Walk::top_only(manifest.root_entry()),
            roots: VecDeque::new(),
            offset: 0,
            listed: ExtentPage::default(),
            listed_at: Instant::now(),
        }
    }

    pub async fn next(&mut self) -> Result<Option<Extent>, Error> {
        let Some(root) = self.next_root().await? else { return Ok(None) };
        let start = self.offset;
        self.offset += root.span;
        if self.listed_at.elapsed() > MAX_LIST_AGE || holders_in(&self.listed, start).is_empty() {
            self.listed = self.client.extents_from(&self.manifest.name, self.manifest.version, start).await?;
            self.listed_at = Instant::now();
        }
        Ok(Some(Extent { start, root, holders: holders_in(&self.listed, start) }))
    }

    async fn next_root(&mut self) -> Result<Option<IndexEntry>, Error> {
        while self.roots.is_empty()
            && let Some(Visit::Page(entry)) = self.walk.next()
        {
            let page = self.top.enter(&mut self.walk, entry).await?;
            if let Some(page) = page.filter(|page| page.level == LOWEST_TOP_LEVEL) {
                (self.roots, self.offset) = (page.entries.into(), self.walk.visited().start);
            }
        }
        Ok(self.roots.pop_front())
    }
}

/// The live holders of the extent that begins at `start`.
pub(super) fn holders_in(page: &ExtentPage, start: u64) -> Vec<Contact> {
    let places = page.extents.iter().find(|extent| extent.start == start).map(|extent| &extent.holders);
    places.into_iter().flatten().filter_map(|place| page.nodes.get(*place as usize)).cloned().collect()
}
