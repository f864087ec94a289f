//! A file or directory in one version: all of that version, or something inside it.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use hydra_protocol::manifest::VersionId;
use hydra_protocol::names::long;
use hydra_protocol::tree::{self, Cursor, Item, Kind, Member, Stream, TreeError};
use hydra_protocol::{Refusal, Status};

use super::version::OpenVersion;

/// A version, and the SHA-256 of a path in it or zeros for its top.
pub(super) type FileId = (VersionId, [u8; 32]);

pub(crate) struct OpenFile {
    pub(super) id: FileId,
    pub version: Arc<OpenVersion>,
    member: Member,
}

struct Pages<'a>(&'a OpenVersion);

impl Stream for Pages<'_> {
    type Error = Refusal;

    async fn read(&self, range: Range<u64>) -> Result<Bytes, Refusal> {
        Ok(self.0.read(range).await?.concat().into())
    }
}

impl OpenFile {
    pub(super) async fn find(
        id: FileId,
        version: Arc<OpenVersion>,
        inside: &[Bytes],
    ) -> Result<Self, Refusal> {
        let (pages, name) = (Pages(&version), &version.key.name);
        let found = tree::top(&pages, &version.manifest, None).await?.find(&pages, inside).await?;
        let member = found.ok_or_else(|| {
            Status::NotFound.because(format_args!("{name} has no {}", long::display(inside)))
        })?;
        if member.item.key.is_some() {
            Err(TreeError::Sealed.into())
        } else {
            Ok(Self { id, version, member })
        }
    }

    pub fn item(&self) -> &Item {
        &self.member.item
    }

    /// Refuses a directory or a link.
    pub fn expect_file(&self) -> Result<(), Refusal> {
        match (self.item().kind, self.item().target.clone()) {
            (Kind::File, _) => Ok(()),
            (_, Some(target)) => Err(Status::NotFound
                .because(format_args!("it is a symbolic link to {}", long::display(&[target])))),
            _ => Err(Status::NotFound.because("it is a directory")),
        }
    }

    /// The bytes of a file in `range`, which must lie within it, in pieces.
    pub async fn read(&self, range: Range<u64>) -> Result<Vec<Bytes>, Refusal> {
        let base = self.member.body_start;
        self.version.read(base + range.start..base + range.end).await
    }

    /// Up to `limit` of a directory's entries, from the first whose name is not before `from`.
    pub async fn entries(&self, from: Bytes, limit: usize) -> Result<Vec<Item>, Refusal> {
        let (mut cursor, mut items) = (Cursor::entries(&self.member, from), Vec::new());
        while items.len() < limit
            && let Some(entry) = cursor.next(&Pages(&self.version)).await?
        {
            items.push(entry.item);
        }
        Ok(items)
    }
}
