//! Browsing published names as if they were folders.

use std::collections::BTreeMap;

use hydra_ndn::time::UnixTime;
use hydra_protocol::names::Service;
use hydra_protocol::query::{DatedListing, FileInfo, Query};
use hydra_protocol::{Extended, FileName, Namespace};

use crate::{Client, Error};

/// The page size is small at first, because the rest of a page is wasted once it reaches deep into one folder.
const PAGE_FILES: u32 = 256;

/// One entry directly below a prefix. It can be both a published name and a prefix of other names.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Branch {
    /// The current version that has exactly this name.
    pub file: Option<FileInfo>,
    /// When that version's content last changed. A node of release 0.1.0 does not say.
    pub modified: Option<UnixTime>,
    /// Whether longer published names begin with this one, which makes it look like a folder.
    pub is_prefix: bool,
}

/// The entries directly below a prefix, a page at a time. Each comes once, but not strictly in the order of the names.
pub struct BranchPages {
    client: Client,
    prefix: Namespace,
    /// The query for the next page, or `None` at the end.
    next: Option<Query>,
    /// The entries that later names may still add to. `a.txt` sorts between `a` and `a/b`, so there can be several,
    /// but each one's name begins with the name of the one before.
    open: Vec<(String, Branch)>,
}

impl Client {
    /// Lists the entries directly below `prefix`, like one level of a folder. Deeper names are skipped.
    pub async fn branches(&self, prefix: &Namespace) -> Result<BTreeMap<String, Branch>, Error> {
        let (mut branches, mut pages) = (BTreeMap::new(), self.branch_pages(prefix));
        while let Some(page) = pages.next().await? {
            branches.extend(page);
        }
        Ok(branches)
    }

    /// Like [`Self::branches`], in memory that does not grow with the number of names.
    pub fn branch_pages(&self, prefix: &Namespace) -> BranchPages {
        let next = Some(Query { limit: Some(PAGE_FILES), ..Query::default() });
        BranchPages { client: self.clone(), prefix: prefix.clone(), next, open: Vec::new() }
    }

    /// Whether longer names begin with `name`.
    pub async fn is_prefix(&self, name: &FileName) -> Result<bool, Error> {
        let query = Query { after: Some(name.clone()), limit: Some(1), ..Query::default() };
        Ok(!self.ask::<DatedListing>(Service::Prefix(name.into()), query).await?.files.is_empty())
    }
}

impl BranchPages {
    /// Skips the published names up to and including `name`.
    pub fn after(mut self, name: FileName) -> Self {
        self.next = self.next.map(|query| Query { after: Some(name), ..query });
        self
    }

    /// The next entries, or `None` at the end. A page may be empty.
    pub async fn next(&mut self) -> Result<Option<Vec<(String, Branch)>>, Error> {
        let Some(query) = self.next.clone() else { return Ok(None) };
        let DatedListing { files, more, .. } =
            self.client.ask(Service::Prefix(self.prefix.clone()), query.clone()).await?;
        let base = self.prefix.as_str().trim_end_matches('/');
        let (mut page, mut after, mut is_flat) = (Vec::new(), None, true);
        for Extended { base: file, added } in files {
            let name = file.name.clone();
            let Some(rest) = name.as_str().strip_prefix(base).and_then(|rest| rest.strip_prefix('/')) else {
                continue;
            };
            let (part, is_deeper) = rest.split_once('/').map_or((rest, false), |(part, _)| (part, true));
            page.extend(std::iter::from_fn(|| self.open.pop_if(|(open, _)| is_past(rest, open))));
            if self.open.last().is_none_or(|(open, _)| open != part) {
                self.open.push((part.into(), Branch::default()));
            }
            let (_, branch) = self.open.last_mut().expect("there is an entry for this part");
            if is_deeper {
                (branch.is_prefix, is_flat) = (true, false);
            } else {
                (branch.file, branch.modified) = (Some(file), added.modified);
            }
            let past = is_deeper.then(|| format!("{base}/{part}/{}", char::MAX).parse().ok()).flatten();
            after = past.max(Some(name));
        }
        let limit = (!is_flat).then_some(PAGE_FILES);
        self.next = (more && after > query.after).then(|| Query { after, limit, ..Query::default() });
        if self.next.is_none() {
            page.append(&mut self.open);
        }
        Ok(Some(page))
    }
}

/// Whether `path` sorts after every path below `part`.
fn is_past(path: &str, part: &str) -> bool {
    path.strip_prefix(part).is_none_or(|rest| rest.bytes().next().is_some_and(|next| next > b'/'))
}
