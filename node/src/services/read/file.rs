//! A file or directory in one version: all of that version, or something inside it.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use hydra_ndn::time::UnixTime;
use hydra_protocol::manifest::VersionId;
use hydra_protocol::names::long;
use hydra_protocol::tree::{
    self, Cursor, Item, Kind, Member, Resolved, Stream, Times, TreeError, Unresolved,
};
use hydra_protocol::{Refusal, Status};

use super::version::OpenVersion;

/// How many entries of a folder are searched for a name that was typed in the wrong case. It is few, because anyone
/// may ask, and some programs try many names that do not exist.
const MAX_ENTRIES_FOR_A_HINT: usize = 1000;

/// A version, and the SHA-256 of a path in it or zeros for its top.
pub(super) type FileId = (VersionId, [u8; 32]);

pub(crate) struct OpenFile {
    pub(super) id: FileId,
    pub version: Arc<OpenVersion>,
    member: Member,
    times: Times,
    modified: UnixTime,
    /// The latest time that is recorded for a link on the path.
    links_recorded: Option<UnixTime>,
}

struct Pages<'a>(&'a OpenVersion);

impl Stream for Pages<'_> {
    type Error = Refusal;

    async fn read(&self, range: Range<u64>) -> Result<Bytes, Refusal> {
        Ok(self.0.read(range).await?.concat().into())
    }
}

impl OpenFile {
    /// Opens the path `inside`, through any links that stay in the version.
    pub(super) async fn find(
        id: FileId,
        version: Arc<OpenVersion>,
        inside: &[Bytes],
    ) -> Result<Self, Refusal> {
        let (pages, name) = (Pages(&version), &version.key.name);
        let top = tree::top(&pages, &version.manifest, None).await?;
        let Resolved { found, is_top, links_recorded, .. } = match top.resolve(&pages, inside, true).await? {
            Ok(resolved) => resolved,
            Err(Unresolved::Link(broken)) => {
                return Err(Status::NotFound.because(format_args!("in {name}, {broken}")));
            }
            Err(_) => {
                let meant = top.lookalike(&pages, inside, MAX_ENTRIES_FOR_A_HINT).await.ok().flatten();
                let hint = meant
                    .map(|(meant, difference)| format!("; {}", difference.hint(&format!("{name}/{meant}"))));
                let (inside, hint) = (long::display(inside), hint.unwrap_or_default());
                return Err(Status::NotFound.because(format_args!("{name} has no {inside}{hint}")));
            }
        };
        if found.member.item.key.is_some() {
            return Err(TreeError::Sealed.into());
        }
        let times = version.manifest.signed().times();
        let modified = if is_top { times.modified } else { times.of_entry(found.recorded) };
        Ok(Self { id, version, member: found.member, times, modified, links_recorded })
    }

    /// A file or a directory, and never a link. If a link led to it, it has that link's name.
    pub fn item(&self) -> &Item {
        &self.member.item
    }

    /// When the content last changed. It may be ahead of this node's clock.
    pub fn modified(&self) -> UnixTime {
        self.never_earlier(self.modified)
    }

    /// A rollback gives files their earlier times back, but a client that asks "modified since?" would then keep its
    /// copy. So nothing counts as older than the last rollback.
    fn never_earlier(&self, time: UnixTime) -> UnixTime {
        time.max(self.times.rolled_back.unwrap_or_default())
    }

    /// Refuses a directory.
    pub fn expect_file(&self) -> Result<(), Refusal> {
        match self.item().kind {
            Kind::File => Ok(()),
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
        Ok(self.dated_entries(from, limit).await?.into_iter().map(|(item, _)| item).collect())
    }

    /// Like [`Self::entries`], each with its [`Self::modified`]. A link is listed as itself.
    pub async fn dated_entries(&self, from: Bytes, limit: usize) -> Result<Vec<(Item, UnixTime)>, Refusal> {
        let (mut cursor, mut items) = (Cursor::entries(&self.member, from), Vec::new());
        while items.len() < limit
            && let Some(entry) = cursor.next_dated(&Pages(&self.version)).await?
        {
            let modified = self.times.of_entry(entry.recorded.max(self.links_recorded));
            items.push((entry.member.item, self.never_earlier(modified)));
        }
        Ok(items)
    }
}
