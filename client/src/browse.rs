//! Browsing published names as if they were folders.

use std::collections::BTreeMap;

use hydra_protocol::names::Service;
use hydra_protocol::query::{FileInfo, Listing, Query};
use hydra_protocol::{FileName, Namespace};

use crate::{Client, Error};

/// The page size is small, because the rest of a page is wasted once it reaches deep into one folder.
const PAGE_FILES: u32 = 256;

/// One entry directly below a prefix. It can be both a published name and a prefix of other names.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Branch {
    /// The current version that has exactly this name.
    pub file: Option<FileInfo>,
    /// Whether longer published names begin with this one, which makes it look like a folder.
    pub is_prefix: bool,
}

impl Client {
    /// Lists the entries directly below `prefix`, like one level of a folder. Deeper names are skipped.
    pub async fn branches(&self, prefix: &Namespace) -> Result<BTreeMap<String, Branch>, Error> {
        let (mut branches, mut after) = (BTreeMap::<String, Branch>::new(), None);
        let base = prefix.as_str().trim_end_matches('/');
        loop {
            let Listing { files, more } = self.page(prefix, after.clone(), PAGE_FILES).await?;
            let mut next = None;
            for file in files {
                let name = file.name.clone();
                let Some(rest) = name.as_str().strip_prefix(base).and_then(|rest| rest.strip_prefix('/'))
                else {
                    continue;
                };
                let (part, is_deeper) = rest.split_once('/').map_or((rest, false), |(part, _)| (part, true));
                let branch = branches.entry(part.into()).or_default();
                if is_deeper {
                    branch.is_prefix = true
                } else {
                    branch.file = Some(file)
                }
                let past = is_deeper.then(|| format!("{base}/{part}/{}", char::MAX).parse().ok()).flatten();
                next = past.max(Some(name));
            }
            if !more || next <= after {
                return Ok(branches);
            }
            after = next;
        }
    }

    /// Whether longer names begin with `name`.
    pub async fn is_prefix(&self, name: &FileName) -> Result<bool, Error> {
        Ok(!self.page(&name.into(), Some(name.clone()), 1).await?.files.is_empty())
    }

    async fn page(&self, prefix: &Namespace, after: Option<FileName>, limit: u32) -> Result<Listing, Error> {
        self.ask(Service::Prefix(prefix.clone()), Query { after, limit: Some(limit), ..Query::default() })
            .await
    }
}
