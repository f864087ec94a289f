//! The rows for the entries of a published directory, with each symbolic link followed.

use std::sync::Arc;

use bytes::Bytes;
use hydra_protocol::manifest::FileDigest;
use hydra_protocol::tree::{Item, Kind};
use hydra_protocol::{LongName, Refusal, Status};

use super::row::{Leads, Row, Source};
use crate::services::read::{OpenFile, Reader};

/// Makes rows for `items`, which are entries of `directory`. The client reached that directory by `path`.
pub(super) async fn rows(
    reader: &Reader,
    directory: &OpenFile,
    path: &[Bytes],
    items: Vec<Item>,
) -> Result<Vec<Row>, Refusal> {
    let mut links = Links { reader, directory, path, passed: Vec::new() };
    let mut rows = Vec::with_capacity(items.len());
    for item in items {
        let (leads, size) = match item.kind {
            Kind::Symlink => links.follow(&item.name).await?,
            Kind::Directory => (Leads::ToFolder, Some(item.size)),
            _ => (Leads::ToFile, Some(item.size)),
        };
        rows.push(Row { name: item.name.clone(), leads, size, source: Source::Entry(item) });
    }
    Ok(rows)
}

struct Links<'a> {
    reader: &'a Reader,
    directory: &'a OpenFile,
    path: &'a [Bytes],
    /// The digest of each folder of the version that `path` passes through. It is empty until a link needs it.
    passed: Vec<FileDigest>,
}

impl Links<'_> {
    /// Where a link leads, and the size of what is there.
    async fn follow(&mut self, name: &Bytes) -> Result<(Leads, Option<u64>), Refusal> {
        let target = match self.open([self.path, std::slice::from_ref(name)].concat()).await {
            Ok(target) => target,
            Err(refusal) if refusal.status == Status::NotFound => {
                return Ok((Leads::Nowhere(refusal.reason), None));
            }
            Err(refusal) => return Err(refusal),
        };
        Ok(match target.item() {
            Item { kind: Kind::File, size, .. } => (Leads::ToFile, Some(*size)),
            Item { digest, .. } if self.has_passed(digest).await? => (Leads::Back, None),
            Item { size, .. } => (Leads::ToFolder, Some(*size)),
        })
    }

    /// Every endless walk returns to a folder that it has passed, also one that goes through several links.
    async fn has_passed(&mut self, folder: &FileDigest) -> Result<bool, Refusal> {
        if self.passed.is_empty() {
            let top = LongName::from(&self.directory.version.key.name).parts().len();
            for len in top..=self.path.len() {
                let above = self.open(self.path[..len].to_vec()).await?;
                self.passed.push(above.item().digest);
            }
        }
        Ok(self.passed.contains(folder))
    }

    async fn open(&self, path: Vec<Bytes>) -> Result<Arc<OpenFile>, Refusal> {
        self.reader.open(&LongName::from_parts(path)?, Some(self.directory.version.manifest.version)).await
    }
}
