//! Published names, seen as folders.

use std::collections::BTreeMap;

use hydra_protocol::names::Service;
use hydra_protocol::query::{FileInfo, Listing, Query};
use hydra_protocol::{FileName, Namespace};

use crate::{Client, Error};

/// Small, because a page that ends deep in one folder is mostly wasted.
const PAGE_FILES: u32 = 256;

/// What one more part after a prefix leads to. It can be a published name and a prefix of others at once.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Branch {
    /// The current version that has exactly this name.
    pub file: Option<FileInfo>,
    /// Whether longer names begin with it.
    pub is_prefix: bool,
}

impl Client {
    /// The parts that follow `prefix` in published names. What lies deeper is passed over, and not listed.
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
